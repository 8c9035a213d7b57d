"""The interface of the material layer: four commands, and the queries `load` and `observe`.

A form of the layer is a named tuple with a field `output`, in which it publishes the present
`OutputRates`. It registers each function below with `implements`.
"""

from typing import Any

from hierarchy.base.portable_kernels import polymorphic
from hierarchy.base.records import Record, Table
from hierarchy.simulation.equipment.records import Equipment
from hierarchy.simulation.material.statistics import LossObservation, StageObservation


class OutputRates(Record):
    """What the plant yields until the next event."""

    rate: float  # the reward per unit of operating time
    variance_rate: float  # the variance that processing noise adds per unit of time
    is_working: bool  # whether the plant counts as up
    is_filling: bool  # whether material moves, so that output may come without any repair


@polymorphic
def reset(material: Any, equipment: Equipment) -> None:
    """Return to the state at time 0, as if everything were up."""
    raise NotImplementedError


@polymorphic
def capacity_changed(material: Any, equipment: Equipment) -> bool:
    """Take in the capacities of `equipment.changed_instances`, and set the output and the loads.

    It is called once after the events of each moment, even if no instance has changed. It returns
    False if Python must first solve a new configuration, and is then called again.
    """
    raise NotImplementedError


@polymorphic
def handle_event(material: Any, equipment: Equipment, kind: int, index: int) -> None:
    """Handle an event that the material layer has scheduled."""
    raise NotImplementedError


@polymorphic
def advance_time(material: Any, equipment: Equipment, elapsed: float) -> None:
    """Accumulate the statistics over an operating time in which no event has happened."""
    raise NotImplementedError


@polymorphic
def load(material: Any, equipment: Equipment, instance: int) -> float:
    """Return the busy share of each working unit of an instance that fails by operation."""
    raise NotImplementedError


@polymorphic
def observe(
    material: Any,
    equipment: Equipment,
    losses: Table[LossObservation],
    stages: Table[StageObservation],
) -> None:
    """Fill in the observations of the losses and the stages at the present time."""
    raise NotImplementedError
