"""A log as each component's alternating runs and repairs, on the clock of the observed hours.

A run or a repair is called a spell. A spell whose end was not observed is right-censored. One whose
start was not observed has an unknown age. A row is one entry of the log, and the rows of a machine
that overlap or touch form one stop. An instant is a date and time, held in microseconds. The clock
(see `periods`) maps it to the number of hours that had been observed by then. A gap is the time
between two observed periods, such as a night, and has no length on the clock.

Where a mask marks the first item of each group, `np.roll(mask, -1)` marks the last.
"""

import difflib
from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import attrs
import numpy as np
import pandas as pd

from hierarchy.base import checks
from hierarchy.base.arrays import Array
from hierarchy.base.errors import ModelError
from hierarchy.base.identifiers import identified_as
from hierarchy.inputs.cells import as_name
from hierarchy.inputs.fitting.periods import ObservedPeriods
from hierarchy.inputs.logs.read import read_log
from hierarchy.inputs.logs.timestamps import HOUR, to_microseconds
from hierarchy.model.shifts import Shifts

# The search for a misspelt machine compares at most these numbers of names.
_MAX_UNKNOWN_NAMES, _MAX_LOGGED_NAMES = 100, 1000


class Spells(NamedTuple):
    """The runs or the repairs of a component, with their starts and ends in observed hours."""

    start: Array
    end: Array
    is_start_observed: Array
    is_end_observed: Array

    @property
    def lengths(self) -> Array:
        """The observed hours of each spell."""
        return self.end - self.start

    def select(self, index: Array) -> "Spells":
        """Return the spells that a mask or an array of indices selects."""
        return Spells(*(field[index] for field in self))

    def of_known_age(self) -> tuple[Array, Array]:
        """Return the lengths of the spells with an observed start, and whether each is complete."""
        return self.lengths[self.is_start_observed], self.is_end_observed[self.is_start_observed]


@identified_as("Stops")
class StopArrays(NamedTuple):
    """The rows of a log, or the stops merged from them, sorted by machine and then by start."""

    machine: Array  # an integer code
    start: Array  # an instant
    end: Array  # an instant, or NaN if the log gives none
    cause: Array  # an index into `ObservedLog.causes`

    def select(self, index: Array) -> "StopArrays":
        """Return the stops that a mask or an array of indices selects."""
        return StopArrays(*(field[index] for field in self))

    @property
    def is_first(self) -> Array:
        """Whether each stop is the first of its machine."""
        return _is_first_of_machine(self.machine)


def _is_first_of_machine(machines: Array) -> Array:
    return np.diff(machines, prepend=-1) != 0


