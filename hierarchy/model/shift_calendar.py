"""The shift calendar: the number of crews on duty, as a step function of a plant's time.

The function is irregular until the last closed day has passed, and then repeats every week.
"""

import datetime
from functools import lru_cache
from typing import Self

import attrs
import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.model.shift_text import DAY, WEEK
from hierarchy.model.shifts import Shifts, weekly_spans

_MONDAY = datetime.datetime(2001, 1, 1)  # time 0 of a plant without a start
_ROUNDING = 1e-12  # the relative shortfall with which a total still counts as reached


@attrs.frozen(eq=False)
class ShiftCalendar:
    """A shift calendar: a step function of time that is periodic after a lead-in.

    The count on duty is `counts[k]` from `edges[k]` to `edges[k + 1]`. The intervals from index
    `n_lead_in` on form one period, which repeats for ever. `totals[k]` is the integral of the
    count up to `edges[k]`.
    """

    edges: Array
    counts: Array
    totals: Array
    n_lead_in: int

    @classmethod
    def of(cls, edges: Array, counts: Array, n_lead_in: int) -> Self:
        """Return the calendar with these fields, computing its totals."""
        return cls(edges, counts, np.append(0, np.cumsum(counts * np.diff(edges))), n_lead_in)

    @property
    def periodic_from(self) -> float:
        """The time at which the periodic part begins."""
        return float(self.edges[self.n_lead_in])

    @property
    def period(self) -> float:
        """The length of one period, which for any shifts is a week."""
        return float(self.edges[-1]) - self.periodic_from

    @property
    def period_total(self) -> float:
        """The integral of the count over one period."""
        return float(self.totals[-1] - self.totals[self.n_lead_in])

    @property
    def mean(self) -> float:
        """The mean count over one period. For a plant, this is the share of time that it runs."""
        return self.period_total / self.period

    def scaled(self, factor: int) -> Self:
        """Return a copy with each on-duty count multiplied by `factor`."""
        return self.of(self.edges, self.counts * factor, self.n_lead_in)

    def _locate(self, times: Array) -> tuple[Array, Array, Array]:
        """Return, for each time, the periods completed, its interval, and the time into it."""
        # An edge belongs to the interval that it begins, even if rounding leaves a time just short.
        nudged = times + 4 * np.spacing(times)
        periods = np.maximum((nudged - self.periodic_from) // self.period, 0)
        interval = self.edges.searchsorted(nudged - periods * self.period, "right") - 1
        interval = interval.clip(0, len(self.counts) - 1)
        offset = np.maximum(times - periods * self.period - self.edges[interval], 0)
        return periods, interval, offset

    def at(self, times: Array) -> Array:
        """Return the count on duty at each time."""
        _, interval, _ = self._locate(times)
        return self.counts[interval]

    def total(self, times: Array) -> Array:
        """Return the integral of the count from time 0 to each time."""
        periods, interval, offset = self._locate(times)
        return periods * self.period_total + self.totals[interval] + self.counts[interval] * offset

    def time_of_total(self, totals: Array) -> Array:
        """Return the first time at which the integral of the count reaches each of the `totals`.

        A total that is complete at the end of a shift gives that end, and not the next start.
        """
        finite = np.where(np.isfinite(totals), totals, 0)
        slightly_less = finite * (1 - _ROUNDING)
        periods = np.maximum(np.ceil((slightly_less - self.totals[-1]) / self.period_total), 0)
        interval = self.totals.searchsorted(slightly_less - periods * self.period_total) - 1
        interval = interval.clip(0, len(self.counts) - 1)
        remainder = finite - periods * self.period_total - self.totals[interval]
        within_period = self.edges[interval] + remainder / np.maximum(self.counts[interval], 1)
        times = periods * self.period + np.minimum(within_period, self.edges[interval + 1])
        return np.where(np.isfinite(totals), times, totals)

    def changes(self, horizon: float) -> Array:
        """Return the times before `horizon` at which the count changes."""
        previous_counts = np.append(self.counts[0], self.counts[:-1])
        listed_changes = self.edges[:-1][self.counts != previous_counts]
        periodic_counts = self.counts[self.n_lead_in :]
        periodic_changes = self.edges[self.n_lead_in : -1][
            periodic_counts != np.roll(periodic_counts, 1)
        ]
        periods = np.arange(1, max(horizon - self.periodic_from, 0) // self.period + 1)
        times = np.append(listed_changes, np.add.outer(periods * self.period, periodic_changes))
        return times[times < horizon]


@lru_cache(64)
def build_shift_calendar(
    shifts: Shifts, start: datetime.datetime | None, unit: int
) -> ShiftCalendar:
    """Return the calendar of `shifts` from the date `start`, in a time unit of `unit` seconds."""
    origin, spans = start or _MONDAY, weekly_spans(shifts)

    def seconds(date: datetime.date) -> float:
        if not isinstance(date, datetime.datetime):
            date = datetime.datetime.combine(date, datetime.time())
        return (date - origin).total_seconds()

    # An entry of `closed` is either a (begin, end) pair or a whole day.
    closed_periods = [tuple(map(seconds, x)) for x in shifts.closed if isinstance(x, tuple)]
    closed_days = {seconds(x) for x in shifts.closed if not isinstance(x, tuple)}
    # A closed day also cancels its night shift, which ends on the following day.
    ends = [*(end for _, end in closed_periods), *(day + 2 * DAY for day in closed_days)]
    periodic_from = -(-max([0, *ends]) // WEEK) * WEEK  # rounded up to whole weeks
    horizon = periodic_from + WEEK
    # A shift of the previous week may still be running at time 0.
    previous_monday = seconds(origin.date()) - (origin.weekday() + 7) * DAY
    # A span is one shift of the week. Its start and end are in seconds after its day's midnight.
    intervals = [
        (midnight + span.start, midnight + span.end, crews)
        for monday in np.arange(previous_monday, horizon, WEEK).tolist()
        for span, crews in spans
        if (midnight := monday + span.day * DAY) not in closed_days
    ]
    intervals += [(begin, end, 0) for begin, end in closed_periods]  # these override the shifts
    boundaries = [0, periodic_from, horizon, *np.array(intervals)[:, :2].flat]
    edges = np.unique(np.clip(boundaries, 0, horizon))
    counts = np.zeros(len(edges) - 1, int)
    for begin, end, crews in intervals:
        counts[slice(*edges.searchsorted([begin, end]))] = crews
    return ShiftCalendar.of(edges / unit, counts, int(edges.searchsorted(periodic_from)))
