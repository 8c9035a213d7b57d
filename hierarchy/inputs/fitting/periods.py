"""The times in which a log was kept, and a clock that counts only those.

A moment is a number of microseconds since 1970, and a reading of the clock is in hours.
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
from hierarchy.inputs.logs.timestamps import DAY, HOUR, SECOND, moments
from hierarchy.model.shift_calendar import rota
from hierarchy.model.shifts import Shifts

_EPOCH = datetime.datetime(1970, 1, 1)


def as_dates(values: Array) -> Array:
    """Of moments."""
    return values.astype(np.int64).astype("datetime64[us]").astype("datetime64[ns]")


@attrs.frozen(eq=False, slots=False)
class Periods:
    """In rising order. They may touch, but do not overlap."""

    starts: Array
    ends: Array

    @classmethod
    def of(cls, owner: str, observed: Any, logged: Array) -> Self:
        """From the user's `observed`. Unless that has dates, within the span of `logged`."""
        if observed is not None and not isinstance(observed, Shifts | str):
            return cls(*_pairs(owner, observed))
        if not len(logged) or not np.ptp(logged):
            raise ModelError(
                f"{owner}: the log spans no time. Say when it was kept, as observed=[(start, end)]."
            )
        first, last = logged.min(), logged.max() + 1  # so that a stop can begin at the last moment
        if observed is None:
            return cls(np.array([first]), np.array([last]))
        shifts, midnight = Shifts(observed) if isinstance(observed, str) else observed, first // DAY
        own = rota(shifts, _EPOCH + datetime.timedelta(midnight), 1)
        changes = np.append(0, own.changes((last - midnight * DAY) / SECOND))
        is_on = own.at(changes) > 0
        is_edge = np.diff(is_on, prepend=False)
        edges = np.append(midnight * DAY + changes[is_edge] * SECOND, last).clip(first, last)
        starts, ends = edges[:-1:2], edges[1::2]
        if not (is_kept := ends - starts > 1).any():
            raise ModelError(f"{owner}: none of the log's span is within {shifts}.")
        return cls(starts[is_kept], ends[is_kept])

    def until(self, moment: float) -> "Periods":
        """Those before it."""
        is_kept = self.starts < moment
        return Periods(self.starts[is_kept], np.minimum(self.ends[is_kept], moment))

    @cached_property
    def _totals(self) -> Array:
        return np.append(0, np.cumsum(self.ends - self.starts))

    @property
    def hours(self) -> float:
        """In all."""
        return float(self._totals[-1] / HOUR)

    def clock(self, when: Array) -> Array:
        """The hours observed until each moment."""
        k = np.maximum(self.starts.searchsorted(when, "right") - 1, 0)
        return (self._totals[k] + when.clip(self.starts[k], self.ends[k]) - self.starts[k]) / HOUR

    def sees_begin(self, when: Array) -> Array:
        """Whether what begins at each moment does so in a period."""
        return self.starts.searchsorted(when, "right") > self.ends.searchsorted(when, "right")

    def sees_end(self, when: Array) -> Array:
        """Whether what ends at each moment does so in a period."""
        return self.starts.searchsorted(when) > self.ends.searchsorted(when)

    @cached_property
    def days(self) -> tuple[Array, Array]:
        """Each day's number since 1970, and the clock at its start.

        A period of up to 24 hours belongs to the day on which it starts, as a night shift does.
        """
        first = (self.starts // DAY).astype(int)
        last = np.where(self.ends - self.starts > DAY, (self.ends - 2) // DAY, first).astype(int)
        period, step = runs_of(last - first + 1)
        numbers, places = np.unique(first[period] + step, return_index=True)
        return numbers, self.clock(np.maximum(numbers * DAY, self.starts[period[places]]))


def runs_of(counts: Array) -> tuple[Array, Array]:
    """For so many entries of each: whose each entry is, and how many of its own precede it."""
    owners = np.repeat(np.arange(len(counts)), counts)
    return owners, np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners]


def _pairs(owner: str, observed: Any) -> tuple[Array, Array]:
    if isinstance(observed, pd.DataFrame):
        named = {"start", "end"} <= set(observed.columns)
        observed = (observed[["start", "end"]] if named else observed).itertuples(index=False)
    given = list(observed) if isinstance(observed, Iterable) else []
    given = [given] if given and all(map(dates.is_date, given)) else given
    if not given:
        raise ModelError(
            f"{owner}: observed must be Shifts, or pairs of a start and an end; got {observed!r}."
        )
    starts, ends = moments([_pair(owner, each) for each in given]).T
    order = np.argsort(starts, kind="stable")
    starts, reach = starts[order], np.maximum.accumulate(ends[order])
    is_new = np.append(True, starts[1:] >= reach[:-1])
    return starts[is_new], reach[np.roll(is_new, -1)]


def _pair(owner: str, given: Any) -> list[datetime.datetime]:
    ends = (given.left, given.right) if isinstance(given, pd.Interval) else given
    is_several = isinstance(ends, Iterable) and not isinstance(ends, str)
    pair = (
        [dates.moment(owner, "each end of an observed time", x) for x in ends] if is_several else []
    )
    if len(pair) != 2 or pair[0] >= pair[1]:
        raise ModelError(f"{owner}: the observed {given!r} must be a start and a later end.")
    return pair
