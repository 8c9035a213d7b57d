"""Calendar events: changes of shift and of crews, calendar maintenance, and new random factors.

A schedule is a repeating list of calendar times, each with a value. A random factor is the
multiplier of an `Uncertain` time; see `factors`.

A change of shift, crews or factor neither stops nor restores a unit. It is therefore counted as a
null event, which `experiment.stalls` discounts when it decides whether a run without output has had
time to recover. A calendar maintenance does stop and restore units, so it is not null.
"""

from hierarchy.base.portable_kernels import inlined, subroutine
from hierarchy.simulation.equipment import crews, factors, units
from hierarchy.simulation.equipment.records import NONE, Equipment
from hierarchy.simulation.events.queue import schedule_at


@subroutine
def start_schedules(equipment: Equipment) -> None:
    """Schedule the first entry of each schedule."""
    for number in range(len(equipment.schedules)):
        schedule, state = equipment.schedules[number], equipment.schedule_states[number]
        state.entry, state.periods = schedule.first_entry, 0
        schedule_at(equipment.queue, schedule.timer, equipment.schedule_entries[state.entry].time)


@inlined
def _take_entry(equipment: Equipment, number: int) -> int:
    """Return the value of a schedule's entry that is due, and schedule the next entry."""
    schedule, state = equipment.schedules[number], equipment.schedule_states[number]
    value = equipment.schedule_entries[state.entry].value
    state.entry += 1
    if state.entry == schedule.end_entry:
        state.entry = schedule.first_repeated
        state.periods += 1
    time = equipment.schedule_entries[state.entry].time + state.periods * schedule.period
    schedule_at(equipment.queue, schedule.timer, time)
    return value


@inlined
def change_shift(equipment: Equipment, number: int) -> None:
    """Handle `SHIFT_CHANGE`. The value is positive while the plant runs."""
    equipment.queue.state.is_on_shift = _take_entry(equipment, number) > 0
    equipment.state.null_events += 1


@inlined
def change_crews(equipment: Equipment, number: int) -> None:
    """Handle `CREW_CHANGE`. The value is the number of crews on duty."""
    pool = equipment.schedules[number].target
    equipment.pool_states[pool].on_duty = _take_entry(equipment, number)
    crews.mark_pool(equipment, pool)  # Its crews are assigned anew after this moment's events.
    equipment.state.null_events += 1


@subroutine
def change_maintenance(equipment: Equipment, number: int) -> None:
    """Handle `CALENDAR_MAINTENANCE` in each copy of a component. The value is 1 at its start."""
    is_beginning = _take_entry(equipment, number) > 0
    instance = equipment.components[equipment.schedules[number].target].first_instance
    while instance != NONE:
        if is_beginning:
            units.begin_maintenance(equipment, instance)
        else:
            units.end_maintenance(equipment, instance)
        instance = equipment.instances[instance].next_copy


@subroutine
def change_factors(equipment: Equipment, number: int) -> None:
    """Handle `FACTOR_REDRAW`. The value is not used."""
    _take_entry(equipment, number)
    factors.redraw_factors(equipment, equipment.schedules[number].target)
    equipment.state.null_events += 1
