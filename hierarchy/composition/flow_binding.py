"""A flow checked against a plant, and who is up read as the flow's numbers."""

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
    Counts,
    Evaluation,
    measure_columns,
    refuse_buffers,
    unit_counts,
)
from hierarchy.model.flow_tree import flows, mentioned
from hierarchy.multistate.element import Element
from hierarchy.structure.plant import Plant
from hierarchy.structure.roster import Roster

_LISTED = 10


def outputs(element: Element) -> Array:
    """Its performance in each state, over all products."""
    return element._levels.sum(axis=1)


def at_best(part: Component | Element) -> tuple[float, float]:
    """Its most output, and the units that give it."""
    if isinstance(part, Element):
        return (most := outputs(part).max()), float(most > 0)
    return part.count, part.count


class Binding:
    """`names` are the plant's components; without a plant, those that the flow mentions."""

    def __init__(self, flow: Flow, plant: Plant | None) -> None:
        self.flow = flow
        self.mentioned = mentioned(flow)
        self._columns = Roster(plant.components).columns if plant else []
        self.names = list(dict.fromkeys(c.name for c in self._columns)) or self.mentioned
        self._elements = {c.name: c.part for c in self._columns if isinstance(c.part, Element)}
        if plant:
            self._check()

    def _check(self) -> None:
        known = set(self.names)
        for name in self.mentioned:
            if name not in known:
                raise checks.unknown("Flow", "component", name, self.names)
        for name, element in self._elements.items():
            if name in self.mentioned and outputs(element).min() < 0:
                raise ModelError(f"Flow: the element {name!r} has a negative performance.")
        for name, units in (
            need for each in flows(self.flow) for need in (each.needs or {}).items()
        ):
            if units > (most := self.best.units[name][0]):
                raise ModelError(
                    f"Flow: it needs {units} of {name!r}, but the plant has {most:g}, so nothing "
                    "would ever run. Correct needs=, or the component's count."
                )

    def warn_of_the_unmentioned(self) -> None:
        """They are most likely a slip."""
        known = set(self.mentioned)
        if others := [name for name in self.names if name not in known]:
            more = f" and {len(others) - _LISTED} more" * (len(others) > _LISTED)
            checks.warn(
                f"The flow never mentions {', '.join(map(repr, others[:_LISTED]))}{more}, so their "
                "failures stop nothing. Put each in a stage or under needs=."
            )

    @cached_property
    def best(self) -> Counts:
        """With everything up, and each element at its best."""
        amounts: Any = Counter()
        units: Any = Counter()
        for column in self._columns:
            most, full = at_best(column.part)
            amounts[column.name] += most
            units[column.name] += full
        return Counts(
            *({n: np.array([x], float) for n, x in each.items()} for each in (amounts, units))
        )

    @cached_property
    def ideal(self) -> Evaluation:
        """The flow if nothing ever stops."""
        return Evaluation(self.flow, self.best)

    def counts(self, ups: Sequence[Mapping[str, Any]]) -> Counts:
        """Return the working units in each configuration. The copies of a group add up."""
        performance = {
            name: dict(zip(element.states, outputs(element).tolist(), strict=True))
            for name, element in self._elements.items()
        }
        return unit_counts(self.flow, ups, performance)

    def refuse_buffers(self) -> None:
        """Raise `ModelError` if the output depends on buffer levels."""
        refuse_buffers(self.flow)

    def columns(self, ups: Sequence[Mapping[str, Any]]) -> dict[str, Array]:
        """Return each measure in each configuration."""
        return measure_columns(self.flow, self.counts(ups), self.names)

    def measures(self, ups: Sequence[Mapping[str, Any]]) -> list[dict[str, float]]:
        """The same, configuration by configuration."""
        columns = self.columns(ups) if ups else {}
        rows = zip(*(values.tolist() for values in columns.values()), strict=True)
        return [dict(zip(columns, row, strict=True)) for row in rows]
