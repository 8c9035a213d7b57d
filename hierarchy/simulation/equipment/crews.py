"""Repair crews: which waiting unit each crew takes, and which repair is interrupted.

A free crew takes the most urgent unit, and ties are drawn at random. If the plant is preemptive, a
waiting unit interrupts a repair of strictly lower priority. When crews go off duty, the least
urgent repairs are interrupted. An interrupted repair later resumes where it stopped.

Each pool of crews has two priority queues, `waiting` and `in_repair`. A unit's level is its class
in such a queue, and level 0 comes out first: the most urgent waiting unit, or the least urgent
repair. A unit that finds a free crew and no queue is held apart, as the pool's `sole_arrival`,
until the crews are assigned after all the events of that moment.
"""

from hierarchy.base.portable_kernels import inlined, subroutine
from hierarchy.base.random_numbers import STREAM_STEP, draw_time, mix
from hierarchy.base.records import Word
from hierarchy.base.table_type import clear
from hierarchy.simulation.equipment import unit_sets
from hierarchy.simulation.equipment.records import (
    NONE,
    UNLIMITED_CREWS,
    Equipment,
    UnitStatus,
)
from hierarchy.simulation.equipment.statistics import change_level
from hierarchy.simulation.events.queue import (
    CALENDAR_CLOCK,
    cancel,
    clock_reading,
    schedule_after,
    time_left,
)


@subroutine
def reset_pools(equipment: Equipment, run_key: Word) -> None:
    """Seed every pool's stream, and put all its crews on duty."""
    clear(equipment.pool_states)
    for number in range(len(equipment.pools)):
        pool, state = equipment.pools[number], equipment.pool_states[number]
        state.stream, state.on_duty = mix(pool.key ^ run_key), pool.size
        state.sole_arrival = NONE


@inlined
def mark_pool(equipment: Equipment, number: int) -> None:
    """Have a pool's crews assigned anew when the equipment settles."""
    if not equipment.pool_states[number].is_pending:
        equipment.pool_states[number].is_pending = True
        equipment.pending_pools[equipment.state.pending_pools] = number
        equipment.state.pending_pools += 1


@inlined
def count_waiting(equipment: Equipment, number: int, change: float) -> None:
    """Record that a unit begins (1) or ceases (-1) to wait."""
    if equipment.parameters.is_detailed:
        statistics = equipment.component_statistics[equipment.units[number].component]
        change_level(statistics.waiting, change, equipment.queue.state.now)


@inlined
def _count_busy(equipment: Equipment, pool: int, change: int) -> None:
    equipment.pool_states[pool].busy += change
    if equipment.parameters.is_detailed:
        time = clock_reading(equipment.queue, CALENDAR_CLOCK)
        change_level(equipment.pool_statistics[pool].busy, 1.0 * change, time)


@inlined
def request_crew(equipment: Equipment, number: int) -> None:
    """Ask for a crew for a unit that is down and has any spare part that it needs."""
    unit = equipment.units[number]
    equipment.unit_states[number].status = UnitStatus.WAITING_FOR_CREW
    if unit.pool == UNLIMITED_CREWS:
        _start_repair(equipment, number)
    elif unit.pool != NONE:  # A unit without a pool waits for ever.
        pool, state = equipment.pools[unit.pool], equipment.pool_states[unit.pool]
        mark_pool(equipment, unit.pool)
        is_alone = state.sole_arrival == NONE and unit_sets.is_empty(equipment.sets, pool.waiting)
        if is_alone and state.busy < state.on_duty:
            state.sole_arrival = number  # It will probably get a crew at once, and skip the queue.
            return
        if state.sole_arrival != NONE:
            _enqueue_sole_arrival(equipment, unit.pool)
        unit_sets.enqueue(equipment.sets, pool.waiting, unit.waiting_level, number)


@subroutine
def _enqueue_sole_arrival(equipment: Equipment, pool: int) -> None:
    """Let a pool's sole arrival join the queue after all, because it has a rival or no crew."""
    state = equipment.pool_states[pool]
    level = equipment.units[state.sole_arrival].waiting_level
    unit_sets.enqueue(equipment.sets, equipment.pools[pool].waiting, level, state.sole_arrival)
    state.sole_arrival = NONE


