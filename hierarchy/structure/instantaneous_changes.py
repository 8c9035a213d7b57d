"""What happens at once and by chance: a plant's state at time 0, and after a boundary."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hierarchy.base import limits
from hierarchy.base.arrays import Array
from hierarchy.base.errors import OR_SIMULATE
from hierarchy.model.component import Component, by_calendar
from hierarchy.model.distributions import PhaseType
from hierarchy.model.phase_type_survival import survival_and_phases
from hierarchy.multistate.element import Element
from hierarchy.structure import rule_kernels
from hierarchy.structure.rule_tables import MODE, Home, Layout, Tables
from hierarchy.structure.schedule import Mode

_ORIGIN, _LEFT = -2, -1  # two further fields: the row that it came from, and units still to place


def _phases_at_time_0(part: Component, home: Home) -> Array:
    """Return the distribution of a unit's phase of life, given that it has reached its age."""
    is_renewed_at_once = any(plan.first == 0 for plan in by_calendar(part))
    if not part.age or is_renewed_at_once or not isinstance(part.mttf, PhaseType):
        return home.chances
    return survival_and_phases(part.mttf, np.array([part.age])).phases[0]


class Outcomes:
    """Of some states. Equal outcomes of one state merge as they arise."""

    def __init__(self, layout: Layout, tables: Tables, states: Array) -> None:
        self._layout, self._tables = layout, tables
        further = np.arange(len(states)), np.zeros(len(states))
        self._rows: Array = np.column_stack([states, *further]).astype(np.int32)
        self.weights: Array = np.ones(len(states))

    @property
    def rows(self) -> Array:
        """The states that they lead to."""
        return np.ascontiguousarray(self._rows[:, :_ORIGIN])

    @property
    def origins(self) -> Array:
        """The index of the state that each came from."""
        return self._rows[:, _ORIGIN]

    def _room(self, count: int) -> None:
        size, remedy = 3 * count * self._rows[0].nbytes, f"Use fewer phases, {OR_SIMULATE}"
        limits.check("memory", size, "The list of states at one moment", remedy)

    def _merge(self, rows: Array, weights: Array) -> None:
        whole = np.ascontiguousarray(rows).view(np.dtype((np.void, rows[0].nbytes))).ravel()
        _, first, inverse = np.unique(whole, return_index=True, return_inverse=True)
        self._rows, self.weights = rows[first], np.bincount(inverse, weights)
        if not self.origins.any() and len(first) > 1:  # time 0 numbers its states in this order
            order = np.lexsort(self._rows.T[::-1])
            self._rows, self.weights = self._rows[order], self.weights[order]

    def _sort(self) -> None:
        if len(self._tables.groups):
            rule_kernels.sort_all(self._tables, self._rows)
            self._merge(self._rows, self.weights)

    def _place(self, fields: Sequence[int], chances: Array, units: Array | int) -> None:
        """So many in each row, each into one of the fields by chance."""
        if not np.any(units):
            return
        possible = np.array(fields)[chances > 0]
        if len(possible) == 1:
            self._rows[:, possible[0]] += units
            return
        self._rows[:, _LEFT] = units
        while (is_open := self._rows[:, _LEFT] > 0).any():
            self._room(len(self._rows) * len(possible))
            rows = np.repeat(self._rows[is_open], len(possible), axis=0)
            rows[np.arange(len(rows)), np.tile(possible, is_open.sum())] += 1
            rows[:, _LEFT] -= 1
            weights = np.outer(self.weights[is_open], chances[chances > 0]).ravel()
            self._merge(
                np.vstack([self._rows[~is_open], rows]), np.append(self.weights[~is_open], weights)
            )

    def _settle(self, pool: int) -> None:
        waiting = self._tables.admissions[slice(*self._tables.pools[pool, 2:4]), 0]
        while self._rows[:, waiting].any():
            count = len(self._rows)
            self._room(room := count * (len(waiting) + len(self._layout.pools[pool].seats)))
            rows, weights = np.empty((room, self._rows.shape[1]), np.int32), np.empty(room)
            rows[:count], weights[:count] = self._rows, self.weights
            if (count := rule_kernels.act_on_all(self._tables, pool, rows, weights, count)) < 0:
                return
            self._merge(rows[:count], weights[:count])

    def start(self, starts: Sequence[Any], mode: Mode | None) -> None:
        """From an empty state: every unit new, but for those that have just failed."""
        layout = self._layout
        # From the last copy of a group to the first, so that sorting leaves empty copies in front.
        for column, home, start in reversed(
            [*zip(layout.roster.columns, layout.homes, starts, strict=True)]
        ):
            part = column.part
            if isinstance(part, Element):
                self._place(home.working, start, 1)
            else:
                self._rows[:, [field for field in (home.failed, home.ordering) if field >= 0]] += (
                    start
                )
                phases = _phases_at_time_0(part, home)
                self._place(home.working, phases, min(part.count, part.units - start))
                self._place(home.spare, phases, max(0, part.spares - start))
            if column.group is not None and part is column.group.components[0]:
                self._sort()
        if mode is not None:
            self._staff(mode)
        for pool in range(len(layout.pools)):
            self._settle(pool)
        self._sort()

    def switch(self, number: int, mode: Mode, renewed: frozenset[str]) -> None:
        """Into the mode of that number."""
        self._rows[:, MODE] = number
        for column, home in zip(self._layout.roster.columns, self._layout.homes, strict=True):
            if column.name in renewed and len(home.chances) > 1:
                self._renew(home)
        self._staff(mode)
        for duty in self._layout.duties.values():
            if duty.relief >= 0:
                self._settle(duty.pool)
        self._sort()

    def _renew(self, home: Home) -> None:
        for fields in filter(None, (home.working, home.spare)):
            units = self._rows[:, fields].sum(axis=1)
            self._rows[:, fields] = 0
            self._place(fields, home.chances, units)

    def _staff(self, mode: Mode) -> None:
        for duty, crews in zip(self._layout.duties.values(), mode.crews, strict=True):
            if duty.relief >= 0:
                change = self._layout.pools[duty.pool].places - crews - self._rows[0, duty.absent]
                self._rows[:, duty.leaving if change > 0 else duty.absent] += change
                self._settle(duty.relief)
