"""The rules for ending a run that has no output, and goes on only to finish its lots.

The lots count as never finished if no event can restore the output. They also do if a unit or an
element is lost for good, and all the others have had their chance: either they are all up at once,
or the stall has outlasted many *rounds* of repairs. A round ends when all the units that were down
at its start are back, and no calendar maintenance is under way. An element that is down is given as
many of its mean sojourn times. That second rule is a heuristic. Any other stall that goes on for
too long is *stuck*, which is an error.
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

_STEPS_BEFORE_CHECKS, _STEPS_BETWEEN_CHECKS = 2000, 100
# A plant that would work for a share p of the time stalls through so many rounds with a probability
# of roughly (1 - p) to this power.
_ROUNDS = 40
_MOST_IDLE_STEPS = 1_000_000  # After this many steps without output, a run is given up as stuck.


class StallState(Record):
    """The present stretch of a run without any output."""

    steps: int  # the number of steps of the main loop in it; 0 while there is output
    start: float  # the operating time at which it began
    reward: float  # the reward at that time
    rounds: int  # the number of rounds of repairs that have ended in it
    round_start: float  # the operating time at which the present round began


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


@inlined
def _shortest_exit(equipment: Equipment, number: int) -> float:
    """Return the least mean time of the transitions out of the present state of an element."""
    instance, shortest = equipment.instances[number], math.inf
    for k in range(instance.first_transition, instance.end_transition):
        transition = equipment.transitions[k]
        if transition.source == equipment.instance_states[number].working:
            shortest = min(shortest, equipment.lives[transition.life].mean)
    return shortest


@subroutine
def _is_beyond_repair(stall: StallState, equipment: Equipment) -> bool:
    """Count a round that has ended, and return whether something lost for good stops the plant."""
    is_any_lost, is_any_returning, now = False, False, equipment.queue.state.now
    for number in range(len(equipment.units)):
        state = equipment.unit_states[number]
        if not _will_return(equipment, number):
            is_any_lost |= not is_intact(state)
        elif state.down_since <= stall.round_start:
            return False
        else:
            is_any_returning = True
    for number in range(len(equipment.instances)):
        instance, present = equipment.instances[number], equipment.instance_states[number].working
        if instance.positions:
            if equipment.instance_states[number].open_maintenances:
                return False
            continue
        sojourn = _shortest_exit(equipment, number)
        if sojourn == math.inf:  # An element is lost in a state that it cannot leave.
            is_any_lost = True
        elif not equipment.element_states[instance.first_state + present].is_up:
            if now - stall.start < _ROUNDS * sojourn:
                return False
            is_any_returning = True
    stall.rounds, stall.round_start = stall.rounds + 1, now
    return is_any_lost and (stall.rounds >= _ROUNDS or not is_any_returning)


@inlined
def is_hopeless(stall: StallState, material: Any, equipment: Equipment, reward: float) -> bool:
    """Count one more step without output, and now and then judge whether to give up the lots."""
    if not stall.steps or reward != stall.reward:
        stall.steps, stall.reward, equipment.state.null_events = 0, reward, 0
        stall.rounds, stall.start = 0, equipment.queue.state.now
        stall.round_start = stall.start
    stall.steps += 1
    if stall.steps < _STEPS_BEFORE_CHECKS or stall.steps % _STEPS_BETWEEN_CHECKS:
        return False
    if _is_frozen(material, equipment):
        return True
    has_had_time = stall.steps - equipment.state.null_events >= _STEPS_BEFORE_CHECKS
    return has_had_time and _is_beyond_repair(stall, equipment)


@inlined
def is_stuck(stall: StallState, equipment: Equipment) -> bool:
    """Return whether a run has gone so long without output that it should be given up."""
    return stall.steps - equipment.state.null_events > _MOST_IDLE_STEPS
