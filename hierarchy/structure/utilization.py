"""The utilisation of each unit, which scales the rate of its operation-dependent failures.

The utilisation, or load, is the share of the time in which a working unit is busy.
"""

from collections.abc import Mapping

import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.base.errors import ModelError
from hierarchy.model.component import Component
from hierarchy.model.up import Up
from hierarchy.structure.equipment_index import EquipmentColumn, EquipmentIndex

_ROUNDING = 1e-9  # by which a utilisation may lie outside 0 to 1


class UtilizationReader:
    """A reader of the measures `utilization.<name>`, which notes the components that lack one.

    A unit that one configuration does not mention is idle there. It is an error if no configuration
    mentions it, because it would then silently never fail. An equipment column is one component
    or element in one copy of its group, and `columns` lists those that fail by operation.
    """

    def __init__(self, equipment: EquipmentIndex) -> None:
        self._equipment = equipment
        self.columns = [
            k
            for k, (part, _, _) in enumerate(equipment.columns)
            if isinstance(part, Component) and part.fails == "operation"
        ]
        self.missing: dict[str, Up] = {}  # the first configuration that lacked each name's load
        self.found: set[str] = set()  # the names whose load some configuration gave

    def loads(self, row: Array, up: Up, measures: Mapping[str, float] | None) -> Array:
        """Return each column's utilisation in one configuration, or 0 if it is not in `columns`.

        `row` and `up` are that configuration, as the number of working units in each column and
        by name. `measures` are its submodel's, or None if the plant is down.
        """
        loads = np.zeros(len(row))
        if measures is None or not self.columns:
            return loads
        for k in self.columns:
            if row[k]:
                loads[k] = self._load(self._equipment.columns[k], up, measures)
        # Copies with the same units up cannot be told apart, so they get the mean of their loads.
        # From column `first` on, a group has `width` columns for each copy.
        for first, width, copies in self._equipment.groups:
            span = slice(first, first + width * copies)
            blocks = row[span].reshape(copies, width)
            is_same = (blocks[:, None] == blocks).all(axis=2)
            totals = is_same @ loads[span].reshape(copies, width)
            loads[span] = (totals / is_same.sum(axis=1)[:, None]).ravel()
        return loads

    def _load(self, column: EquipmentColumn, up: Up, measures: Mapping[str, float]) -> float:
        """Return a column's utilisation, from the most specific name that the measures have."""
        names = [column.name, column.part.name]
        if column.group is not None:
            names.insert(0, f"{column.group.name}[{column.copy}].{column.part.name}")
        key = next((key for name in names if (key := f"utilization.{name}") in measures), None)
        if key is None:
            self.missing.setdefault(column.name, up)
            return 0.0
        if not -_ROUNDING <= measures[key] <= 1 + _ROUNDING:
            raise ModelError(
                f"Configuration {up}: {key} is {measures[key]:g}. "
                "It must be the busy share of one working unit, between 0 and 1."
            )
        self.found.add(column.name)
        return max(measures[key], 0.0)

    def check(self) -> None:
        """Raise `ModelError` if there is a component whose load no configuration gave."""
        for name, up in self.missing.items():
            if name not in self.found:
                raise ModelError(
                    f"Component {name!r} has fails='operation', but configuration {up} gives no "
                    f"'utilization.{name}', nor does any other. Name a station {name!r}, or return "
                    "that measure from configure (1 for a unit that is always busy)."
                )
