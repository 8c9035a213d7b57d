"""From a plant's tables to its chain, by the compiled search."""

from typing import Any

import numpy as np

from hierarchy.markov import limits
from hierarchy.markov.compiled import Array
from hierarchy.markov.errors import ModelError
from hierarchy.markov.search import Space, explore
from hierarchy.markov.table import StateTable
from hierarchy.structure import kernels
from hierarchy.structure.layout import Layout, Tables
from hierarchy.structure.protocol import Measure, StructureChain, Up
from hierarchy.structure.utilization import Utilization

REMEDY = (
    "Hold identical units as one Component with count=, and identical cells as a Group; "
    "or use simulate, which never enumerates the states."
)


def unfold(layout: Layout, initial: Any, measure: Measure | None, time_unit: str) -> StructureChain:
    """Search the states that the plant can reach, and group them by who is up."""
    initial = layout.checked_initial(initial)
    limits.check("states", min(layout.fewest_states(initial), 10**300), "The plant", REMEDY)
    tables, states = layout.tables(), StateTable(np.array(layout.bounds))
    rows, weights = _settled(layout, tables, *layout.start(initial))
    first = states.add(rows)
    found = _Configurations(layout, states, measure)

    def advance(space: Space, stop: int) -> None:
        kernels.advance(tables, found.scales, found.offset, space, stop)

    graph = explore(
        advance,
        states,
        branching=layout.branching,
        explain=lambda: REMEDY,
        prepare=found.prepare if (tables.moves[:, 3] >= 0).any() else None,
    )
    found.utilization.check()
    configuration = np.concatenate([found.number(chunk) for chunk in states.chunks()])
    return StructureChain(
        graph.chain(),
        np.bincount(first, weights, len(graph)),
        configuration,
        found.ups,
        time_unit,
        graph=graph,
        events=tuple(layout.events),
    )


def _settled(layout: Layout, tables: Tables, rows: Array, weights: Array) -> tuple[Array, Array]:
    """Let every pool act on the first states, merging equal outcomes after each unit."""
    for pool in range(len(tables.pools)):
        while rows[:, tables.admissions[slice(*tables.pools[pool, 2:4]), 0]].any():
            count, room = len(rows), len(rows) * layout.fan_out(pool)
            limits.check("memory", room * rows[0].nbytes, "The list of first states", REMEDY)
            rows, weights = np.resize(rows, (room, rows.shape[1])), np.resize(weights, room)
            acted = False
            for row in range(count):
                after = kernels.act(tables, pool, rows, weights, row, count)
                count, acted = max(count, after), acted or after >= 0
            rows, inverse = np.unique(rows[:count], axis=0, return_inverse=True)
            weights = np.bincount(inverse.ravel(), weights[:count])
            if not acted:
                break
    return rows, weights


class _Configurations:
    """The distinct rows of `up`, and for operation-dependent failures their utilizations."""

    def __init__(self, layout: Layout, states: StateTable, measure: Measure | None) -> None:
        self._layout, self._states, self._measure = layout, states, measure
        self._table = StateTable(np.ones(len(layout.columns)))
        self._loads = np.empty((0, len(layout.columns)))
        self.utilization = Utilization()
        self.ups: list[Up] = []
        self.scales, self.offset = self._loads, 0

    def number(self, states: Array) -> Array:
        """Each state's configuration."""
        numbers = self._table.add(self._layout.read(states))
        limits.check("configurations", len(self._table), "The plant", REMEDY)
        self.ups += self._layout.ups(self._table.rows(len(self.ups)))
        return numbers

    def prepare(self, first: int, last: int) -> None:
        """Solve the configurations of states about to be expanded, so none is met in vain."""
        if self._measure is None:
            raise ModelError("Operation-dependent failures need submodels. Use compose.")
        numbers = self.number(self._states.rows(first, last))
        fresh = self.ups[len(self._loads) :]
        loads = [
            [
                self.utilization.of(part.name, up, measures)
                if part.fails == "operation" and up[part.name]
                else 0.0
                for part in self._layout.columns
            ]
            for up, measures in zip(fresh, self._measure(fresh), strict=True)
        ]
        self._loads = np.vstack([self._loads, *loads])
        self.scales, self.offset = self._loads[numbers], first
