"""A plant's equipment as columns: one for each component, in each copy of a group."""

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


class Column(NamedTuple):
    """One entry of a row of `up`: a component's working positions, or an element's state."""

    part: Component | Element
    group: Group | None = None
    copy: int = 0

    @property
    def name(self) -> str:
        """Its name in results. The copies of a group share it."""
        return self.part.name if self.group is None else f"{self.group.name}.{self.part.name}"


class Roster:
    """The columns of a plant, and how a row of them reads as `up`."""

    def __init__(self, parts: Sequence[Part]) -> None:
        self.parts = parts
        self.columns: list[Column] = []
        self.groups: list[tuple[int, int, int]] = []  # first column, columns of a copy, copies
        for part in parts:
            if isinstance(part, Group):
                self.groups.append((len(self.columns), len(part.components), part.count))
                copies = range(part.count)
                self.columns += [Column(each, part, k) for k in copies for each in part.components]
            else:
                self.columns.append(Column(part))
        self._is_plain = all(isinstance(part, Component) for part in parts)
        self.names = list(dict.fromkeys(column.name for column in self.columns))

    def order(self, rows: Array) -> Array:
        """For each row, the arrangement of its columns that sorts the copies of each group."""
        order = np.tile(np.arange(rows.shape[1]), (len(rows), 1))
        for first, width, copies in self.groups:
            span = slice(first, first + width * copies)
            blocks = rows[:, span].reshape(len(rows), copies, width)
            ranks = np.lexsort(np.moveaxis(blocks, 2, 0)[::-1])
            order[:, span] = (first + width * ranks[:, :, None] + np.arange(width)).reshape(
                len(rows), -1
            )
        return order

    def sorted(self, rows: Array) -> Array:
        """The rows with the copies of each group in order."""
        return np.take_along_axis(rows, self.order(rows), axis=1) if self.groups else rows

    def ups(self, rows: Array) -> list[Up]:
        """Sorted rows, as `configure` gets them."""
        values = iter(
            [part.states[k] for k in column] if isinstance(part, Element) else column
            for (part, _, _), column in zip(self.columns, rows.T.tolist(), strict=True)
        )

        def gathered(parts: Sequence[Part]) -> list[Up]:
            names = [part.name for part in parts]
            entries = [
                list(zip(*(gathered(part.components) for _ in range(part.count)), strict=True))
                if isinstance(part, Group)
                else next(values)
                for part in parts
            ]
            return [Up(zip(names, row, strict=True)) for row in zip(*entries, strict=True)]

        return gathered(self.parts)

    def up(self, row: Array) -> Up:
        """One sorted row, as `configure` gets it."""
        if self._is_plain:
            return Up(zip(self.names, row.tolist(), strict=True))
        return self.ups(row[None])[0]

    def starts(self, initial: Any) -> list[Any]:
        """The user's `initial`, by column: the units failed, or an element's distribution."""
        return _starts(self.parts, initial, "initial")

    def fewest_states(self, starts: Sequence[Any]) -> int:
        """A lower bound on the states: every count of failures that time alone can bring."""
        counts = [
            part.units + 1 - start if isinstance(part, Component) and part.fails == "time" else 1
            for (part, _, _), start in zip(self.columns, starts, strict=True)
        ]
        for first, width, copies in self.groups:
            span = slice(first, first + width * copies)
            one = prod(min(counts[span][k::width]) for k in range(width))
            counts[span] = [comb(one + copies - 1, copies)] + [1] * (width * copies - 1)
        return prod(counts)


def _starts(parts: Sequence[Part], initial: Any, field: str) -> list[Any]:
    given = checks.mapping("The plant", field, initial, "name to the number failed")
    for name in given:
        if name not in (known := [part.name for part in parts]):
            raise checks.unknown(f"{field}=", "component", name, known)
    starts: list[Any] = []
    for part in parts:
        own = f"{field}[{part.name!r}]"
        if isinstance(part, Element):
            starts.append(part.distribution_of(given.get(part.name, part.initial)))
        elif isinstance(part, Component):
            starts.append(checks.whole("The plant", own, given.get(part.name, 0)))
            if starts[-1] > part.units:
                raise ModelError(f"{own} has {starts[-1]} failed, but there are {part.units}.")
        else:
            copies = given.get(part.name, [])
            if (
                not isinstance(copies, Sequence)
                or len(copies) > part.count
                or not all(isinstance(each, Mapping) for each in copies)
            ):
                raise ModelError(
                    f"{own} must be a list of at most {part.count} mappings, one for each copy "
                    f"with failures, such as [{{{part.components[0].name!r}: 1}}]."
                )
            intact: list[Mapping[str, Any]] = [{}] * (part.count - len(copies))
            for each in [*copies, *intact]:
                starts += _starts(part.components, each, own)
    return starts