@inlined
def release_crew(equipment: Equipment, number: int) -> None:
    """Free the crew of a unit whose repair has ended."""
    unit = equipment.units[number]
    if unit.pool != UNLIMITED_CREWS:
        pool = equipment.pools[unit.pool]
        if pool.can_interrupt:
            unit_sets.withdraw(equipment.sets, pool.in_repair, unit.interruption_level, number)
        _count_busy(equipment, unit.pool, -1)
        if not unit_sets.is_empty(equipment.sets, pool.waiting):
            mark_pool(equipment, unit.pool)


@inlined
def _start_repair(equipment: Equipment, number: int) -> None:
    """Begin or resume a unit's repair, or its maintenance by age."""
    unit, state = equipment.units[number], equipment.unit_states[number]
    if state.status != UnitStatus.INTERRUPTED:
        distribution, scale = state.repair_distribution, state.repair_scale
        if state.is_due_by_age:
            distribution, scale = unit.maintenance_distribution, state.maintenance_scale
        # Only a repair that is under way at time 0 may have a distribution of its own.
        state.repair_distribution = unit.repair_distribution
        state.repair_stream += STREAM_STEP
        state.repair_left = scale * draw_time(equipment.sampling, distribution, state.repair_stream)
    state.status = UnitStatus.IN_REPAIR
    count_waiting(equipment, number, -1.0)
    schedule_after(equipment.queue, unit.repair_timer, state.repair_left)


@subroutine
def _interrupt_repair(equipment: Equipment, pool_number: int, is_crew_leaving: bool) -> None:
    """Interrupt one of a pool's least urgent repairs, and let its unit wait again."""
    pool, sets = equipment.pools[pool_number], equipment.sets
    number = unit_sets.dequeue(sets, pool.in_repair, equipment.pool_states[pool_number])
    unit, state = equipment.units[number], equipment.unit_states[number]
    state.status = UnitStatus.INTERRUPTED
    state.repair_left = time_left(equipment.queue, unit.repair_timer)
    cancel(equipment.queue, unit.repair_timer)
    _count_busy(equipment, pool_number, -1)
    count_waiting(equipment, number, 1.0)
    # A repair whose crew has gone off duty waits ahead of the new repairs of its priority.
    level = unit.resuming_level if is_crew_leaving else unit.waiting_level
    unit_sets.enqueue(sets, pool.waiting, level, number)


@inlined
def _can_preempt(equipment: Equipment, pool_number: int) -> bool:
    """Return whether the most urgent waiting unit may interrupt the least urgent repair."""
    pool, sets, units = equipment.pools[pool_number], equipment.sets, equipment.units
    if not equipment.parameters.is_preemptive or unit_sets.is_empty(sets, pool.in_repair):
        return False
    waiting, in_repair = unit_sets.peek(sets, pool.waiting), unit_sets.peek(sets, pool.in_repair)
    return units[waiting].rank < units[in_repair].rank  # Rank 0 is the most urgent.


@inlined
def assign_crews(equipment: Equipment, pool_number: int) -> None:
    """Take the crews that have gone off duty from their repairs, and give the free ones work."""
    pool, state = equipment.pools[pool_number], equipment.pool_states[pool_number]
    state.is_pending = False
    if state.sole_arrival != NONE and state.busy >= state.on_duty:
        _enqueue_sole_arrival(equipment, pool_number)
    while state.busy > state.on_duty:
        _interrupt_repair(equipment, pool_number, True)  # The crew is leaving.
    while state.sole_arrival != NONE or not unit_sets.is_empty(equipment.sets, pool.waiting):
        if state.busy == state.on_duty:
            if not _can_preempt(equipment, pool_number):
                break
            _interrupt_repair(equipment, pool_number, False)  # The repair is preempted.
        number, state.sole_arrival = state.sole_arrival, NONE
        if number == NONE:
            number = unit_sets.dequeue(equipment.sets, pool.waiting, state)
        if pool.can_interrupt:
            level = equipment.units[number].interruption_level
            unit_sets.enqueue(equipment.sets, pool.in_repair, level, number)
        _count_busy(equipment, pool_number, 1)
        _start_repair(equipment, number)
