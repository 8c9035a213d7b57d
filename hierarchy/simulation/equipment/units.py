"""The state changes of a unit: failure, maintenance, return to service and use as a spare.

The package `hierarchy.simulation` defines instance, settle, mark and null event. The docstring of
an event's handler names its `EventKind`. `number` is the index of a unit, unless stated otherwise.
An instance's `open_maintenances` counts its calendar maintenances that are under way.
"""

from hierarchy.base.branch_hints import likely, unlikely
from hierarchy.base.portable_kernels import inlined, subroutine
from hierarchy.base.random_numbers import STREAM_STEP, mix, uniform
from hierarchy.simulation.equipment import crews, lives, stocks, unit_sets
from hierarchy.simulation.equipment.records import (
    NONE,
    Equipment,
    HazardForm,
    UnitState,
    UnitStatus,
)
from hierarchy.simulation.equipment.statistics import change_level
from hierarchy.simulation.events.queue import cancel, schedule_after


@inlined
def mark_instance(equipment: Equipment, number: int) -> None:
    """Have the capacity of instance `number` published when the equipment settles."""
    if not equipment.instance_states[number].has_changed:
        equipment.instance_states[number].has_changed = True
        equipment.changed_instances[equipment.state.changed_instances] = number
        equipment.state.changed_instances += 1


@inlined
def count_down(equipment: Equipment, component: int, change: float) -> None:
    """Record that a unit or an element goes down (1) or comes up (-1)."""
    if equipment.parameters.is_detailed:
        statistics = equipment.component_statistics[component]
        change_level(statistics.down, change, equipment.queue.state.now)


@inlined
def count_failure(equipment: Equipment, component: int) -> None:
    """Record a failure of a unit or an element."""
    if equipment.parameters.is_detailed:
        equipment.component_statistics[component].failures += 1
    if unlikely(equipment.parameters.counts_events):
        equipment.state.event_reward += equipment.components[component].failure_reward


@inlined
def count_repair(equipment: Equipment, component: int) -> None:
    """Record the end of a repair of a unit or an element."""
    if unlikely(equipment.parameters.counts_events):
        equipment.state.event_reward += equipment.components[component].repair_reward


@inlined
def _count_maintenances(equipment: Equipment, component: int, units: int) -> None:
    equipment.component_statistics[component].maintenances += units
    equipment.state.event_reward += units * equipment.components[component].maintenance_reward
    equipment.state.has_begun_maintenance = True


@inlined
def _count_in_maintenance(equipment: Equipment, component: int, change: float) -> None:
    statistics = equipment.component_statistics[component]
    change_level(statistics.in_maintenance, change, equipment.queue.state.now)


@inlined
def is_intact(state: UnitState) -> bool:
    """Return whether a unit works or is a spare."""
    return state.status == UnitStatus.WORKING or state.status == UnitStatus.SPARE


@inlined
def wear_rate(equipment: Equipment, number: int) -> float:
    """Return the rate at which an intact unit uses up its life."""
    is_spare = equipment.unit_states[number].status == UnitStatus.SPARE
    return equipment.units[number].standby if is_spare else 1.0


@subroutine
def start_age_timer(equipment: Equipment, number: int) -> None:
    """Schedule a working unit's maintenance by age, allowing for its `earlier_work`."""
    unit = equipment.units[number]
    work_left = max(unit.age_limit - equipment.unit_states[number].earlier_work, 0.0)
    schedule_after(equipment.queue, unit.age_timer, work_left)


@inlined
def _stop_age_timer(equipment: Equipment, number: int) -> None:
    """Cancel a unit's maintenance by age. Its work is counted from 0 when the timer restarts."""
    if unlikely(equipment.units[number].age_limit):
        equipment.unit_states[number].earlier_work = 0.0
        cancel(equipment.queue, equipment.units[number].age_timer)


@inlined
def _start_wearing(equipment: Equipment, number: int) -> None:
    unit = equipment.units[number]
    lives.begin_life(equipment, unit.life, wear_rate(equipment, number))
    if unlikely(unit.age_limit) and equipment.unit_states[number].status == UnitStatus.WORKING:
        start_age_timer(equipment, number)


