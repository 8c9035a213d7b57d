"""A log as each component's runs and repairs, on the clock of the observed hours."""

import difflib
from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import attrs
import numpy as np
import pandas as pd

from hierarchy.base import checks
from hierarchy.base.arrays import Array
from hierarchy.base.errors import ModelError
from hierarchy.inputs import layout
from hierarchy.inputs.fitting.periods import Periods
from hierarchy.inputs.logs.read import read_log
from hierarchy.inputs.logs.timestamps import HOUR, moments

_COMPARED = 100  # names that are not in the log, for each of which a similar one is sought


class Spells(NamedTuple):
    """Runs, or repairs. An edge may have hidden how one began, or how it ended."""

    begin: Array
    end: Array
    is_begun: Array
    is_ended: Array

    @property
    def lengths(self) -> Array:
        """In observed hours."""
        return self.end - self.begin


class Stops(NamedTuple):
    """Moments, by machine and then by start. `cause` and `machine` are numbers."""

    machine: Array
    start: Array
    end: Array
    cause: Array

    def where(self, chosen: Array) -> "Stops":
        """Some of them."""
        return Stops(*(each[chosen] for each in self))

    @property
    def is_first(self) -> Array:
        """Of its machine's."""
        return np.diff(self.machine, prepend=-1) != 0


@attrs.frozen(eq=False)
class History:
    """Of the `count` machines that are pooled as one component."""

    name: str
    count: int
    rows: Stops
    periods: Periods

    def until(self, moment: float) -> Self:
        """What was known then. An end after it is beyond the periods, and so is never read."""
        rows = self.rows.where(self.rows.start < moment)
        return attrs.evolve(self, rows=rows, periods=self.periods.until(moment))

    @property
    def is_lost(self) -> Array:
        """The rows that have no end, though their machine stopped again and so had run."""
        rows, is_open = self.rows, np.isnan(self.rows.end)
        is_followed = np.append(~rows.is_first[1:], False)[: len(is_open)]
        return is_open & is_followed

    def reach(self) -> Array:
        """For each row, the latest end among its machine's rows so far."""
        ends = np.where(self.is_lost, self.rows.start, np.nan_to_num(self.rows.end, nan=np.inf))
        return pd.Series(ends).groupby(self.rows.machine).cummax().to_numpy()

    def merged(self) -> tuple[Stops, Array]:
        """Rows that overlap or touch are one stop. Also gives the stop of each row."""
        rows, reach = self.rows, self.reach()
        is_new = rows.is_first | (rows.start > np.roll(reach, 1))
        stops = rows.where(is_new)._replace(end=reach[np.roll(is_new, -1)])
        return stops, np.cumsum(is_new) - 1

    def spells(self) -> tuple[Spells, Spells]:
        """The runs and the repairs. Either goes on across unobserved hours if nothing changed."""
        machines, repairs = self._repairs()
        total, is_first = self.periods.hours, np.diff(machines, prepend=-1) != 0
        last_ends = repairs.end[np.roll(is_first, -1)]
        idle = self.count - len(last_ends)
        runs = Spells(
            np.concatenate([np.where(is_first, 0, np.roll(repairs.end, 1)), last_ends, [0] * idle]),
            np.append(repairs.begin, np.full(self.count, total)),
            np.concatenate([~is_first, np.arange(self.count) < len(last_ends)]),
            np.append(repairs.is_begun & (repairs.begin > 0), np.zeros(self.count, bool)),
        )
        return Spells(*(each[runs.is_ended | (runs.lengths > 0)] for each in runs)), repairs

    def _repairs(self) -> tuple[Array, Spells]:
        """With the machine of each. A log may split a stop at the end of a shift."""
        periods, (stops, owners) = self.periods, self.merged()
        is_begun = periods.sees_begin(stops.start)
        is_ended = np.where(stops.end > stops.start, periods.sees_end(stops.end), is_begun)
        is_ended[owners[self.is_lost]] &= (stops.end > stops.start)[owners[self.is_lost]]
        every = Spells(periods.clock(stops.start), periods.clock(stops.end), is_begun, is_ended)
        is_seen = is_begun | (every.lengths > 0)
        own, machines = Spells(*(each[is_seen] for each in every)), stops.machine[is_seen]
        goes_on = (own.begin == np.roll(own.end, 1)) & own.is_begun & np.roll(own.is_ended, 1)
        is_new = ~goes_on | (np.diff(machines, prepend=-1) != 0)
        is_last = np.roll(is_new, -1)
        return machines[is_new], Spells(
            own.begin[is_new], own.end[is_last], own.is_begun[is_new], own.is_ended[is_last]
        )

    def down_at(self, moment: float) -> int:
        """The machines in a stop that had begun before it."""
        return int((self.until(moment).merged()[0].end > moment).sum())


