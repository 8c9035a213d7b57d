"""The periods in which a log was kept, and the clock of observed hours that runs only in them.

An instant is a number of microseconds since 1970. A reading of the clock is the number of hours
that have been observed until then.
"""

import datetime
from collections.abc import Iterable
from functools import cached_property
from typing import Any, Self

import attrs
import numpy as np
import pandas as pd

from hierarchy.base import dates
from hierarchy.base.arrays import Array
from hierarchy.base.errors import ModelError
from hierarchy.base.identifiers import identified_as
from hierarchy.inputs.logs.timestamps import DAY, HOUR, SECOND, to_microseconds
from hierarchy.model.shift_calendar import build_shift_calendar
from hierarchy.model.shifts import Shifts

_UNIX_EPOCH = datetime.datetime(1970, 1, 1)


@identified_as("Periods")
@attrs.frozen(eq=False, slots=False)
class ObservedPeriods:
    """The instants at which the periods start and end, in order. They may touch but not overlap."""

    starts: Array
    ends: Array

    @classmethod
    def from_argument(cls, owner: str, observed: Any, logged: Array) -> Self:
        """Return the periods for the user's argument `observed`.

        If `observed` is None or shifts, the periods span only `logged`, the instants in the log.
        """
        if observed is not None and not isinstance(observed, Shifts | str):
            return cls(*_parse_periods(owner, observed))
        if not len(logged) or not np.ptp(logged):
            raise ModelError(
                f"{owner}: the log spans no time. Say when it was kept, as observed=[(start, end)]."
            )
        # The extra microsecond lets a stop that begins at the log's last instant be observed.
        first, last = logged.min(), logged.max() + 1
        if observed is None:
            return cls(np.array([first]), np.array([last]))
        shifts = Shifts(observed) if isinstance(observed, str) else observed
        starts, ends = _shift_periods(shifts, first, last)
        if not len(starts):
            raise ModelError(f"{owner}: none of the log's span is within {shifts}.")
        return cls(starts, ends)

    def until(self, instant: float) -> "ObservedPeriods":
        """Return the periods truncated at `instant`."""
        has_started = self.starts < instant
        return ObservedPeriods(
            self.starts[has_started], np.minimum(self.ends[has_started], instant)
        )

    @cached_property
    def _observed_before(self) -> Array:
        """The microseconds observed before each period, and then their total."""
        return np.append(0, np.cumsum(self.ends - self.starts))

    @property
    def hours(self) -> float:
        """The total of the observed hours."""
        return float(self._observed_before[-1] / HOUR)

    def clock(self, instants: Array) -> Array:
        """Return the hours observed until each of `instants`."""
        return self.microseconds_until(instants) / HOUR

    def microseconds_until(self, instants: Array) -> Array:
        """Return the microseconds observed until each of `instants`, which are free of rounding."""
        k = np.maximum(self.starts.searchsorted(instants, "right") - 1, 0)
        within_period = instants.clip(self.starts[k], self.ends[k])
        return self._observed_before[k] + within_period - self.starts[k]

    def observes_start(self, instants: Array) -> Array:
        """Return whether each instant is in a period, counting its start but not its end."""
        started, ended = (x.searchsorted(instants, "right") for x in (self.starts, self.ends))
        return started > ended

    def observes_end(self, instants: Array) -> Array:
        """Return whether each instant is in a period, counting its end but not its start."""
        return self.starts.searchsorted(instants) > self.ends.searchsorted(instants)

    @cached_property
    def _days(self) -> tuple[Array, Array]:
        """The arrays `day_numbers` and `day_starts`."""
        # A period of up to 24 hours belongs to the day on which it starts, as a night shift does.
        # A longer one that ends at midnight, or a microsecond after it, does not add the next day.
        first = (self.starts // DAY).astype(int)
        last = np.where(self.ends - self.starts > DAY, (self.ends - 2) // DAY, first).astype(int)
        period, offset = ragged_indices(last - first + 1)
        numbers, first_seen = np.unique(first[period] + offset, return_index=True)
        return numbers, self.clock(np.maximum(numbers * DAY, self.starts[period[first_seen]]))

    @property
    def day_numbers(self) -> Array:
        """The observed days, counted from 1 January 1970."""
        return self._days[0]

    @property
    def day_starts(self) -> Array:
        """The reading of the clock at the start of each observed day."""
        return self._days[1]

    @property
    def hours_per_day(self) -> float:
        """The mean of a day's observed hours, with each day weighted by those hours."""
        return float(np.sum(np.diff(np.append(self.day_starts, self.hours)) ** 2) / self.hours)


def ragged_indices(counts: Array) -> tuple[Array, Array]:
    """Return the row and the column of each entry of a ragged array whose rows have these lengths.

    The counts [2, 3] give the rows [0, 0, 1, 1, 1] and the columns [0, 1, 0, 1, 2].
    """
    rows = np.repeat(np.arange(len(counts)), counts)
    return rows, np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]


def _shift_periods(shifts: Shifts, first: float, last: float) -> tuple[Array, Array]:
    """Return the starts and the ends of the times on shift between two instants."""
    first_day = first // DAY
    midnight = first_day * DAY
    start = _UNIX_EPOCH + datetime.timedelta(first_day)
    calendar = build_shift_calendar(shifts, start, unit=1)  # Its times are in seconds.
    changes = np.append(0, calendar.changes((last - midnight) / SECOND))
    # `at` gives the number on duty. The edges are alternately the start and the end of a period.
    is_edge = np.diff(calendar.at(changes) > 0, prepend=False)
    edges = np.append(midnight + changes[is_edge] * SECOND, last).clip(first, last)
    starts, ends = edges[:-1:2], edges[1::2]
    is_long_enough = ends - starts > 1  # more than the extra microsecond of `last`
    return starts[is_long_enough], ends[is_long_enough]


def _parse_periods(owner: str, observed: Any) -> tuple[Array, Array]:
    """Return the starts and the ends of the user's pairs of dates, merged where they overlap."""
    if isinstance(observed, pd.DataFrame):
        has_named_columns = {"start", "end"} <= set(observed.columns)
        frame = observed[["start", "end"]] if has_named_columns else observed
        observed = frame.itertuples(index=False)
    pairs = list(observed) if isinstance(observed, Iterable) else []
    if not pairs:
        raise ModelError(
            f"{owner}: observed must be Shifts, or pairs of a start and an end; got {observed!r}."
        )
    if all(map(dates.is_date, pairs)):  # A single pair needs no list around it.
        pairs = [pairs]
    starts, ends = to_microseconds([_parse_period(owner, pair) for pair in pairs]).T
    order = np.argsort(starts, kind="stable")
    starts, latest_ends = starts[order], np.maximum.accumulate(ends[order])
    is_new = np.append(True, starts[1:] >= latest_ends[:-1])
    # A merged period ends with the pair before the next new start, or with the last pair.
    return starts[is_new], latest_ends[np.roll(is_new, -1)]


def _parse_period(owner: str, given: Any) -> list[datetime.datetime]:
    ends = (given.left, given.right) if isinstance(given, pd.Interval) else given
    if not isinstance(ends, Iterable) or isinstance(ends, str):
        ends = ()
    pair = [dates.parse_datetime(owner, "each end of an observed time", end) for end in ends]
    if len(pair) != 2 or pair[0] >= pair[1]:
        raise ModelError(f"{owner}: the observed {given!r} must be a start and a later end.")
    return pair