@inlined
def _enter_service(equipment: Equipment, number: int) -> None:
    """Let an intact unit work. Where there are spares it joins them, until `fill_positions`."""
    unit, state = equipment.units[number], equipment.unit_states[number]
    spares = equipment.instances[unit.instance].spares
    if spares == NONE:
        state.status = UnitStatus.WORKING
        equipment.instance_states[unit.instance].working += 1
    else:
        state.status = UnitStatus.SPARE
        unit_sets.add(equipment.sets, spares, number)
    if likely(not equipment.instance_states[unit.instance].open_maintenances):
        _start_wearing(equipment, number)


@inlined
def _leave_service(equipment: Equipment, number: int) -> None:
    """Take an intact unit out of its position, or out of the spares."""
    instance = equipment.units[number].instance
    mark_instance(equipment, instance)
    if equipment.unit_states[number].status == UnitStatus.SPARE:
        unit_sets.remove(equipment.sets, equipment.instances[instance].spares, number)
    else:
        equipment.instance_states[instance].working -= 1
    _stop_age_timer(equipment, number)


@inlined
def _go_down(equipment: Equipment, number: int) -> None:
    """Record that a unit is down, and request its spare part or else its crew."""
    unit, state = equipment.units[number], equipment.unit_states[number]
    state.status, state.down_since = UnitStatus.WAITING_FOR_CREW, equipment.queue.state.now
    count_down(equipment, unit.component, 1.0)
    if not (unit.is_repairable or state.is_due_by_age):
        return
    crews.count_waiting(equipment, number, 1.0)
    if unit.stock != NONE and not state.is_due_by_age:
        stocks.request_part(equipment, number)
    else:
        crews.request_crew(equipment, number)


@inlined
def fail(equipment: Equipment, number: int) -> None:
    """Handle `FAILURE`."""
    count_failure(equipment, equipment.units[number].component)
    _leave_service(equipment, number)
    _go_down(equipment, number)


@subroutine
def propose_failure(equipment: Equipment, number: int, load: float) -> None:
    """Handle `PROPOSED_FAILURE` by thinning: the failure happens with a probability of `load`.

    The failure was drawn as if the unit worked at full load. A rejected one is a null event, and is
    drawn anew. An ageing unit without any load is parked instead, because its proposals could come
    ever faster while it waits.
    """
    life = equipment.units[number].life
    equipment.life_states[life].stream += STREAM_STEP
    if uniform(equipment.life_states[life].stream) < load:
        fail(equipment, number)
        return
    equipment.state.null_events += 1
    if load > 0 or equipment.lives[life].hazard == HazardForm.NONE:
        lives.begin_life(equipment, life, wear_rate(equipment, number))
    else:
        _park(equipment, number)


@inlined
def _park(equipment: Equipment, number: int) -> None:
    """Propose no failure of a unit until some other event, which alone can give it a load."""
    state, unit_state = equipment.state, equipment.unit_states[number]
    state.events_without_change += 1
    if not unit_state.is_parked:
        unit_state.is_parked, unit_state.next_parked = True, state.last_parked
        state.last_parked = number


@subroutine
def wake_parked_units(equipment: Equipment) -> None:
    """Propose failures of the parked units again. A Poisson process may be restarted at will."""
    while equipment.state.last_parked != NONE:
        number = equipment.state.last_parked
        unit, state = equipment.units[number], equipment.unit_states[number]
        state.is_parked, equipment.state.last_parked = False, state.next_parked
        if is_intact(state) and not equipment.instance_states[unit.instance].open_maintenances:
            lives.begin_life(equipment, unit.life, wear_rate(equipment, number))


@inlined
def finish_repair(equipment: Equipment, number: int) -> None:
    """Handle `REPAIR_END`. During a calendar maintenance the unit still counts as down."""
    unit, state = equipment.units[number], equipment.unit_states[number]
    mark_instance(equipment, unit.instance)
    if likely(not equipment.instance_states[unit.instance].open_maintenances):
        count_down(equipment, unit.component, -1.0)
        if unlikely(state.is_due_by_age):
            _count_in_maintenance(equipment, unit.component, -1.0)
    if unlikely(state.is_due_by_age):
        state.is_due_by_age = False
        _renew(equipment, number)
    else:
        count_repair(equipment, unit.component)
    crews.release_crew(equipment, number)
    _enter_service(equipment, number)


