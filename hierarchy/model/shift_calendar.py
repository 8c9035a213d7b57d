"""Shifts on a plant's own axis of time: who is on duty when, and the hours that they add up to."""

import datetime
from functools import lru_cache
from typing import Self

import attrs
import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.model.shift_text import DAY, WEEK
from hierarchy.model.shifts import Shifts, week_of

_MONDAY = datetime.datetime(2001, 1, 1)  # time 0 of a plant without a start
_ROUNDING = 1e-12  # of a total, within which it is reached at the end of a shift


@attrs.frozen(eq=False)
class Rota:
    """`counts[k]` are on duty from `edges[k]` on. The part from `edges[lead]` on repeats for ever.

    `totals` is the integral of the count up to each edge.
    """

    edges: Array
    counts: Array
    totals: Array
    lead: int

    @classmethod
    def of(cls, edges: Array, counts: Array, lead: int) -> Self:
        """From all but the totals."""
        return cls(edges, counts, np.append(0, np.cumsum(counts * np.diff(edges))), lead)

    @property
    def settled(self) -> float:
        """When it begins to repeat."""
        return float(self.edges[self.lead])

    @property
    def period(self) -> float:
        """A week."""
        return float(self.edges[-1]) - self.settled

    @property
    def weekly(self) -> float:
        """The total of one period."""
        return float(self.totals[-1] - self.totals[self.lead])

    @property
    def mean(self) -> float:
        """Over one period; for a plant's shifts, the share of the time that it runs."""
        return self.weekly / self.period

    def times(self, factor: int) -> Self:
        """With so many in place of each one."""
        return self.of(self.edges, self.counts * factor, self.lead)

    def _locate(self, times: Array) -> tuple[Array, Array, Array]:
        """Each time's whole periods, its piece, and how far into that it is."""
        nudged = times + 4 * np.spacing(times)  # an edge belongs to the piece that it begins
        laps = np.maximum((nudged - self.settled) // self.period, 0)
        piece = self.edges.searchsorted(nudged - laps * self.period, "right") - 1
        piece = piece.clip(0, len(self.counts) - 1)
        return laps, piece, np.maximum(times - laps * self.period - self.edges[piece], 0)

    def at(self, times: Array) -> Array:
        """The count at each time."""
        return self.counts[self._locate(times)[1]]

    def total(self, times: Array) -> Array:
        """Its integral until each time."""
        laps, piece, into = self._locate(times)
        return laps * self.weekly + self.totals[piece] + self.counts[piece] * into

    def when(self, totals: Array) -> Array:
        """The first time at which each total is reached. That is never between two shifts."""
        finite = np.where(np.isfinite(totals), totals, 0)
        early = finite * (1 - _ROUNDING)
        laps = np.maximum(np.ceil((early - self.totals[-1]) / self.weekly), 0)
        piece = (self.totals.searchsorted(early - laps * self.weekly) - 1).clip(
            0, len(self.counts) - 1
        )
        left = finite - laps * self.weekly - self.totals[piece]
        within = self.edges[piece] + left / np.maximum(self.counts[piece], 1)
        found = laps * self.period + np.minimum(within, self.edges[piece + 1])
        return np.where(np.isfinite(totals), found, totals)

    def changes(self, horizon: float) -> Array:
        """The times before the horizon at which the count changes."""
        before = np.append(self.counts[0], self.counts[:-1])
        first = self.edges[:-1][self.counts != before]
        week = self.counts[self.lead :]
        weekly = self.edges[self.lead : -1][week != np.roll(week, 1)]
        laps = np.arange(1, max(horizon - self.settled, 0) // self.period + 1)
        times = np.append(first, np.add.outer(laps * self.period, weekly))
        return times[times < horizon]


@lru_cache(64)
def rota(shifts: Shifts, start: datetime.datetime | None, unit: int) -> Rota:
    """From `start` on, in a `unit` of so many seconds."""
    origin, spans = start or _MONDAY, week_of(shifts)

    def seconds(when: datetime.date) -> float:
        if not isinstance(when, datetime.datetime):
            when = datetime.datetime.combine(when, datetime.time())
        return (when - origin).total_seconds()

    pairs = [tuple(map(seconds, each)) for each in shifts.closed if isinstance(each, tuple)]
    days = {seconds(each) for each in shifts.closed if not isinstance(each, tuple)}
    last = max([0, *(end for _, end in pairs), *(day + 2 * DAY for day in days)])
    settled = -(-last // WEEK) * WEEK
    monday = seconds(origin.date()) - (origin.weekday() + 7) * DAY
    rows = [
        (midnight + span.start, midnight + span.end, crews)
        for week in np.arange(monday, settled + WEEK, WEEK).tolist()
        for span, crews in spans
        if (midnight := week + span.day * DAY) not in days
    ]
    rows += [(begin, end, 0) for begin, end in pairs]
    edges = np.unique(np.clip([0, settled, np.inf, *np.array(rows)[:, :2].flat], 0, settled + WEEK))
    counts = np.zeros(len(edges) - 1, int)
    for begin, end, crews in rows:
        counts[slice(*edges.searchsorted([begin, end]))] = crews
    return Rota.of(edges / unit, counts, int(edges.searchsorted(settled)))
