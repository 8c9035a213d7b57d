"""The distribution of a plant's state at time 0."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hierarchy.markov import limits
from hierarchy.markov.compute.compilation import Array
from hierarchy.markov.errors import OR_SIMULATE
from hierarchy.multistate.element import Element
from hierarchy.structure import rule_kernels
from hierarchy.structure.rule_tables import Layout, Tables


class Start:
    """The first states as `rows`, with their `weights`. Equal outcomes merge as they arise."""

    def __init__(self, layout: Layout, tables: Tables, starts: Sequence[Any]) -> None:
        self._tables = tables
        self.rows: Array = np.zeros((1, len(layout.bounds)), np.int32)
        self.weights: Array = np.ones(1)
        # From the last copy of a group to the first, so that sorting leaves empty copies in front.
        for column, home, start in reversed(
            [*zip(layout.roster.columns, layout.homes, starts, strict=True)]
        ):
            part = column.part
            if isinstance(part, Element):
                self._place(home.working, start, 1)
            else:
                self.rows[:, home.waiting] = start
                self._place(home.working, home.chances, min(part.count, part.units - start))
                self._place(home.spare, home.chances, max(0, part.spares - start))
            if column.group is not None and part is column.group.components[0]:
                self._sort()
        for pool in range(len(tables.pools)):
            self._settle(pool, layout.fan_out(pool))
        self._sort()

    def _room(self, count: int) -> None:
        size = 3 * count * self.rows[0].nbytes
        remedy = f"Use fewer phases, {OR_SIMULATE}"
        limits.check("memory", size, "The list of first states", remedy)

    def _merge(self, rows: Array, weights: Array) -> None:
        self.rows, self.weights = rows, weights
        if len(rows) > 1:
            self.rows, inverse = np.unique(rows, axis=0, return_inverse=True)
            self.weights = np.bincount(inverse.ravel(), weights)

    def _sort(self) -> None:
        if len(self._tables.groups):
            rule_kernels.sort_all(self._tables, self.rows)
            self._merge(self.rows, self.weights)

    def _place(self, fields: Sequence[int], chances: Array, units: int) -> None:
        possible = np.flatnonzero(chances)
        if len(possible) == 1 and units:
            self.rows[:, fields[possible[0]]] += units
            return
        for _ in range(units):
            self._room(len(self.rows) * len(possible))
            rows = np.repeat(self.rows, len(possible), axis=0)
            rows[np.arange(len(rows)), np.tile(np.array(fields)[possible], len(self.rows))] += 1
            self._merge(rows, np.outer(self.weights, chances[possible]).ravel())

    def _settle(self, pool: int, fan_out: int) -> None:
        waiting = self._tables.admissions[slice(*self._tables.pools[pool, 2:4]), 0]
        acted = bool(self.rows[:, waiting].any())
        while acted:
            count, acted = len(self.rows), False
            self._room(room := count * fan_out)
            rows, weights = (
                np.resize(self.rows, (room, self.rows.shape[1])),
                np.resize(self.weights, room),
            )
            for row in range(count):
                after = rule_kernels.act(self._tables, pool, rows, weights, row, count)
                count, acted = max(count, after), acted or after >= 0
            self._merge(rows[:count], weights[:count])
