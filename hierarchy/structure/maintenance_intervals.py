"""The hours on shift between a component's maintenances by the calendar.

Only those hours age a unit. They are counted on the regular week, without closed days.
"""

import math

import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.model.calendar import Calendar
from hierarchy.model.component import Component, maintenances_by_calendar
from hierarchy.structure.operating_policy import first_maintenance_time

# So many intervals of the most frequent maintenance are examined. That is whole weeks of a
# daily maintenance, and enough to average over the days of the week for any other interval.
_MAINTENANCES = 210


def time_since_maintenance(part: Component, calendar: Calendar) -> float:
    """Return the time on shift from the last maintenance before time 0, or infinity without any.

    That maintenance began one interval before the first. If it would not have ended by time 0, the
    unit counts as just maintained.
    """
    plans = maintenances_by_calendar(part)
    if not plans:
        return math.inf
    end = max(first_maintenance_time(plan) - plan.every + plan.duration for plan in plans)
    return float(_time_on_shift(calendar, np.array([end]), np.zeros(1))[0])


def intervals_between_maintenances(part: Component, calendar: Calendar) -> Array:
    """Return the times on shift from the end of a maintenance to the start of the next.

    They are a long stretch of the repeating pattern, without the intervals of length 0. The array
    is empty if the component has no maintenance by the calendar.
    """
    plans = maintenances_by_calendar(part)
    if not plans:
        return np.zeros(0)
    horizon = (_MAINTENANCES + 1) * min(plan.every for plan in plans)
    stops = sorted(
        (start, start + plan.duration)
        for plan in plans
        for start in np.arange(first_maintenance_time(plan) % plan.every, horizon, plan.every)
    )
    starts, ends = np.transpose(stops)
    # Maintenances may overlap, and the units work again only when all of them have ended.
    intervals = _time_on_shift(calendar, np.maximum.accumulate(ends)[:-1], starts[1:])
    return intervals[intervals > 0]


def _time_on_shift(calendar: Calendar, starts: Array, ends: Array) -> Array:
    """Return the time on shift from each start to its end, or 0. The times may be negative."""
    if calendar.shifts is None:
        return np.maximum(ends - starts, 0.0)
    shifts = calendar.shift_calendar
    # Moving by whole weeks takes every time into the part of the calendar that repeats.
    offset = shifts.periodic_from + shifts.period * math.ceil(-min(starts.min(), 0) / shifts.period)
    return np.maximum(shifts.total(ends + offset) - shifts.total(starts + offset), 0.0)
