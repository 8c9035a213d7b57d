"""The numbering of a plant's equipment, which lets a configuration be a row of integers.

A configuration row has one column for each component or element, in each copy of its group. The
entry is the number of a component's working positions that are filled, or the index of an element's
state. A row is called sorted if the copies of each group are in lexicographic order. The copies are
interchangeable, so a sorted row stands for all the rows that differ from it only in their order.
An `Up` is the same configuration by name, as the user's function `configure` receives it.
"""

from collections.abc import Mapping, Sequence
from math import comb, prod
from typing import Any, NamedTuple

import numpy as np

from hierarchy.base import checks
from hierarchy.base.arrays import Array
from hierarchy.base.errors import ModelError
from hierarchy.model.component import Component
from hierarchy.model.up import Up
from hierarchy.multistate.element import Element
from hierarchy.structure.group import Group, Part


class EquipmentColumn(NamedTuple):
    """One column of a configuration row: a component or an element, in one copy of its group."""

    part: Component | Element
    group: Group | None = None
    copy: int = 0

    @property
    def name(self) -> str:
        """The name in results, which is the same in every copy of a group."""
        return self.part.name if self.group is None else f"{self.group.name}.{self.part.name}"


class EquipmentIndex:
    """The columns of a plant's configuration rows, and the conversion of such rows to `Up`."""

    def __init__(self, parts: Sequence[Part]) -> None:
        self.parts = parts
        self.columns: list[EquipmentColumn] = []
        # Each group has its first column, its columns per copy, and its number of copies.
        self.groups: list[tuple[int, int, int]] = []
        for part in parts:
            if isinstance(part, Group):
                self.groups.append((len(self.columns), len(part.components), part.count))
                copies = range(part.count)
                self.columns += [
                    EquipmentColumn(x, part, k) for k in copies for x in part.components
                ]
            else:
                self.columns.append(EquipmentColumn(part))
        self._has_only_components = all(isinstance(part, Component) for part in parts)
        self.names = list(dict.fromkeys(column.name for column in self.columns))

    def sorting_order(self, rows: Array) -> Array:
        """Return, for each row, the permutation of its columns that sorts it."""
        order = np.tile(np.arange(rows.shape[1]), (len(rows), 1))
        for first, width, copies in self.groups:
            span = slice(first, first + width * copies)
            blocks = rows[:, span].reshape(len(rows), copies, width)
            copy_order = np.lexsort(np.moveaxis(blocks, 2, 0)[::-1])  # of shape (rows, copies)
            columns = first + width * copy_order[:, :, None] + np.arange(width)
            order[:, span] = columns.reshape(len(rows), -1)
        return order

    def sorted(self, rows: Array) -> Array:
        """Return the rows with the copies of each group in lexicographic order."""
        return np.take_along_axis(rows, self.sorting_order(rows), axis=1) if self.groups else rows

    def ups(self, rows: Array) -> list[Up]:
        """Return the argument of `configure` for each sorted row."""
        column_values = iter(
            [part.states[k] for k in column] if isinstance(part, Element) else column
            for (part, _, _), column in zip(self.columns, rows.T.tolist(), strict=True)
        )

        def ups_of(parts: Sequence[Part]) -> list[Up]:
            """Return an `Up` of these parts for each row, consuming their `column_values`."""
            names = [part.name for part in parts]
            entries = [
                list(zip(*(ups_of(part.components) for _ in range(part.count)), strict=True))
                if isinstance(part, Group)
                else next(column_values)
                for part in parts
            ]
            return [Up(zip(names, row, strict=True)) for row in zip(*entries, strict=True)]

        return ups_of(self.parts)

    def up(self, row: Array) -> Up:
        """Return the argument of `configure` for one sorted row."""
        if self._has_only_components:
            return Up(zip(self.names, row.tolist(), strict=True))
        return self.ups(row[None])[0]

    def initial_by_column(self, initial: Any) -> list[Any]:
        """Check the user's `initial`, and return an entry for each column.

        The entry is a component's number of failed units, or an element's initial distribution.
        """
        return _checked_starts(self.parts, initial, "initial")

    def fewest_states(self, starts: Sequence[Any]) -> int:
        """Return a lower bound on the number of states, given the result of `initial_by_column`.

        It counts the combinations of numbers of failed units that time alone can bring about.
        """
        counts = [
            part.units + 1 - start if isinstance(part, Component) and part.fails == "time" else 1
            for (part, _, _), start in zip(self.columns, starts, strict=True)
        ]
        for first, width, copies in self.groups:
            span = slice(first, first + width * copies)
            # Every copy has at least `per_copy` states, and the order of the copies does not count.
            per_copy = prod(min(counts[span][k::width]) for k in range(width))
            multisets = comb(per_copy + copies - 1, copies)
            counts[span] = [multisets] + [1] * (width * copies - 1)
        return prod(counts)


def _checked_starts(parts: Sequence[Part], initial: Any, field: str) -> list[Any]:
    """Return `initial_by_column` for these parts. `field` names the mapping `initial` in errors."""
    given = checks.mapping("The plant", field, initial, "name to the number failed")
    for name in given:
        if name not in (known := [part.name for part in parts]):
            raise checks.unknown_name_error(f"{field}=", "component", name, known)
    starts: list[Any] = []
    for part in parts:
        entry = f"{field}[{part.name!r}]"
        if isinstance(part, Element):
            starts.append(part.distribution_of(given.get(part.name, part.initial)))
        elif isinstance(part, Component):
            starts.append(checks.whole("The plant", entry, given.get(part.name, 0)))
            if starts[-1] > part.units:
                raise ModelError(f"{entry} has {starts[-1]} failed, but there are {part.units}.")
        else:
            copies = given.get(part.name, [])
            if (
                not isinstance(copies, Sequence)
                or len(copies) > part.count
                or not all(isinstance(copy, Mapping) for copy in copies)
            ):
                raise ModelError(
                    f"{entry} must be a list of at most {part.count} mappings, one for each copy "
                    f"with failures, such as [{{{part.components[0].name!r}: 1}}]."
                )
            intact: list[Mapping[str, Any]] = [{}] * (part.count - len(copies))
            for copy in [*copies, *intact]:
                starts += _checked_starts(part.components, copy, entry)
    return starts
