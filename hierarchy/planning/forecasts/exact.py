"""A forecast from the plant's continuous-time Markov chain (CTMC), with an estimate of its cost.

The variables of the plant as a whole come from the analyses of a reward model. Each entry of a
variable by component, pool or stage is the expectation of one further reward, and a single solution
of the chain gives them all. Costs are in the unit of `cost_model`, which is one multiplication.

`_model._process` holds the chain and its rewards. Its `timing` relates calendar time to the chain's
clock, which may stop off shift. A scheduled reward is earned at fixed times, whatever the chain
does. With `is_noisy`, the output includes the variance of processing within the submodels.

The user's `configure` says what the plant makes in each configuration of working units. It is a
`Flow` of stages, or a function that returns a submodel. The `resolver` evaluates it, and its
`binding` is the `Flow` together with the plant, or None for a function.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import attrs
import numpy as np
import xarray as xr

from hierarchy.base import limits
from hierarchy.base.arrays import Array
from hierarchy.base.errors import ModelError
from hierarchy.base.units import amount_unit
from hierarchy.composition.compose import compose_from_resolver
from hierarchy.composition.composed_model import ComposedModel
from hierarchy.composition.resolver import Measures, Resolver
from hierarchy.composition.shapley import ShapleyAttribution
from hierarchy.markov.accuracy import Accuracy
from hierarchy.markov.chains.reward import Reward
from hierarchy.markov.measures.long_run import long_run
from hierarchy.markov.measures.periodic_long_run import PeriodicLongRun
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
from hierarchy.rewards.timing import ScheduledReward, scheduled_totals
from hierarchy.simulation.experiment.event_rewards import is_event_count
from hierarchy.simulation.experiment.query import ForecastQuery
from hierarchy.structure.operating_policy import OperatingPolicy
from hierarchy.structure.plant import Plant, generated_chain
from hierarchy.structure.protocol import StructureChain
from hierarchy.structure.state_counts import state_counts

# The constants of the cost estimate are rough calibrations.
STATE_COST = 1e5  # the cost of generating one state, and of its part in the expectations
_CONFIGURATION_COST = 1e6  # the cost of a call of `configure`, with its submodel and Shapley values
_POINTS_PER_QUANTILE = 5  # A quantile or a due date takes this many values of the distribution.
_DUE_DATE_ROUNDS = 8  # The search for due dates takes this many rounds, each at other times.
# The output's distribution is inverted from a Fourier series. On a timetable that series is longer
# by roughly the first factor, or with ageing by the second.
_TIMETABLE_FACTOR, _AGEING_TIMETABLE_FACTOR = 3, 30
_LOT_DELAY = 1.5  # A lot is assumed to take this many times as long as at the highest rate.

_RewardsByVariable = dict[tuple[str, str], list[Reward]]  # keyed by a variable's axis and name


class _LossRates(NamedTuple):
    """The ideal output rate, and what becomes of it in each configuration."""

    ideal: float
    by_component: Array  # the lost output, of shape (components, configurations)
    by_stage: dict[str, Array]  # each variable by stage, of shape (stages, configurations)


class ExactForecaster:
    """The chain of a plant, from which forecasts of one reward are computed.

    The constructor generates the chain, and raises `TooLargeError` if that exceeds the `budget`.
    """

    def __init__(
        self,
        plant: Plant,
        resolver: Resolver,
        initial: Any,
        budget: float,
        *,
        reward: str,
        is_noisy: bool,
    ) -> None:
        self._resolver, self._reward, self._is_noisy = resolver, reward, is_noisy
        user_limits = limits.current()
        # A flow has no submodel to solve, so its configurations are as cheap as states.
        configuration_cost = STATE_COST if resolver.binding else _CONFIGURATION_COST
        generated = []

        def unfold(measure: MeasureFunction) -> StructureChain:
            """Generate the chain within the budget. Submodels keep the user's own limits."""

            def measure_outside_budget(ups: Sequence[Up]) -> list[Measures | None]:
                with limits.limits(**attrs.asdict(user_limits)):
                    return measure(ups)

            with limits.limits(
                states=min(user_limits.states, max(budget / STATE_COST, 1)),
                configurations=min(user_limits.configurations, max(budget / configuration_cost, 1)),
            ):
                generated.append(generated_chain(plant, initial, measure_outside_budget))
            return generated[-1].chain

        self._model = compose_from_resolver(unfold, resolver)
        # The first chain is the plant's own. Later ones have the submodels' measures moved by their
        # standard errors, to find by finite differences how those errors affect a result.
        self._generated = generated[0]
        self._policy = self._generated.layout.policy
        self._counts_events = (
            is_event_count(reward, self._policy.equipment.names)
            and reward not in self._model._measures
        )

    def _reward_query(self, model: ComposedModel) -> RewardQuery:
        return RewardQuery(model._process, self._reward, processing_noise=self._is_noisy)

    def supports(self, query: ForecastQuery) -> bool:
        """Return whether the exact analyses have a method for this query on this chain."""
        chain = self._model._process.chain
        if query.is_long_run:
            return chain.has_steady_state
        return not (self._counts_events and "lot" in query.axes and chain.is_timetabled)

    def cost(self, query: ForecastQuery) -> float:
        """Estimate the cost of the distributions in an answer, which are nearly all of its cost."""
        if query.is_long_run:
            return 0.0
        reward_query = self._reward_query(self._model)
        process, solver = reward_query.process, distribution_solver(reward_query, method="auto")
        times, lots = reward_query.chain_times(query.distinct("time")), query.distinct("lot")
        points = _POINTS_PER_QUANTILE * len(query.distinct("probability"))
        total = 0.0
        if times.any():
            total = solver.rough_cost(times, points + len(query.distinct("amount")))
        highest_rate = reward_query.reward.mean_rate(time=1.0).max()  # The time is arbitrary.
        for lot in lots[lots > 0] if highest_rate > 0 else ():
            hours = np.array([_LOT_DELAY * lot / highest_rate])
            horizon = reward_query.chain_times(process.timing.calendar.calendar_time(hours))
            points_per_round = (points + len(times)) / _DUE_DATE_ROUNDS
            total += _DUE_DATE_ROUNDS * solver.rough_cost(horizon, points_per_round)
        if process.chain.is_timetabled:
            factor = _AGEING_TIMETABLE_FACTOR if process.chain.has_ageing else _TIMETABLE_FACTOR
            total *= factor * len(times) ** 0.5  # Times of similar size share their series.
        return total

    def answer(self, query: ForecastQuery) -> xr.Dataset:
        """Return the forecast. Its standard errors are those that come from the submodels."""
        arguments = {name: values for name, values in query.axes.items() if name != "order"}
        with call_named_in_errors("forecast", arguments or {"time": math.inf}):
            return self._model._run_with_submodel_errors(
                partial(self._analyse, query), self._reward, is_noisy=self._is_noisy
            )

    def _analyse(
        self, query: ForecastQuery, model: ComposedModel, skip_distributions: bool
    ) -> xr.Dataset:
        """Return the forecast for the model, or for a copy of it with perturbed measures."""
        if query.is_long_run:
            return results.with_zero_standard_errors(self._long_run(model))
        axes, noisy = query.axes, self._reward_query(model)
        times, probabilities = axes["time"], None if skip_distributions else axes.get("probability")
        parts = [transient(RewardQuery(model._process, self._reward), times)]
        parts.append(accumulated(noisy, times, order=2))
        if "amount" in axes and not skip_distributions:
            parts.append(distribution(noisy, times, axes["amount"], method="auto"))
        if probabilities is not None:
            parts.append(quantile(noisy, times, probabilities, method="auto"))
        if "lot" in axes:
            cdf_times = None if skip_distributions else times
            parts.append(
                completion(noisy, axes["lot"], cdf_times, probabilities, order=2, method="auto")
            )
        result = results.merge([*parts, self._details(model, times)])
        if self._counts_events:
            # Both engines return the same variables. For a count, a simulation has neither a rate
            # at one moment, nor the results by `excess`, the amount by which a lot is overshot.
            result = result.drop_vars("expected_rate").drop_dims("excess", errors="ignore")
        return results.with_zero_standard_errors(result)

    def _details(self, model: ComposedModel, times: Array) -> xr.Dataset:
        """Return `ideal_output` and the variables by component, pool and stage, at finite times."""
        query, losses = RewardQuery(model._process, self._reward), self._loss_rates(model)
        process, policy, timing = query.process, self._policy, query.process.timing
        groups = self._detail_rewards(model, losses)
        solution = expected_rewards(
            process.chain,
            process.initial,
            _flattened(groups),
            query.chain_times(times),
            query.tolerance,
        )
        # The rates at the times themselves give a time average its value at time 0.
        rates = _by_variable(groups, solution.values[..., 0] * timing.clock_rate(times)[:, None])
        variables: dict[str, results.VariableData] = {}
        if losses is not None:
            variables["ideal_output"] = "time", losses.ideal * policy.calendar.scheduled(times)
        for (axis, name), totals in _by_variable(groups, solution.integrals).items():
            if axis == "stage":
                totals = timing.time_averages(totals, rates[axis, name], times).clip(0, 1)
            elif axis == "pool":
                totals = _crew_utilisation(policy, totals, rates[axis, name], times)
            variables[name] = ("time", axis), totals
        if policy.has_maintenance:
            counts = [scheduled_totals(each, times) for each in self._maintenance_schedules(model)]
            variables["maintenance_count"] = ("time", "component"), np.transpose(counts)
        return query.dataset(variables, {"time": times} | self._detail_axes(), solution.accuracy)

    def _long_run(self, model: ComposedModel) -> xr.Dataset:
        """Return all the variables of the long run, with totals as rates in calendar time."""
        query = self._reward_query(model)
        process, policy, timing = query.process, self._policy, query.process.timing
        rewards = [query.reward, Reward(timing.while_on_shift(1.0 * process.working))]
        losses = self._loss_rates(model)
        groups = self._detail_rewards(model, losses)
        means, variance_rate, accuracy = _long_run_rates(query, rewards + _flattened(groups))
        rate, uptime_rate, details = means[0], means[1], means[2:]
        variables: dict[str, results.VariableData] = {
            "steady_rate": ((), rate + _scheduled_rate(query.scheduled_rewards)),
            "steady_availability": ((), min(uptime_rate / timing.share_on_shift, 1.0)),
            "variance_rate": ((), variance_rate),
        }
        if losses is not None:
            variables["ideal_output"] = (), losses.ideal * timing.share_on_shift
        for (axis, name), rates in _by_variable(groups, details).items():
            if axis == "stage":
                rates = (rates / timing.share_on_shift).clip(0, 1)
            elif axis == "pool":
                # A pool that never has a crew on duty gets a utilisation of 0.
                on_duty = [policy.crew_calendar(pool).mean or math.inf for pool in policy.crews]
                rates = (rates / on_duty).clip(0, 1)
            variables[name] = axis, rates
        if policy.has_maintenance:
            counts = [_scheduled_rate(each) for each in self._maintenance_schedules(model)]
            variables["maintenance_count"] = "component", np.array(counts)
        return results.dataset(
            variables,
            self._detail_axes(),
            accuracy | Accuracy("with processing noise" if self._is_noisy else ""),
            time_unit=process.time_unit,
            amount_unit=amount_unit(self._reward, process.time_unit),
            reward=self._reward,
            terms=results.LONG_RUN_TERMS,
        )

    def _detail_axes(self) -> dict[str, Array]:
        """Return the labels of the components, pools and stages. An empty axis is left out."""
        labels = {"component": self._policy.equipment.names, "pool": list(self._policy.crews)}
        if self._resolver.binding is not None and self._reward == "throughput":
            labels["stage"] = list(self._resolver.binding.flow.stages)
        return {axis: np.array(names, str) for axis, names in labels.items() if names}

    def _maintenance_schedules(self, model: ComposedModel) -> list[Sequence[ScheduledReward]]:
        """Return the schedules that count each component's maintenances."""
        schedules = model._process.scheduled_rewards
        return [schedules.get(f"maintenances.{name}", ()) for name in self._policy.equipment.names]

    def _detail_rewards(
        self, model: ComposedModel, losses: _LossRates | None
    ) -> _RewardsByVariable:
        """Return the rewards whose integrals give the variables by component, pool and stage."""
        counts, configuration = state_counts(self._generated), self._generated.chain.configuration
        rates = {}
        if losses is not None:
            rates["component", "lost_output"] = losses.by_component[:, configuration]
        rates["component", "downtime"] = counts.down
        rates["component", "waiting_time"] = counts.waiting
        for name, shares in losses.by_stage.items() if losses else ():
            rates["stage", name] = shares[:, configuration]
        if self._policy.has_maintenance:
            rates["component", "maintenance_time"] = counts.maintained
            if losses is not None:
                lost = rates["component", "lost_output"]
                rates["component", "lost_to_maintenance"] = lost * (counts.maintained > 0)
        timing = self._model._process.timing
        rates = {key: timing.while_on_shift(rows) for key, rows in rates.items()}
        rates["pool", "crew_utilization"] = counts.busy  # Crews may also work off shift.
        groups = {key: [Reward(row.astype(float)) for row in rows] for key, rows in rates.items()}
        transitions = model._labelled_transitions()
        groups["component", "failure_count"] = [
            transitions.count_events(name, "failure") for name in self._policy.equipment.names
        ]
        return {key: rewards for key, rewards in groups.items() if rewards}

    def _loss_rates(self, model: ComposedModel) -> _LossRates | None:
        """Return the attribution of the lost output, or None if the reward is not throughput."""
        if self._reward != "throughput":
            return None
        if (binding := self._resolver.binding) is None:
            return self._shapley_loss_rates(model)
        flows = FlowEvaluation(binding.flow, binding.counts(self._generated.chain.ups))
        losses, shares = flows.losses(binding.ideal), flows.stage_shares(binding.ideal)
        shares["buffer_level"] = np.zeros(flows.capacities.shape)  # The flow has no buffers.
        by_component = np.array([losses[name] for name in binding.names])
        return _LossRates(binding.ideal.output.item(), by_component, shares)

    def _shapley_loss_rates(self, model: ComposedModel) -> _LossRates:
        """Attribute each configuration's loss by Shapley values, which serve any `configure`."""
        equipment, rows = self._policy.equipment, self._generated.rows
        rates = model._measures["throughput"]
        # A row is a configuration as integers, with an entry for each component or element.
        known = dict(zip(map(tuple, rows.tolist()), rates.tolist(), strict=True))

        def output_rate(row: Array) -> float:
            if (key := tuple(row.tolist())) in known:
                return known[key]
            measures = self._resolver([equipment.up(row)])[0]  # The chain never reaches this row.
            if (perturbation := model._metadata.perturbation) is not None:
                measures = perturbation(measures)
            return (measures or {}).get("throughput", 0.0)

        shapley = ShapleyAttribution(equipment, output_rate, max_exact=math.inf)
        losses = np.zeros((len(equipment.names), len(rows)))
        for configuration, row in enumerate(rows):
            for component, loss in shapley.shares(row).items():
                losses[component, configuration] = loss
        return _LossRates(shapley.ideal, losses, by_stage={})


