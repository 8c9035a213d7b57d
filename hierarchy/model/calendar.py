"""A plant's time axis: its unit, the date of time 0, and the hours in which the plant runs.

Calendar time passes all the time, and scheduled time passes only during the shifts.
"""

import datetime
import json
from typing import Any, Self

import attrs
import numpy as np

from hierarchy.base import dates, units
from hierarchy.base.arrays import Array
from hierarchy.base.errors import ModelError
from hierarchy.model.shift_calendar import ShiftCalendar, build_shift_calendar
from hierarchy.model.shifts import Shifts

_LAST_DATE = datetime.datetime(2262, 1, 1)  # NumPy's dates in nanoseconds overflow in that year


def _is_meant_as_date(value: object) -> bool:
    """Return whether `value` is a date, or any text that does not have the form of a duration."""
    return dates.is_date(value) and not units.is_duration_text(value)


@attrs.frozen
class Calendar:
    """The conversions between a plant's calendar time, its scheduled time and dates.

    Without `shifts` the plant always runs. Without a `start`, time 0 is a Monday at 00:00.
    """

    unit: str = "h"
    start: datetime.datetime | None = None
    shifts: Shifts | None = None

    def shift_calendar_of(self, shifts: Shifts) -> ShiftCalendar:
        """Return the shift calendar of any `shifts`, such as a crew's, on this time axis.

        It is a step function that counts those on duty, and is periodic after a lead-in.
        """
        return build_shift_calendar(shifts, self.start, units.seconds_in(self.unit))

    @property
    def shift_calendar(self) -> ShiftCalendar:
        """The plant's own shift calendar, whose count is 1 while it runs and 0 otherwise."""
        if self.shifts is None:  # one interval with the count 1, which repeats from time 0
            return ShiftCalendar.of(edges=np.array([0.0, 1.0]), counts=np.ones(1, int), n_lead_in=0)
        staffed = self.shift_calendar_of(self.shifts)
        return ShiftCalendar.of(staffed.edges, np.sign(staffed.counts), staffed.n_lead_in)

    def scheduled(self, times: Array) -> Array:
        """Return the scheduled time that has passed by each calendar time."""
        return times if self.shifts is None else self.shift_calendar.total(times)

    def is_on_shift(self, times: Array) -> Array:
        """Return whether the plant is on shift at each calendar time."""
        return self.shift_calendar.at(times) > 0

    def calendar_time(self, scheduled: Array) -> Array:
        """Return the first calendar time by which each scheduled time has passed."""
        return scheduled if self.shifts is None else self.shift_calendar.time_of_total(scheduled)

    def dates_as_times(self, values: Any) -> Any:
        """Return one time or a sequence of them, with each date replaced by its calendar time.

        Numbers, timedeltas and durations in text are left for `units.durations_in`.
        """
        if getattr(values, "ndim", None) == 0:
            values = np.asarray(values)[()]  # This unwraps an array of no dimensions.
        if dates.is_date(values):
            return self._time_of(values) if _is_meant_as_date(values) else values
        dtype_kind = getattr(getattr(values, "dtype", None), "kind", None)
        # NumPy's kinds M, U and O are dates, text and objects.
        may_hold_dates = dtype_kind in ("M", "U", "O") or isinstance(values, list | tuple)
        if not may_hold_dates:
            return values
        entries = values.values if hasattr(values, "dims") else values  # xarray wraps its entries
        return [self._time_of(entry) if _is_meant_as_date(entry) else entry for entry in entries]

    def _time_of(self, date: Any) -> float:
        """Return the calendar time from the start to a date."""
        if self.start is None:
            raise ModelError(
                "The analysis: time must be numbers, or durations with a unit such as '90 min', "
                f"got {date!r}. To ask by date, give the plant the date of time 0, as "
                "Plant(start='2027-03-01')."
            )
        try:
            moment = dates.parse_datetime("The analysis", "time", date)
        except ModelError as error:
            raise ModelError(
                f"{error} It may also be a number, or a duration with a unit such as '90 min'."
            ) from None
        if moment < self.start:
            start = dates.format_date(self.start)
            raise ModelError(
                f"The time {dates.format_date(moment)!r} is before the start, {start}."
            )
        return (moment - self.start).total_seconds() / units.seconds_in(self.unit)

    def dates(self, times: Array, resolution: str) -> Array:
        """Return the date of each calendar time, rounded to the `resolution` "s" or "us".

        A time that is infinite, or too late for NumPy to represent, gives NaT.
        """
        assert self.start is not None
        seconds = times * units.seconds_in(self.unit)
        has_date = seconds < (_LAST_DATE - self.start).total_seconds()
        ticks = np.round(np.where(has_date, seconds, 0) * {"s": 1, "us": 1e6}[resolution])
        moments = np.datetime64(self.start, "ns") + ticks.astype(f"timedelta64[{resolution}]")
        return np.where(has_date, moments, np.datetime64("NaT", "ns"))

    def as_text(self) -> str:
        """Return the shifts and start as JSON, which lets figures shade a result's idle hours."""
        assert self.shifts is not None
        hours = self.shifts.hours
        fields = {
            "hours": hours if isinstance(hours, str) else dict(hours),
            "closed": self.shifts.closed,
            "start": self.start,
        }
        return json.dumps(fields, default=str)

    @classmethod
    def from_text(cls, text: str, unit: str) -> Self:
        """Return the calendar that `as_text` described, with the time unit `unit`."""
        fields = json.loads(text)
        # A start of None stays None.
        start = fields["start"] and dates.parse_datetime("The result", "start", fields["start"])
        return cls(unit, start, Shifts(fields["hours"], closed=fields["closed"]))
