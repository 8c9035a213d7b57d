"""A forecast from the plant's chain."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import attrs
import numpy as np
import xarray as xr

from hierarchy.base import limits
from hierarchy.base.arrays import Array
from hierarchy.composition.compose import ComposedModel, compose_from_resolver
from hierarchy.composition.resolver import Measures, Resolver
from hierarchy.composition.shapley import ShapleyAttribution
from hierarchy.markov.chains.reward import Reward
from hierarchy.markov.chains.timetabled import TimetabledChain
from hierarchy.markov.measures.transient import expected_rewards
from hierarchy.model.flow_evaluation import FlowEvaluation
from hierarchy.model.up import MeasureFunction, Up
from hierarchy.rewards import results
from hierarchy.rewards.analyses.accumulated import accumulated
from hierarchy.rewards.analyses.completion import completion
from hierarchy.rewards.analyses.distribution import distribution, distribution_solver, quantile
from hierarchy.rewards.analyses.transient import transient
from hierarchy.rewards.error_context import call_named_in_errors
from hierarchy.rewards.query import RewardQuery
from hierarchy.rewards.timing import scheduled_totals
from hierarchy.simulation.experiment.query import ForecastQuery
from hierarchy.structure.operating_policy import OperatingPolicy
from hierarchy.structure.plant import Plant, generated_chain
from hierarchy.structure.protocol import StructureChain
from hierarchy.structure.state_counts import state_counts

# Multiplications that take as long as a state's part in the search and the means, and as a call of
# `configure` with its submodel and its Shapley values.
PER_STATE, PER_CONFIGURATION = 1e5, 1e6
_SEARCH = 5  # values of the distribution that a quantile or a due date costs
_ROUNDS = 8  # in the search for due dates, each at other times
_CORNERS = 3, 30  # by which a timetable lengthens the series: at constant rates, and with ageing
_DELAY = 1.5  # a lot's time over that at the greatest rate


class Exact:
    """The chain is found at once, if that takes no more than `budget` multiplications."""

    def __init__(
        self, plant: Plant, resolver: Resolver, failed: Any, budget: float, *, is_noisy: bool
    ) -> None:
        self._resolver, allowed = resolver, limits.current()
        each, found = PER_STATE if resolver.binding else PER_CONFIGURATION, []

        def unfold(measure: MeasureFunction) -> StructureChain:
            def unhurried(ups: Sequence[Up]) -> list[Measures | None]:
                with limits.limits(**attrs.asdict(allowed)):  # the budget is not for submodels
                    return measure(ups)

            with limits.limits(
                states=min(allowed.states, max(budget / PER_STATE, 1)),
                configurations=min(allowed.configurations, max(budget / each, 1)),
            ):
                found.append(generated_chain(plant, failed, unhurried))
            return found[-1].chain

        self._model, self._is_noisy = compose_from_resolver(unfold, resolver), is_noisy
        self._unfolded = found[0]
        self._question = RewardQuery(self._model._process, "throughput")

    def cost(self, asked: ForecastQuery) -> float:
        """Roughly, in multiplications. Distributions are nearly all of it."""
        noisy = attrs.evolve(self._question, processing_noise=self._is_noisy)
        law, times = distribution_solver(noisy, "auto"), noisy.chain_times(asked.distinct("time"))
        searches = _SEARCH * len(asked.distinct("probability"))
        total = 0.0
        if times.any():
            total = law.rough_cost(times, searches + len(asked.distinct("amount")))
        fastest = noisy.reward.rate.max()
        for lot in asked.distinct("lot")[asked.distinct("lot") > 0] if fastest > 0 else ():
            horizon = noisy.chain_times(
                noisy.process.timing.calendar.calendar_time(np.array([_DELAY * lot / fastest]))
            )
            total += _ROUNDS * law.rough_cost(horizon, (searches + len(times)) / _ROUNDS)
        chain = noisy.process.chain
        if isinstance(chain, TimetabledChain):  # times of like range share their series
            return total * _CORNERS[chain.has_ageing] * len(times) ** 0.5
        return total

    def answer(self, asked: ForecastQuery) -> xr.Dataset:
        """Its standard errors are those that the submodels bring."""
        with call_named_in_errors(
            "forecast", {name: x for name, x in asked.axes.items() if name != "order"}
        ):
            ask = partial(self._answer, asked)
            return self._model._run_with_submodel_errors(ask, "throughput", is_noisy=self._is_noisy)

    def _answer(self, asked: ForecastQuery, model: ComposedModel, is_brief: bool) -> xr.Dataset:
        axes, plain = asked.axes, RewardQuery(model._process, "throughput")
        noisy = attrs.evolve(plain, processing_noise=self._is_noisy)
        times, chances = axes["time"], None if is_brief else axes.get("probability")
        parts = [transient(plain, times), accumulated(noisy, times, 2)]
        if "amount" in axes and not is_brief:
            parts.append(distribution(noisy, times, axes["amount"], "auto"))
        if chances is not None:
            parts.append(quantile(noisy, times, chances, "auto"))
        if "lot" in axes:
            until = None if is_brief else times
            parts.append(completion(noisy, axes["lot"], until, chances, 2, "auto"))
        return results.with_zero_standard_errors(
            results.merge([*parts, self._details(model, times)])
        )

    def _rewards(
        self, model: ComposedModel, losses: Array, shares: dict[str, Array]
    ) -> dict[tuple[str, str], list[Reward]]:
        """By its axis and name, each variable as the integrals of some rewards."""
        counts, policy = state_counts(self._unfolded), self._unfolded.layout.policy
        timing, configuration = self._question.process.timing, self._unfolded.chain.configuration
        rates = {
            ("component", "lost_output"): losses[:, configuration],
            ("component", "downtime"): counts.down,
            ("component", "waiting_time"): counts.waiting,
        } | {("stage", name): rows[:, configuration] for name, rows in shares.items()}
        if policy.has_maintenance:
            rates["component", "maintenance_time"] = counts.maintained
            rates["component", "lost_to_maintenance"] = losses[:, configuration] * (
                counts.maintained > 0
            )
        rates = {key: timing.while_on_shift(rows) for key, rows in rates.items()}
        rates["pool", "crew_utilization"] = counts.busy
        groups = {key: [Reward(row.astype(float)) for row in rows] for key, rows in rates.items()}
        edges = model._labelled_transitions()
        groups["component", "failure_count"] = [
            edges.count_events(n, "failure") for n in policy.equipment.names
        ]
        return {key: rewards for key, rewards in groups.items() if rewards}

    def _details(self, model: ComposedModel, times: Array) -> xr.Dataset:
        """One solve gives them all."""
        question, binding = RewardQuery(model._process, "throughput"), self._resolver.binding
        policy = self._unfolded.layout.policy
        process, names = question.process, policy.equipment.names
        ideal, losses, shares = self._by_flow() if binding else self._by_shapley(model)
        groups = self._rewards(model, losses, shares)
        rewards = [reward for each in groups.values() for reward in each]
        path = expected_rewards(
            process.chain, process.initial, rewards, question.chain_times(times), question.tolerance
        )
        ends = np.cumsum([*map(len, groups.values())])[:-1]
        totals, rates = (
            np.split(each, ends, axis=1) for each in (path.integrals, path.values[..., 0])
        )
        variables: dict[str, results.VariableData] = {
            "ideal_output": ("time", ideal * policy.calendar.scheduled(times))
        }
        for (axis, name), total, rate in zip(groups, totals, rates, strict=True):
            now = rate * process.timing.clock_rate(times)[:, None]
            if axis == "stage":
                total = process.timing.time_averages(total, now, times).clip(0, 1)
            elif axis == "pool":
                total = _of_the_hours_on_duty(policy, total, now, times)
            variables[name] = ("time", axis), total
        if policy.has_maintenance:
            counted = [
                scheduled_totals(process.scheduled_rewards.get(f"maintenances.{n}", ()), times)
                for n in names
            ]
            variables["maintenance_count"] = ("time", "component"), np.transpose(counted)
        labels = {
            "component": names,
            "pool": list(policy.crews),
            "stage": list(binding.flow.stages) if binding else [],
        }
        axes = {axis: np.array(each, str) for axis, each in labels.items() if each}
        return question.dataset(variables, {"time": times} | axes, path.accuracy)

    def _by_flow(self) -> tuple[float, Array, dict[str, Array]]:
        """The ideal rate; and by configuration each component's loss, and each stage's shares."""
        binding = self._resolver.binding
        assert binding is not None
        state = FlowEvaluation(binding.flow, binding.counts(self._unfolded.chain.ups))
        losses, shares = state.losses(binding.ideal), state.stage_shares(binding.ideal)
        shares["buffer_level"] = np.zeros(state.capacities.shape)
        return binding.ideal.output.item(), np.array([losses[n] for n in binding.names]), shares

    def _by_shapley(self, model: ComposedModel) -> tuple[float, Array, dict[str, Array]]:
        roster, rows = self._unfolded.layout.equipment, self._unfolded.rows
        rates = model._measures["throughput"]
        known = dict(zip(map(tuple, rows.tolist()), rates.tolist(), strict=True))

        def output(row: Array) -> float:
            if (key := tuple(row.tolist())) in known:
                return known[key]
            measures = self._resolver([roster.up(row)])[0]
            return (
                (
                    model._metadata.perturbation(measures)
                    if model._metadata.perturbation
                    else measures
                )
                or {}
            ).get("throughput", 0.0)

        shapley = ShapleyAttribution(roster, output, math.inf)
        losses = np.zeros((len(roster.names), len(rows)))
        for k, row in enumerate(rows):
            for name, share in shapley.shares(row).items():
                losses[name, k] = share
        return shapley.ideal, losses, {}


def _of_the_hours_on_duty(policy: OperatingPolicy, hours: Array, now: Array, times: Array) -> Array:
    """Busy hours as shares. At time 0 it is that of the crews that are busy `now`."""
    crews = np.transpose([policy.crew_calendar(pool).at(times) for pool in policy.crews])
    on_duty = policy.crew_hours(times)
    at_first = now / np.maximum(crews, 1) * (times[:, None] == 0)
    return np.divide(hours, on_duty, out=at_first, where=on_duty > 0).clip(0, 1)