@inlined
def _renew(equipment: Equipment, number: int) -> None:
    """Set the age in a unit's hazard to 0."""
    equipment.life_states[equipment.units[number].life].age_offset = -equipment.queue.state.now


@subroutine
def reach_age_limit(equipment: Equipment, number: int) -> None:
    """Handle `AGE_LIMIT`: the unit stops, and waits for a crew to maintain it."""
    unit = equipment.units[number]
    _count_maintenances(equipment, unit.component, 1)
    _count_in_maintenance(equipment, unit.component, 1.0)
    equipment.unit_states[number].is_due_by_age = True
    cancel(equipment.queue, equipment.lives[unit.life].timer)
    _leave_service(equipment, number)
    _go_down(equipment, number)


@subroutine
def begin_maintenance(equipment: Equipment, instance_number: int) -> None:
    """Stop all the units of an instance for a calendar maintenance. Repairs go on meanwhile."""
    instance, state = (
        equipment.instances[instance_number],
        equipment.instance_states[instance_number],
    )
    _count_maintenances(equipment, instance.component, instance.end_unit - instance.first_unit)
    state.open_maintenances += 1
    if state.open_maintenances > 1:
        return
    mark_instance(equipment, instance_number)
    for number in range(instance.first_unit, instance.end_unit):
        if not equipment.unit_states[number].is_due_by_age:
            _count_in_maintenance(equipment, instance.component, 1.0)
        if is_intact(equipment.unit_states[number]):
            count_down(equipment, instance.component, 1.0)
            cancel(equipment.queue, equipment.lives[equipment.units[number].life].timer)
            _stop_age_timer(equipment, number)


@subroutine
def end_maintenance(equipment: Equipment, instance_number: int) -> None:
    """End a calendar maintenance. When the last one has ended, the units are as good as new."""
    instance, state = (
        equipment.instances[instance_number],
        equipment.instance_states[instance_number],
    )
    state.open_maintenances -= 1
    if state.open_maintenances:
        return
    mark_instance(equipment, instance_number)
    for number in range(instance.first_unit, instance.end_unit):
        _renew(equipment, number)
        if not equipment.unit_states[number].is_due_by_age:
            _count_in_maintenance(equipment, instance.component, -1.0)
        if is_intact(equipment.unit_states[number]):
            count_down(equipment, instance.component, -1.0)
            _start_wearing(equipment, number)


@subroutine
def fill_positions(equipment: Equipment, instance_number: int) -> None:
    """Fill an instance's empty positions with random spares, which keep the wear that they have."""
    instance, state = (
        equipment.instances[instance_number],
        equipment.instance_states[instance_number],
    )
    while state.working < instance.positions and equipment.sets.sizes[instance.spares]:
        number = unit_sets.draw(equipment.sets, instance.spares, state)
        unit_sets.remove(equipment.sets, instance.spares, number)
        equipment.unit_states[number].status = UnitStatus.WORKING
        state.working += 1
        if not state.open_maintenances:
            unit = equipment.units[number]
            lives.change_wear_rate(equipment, unit.life, unit.standby, 1.0)
            if unit.age_limit:
                start_age_timer(equipment, number)


@inlined
def reset_unit(equipment: Equipment, number: int) -> None:
    """Give a unit's cleared state its stream and its parameters, once its life has been reset."""
    unit, state = equipment.units[number], equipment.unit_states[number]
    # Hashing the life's stream gives the repairs a stream of their own.
    state.repair_stream = mix(equipment.life_states[unit.life].stream)
    state.repair_scale, state.maintenance_scale = unit.repair_scale, unit.maintenance_scale
    state.repair_distribution, state.earlier_work = unit.first_repair_distribution, unit.initial_age


@inlined
def start_unit(equipment: Equipment, number: int) -> None:
    """Put a unit in service at time 0, or let it start as failed."""
    unit = equipment.units[number]
    if unit.starts_failed:
        # Skipping the life that has just ended keeps common random numbers in step.
        equipment.life_states[unit.life].stream += STREAM_STEP
        equipment.unit_states[number].earlier_work = 0.0
        _go_down(equipment, number)
    else:
        _enter_service(equipment, number)
