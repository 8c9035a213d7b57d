"""A forecast from the plant's chain."""

import math
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
import xarray as xr

from hierarchy.base.up import Up
from hierarchy.composition.compose import ComposedModel, measured
from hierarchy.composition.resolver import Measures, Resolver
from hierarchy.composition.shapley import Shapley
from hierarchy.flow.evaluation import Evaluation
from hierarchy.markov import limits
from hierarchy.markov.chains.reward import Reward
from hierarchy.markov.compute.compilation import Array
from hierarchy.markov.measures.transient import expected
from hierarchy.output import results
from hierarchy.rewards.analyses.distribution import laws
from hierarchy.rewards.question import Question
from hierarchy.simulation.answers import Asked
from hierarchy.structure.census import census, rows_of_up
from hierarchy.structure.plant import Plant, pools, unfolded

# Multiplications that take as long as a state's part in the search and the means, and as a call of
# `configure` with its submodel and its Shapley values.
PER_STATE, PER_CONFIGURATION = 1e5, 1e6
_SEARCH = 5  # values of the distribution that a quantile or a due date costs
_ROUNDS = 8  # in the search for due dates, each at other times
_DELAY = 1.5  # a lot's time over that at the greatest rate


class Exact:
    """The chain is found at once, if that takes no more than `budget` multiplications."""

    def __init__(
        self, plant: Plant, resolver: Resolver, failed: Any, budget: float, *, is_noisy: bool
    ) -> None:
        self._plant, self._resolver, allowed = plant, resolver, limits.current()

        def measure(ups: Sequence[Up]) -> list[Measures | None]:
            with limits.limits(**attrs.asdict(allowed)):  # the budget is not for submodels
                return measured(resolver, ups)

        each = PER_STATE if resolver.binding else PER_CONFIGURATION
        with limits.limits(
            states=min(allowed.states, max(budget / PER_STATE, 1)),
            configurations=min(allowed.configurations, max(budget / each, 1)),
        ):
            self._unfolded = unfolded(plant, failed, measure)
        self._model, self._is_noisy = ComposedModel(self._unfolded.chain, resolver), is_noisy
        self._question = Question(self._model._process, "throughput")

    def cost(self, asked: Asked) -> float:
        """Roughly, in multiplications. Distributions are nearly all of it."""
        noisy = attrs.evolve(self._question, processing_noise=self._is_noisy)
        law, times = laws(noisy, "auto"), asked.distinct("time")
        searches = _SEARCH * len(asked.distinct("probability"))
        total = 0.0
        if times.any():
            total = law.rough_cost(times, searches + len(asked.distinct("amount")))
        fastest = noisy.reward.rate.max()
        for lot in asked.distinct("lot")[asked.distinct("lot") > 0] if fastest > 0 else ():
            horizon = np.array([_DELAY * lot / fastest])
            total += _ROUNDS * law.rough_cost(horizon, (searches + len(times)) / _ROUNDS)
        return total

    def answer(self, asked: Asked) -> xr.Dataset:
        """With standard errors of 0."""
        model, axes, noise = self._model, asked.axes, self._is_noisy
        times, chances = axes["time"], axes.get("probability")
        parts = [model.transient(times), model.accumulated(times, processing_noise=noise)]
        if "amount" in axes:
            parts.append(model.distribution(times, axes["amount"], processing_noise=noise))
        if chances is not None:
            parts.append(model.quantile(times, chances, processing_noise=noise))
        if "lot" in axes:
            parts.append(model.completion(axes["lot"], times, chances, processing_noise=noise))
        return results.with_no_sampling_error(results.merged([*parts, self._details(times)]))

    def _details(self, times: Array) -> xr.Dataset:
        """Each is the integral of a reward, so one solve gives them all."""
        sizes, names = pools(self._plant), self._unfolded.layout.roster.names
        counts, configuration = (
            census(self._unfolded, list(sizes)),
            self._unfolded.chain.configuration,
        )
        ideal, losses, shares = self._by_flow() if self._resolver.binding else self._by_shapley()
        crews = np.maximum([*sizes.values()], 1).reshape(-1, 1)
        rates = {
            ("component", "lost_output"): losses[:, configuration],
            ("component", "downtime"): counts.down,
            ("component", "waiting_time"): counts.waiting,
            ("pool", "crew_utilization"): counts.busy / crews,
        } | {("stage", name): rows[:, configuration] for name, rows in shares.items()}
        groups = {key: [Reward(row.astype(float)) for row in rows] for key, rows in rates.items()}
        edges = self._model._events()
        groups["component", "failure_count"] = [edges.count_of(n, "failure") for n in names]

        process, rewards = self._question.process, [r for each in groups.values() for r in each]
        path = expected(process.chain, process.initial, rewards, times, self._question.tolerance)
        elapsed = times[:, None]
        means = np.divide(
            path.integrals, elapsed, out=path.values[..., 0].copy(), where=elapsed > 0
        )
        variables: dict[str, results.Entry] = {"ideal_output": ("time", ideal * times)}
        first = 0
        for (axis, name), own in groups.items():
            values = path.integrals if axis == "component" else means.clip(0, 1)
            if own:
                variables[name] = ("time", axis), values[:, first : first + len(own)]
            first += len(own)
        stages = self._resolver.binding.flow.stages if self._resolver.binding else ()
        labels = {"component": names, "pool": list(sizes), "stage": list(stages)}
        axes = {axis: np.array(each, str) for axis, each in labels.items() if each}
        return self._question.answer(variables, {"time": times} | axes, path.accuracy)

    def _by_flow(self) -> tuple[float, Array, dict[str, Array]]:
        """The ideal rate; and by configuration each component's loss, and each stage's shares."""
        binding = self._resolver.binding
        assert binding is not None
        state = Evaluation(binding.flow, binding.counts(self._unfolded.chain.ups))
        losses, shares = state.losses(binding.ideal), state.stage_shares(binding.ideal)
        shares["buffer_level"] = np.zeros(state.capacities.shape)
        return binding.ideal.output.item(), np.array([losses[n] for n in binding.names]), shares

    def _by_shapley(self) -> tuple[float, Array, dict[str, Array]]:
        roster, rows = self._unfolded.layout.roster, rows_of_up(self._unfolded)
        rates = np.empty(len(rows))
        rates[self._unfolded.chain.configuration] = self._question.reward.rate
        known = dict(zip(map(tuple, rows.tolist()), rates.tolist(), strict=True))

        def output(row: Array) -> float:
            if (key := tuple(row.tolist())) in known:
                return known[key]
            return (self._resolver([roster.up(row)])[0] or {}).get("throughput", 0.0)

        shapley = Shapley(roster, output, math.inf)
        losses = np.zeros((len(roster.names), len(rows)))
        for k, row in enumerate(rows):
            for name, share in shapley.shares(row).items():
                losses[name, k] = share
        return shapley.ideal, losses, {}
