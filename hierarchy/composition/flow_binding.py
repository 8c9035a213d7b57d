"""The binding of a `Flow` to a plant, which checks its names and evaluates it by configuration.

A flow alone knows only names and rates. The plant adds which names are multi-state elements, what
each of their states produces, and which components the flow leaves out.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from hierarchy.base import checks
from hierarchy.base.arrays import Array
from hierarchy.base.errors import ModelError
from hierarchy.model.component import Component
from hierarchy.model.flow import Flow
from hierarchy.model.flow_evaluation import (
    FlowCounts,
    FlowEvaluation,
    measure_columns,
    refuse_buffers,
    unit_counts,
)
from hierarchy.model.flow_tree import flow_and_branches, mentioned_components
from hierarchy.multistate.element import Element
from hierarchy.structure.equipment_index import EquipmentIndex
from hierarchy.structure.plant import Plant

_MAX_LISTED = 10  # names in a warning


def element_outputs(element: Element) -> Array:
    """Return an element's performance in each state, summed over the products."""
    return element._levels.sum(axis=1)


def full_capacity(part: Component | Element) -> tuple[float, float]:
    """Return a part's greatest capacity and the number of units that are then up.

    The capacity is what a flow's rate multiplies: a number of units, or an element's performance.
    """
    if isinstance(part, Element):
        performance = element_outputs(part).max()
        return performance, float(performance > 0)
    return part.count, part.count


class BoundFlow:
    """A flow that has been checked against a plant. The plant is None for any other structure.

    `names` lists the plant's components, or without a plant those that the flow mentions.
    """

    def __init__(self, flow: Flow, plant: Plant | None) -> None:
        self.flow = flow
        self._mentioned = mentioned_components(flow)
        self._columns = EquipmentIndex(plant.components).columns if plant else []
        self.names = list(dict.fromkeys(c.name for c in self._columns)) or self._mentioned
        self._elements = {c.name: c.part for c in self._columns if isinstance(c.part, Element)}
        if plant:
            self._check_against_plant()

    def _check_against_plant(self) -> None:
        known = set(self.names)
        for name in self._mentioned:
            if name not in known:
                raise checks.unknown_name_error("Flow", "component", name, self.names)
        for name, element in self._elements.items():
            if name in self._mentioned and element_outputs(element).min() < 0:
                raise ModelError(f"Flow: the element {name!r} has a negative performance.")
        for flow in flow_and_branches(self.flow):
            for name, needed in (flow.needs or {}).items():
                if needed > (installed := self.best.units[name][0]):
                    raise ModelError(
                        f"Flow: it needs {needed} of {name!r}, but the plant has {installed:g}, so "
                        "nothing would ever run. Correct needs=, or the component's count."
                    )

    def warn_of_unused_components(self) -> None:
        """Warn of components that the flow never mentions, which is most likely a mistake."""
        used = set(self._mentioned)
        if unused := [name for name in self.names if name not in used]:
            listed = ", ".join(map(repr, unused[:_MAX_LISTED]))
            if len(unused) > _MAX_LISTED:
                listed += f" and {len(unused) - _MAX_LISTED} more"
            checks.warn(
                f"The flow never mentions {listed}, so their failures stop nothing. Put each in a "
                "stage or under needs=."
            )

    @cached_property
    def best(self) -> FlowCounts:
        """The counts of the one configuration with every unit up and each element at its best."""
        capacities: Any = Counter()
        units: Any = Counter()
        for column in self._columns:
            capacity, n_units = full_capacity(column.part)
            capacities[column.name] += capacity
            units[column.name] += n_units
        return FlowCounts(
            {name: np.array([total], float) for name, total in capacities.items()},
            {name: np.array([total], float) for name, total in units.items()},
        )

    @cached_property
    def ideal(self) -> FlowEvaluation:
        """The evaluation of the flow when nothing has failed."""
        return FlowEvaluation(self.flow, self.best)

    def counts(self, ups: Sequence[Mapping[str, Any]]) -> FlowCounts:
        """Return the working units in each configuration. The copies of a group add up."""
        performance = {
            name: dict(zip(element.states, element_outputs(element).tolist(), strict=True))
            for name, element in self._elements.items()
        }
        return unit_counts(self.flow, ups, performance)

    def refuse_buffers(self) -> None:
        """Raise `ModelError` if the output depends on buffer levels."""
        refuse_buffers(self.flow)

    def measure_columns(self, ups: Sequence[Mapping[str, Any]]) -> dict[str, Array]:
        """Return each measure as an array over the configurations."""
        return measure_columns(self.flow, self.counts(ups), self.names)

    def measures(self, ups: Sequence[Mapping[str, Any]]) -> list[dict[str, float]]:
        """Return one mapping of measures for each configuration."""
        columns = self.measure_columns(ups) if ups else {}
        rows = zip(*(values.tolist() for values in columns.values()), strict=True)
        return [dict(zip(columns, row, strict=True)) for row in rows]