@identified_as("History")
@attrs.frozen(eq=False)
class ComponentHistory:
    """The rows of a log for the `count` machines that are pooled as one component."""

    name: str
    count: int
    rows: StopArrays
    periods: ObservedPeriods
    fails_off_shift: bool = False  # whether the periods are `Shifts`, and a row begins outside them

    def until(self, instant: float) -> Self:
        """Return the history as it was known at `instant`.

        A later end stays in its row, but it lies beyond the truncated periods and so is censored.
        """
        rows = self.rows.select(self.rows.start < instant)
        return attrs.evolve(self, rows=rows, periods=self.periods.until(instant))

    @property
    def is_end_missing(self) -> Array:
        """Whether each row lacks an end, although a later stop shows that it must have ended."""
        is_open = np.isnan(self.rows.end)
        is_followed = np.append(~self.rows.is_first[1:], False)[: len(is_open)]
        return is_open & is_followed

    def latest_ends(self) -> Array:
        """Return, for each row, the latest end among its machine's rows up to that one.

        A missing end counts as the row's start, and a stop that is still open ends at infinity.
        """
        ends = np.nan_to_num(self.rows.end, nan=np.inf)
        ends = np.where(self.is_end_missing, self.rows.start, ends)
        return pd.Series(ends).groupby(self.rows.machine).cummax().to_numpy()

    def merged_stops(self) -> tuple[StopArrays, Array]:
        """Merge the rows that overlap or touch. Return the stops, and each row's stop index."""
        rows, latest_ends = self.rows, self.latest_ends()
        is_new = rows.is_first | (rows.start > np.roll(latest_ends, 1))
        stops = rows.select(is_new)._replace(end=latest_ends[np.roll(is_new, -1)])
        return stops, np.cumsum(is_new) - 1

    def runs_and_repairs(self, *, on_shift: bool = False) -> tuple[Spells, Spells]:
        """Return the runs and the repairs.

        A spell continues across a gap if the machine is in the same state after it. Otherwise the
        spell is censored there, since its full length is unknown. With `on_shift` it ends there
        instead, as it must in a model whose machines neither fail nor are repaired in a gap.
        `_with_events_in_gaps` gives the exceptions.
        """
        machines, repairs = self._repairs()
        if on_shift:
            repairs = self._with_events_in_gaps(repairs)
        is_first = _is_first_of_machine(machines)
        before_repairs = Spells(
            start=np.where(is_first, 0, np.roll(repairs.end, 1)),
            end=repairs.start,
            is_start_observed=~is_first,
            is_end_observed=repairs.is_start_observed & (repairs.start > 0),
        )
        # Each machine has one more run, from its last repair or from time 0, which is censored.
        last_repair_ends = repairs.end[np.roll(is_first, -1)]
        final = Spells(
            start=np.append(last_repair_ends, np.zeros(self.count - len(last_repair_ends))),
            end=np.full(self.count, self.periods.hours),
            is_start_observed=np.arange(self.count) < len(last_repair_ends),
            is_end_observed=np.zeros(self.count, bool),
        )
        runs = Spells(*map(np.append, before_repairs, final))
        return runs.select(runs.is_end_observed | (runs.lengths > 0)), repairs

    def _repairs(self) -> tuple[Array, Spells]:
        """Return the machine of each observed repair, and those repairs."""
        periods, (stops, stop_of_row) = self.periods, self.merged_stops()
        has_length = stops.end > stops.start
        is_start_observed = periods.observes_start(stops.start)
        is_end_observed = np.where(has_length, periods.observes_end(stops.end), is_start_observed)
        # A stop whose end is missing has been given the length 0, and is censored there, unless
        # another of its rows gives it a length.
        with_missing_end = stop_of_row[self.is_end_missing]
        is_end_observed[with_missing_end] &= has_length[with_missing_end]
        repairs = Spells(
            periods.clock(stops.start), periods.clock(stops.end), is_start_observed, is_end_observed
        )
        is_observed = is_start_observed | (repairs.lengths > 0)
        repairs, machines = repairs.select(is_observed), stops.machine[is_observed]
        # A log may split a stop at the end of a shift. On the clock, the two parts then touch.
        is_continuation = (
            (repairs.start == np.roll(repairs.end, 1))
            & repairs.is_start_observed
            & np.roll(repairs.is_end_observed, 1)
        )
        is_first_part = ~is_continuation | _is_first_of_machine(machines)
        first, last = repairs.select(is_first_part), repairs.select(np.roll(is_first_part, -1))
        joined = first._replace(end=last.end, is_end_observed=last.is_end_observed)
        return machines[is_first_part], joined

    def changes_in_gaps(self, repairs: Spells) -> tuple[Array, Array]:
        """Return the indices of the `repairs` whose start, and whose end, a gap has censored."""
        began = ~repairs.is_start_observed & (repairs.start > 0)
        # A censored repair of the length 0 is one whose end is missing from the log.
        is_cut = ~repairs.is_end_observed & (repairs.lengths > 0)
        ended = is_cut & (repairs.end < self.periods.hours)
        return np.flatnonzero(began), np.flatnonzero(ended)

    def _with_events_in_gaps(self, repairs: Spells) -> Spells:
        """Return `repairs` with their starts and ends in gaps counted as observed events.

        Periods that are not `Shifts` may be windows on a machine that runs on between them. Its
        stops then begin in gaps as often as they end in them, and to count those would shorten all
        its spells. Equal numbers of such starts and ends therefore stay censored.
        """
        began, ended = self.changes_in_gaps(repairs)
        n_censored = 0 if self.fails_off_shift else min(len(began), len(ended))
        is_start_observed = repairs.is_start_observed.copy()
        is_end_observed = repairs.is_end_observed.copy()
        for is_observed, changes in ((is_start_observed, began), (is_end_observed, ended)):
            # The censored ones are spread evenly, so that they favour no part of the log.
            censored = np.arange(n_censored) * len(changes) // max(n_censored, 1)
            is_observed[np.delete(changes, censored)] = True
        return Spells(repairs.start, repairs.end, is_start_observed, is_end_observed)

    def count_down_at(self, instant: float) -> int:
        """Return the number of machines that are in a stop which began before `instant`."""
        stops, _ = self.until(instant).merged_stops()
        return int((stops.end > instant).sum())


