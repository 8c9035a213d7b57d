"""Turns a plant's calendar into schedules, and its `Uncertain` times into random factors.

The results are the `CalendarSchedule`, `ScheduleEntry` and `RandomFactor` tables of `records`.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.base.records import Table
from hierarchy.model.shift_calendar import ShiftCalendar
from hierarchy.model.times import uncertain_factors
from hierarchy.simulation.equipment.life_builder import Fields
from hierarchy.simulation.equipment.records import (
    CalendarSchedule,
    FactorTarget,
    ScheduleEntry,
)
from hierarchy.simulation.equipment.stream_keys import stream_key
from hierarchy.simulation.events.builder import EventQueueBuilder
from hierarchy.simulation.events.kinds import EventKind
from hierarchy.simulation.events.queue import CALENDAR_CLOCK
from hierarchy.structure.operating_policy import OperatingPolicy, first_maintenance_time


class ScheduleDraft(NamedTuple):
    """A schedule that has no timer yet. The entries from `first_repeated` on repeat."""

    kind: EventKind
    target: int  # the pool, the component or the first factor that it changes; 0 for the shifts
    times: Array
    values: Array  # from each time on, the number on duty, or 1 during a maintenance and 0 after it
    first_repeated: int
    period: float


def plant_schedules(policy: OperatingPolicy) -> Iterator[ScheduleDraft]:
    """Yield the schedules of the shifts, the crews and the calendar maintenances.

    There are none if the shifts only stop the plant's clock. The runs then know operating time
    alone, and the caller converts times to and from the calendar.
    """
    if policy.has_timetable:
        yield from _shift_schedule(
            EventKind.SHIFT_CHANGE, target=0, shifts=policy.calendar.shift_calendar
        )
        for number, pool in enumerate(policy.crews):
            yield from _shift_schedule(EventKind.CREW_CHANGE, number, policy.crew_calendar(pool))
    for name, plan in policy.calendar_maintenance:
        component = policy.equipment.names.index(name)
        times = first_maintenance_time(plan) + np.array([0, plan.duration])
        kind = EventKind.CALENDAR_MAINTENANCE
        yield ScheduleDraft(
            kind, component, times, values=np.array([1, 0]), first_repeated=0, period=plan.every
        )


def _shift_schedule(kind: EventKind, target: int, shifts: ShiftCalendar) -> Iterator[ScheduleDraft]:
    """Yield the schedule of the number on duty, unless that never changes."""
    if np.ptp(shifts.counts):
        # Closed days break the pattern until `periodic_from`. The repeating part starts one period
        # later, so that the value before its first change follows the pattern too.
        regular = shifts.periodic_from + shifts.period
        times = np.append(0, shifts.changes(regular + shifts.period))
        # The repeating part needs at least one entry.
        times = times if times[-1] >= regular else np.append(times, regular)
        first_repeated = int(times.searchsorted(regular))
        yield ScheduleDraft(kind, target, times, shifts.at(times), first_repeated, shifts.period)


def factor_rows(time: Any, target: FactorTarget, name: str, owners: range) -> list[Fields]:
    """Return a `RandomFactor` for each nested `Uncertain` in the time of some units or orders.

    `owners` are the numbers of those units or orders. The key of the random stream depends on the
    component's or the stock's `name`, so all copies of a group share a factor.
    """
    is_stock = target == FactorTarget.LEAD_TIME
    stream = (("stock", name), 0) if is_stock else (("component", name), int(target))
    return [
        {
            "key": stream_key("factor", *stream, depth),
            "sigma": math.sqrt(math.log1p(layer.cv**2)),
            "every": layer.every or math.inf,
            "target": target,
            "first": owners.start,
            "end": owners.stop,
        }
        for depth, layer in enumerate(uncertain_factors(time))
    ]


def has_periodic_factors(policy: OperatingPolicy) -> bool:
    """Return whether any factor is drawn anew by the calendar."""
    times = [stock.lead_time for stock in policy.stocks.values()]
    for component in policy.components.values():
        times += [
            component.mttf,
            component.mttr,
            *(plan.duration for plan in component.maintenance),
        ]
    return any(layer.every for time in times for layer in uncertain_factors(time))


def factor_schedules(intervals: Array) -> Iterator[ScheduleDraft]:
    """Yield a schedule of redraws for each distinct finite interval.

    `intervals` holds each factor's time between draws, in increasing order.
    """
    for every, first in zip(*np.unique(intervals, return_index=True), strict=True):
        if every < np.inf:
            yield ScheduleDraft(
                EventKind.FACTOR_REDRAW,
                target=first,
                times=np.array([every]),
                values=np.zeros(1),
                first_repeated=0,
                period=every,
            )


def build_schedules(
    drafts: Sequence[ScheduleDraft], queue: EventQueueBuilder
) -> tuple[Table[CalendarSchedule], Table[ScheduleEntry]]:
    """Give each schedule a timer, and return the schedules and their entries."""
    entries, rows, first = ScheduleEntry.zeros(sum(len(draft.times) for draft in drafts)), [], 0
    for number, draft in enumerate(drafts):
        end = first + len(draft.times)
        entries["time"][first:end], entries["value"][first:end] = draft.times, draft.values
        rows.append(
            {
                "period": draft.period,
                "timer": queue.add_timer(CALENDAR_CLOCK, draft.kind, number),
                "target": draft.target,
                "first_entry": first,
                "first_repeated": first + draft.first_repeated,
                "end_entry": end,
            }
        )
        first = end
    return CalendarSchedule.from_rows(rows), entries
