"""Multi-state elements. The transitions out of a state compete, and the earliest takes place.

The time to each transition is a life of `lives`. `count_down` changes the number of units that are
down, by 1 or -1.
"""

from hierarchy.base.portable_kernels import subroutine
from hierarchy.base.random_numbers import uniform
from hierarchy.simulation.equipment.lives import begin_life
from hierarchy.simulation.equipment.records import NONE, Equipment
from hierarchy.simulation.equipment.units import (
    count_down,
    count_failure,
    count_repair,
    mark_instance,
)
from hierarchy.simulation.events.queue import cancel


@subroutine
def start_element(equipment: Equipment, instance_number: int) -> None:
    """Draw an element's state at time 0."""
    instance = equipment.instances[instance_number]
    state, probability = 0, uniform(equipment.instance_states[instance_number].stream)
    while equipment.element_states[instance.first_state + state].initial_cdf <= probability:
        state += 1
    if not equipment.element_states[instance.first_state + state].is_up:
        count_down(equipment, instance.component, 1.0)
    _change_state(equipment, instance_number, NONE, state)


@subroutine
def take_transition(equipment: Equipment, number: int) -> None:
    """Handle `ELEMENT_TRANSITION`. Entering a state without output counts as a failure."""
    transition = equipment.transitions[number]
    instance = equipment.instances[transition.instance]
    was_up = equipment.element_states[instance.first_state + transition.source].is_up
    is_up = equipment.element_states[instance.first_state + transition.target].is_up
    if was_up and not is_up:
        count_down(equipment, instance.component, 1.0)
        count_failure(equipment, instance.component)
    elif is_up and not was_up:
        count_down(equipment, instance.component, -1.0)
        count_repair(equipment, instance.component)
    mark_instance(equipment, transition.instance)
    _change_state(equipment, transition.instance, transition.source, transition.target)


@subroutine
def _change_state(equipment: Equipment, instance_number: int, source: int, target: int) -> None:
    """Cancel the transitions out of `source`, and draw those out of `target` anew."""
    instance = equipment.instances[instance_number]
    equipment.instance_states[instance_number].working = target  # For an element, it is the state.
    for number in range(instance.first_transition, instance.end_transition):
        transition = equipment.transitions[number]
        if transition.source == target:
            begin_life(equipment, transition.life, 1.0)  # The life wears at the full rate, 1.
        elif transition.source == source:
            cancel(equipment.queue, equipment.lives[transition.life].timer)
