"""The entry points of the equipment layer: begin a run, handle an event, and settle.

To settle is to draw the consequences of all the events of one moment. An instance is a component or
an element in one copy of its group, and marking it puts it on the list to be settled.
"""

from hierarchy.base.branch_hints import unlikely
from hierarchy.base.portable_kernels import inlined, subroutine
from hierarchy.base.random_numbers import mix
from hierarchy.base.records import Word
from hierarchy.base.table_type import clear
from hierarchy.simulation.equipment import (
    crews,
    elements,
    factors,
    lives,
    schedules,
    starting_ages,
    stocks,
    unit_sets,
    units,
)
from hierarchy.simulation.equipment.records import NONE, Equipment
from hierarchy.simulation.events.kinds import EventKind


@subroutine
def reset_equipment(equipment: Equipment, run_key: Word) -> None:
    """Put the equipment in its state at time 0, with the random streams of the run `run_key`."""
    clear(equipment.state)
    equipment.state.last_parked = NONE
    clear(equipment.instance_states)
    clear(equipment.unit_states)
    clear(equipment.component_statistics)
    clear(equipment.pool_statistics)
    unit_sets.empty_all(equipment.sets)
    crews.reset_pools(equipment, run_key)
    stocks.reset_stocks(equipment, run_key)
    lives.reset_lives(equipment, run_key)
    for number in range(len(equipment.units)):
        units.reset_unit(equipment, number)
    factors.reset_factors(equipment, run_key)
    for number in range(len(equipment.instances)):
        instance = equipment.instances[number]
        equipment.instance_states[number].stream = mix(instance.key ^ run_key)
        units.mark_instance(equipment, number)
        if not instance.positions:  # It is an element.
            elements.start_element(equipment, number)
        for unit in range(instance.first_unit, instance.end_unit):
            units.start_unit(equipment, unit)
    if equipment.parameters.has_pasts:
        starting_ages.draw_starting_ages(equipment)
    schedules.start_schedules(equipment)


@inlined
def handle_equipment_event(equipment: Equipment, kind: int, index: int) -> None:
    """Pass an event to its handler. Only the two commonest are compiled into the main loop."""
    if kind == EventKind.FAILURE:
        units.fail(equipment, index)
    elif kind == EventKind.REPAIR_END:
        units.finish_repair(equipment, index)
    else:
        _handle_other_event(equipment, kind, index)


@subroutine
def _handle_other_event(equipment: Equipment, kind: int, index: int) -> None:
    if kind == EventKind.AGE_LIMIT:
        units.reach_age_limit(equipment, index)
    elif kind == EventKind.ELEMENT_TRANSITION:
        elements.take_transition(equipment, index)
    elif kind == EventKind.DELIVERY:
        stocks.deliver(equipment, index)
    elif kind == EventKind.SHIFT_CHANGE:
        schedules.change_shift(equipment, index)
    elif kind == EventKind.CREW_CHANGE:
        schedules.change_crews(equipment, index)
    elif kind == EventKind.CALENDAR_MAINTENANCE:
        schedules.change_maintenance(equipment, index)
    elif kind == EventKind.FACTOR_REDRAW:
        schedules.change_factors(equipment, index)


@inlined
def _publish_capacity(equipment: Equipment, number: int) -> None:
    """Set the `up` and `capacity` of an instance, which the material layer reads."""
    instance, state = equipment.instances[number], equipment.instance_states[number]
    state.up = 0 if state.open_maintenances else state.working
    if instance.positions:
        state.capacity = state.up
    else:  # For an element, `up` is the number of its state.
        state.capacity = equipment.element_states[instance.first_state + state.up].performance


@inlined
def settle_equipment(equipment: Equipment) -> None:
    """After the events of one moment, let spares take over, issue parts, and assign crews.

    The instances whose capacity may have changed are left in `changed_instances` for the material
    layer. The caller then empties that list.
    """
    state = equipment.state  # It holds the lengths of the equipment's lists, under the same names.
    if unlikely(equipment.parameters.has_loads):
        events = equipment.queue.state.events_handled
        if state.last_parked != NONE and events != state.events_without_change:
            units.wake_parked_units(equipment)  # Some event may have given them a load.
        state.events_without_change = events
    for k in range(state.changed_instances):
        number = equipment.changed_instances[k]
        equipment.instance_states[number].has_changed = False
        if unlikely(equipment.instances[number].spares != NONE):
            units.fill_positions(equipment, number)
        _publish_capacity(equipment, number)
    if unlikely(state.has_parts_to_issue):
        stocks.issue_parts(equipment)
    for k in range(state.pending_pools):
        crews.assign_crews(equipment, equipment.pending_pools[k])
    state.pending_pools = 0
