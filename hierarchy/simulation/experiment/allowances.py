"""What rare outages could add to each result of one model, in that result's own unit.

`rare_events` gives the method. This module says what an outage costs each kind of result: output,
a count of events, a completion time, or a statistic by component, pool or stage. The horizons are
operating times.
"""

from contextlib import suppress
from functools import cached_property

import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.base.errors import ModelError
from hierarchy.composition.shapley import all_up_row
from hierarchy.model.flow import Flow
from hierarchy.simulation.equipment.records import NONE, UNLIMITED_CREWS
from hierarchy.simulation.equipment.statistics import EVENT_COUNTS
from hierarchy.simulation.experiment import rare_events
from hierarchy.simulation.experiment.configuration_cache import ConfigurationCache
from hierarchy.simulation.experiment.event_rewards import STOPPAGES
from hierarchy.simulation.experiment.model import SimulationModel
from hierarchy.simulation.experiment.outages import OutageCosts, Outages
from hierarchy.simulation.experiment.rare_events import RARE_COUNT, RareEvents

_MOST_PROBED_COMPONENTS = 20  # `configure` is evaluated for the outages of at most so many.
_UNSEEN_RUNS = 2  # So many further runs are taken to cross a gap that no run has reached.


class Allowances:
    """The allowances of one model. In the long run, any permanent outage has already begun."""

    def __init__(self, model: SimulationModel, *, is_long_run: bool = False) -> None:
        self._model, self.outages = model, Outages(model, with_permanent=not is_long_run)
        self._expected: dict[float, Array] = {}

    @property
    def is_random(self) -> bool:
        """Whether any outage is random."""
        return bool(self.outages.sources)

    def expected(self, hours: Array) -> Array:
        """Return the outages that one run expects in each horizon, as (horizons, sources)."""
        if new := [each for each in hours.tolist() if each not in self._expected]:
            self._expected |= zip(new, self.outages.expected(np.array(new)), strict=True)
        return np.reshape([self._expected[each] for each in hours.tolist()], (len(hours), -1))

    def reward_rate(self, seen: float) -> float:
        """Return the most by which an outage is taken to change the rate of reward.

        That is a bound for the uptime and for a flow's throughput. Otherwise it is an estimate from
        `seen`, the largest absolute mean rate in a run, or from a few configurations.
        """
        model = self._model
        if model.options.reward == "uptime":
            return 1.0
        if model.options.reward != "throughput":
            return max(seen, self._probed_rate)
        if isinstance(model.configure, Flow):
            return model.ideal_throughput
        return seen or self._probed_rate

    @cached_property
    def _probed_rate(self) -> float:
        """The largest absolute rate of reward with all up, or with a rarely failing part down."""
        model, rates = self._model, [0.0]
        best, cache = all_up_row(model.policy.equipment), ConfigurationCache(model)
        frequencies = np.zeros(len(model.policy.equipment.names))
        np.add.at(frequencies, self.outages.components, self.expected(np.ones(1))[0])
        rows = [best]
        for component in frequencies.argsort()[:_MOST_PROBED_COMPONENTS]:
            column = model.equipment.components[component].first_instance
            element = model.equipment.instances[column]
            transitions = model.equipment.transitions["target"]
            states = transitions[element.first_transition : element.end_transition]
            for entry in {0, best[column] - 1} if element.positions else set(states):
                rows.append(np.where(np.arange(len(best)) == column, entry, best))
        for row in rows:
            with suppress(ModelError):  # No run has needed the configuration, so it may be invalid.
                rates.append(abs(cache.reward_rate(model.policy.equipment.sorted(row[None])[0])))
        return max(rates)

    def for_downtime(self, hours: float, runs: int, most: float = np.inf) -> RareEvents:
        """Return the allowance for the hours of output lost, with at most `most` for an outage."""
        losses = self.outages.losses
        costs = np.minimum(losses.shares * np.minimum(losses.durations, hours), most)
        return rare_events.rare_costs(runs * self._counts(losses, np.array([hours]))[0], costs)

    def _counts(self, kinds: OutageCosts, hours: Array) -> Array:
        """Return the events that one run expects, as (horizons, kinds, cells)."""
        return self.expected(hours)[:, kinds.sources, None] * kinds.probabilities

    def for_reward(self, hours: float, rewards: Array) -> RareEvents:
        """Return the allowance for these rewards, one for each run."""
        if not (hours and self.is_random):
            return RareEvents()
        if self._model.counts_events:
            expected = self.expected(np.array([hours]))[0] @ self._is_counted
            return rare_events.rare_counts(len(rewards) * expected)
        rate = self.reward_rate(np.abs(rewards).max() / hours)
        return self.for_downtime(hours, len(rewards)).scaled(rate)

    @cached_property
    def _is_counted(self) -> Array:
        """Whether each source's outages can change a reward that counts events."""
        components, units = self._model.equipment.components, self._model.equipment.units
        is_counted = (components["failure_reward"] + components["repair_reward"]) != 0
        # A failure postpones a maintenance by age, but none by the calendar.
        by_age = units["component"][units["age_limit"] > 0]
        is_counted[by_age] |= components["maintenance_reward"][by_age] != 0
        return is_counted[self.outages.components] | (self._model.options.reward == STOPPAGES)

    def for_completion(self, times: Array) -> RareEvents:
        """Return the allowance for these calendar times of completion, one for each run.

        A delay may also carry a lot across the next gap in the calendar. An outage that lasts for
        ever counts as a delay of the lot's own time.
        """
        if not len(finite := times[times < np.inf]):
            return RareEvents()
        losses, calendar = self.outages.losses, self._model.policy.calendar
        hours = calendar.scheduled(finite)
        latest = float(hours.max())
        delays = np.where(losses.durations < np.inf, losses.durations, latest)
        expected = len(times) * self._counts(losses, np.array([hours.mean()]))[0]
        rare = rare_events.rare_costs(expected, losses.shares * delays)
        # `gap` is the time off shift that a plausible further delay of the latest run would span.
        reach = max(float(hours.std()), rare.cost)
        gap = np.diff(calendar.calendar_time(np.array([latest, latest + reach])))[0] - reach
        crossings = min(expected.sum(), _UNSEEN_RUNS)
        return RareEvents(
            rare.squares + crossings * gap**2, rare.fourth_powers + crossings * gap**4
        )

    def by_component(self, kinds: OutageCosts | None, hours: Array, runs: Array) -> Array:
        """Return the standard error that rare outages give each component's total of some costs.

        `kinds` is a table of `outages`, or None for a count. `runs` has the runs for each horizon.
        The result has the shape (horizons, components).
        """
        components = self.outages.components
        if kinds is None:
            squares = np.minimum(runs[:, None] * self.expected(hours), RARE_COUNT)
        else:
            costs = kinds.shares * np.minimum(kinds.durations, hours[:, None, None])
            counts = runs[:, None, None] * self._counts(kinds, hours)
            squares, components = (
                rare_events.rare_costs_by_kind(counts, costs),
                components[kinds.sources],
            )
        totals = np.zeros((len(hours), len(self._model.equipment.components)))
        np.add.at(totals.T, components, squares.T)
        return np.sqrt(totals) / runs[:, None]

    def for_details(self, hours: Array, runs: Array, rate: float) -> dict[str, Array]:
        """Return the standard error that rare outages give each detailed variable, as a total.

        Each has the shape (horizons, items). For a time average, the total is its integral over
        time. `rate` is the `reward_rate`. Where a variable cannot vary, its error is 0.
        """
        model = self._model
        units, size = model.equipment.units, len(model.equipment.components)
        downtime, losses, counts = (
            self.by_component(kinds, hours, runs)
            for kinds in (self.outages.downtimes, self.outages.losses, None)
        )

        def having(mask: Array) -> Array:
            """Return whether each component has a unit in the mask."""
            return np.bincount(units["component"][mask], minlength=size) > 0

        has_pool = (units["pool"] != NONE) & (units["pool"] != UNLIMITED_CREWS)
        by_age = having(units["age_limit"] > 0)
        errors = dict.fromkeys(EVENT_COUNTS, counts) | {
            "maintenance_count": counts * by_age,
            "downtime": downtime,
            "waiting_time": downtime * having(has_pool | (units["stock"] != NONE)),
            "maintenance_time": downtime * by_age,
            "lost_output": losses * rate,
            "lost_to_maintenance": losses * rate * by_age,
        }
        pools = range(len(model.equipment.pools))
        errors["crew_utilization"] = _largest(downtime, [having(units["pool"] == k) for k in pools])
        if isinstance(flow := model.configure, Flow):
            errors |= self._for_stages(flow, downtime * self.outages.component_shares, rate)
        return errors

    def _for_stages(self, flow: Flow, losses: Array, rate: float) -> dict[str, Array]:
        """Return the errors of the stages' totals, from those of the hours of output lost."""
        largest = losses.max(axis=1, keepdims=True, initial=0)
        rooms = np.array([(flow.buffers or {}).get(stage, 0) for stage in flow.stages])
        position = np.arange(len(rooms))
        can_be_blocked = ((position < position[-1]) & (rooms < np.inf)) | (flow.demand is not None)
        _, probabilities, durations, _ = self.outages.downtimes
        is_finite = ~self.outages.is_permanent
        longest = (probabilities[is_finite] * durations[is_finite]).sum(axis=1)
        return {
            "down": largest * np.ones(len(rooms)),
            "starved": largest * (position > 0),
            "blocked": largest * can_be_blocked,
            # An outage moves a level by the room, or by what is made while it lasts.
            "buffer_level": largest * np.minimum(rooms, rate * longest.max(initial=0)),
        }


def _largest(errors: Array, masks: list[Array]) -> Array:
    """Return, for each row of `errors` and each mask, the largest entry in the mask."""
    largest = [errors[:, mask].max(axis=1, initial=0) for mask in masks]
    return np.reshape(largest, (len(masks), len(errors))).T
