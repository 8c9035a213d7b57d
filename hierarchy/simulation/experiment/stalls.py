"""The rules for ending a run that has no output, and goes on only to finish its lots.

The lots count as never finished if no event can restore the output. They also do if a unit or an
element is lost for good, and the stall has outlasted many steps and the repairs of all the units
that were down at its start. That second rule is a heuristic. Any other stall that goes on for too
long is *stuck*, which is an error.
"""

import math
from typing import Any

from hierarchy.base.portable_kernels import inlined, subroutine
from hierarchy.base.records import Record
from hierarchy.simulation.equipment.records import NONE, Equipment
from hierarchy.simulation.equipment.units import is_intact
from hierarchy.simulation.events.kinds import EventKind
from hierarchy.simulation.events.queue import OPERATING_CLOCK, event_position
from hierarchy.simulation.material import interface

_STEPS_BETWEEN_CHECKS = 2000
_MOST_IDLE_STEPS = 1_000_000  # After this many steps without output, a run is given up as stuck.


class StallState(Record):
    """The present stretch of a run without any output."""

    steps: int  # the number of steps of the main loop in it; 0 while there is output
    start: float  # the operating time at which it began
    reward: float  # the reward at that time


@inlined
def _will_return(equipment: Equipment, number: int) -> bool:
    """Return whether a unit is down and will come back."""
    unit, state = equipment.units[number], equipment.unit_states[number]
    has_work = unit.is_repairable or state.is_due_by_age
    return not is_intact(state) and has_work and unit.pool != NONE


@subroutine
def _is_frozen(material: Any, equipment: Equipment) -> bool:
    """Return whether nothing can happen but proposed failures of units that have no load."""
    queue = equipment.queue
    for number in range(len(equipment.instances)):
        if equipment.instance_states[number].open_maintenances:
            return False
    for number in range(len(equipment.units)):
        if queue.parameters.has_calendar and _will_return(equipment, number):
            return False
    for slot in range(queue.clocks[OPERATING_CLOCK].leaves):
        event = queue.events[event_position(queue, OPERATING_CLOCK, slot)]
        if event.time < math.inf and (
            event.kind != EventKind.PROPOSED_FAILURE
            or interface.load(material, equipment, equipment.units[event.index].instance) > 0
        ):
            return False
    return True


@subroutine
def _is_beyond_repair(equipment: Equipment, since: float) -> bool:
    """Return whether something is lost for good, and no repair is outstanding from `since`."""
    is_any_lost = False
    for number in range(len(equipment.units)):
        state = equipment.unit_states[number]
        if not _will_return(equipment, number):
            is_any_lost |= not is_intact(state)
        elif state.down_since <= since:
            return False
    for number in range(len(equipment.instances)):
        instance, present = equipment.instances[number], equipment.instance_states[number].working
        is_absorbed = instance.positions == 0  # An element is lost in a state that it cannot leave.
        for k in range(instance.first_transition, instance.end_transition):
            is_absorbed &= equipment.transitions[k].source != present
        is_any_lost |= is_absorbed
    return is_any_lost


@inlined
def is_hopeless(stall: StallState, material: Any, equipment: Equipment, reward: float) -> bool:
    """Count one more step without output, and now and then judge whether to give up the lots."""
    if not stall.steps or reward != stall.reward:
        stall.steps, stall.start, stall.reward = 0, equipment.queue.state.now, reward
        equipment.state.null_events = 0
    stall.steps += 1
    if stall.steps % _STEPS_BETWEEN_CHECKS:
        return False
    if _is_frozen(material, equipment):
        return True
    has_had_time = stall.steps - equipment.state.null_events >= _STEPS_BETWEEN_CHECKS
    return has_had_time and _is_beyond_repair(equipment, stall.start)


@inlined
def is_stuck(stall: StallState, equipment: Equipment) -> bool:
    """Return whether a run has gone so long without output that it should be given up."""
    return stall.steps - equipment.state.null_events > _MOST_IDLE_STEPS