@identified_as("Log", stop_ends="endings", running_mean_hours="mean_lengths")
@attrs.frozen(eq=False)
class ObservedLog:
    """A log divided into components, with the periods in which it was kept."""

    histories: list[ComponentHistory]
    periods: ObservedPeriods
    causes: list[str]
    stop_ends: Array  # the instants at which the observed rows of all machines ended, in order
    running_mean_hours: (
        Array  # the mean observed hours of the rows that had ended by each of those instants
    )

    @classmethod
    def from_arguments(cls, owner: str, log: Any, observed: Any, same: Any) -> Self:
        """Return the log for the arguments of `fit` or `backtest`, which `owner` names."""
        frame = read_log(log)
        starts, ends = to_microseconds(frame["start"]), to_microseconds(frame["end"])
        has_end = ~np.isnan(ends)
        machines, machine_names = pd.factorize(frame["machine"], sort=True)
        causes, cause_names = pd.factorize(frame["cause"], sort=True)
        periods = ObservedPeriods.from_argument(owner, observed, np.append(starts, ends[has_end]))

        pools = _pool_machines(owner, same, list(machine_names))
        pool_by_name = {name: k for k, names in enumerate(pools.values()) for name in names}
        pool_of_row = np.array([pool_by_name[name] for name in machine_names], int)[machines]
        # Of a stop that is logged twice, the row without an end comes first, so the other ends it.
        order = np.lexsort((np.nan_to_num(ends, nan=-np.inf), starts, machines, pool_of_row))
        rows_by_pool = np.split(order, pool_of_row[order].searchsorted(range(1, len(pools))))
        rows = StopArrays(machines, starts, ends, causes)
        starts_observed = periods.observes_start(starts)
        is_off_shift = ~starts_observed & isinstance(observed, Shifts | str)
        histories = [
            ComponentHistory(
                name, len(members), rows.select(index), periods, bool(is_off_shift[index].any())
            )
            for (name, members), index in zip(pools.items(), rows_by_pool, strict=True)
        ]

        # The running mean is kept so that a backtest can use only what was known at the time.
        lengths = periods.microseconds_until(ends) - periods.microseconds_until(starts)
        counted = np.flatnonzero(has_end & (starts_observed | (lengths > 0)))
        by_end = counted[np.argsort(ends[counted], kind="stable")]
        means = np.cumsum(lengths[by_end]) / np.arange(1, len(by_end) + 1) / HOUR
        return cls(histories, periods, list(cause_names), ends[by_end], means)

    def mean_stop_hours(self, instant: float = np.inf) -> float:
        """Return the mean observed hours of the unmerged rows that ended by `instant`, or 0."""
        ended = self.stop_ends.searchsorted(instant, "right")
        return float(self.running_mean_hours[ended - 1]) if ended else 0.0


def _pool_machines(owner: str, same: Any, logged: list[str]) -> dict[str, list[str]]:
    """Return each component's machines.

    `same` maps a component's name to the machines that are pooled as that component. Any other
    logged machine is a component by itself.
    """
    pools = {}
    for name, given in checks.mapping(owner, "same", same, "a name to machines").items():
        is_collection = isinstance(given, Iterable) and not isinstance(given, str)
        members = list(dict.fromkeys(map(as_name, given if is_collection else [given])))
        if not members:
            raise ModelError(f"{owner}: same[{name!r}] is empty. List its machines.")
        pools[checks.name("component", name)] = members
    pooled = [machine for members in pools.values() for machine in members]
    checks.distinct(f"{owner}'s same=", "machine", pooled, "Put each in one pool only.")
    unpooled = sorted(set(logged) - set(pooled))
    remedy = "Rename the pool, or add that machine."
    checks.distinct(owner, "component", [*pools, *unpooled], remedy)
    for name in sorted(set(pooled) - set(logged))[:_MAX_UNKNOWN_NAMES]:
        if similar := difflib.get_close_matches(
            name, unpooled[:_MAX_LOGGED_NAMES], n=1, cutoff=0.75
        ):
            checks.warn(
                f"{owner}: {name!r} is not in the log, so it is taken never to have stopped. "
                f"Did you mean {similar[0]!r}?"
            )
            break
    if not pools and not unpooled:
        raise ModelError(f"{owner}: the log has no stops. Name its machines in same=.")
    return pools | {name: [name] for name in unpooled}