def _flattened(groups: _RewardsByVariable) -> list[Reward]:
    return [reward for rewards in groups.values() for reward in rewards]


def _by_variable(groups: _RewardsByVariable, values: Array) -> dict[tuple[str, str], Array]:
    """Split values whose last axis follows `_flattened(groups)` into those of each variable."""
    ends = np.cumsum([len(rewards) for rewards in groups.values()])
    return dict(zip(groups, np.split(values, ends[:-1], axis=-1), strict=True))


def _long_run_rates(query: RewardQuery, rewards: list[Reward]) -> tuple[Array, float, Accuracy]:
    """Return the long-run rate of each reward, the variance rate of the first, and the accuracy.

    The rates and the variance are per unit of calendar time, and leave out scheduled rewards.
    """
    process, chain = query.process, query.process.chain
    if chain.has_varying_rates:
        raise ModelError(
            "A plant that ages without maintenance has no long run. Pass a finite time=."
        )
    if chain.is_timetabled:
        periodic = PeriodicLongRun(chain, process.initial, rewards, query.tolerance)
        means, variance_rate = periodic.means, periodic.variance_rate(index=0)
        accuracy = periodic.accuracy
    else:
        stationary = long_run(chain, process.initial, query.tolerance)
        means = np.array([stationary.mean(reward.mean_rate()) for reward in rewards])
        variance_rate = stationary.variance_rate(rewards[0])
        accuracy = stationary.accuracy
    clock_rate = process.timing.mean_clock_rate
    return clock_rate * means, clock_rate * variance_rate, accuracy


def _scheduled_rate(schedules: Sequence[ScheduledReward]) -> float:
    """Return what some scheduled rewards earn per unit of calendar time in the long run."""
    return sum((each.amount / each.every for each in schedules), 0.0)


def _crew_utilisation(
    policy: OperatingPolicy, busy_hours: Array, busy_now: Array, times: Array
) -> Array:
    """Divide the busy hours by the hours on duty. At time 0, use the crews that are `busy_now`."""
    crews = np.transpose([policy.crew_calendar(pool).at(times) for pool in policy.crews])
    hours_on_duty = policy.crew_hours(times)
    at_start = busy_now / np.maximum(crews, 1) * (times[:, None] == 0)
    return np.divide(busy_hours, hours_on_duty, out=at_start, where=hours_on_duty > 0).clip(0, 1)