@attrs.frozen(eq=False)
class Log:
    """`endings` and `mean_lengths` are of all its stops, in the order in which they ended."""

    histories: list[History]
    periods: Periods
    causes: list[str]
    endings: Array
    mean_lengths: Array

    @classmethod
    def of(cls, owner: str, log: Any, observed: Any, same: Any) -> Self:
        """From the user's arguments."""
        frame = read_log(log)
        starts, ends = moments(frame["start"]), moments(frame["end"])
        machines, names = pd.factorize(frame["machine"], sort=True)
        causes, words = pd.factorize(frame["cause"], sort=True)
        periods = Periods.of(owner, observed, np.append(starts, ends[~np.isnan(ends)]))
        pools = _pools(owner, same, list(names))
        number_of = {machine: k for k, own in enumerate(pools.values()) for machine in own}
        pool = np.array([number_of[name] for name in names], int)[machines]
        # Of a stop that is logged twice, the row without an end comes first, and so gives way.
        order = np.lexsort((np.nan_to_num(ends, nan=-np.inf), starts, machines, pool))
        rows, edges = (
            Stops(machines, starts, ends, causes),
            pool[order].searchsorted(range(1, len(pools))),
        )
        histories = [
            History(name, len(own), rows.where(chosen), periods)
            for (name, own), chosen in zip(pools.items(), np.split(order, edges), strict=True)
        ]
        closed = np.argsort(ends, kind="stable")[: np.count_nonzero(~np.isnan(ends))]
        means = np.cumsum((ends - starts)[closed]) / np.arange(1, len(closed) + 1) / HOUR
        return cls(histories, periods, list(words), ends[closed], means)

    def usual_repair(self, moment: float = np.inf) -> float:
        """The mean hours of the stops that had ended by then; 0 if none had."""
        return float(np.append(0, self.mean_lengths)[self.endings.searchsorted(moment, "right")])


def _pools(owner: str, same: Any, logged: list[str]) -> dict[str, list[str]]:
    """Each component's machines. One that `same` does not name is a component by itself."""
    pools = {}
    for name, given in checks.mapping(owner, "same", same, "a name to machines").items():
        is_several = isinstance(given, Iterable) and not isinstance(given, str)
        own = list(dict.fromkeys(map(layout.as_name, given if is_several else [given])))
        if not own:
            raise ModelError(f"{owner}: same[{name!r}] is empty. List its machines.")
        pools[checks.name("component", name)] = own
    pooled = [machine for own in pools.values() for machine in own]
    checks.distinct(f"{owner}'s same=", "machine", pooled, "Put each in one pool only.")
    alone = sorted(set(logged) - set(pooled))
    checks.distinct(owner, "component", [*pools, *alone], "Rename the pool, or add that machine.")
    for name in sorted(set(pooled) - set(logged))[:_COMPARED]:
        if close := difflib.get_close_matches(name, alone[: _COMPARED * 10], 1, cutoff=0.75):
            checks.warn(
                f"{owner}: {name!r} is not in the log, so it is taken never to have stopped. "
                f"Did you mean {close[0]!r}?"
            )
            break
    if not pools and not alone:
        raise ModelError(f"{owner}: the log has no stops. Name its machines in same=.")
    return pools | {name: [name] for name in alone}
