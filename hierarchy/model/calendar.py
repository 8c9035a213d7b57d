"""A plant's axis of time: its unit, the date of time 0, and the hours in which it runs."""

import datetime
import json
from typing import Any, Self

import attrs
import numpy as np

from hierarchy.base import dates, units
from hierarchy.base.arrays import Array
from hierarchy.base.errors import ModelError
from hierarchy.model.shift_calendar import Rota, rota
from hierarchy.model.shifts import Shifts

_LAST = datetime.datetime(2262, 1, 1)  # after which NumPy's nanoseconds overflow


def _is_meant_as_date(value: object) -> bool:
    """Return whether `value` is a date, or any text that does not have the form of a duration."""
    return dates.is_date(value) and not units.is_duration_text(value)


@attrs.frozen
class Calendar:
    """Without `shifts` the plant always runs. Without a `start`, time 0 is a Monday at 00:00."""

    unit: str = "h"
    start: datetime.datetime | None = None
    shifts: Shifts | None = None

    def rota_of(self, shifts: Shifts) -> Rota:
        """Any shifts on this axis."""
        return rota(shifts, self.start, units.seconds_in(self.unit))

    @property
    def rota(self) -> Rota:
        """1 while the plant runs."""
        if self.shifts is None:
            return Rota.of(np.array([0.0, 1.0]), np.ones(1, int), 0)
        own = self.rota_of(self.shifts)
        return Rota.of(own.edges, np.sign(own.counts), own.lead)

    def scheduled(self, times: Array) -> Array:
        """The hours on shift until each time."""
        return times if self.shifts is None else self.rota.total(times)

    def is_on(self, times: Array) -> Array:
        """Whether each time is on shift."""
        return self.rota.at(times) > 0

    def when(self, scheduled: Array) -> Array:
        """The first time by which the plant has been on shift that long."""
        return scheduled if self.shifts is None else self.rota.when(scheduled)

    def numbers(self, values: Any) -> Any:
        """One time or several, with any dates as times since the start."""
        if getattr(values, "ndim", None) == 0:
            values = np.asarray(values)[()]
        if dates.is_date(values):
            return self._since_the_start(values) if _is_meant_as_date(values) else values
        kind = getattr(getattr(values, "dtype", None), "kind", None)
        if kind in ("M", "U", "O") or isinstance(values, list | tuple):
            values = values.values if hasattr(values, "dims") else values
            return [self._since_the_start(x) if _is_meant_as_date(x) else x for x in values]
        return values

    def _since_the_start(self, value: Any) -> float:
        if self.start is None:
            raise ModelError(
                "The analysis: time must be numbers, or durations with a unit such as '90 min', "
                f"got {value!r}. To ask by date, give the plant the date of time 0, as "
                "Plant(start='2027-03-01')."
            )
        try:
            elapsed = dates.moment("The analysis", "time", value) - self.start
        except ModelError as error:
            raise ModelError(
                f"{error} It may also be a number, or a duration with a unit such as '90 min'."
            ) from None
        if elapsed < datetime.timedelta():
            moment, start = dates.written(self.start + elapsed), dates.written(self.start)
            raise ModelError(f"The time {moment!r} is before the start, {start}.")
        return elapsed.total_seconds() / units.seconds_in(self.unit)

    def dates(self, times: Array, grain: str) -> Array:
        """To the nearest "s" or "us". A time that never comes has none."""
        assert self.start is not None
        seconds = times * units.seconds_in(self.unit)
        comes = seconds < (_LAST - self.start).total_seconds()
        ticks = np.round(np.where(comes, seconds, 0) * {"s": 1, "us": 1e6}[grain])
        found = np.datetime64(self.start, "ns") + ticks.astype(f"timedelta64[{grain}]")
        return np.where(comes, found, np.datetime64("NaT", "ns"))

    def as_text(self) -> str:
        """JSON, which a result carries so that figures can shade the hours off shift."""
        assert self.shifts is not None
        hours = self.shifts.hours
        own = {"hours": hours if isinstance(hours, str) else dict(hours)}
        return json.dumps(own | {"closed": self.shifts.closed, "start": self.start}, default=str)

    @classmethod
    def from_text(cls, text: str, unit: str) -> Self:
        """What `as_text` wrote."""
        given = json.loads(text)
        start = given["start"] and dates.moment("The result", "start", given["start"])
        return cls(unit, start, Shifts(given["hours"], closed=given["closed"]))
