"""The choice of engine: which of exact analysis and simulation can take a plant."""

from functools import partial
from typing import Any

from hierarchy.base import limits
from hierarchy.composition.compose import compose_from_resolver
from hierarchy.composition.composed_model import ComposedModel
from hierarchy.composition.resolver import Configure, Resolver
from hierarchy.model.component import Component, why_no_chain
from hierarchy.model.flow import Flow
from hierarchy.simulation.equipment.builder import can_be_simulated
from hierarchy.simulation.experiment.arguments import split_initial
from hierarchy.structure.equipment_index import EquipmentIndex
from hierarchy.structure.plant import Plant
from hierarchy.structure.protocol import Structure

EXACT, SIMULATION = "exact", "simulation"
METHODS = "auto", EXACT, SIMULATION
_MAX_FLOW_STATES = 150_000  # Beyond this many states, a plant with a Flow is quicker to simulate.


def candidate_engines(plant: Plant, configure: Configure, method: str) -> list[str]:
    """Return the engines to try. If neither can take the plant, the simulation will say why."""
    if method != "auto":
        return [method]
    parts = [column.part for column in EquipmentIndex(plant.components).columns]
    has_buffers = isinstance(configure, Flow) and configure.buffers
    if has_buffers or any(isinstance(part, Component) and why_no_chain(part) for part in parts):
        return [SIMULATION]
    return [EXACT, SIMULATION] if all(map(can_be_simulated, parts)) else [EXACT]


def compose_unless_large(
    structure: Structure, resolver: Resolver, initial: Any, candidates: list[str]
) -> ComposedModel:
    """Compose the exact model, or raise `TooLargeError` early if its flow is better simulated."""
    max_states, binding = limits.current().states, resolver.binding
    if binding is not None:  # The user's `configure` is a `Flow`.
        binding.refuse_buffers()
        if isinstance(structure, Plant):
            initial = without_buffer_levels(structure, binding.flow, initial)
        if SIMULATION in candidates:
            max_states = min(max_states, _MAX_FLOW_STATES)
    with limits.limits(states=max_states):
        return compose_from_resolver(partial(structure.unfold, initial), resolver)


def without_buffer_levels(plant: Plant, configure: Configure, initial: Any) -> Any:
    """Return the user's `initial` without the levels of buffers, which a chain does not have."""
    return split_initial(initial, configure, EquipmentIndex(plant.components))[0]


def fewest_states(plant: Plant, initial: Any) -> int:
    """Return a lower bound on the chain's size, assuming that every component can fail."""
    equipment = EquipmentIndex(plant.components)
    bound = equipment.fewest_states(equipment.initial_by_column(initial))
    # There is at least the state with everything up, and one more for each name.
    return max(bound, len(equipment.names) + 1)
