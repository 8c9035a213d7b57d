"""Which of the two engines can take a plant."""

from functools import partial
from typing import Any

from hierarchy.base import limits
from hierarchy.composition.compose import ComposedModel, compose_from_resolver
from hierarchy.composition.resolver import Configure, Resolver
from hierarchy.model.component import Component, why_no_chain
from hierarchy.model.flow import Flow
from hierarchy.simulation.equipment.builder import can_be_simulated
from hierarchy.simulation.experiment.arguments import (
    split_initial,
)
from hierarchy.structure.equipment_index import EquipmentIndex
from hierarchy.structure.plant import Plant
from hierarchy.structure.protocol import Structure

EXACT, SIMULATION = "exact", "simulation"
METHODS = "auto", EXACT, SIMULATION
_MOST_STATES = 150_000  # of a plant with a Flow, beyond which its runs are quicker


def engines(plant: Plant, configure: Configure, method: str) -> list[str]:
    """Those that may be tried. If neither can, the simulation is left to say why."""
    if method != "auto":
        return [method]
    parts = [column.part for column in EquipmentIndex(plant.components).columns]
    if (isinstance(configure, Flow) and configure.buffers) or not all(map(_has_a_chain, parts)):
        return [SIMULATION]
    return [EXACT, SIMULATION] if all(map(can_be_simulated, parts)) else [EXACT]


def _has_a_chain(part: Any) -> bool:
    return not isinstance(part, Component) or why_no_chain(part) is None


def composed_unless_large(
    structure: Structure, resolver: Resolver, initial: Any, allowed: list[str]
) -> ComposedModel:
    """For the exact engine. It is refused early where the runs of a flow would be quicker."""
    most, binding = limits.current().states, resolver.binding
    if binding is not None:
        binding.refuse_buffers()
        if isinstance(structure, Plant):
            initial = failed_at_first(structure, binding.flow, initial)
        most = min(most, _MOST_STATES) if SIMULATION in allowed else most
    with limits.limits(states=most):
        return compose_from_resolver(partial(structure.unfold, initial), resolver)


def failed_at_first(plant: Plant, configure: Configure, initial: Any) -> Any:
    """The user's `initial` without its buffers' levels, which the exact engine does not know."""
    return split_initial(initial, configure, EquipmentIndex(plant.components))[0]


def fewest_states(plant: Plant, failed: Any) -> int:
    """Known without a search. Each component is taken to fail in at least one state."""
    roster = EquipmentIndex(plant.components)
    return max(roster.fewest_states(roster.initial_by_column(failed)), len(roster.names) + 1)
