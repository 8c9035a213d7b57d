"""From a plant's tables to its chain, by the compiled search."""

from typing import Any, NamedTuple

import numpy as np

from hierarchy.base.events import Transitions
from hierarchy.base.up import Measure, Up
from hierarchy.markov import limits
from hierarchy.markov.compute.compilation import Array
from hierarchy.markov.errors import ModelError
from hierarchy.markov.statespace.search import Space, explore
from hierarchy.markov.statespace.state_table import StateTable
from hierarchy.structure import rule_kernels
from hierarchy.structure.initial_states import Start
from hierarchy.structure.protocol import StructureChain
from hierarchy.structure.rule_tables import Layout
from hierarchy.structure.utilization import Utilization

REMEDY = (
    "Hold identical units as one Component with count=, and identical cells as a Group; "
    "or use hy.forecast(plant, configure, time=...), which can simulate it without any states."
)


class Unfolded(NamedTuple):
    """A plant's chain, and its states in the fields of a layout."""

    chain: StructureChain
    states: StateTable
    layout: Layout


def unfold(layout: Layout, initial: Any, measure: Measure | None, time_unit: str) -> Unfolded:
    """Search the states that the plant can reach, and group them by who is up."""
    starts = layout.roster.starts(initial)
    limits.check("states", min(layout.roster.fewest_states(starts), 10**300), "The plant", REMEDY)
    tables, states = layout.tables(), StateTable(np.array(layout.bounds))
    start = Start(layout, tables, starts)
    first = states.add(start.rows)
    found = _Configurations(layout, states, measure)

    def advance(space: Space, stop: int) -> None:
        rule_kernels.advance(tables, found.scales, found.offset, space, stop)

    graph = explore(
        advance,
        states,
        branching=layout.branching,
        explain=lambda: REMEDY,
        prepare=found.prepare if found.utilization.columns else None,
    )
    found.utilization.check()
    configuration = np.concatenate([found.number(layout.read(rows)) for rows in states.chunks()])
    edges = Transitions(graph.indptr, graph.targets, graph.rates, graph.labels, [*layout.events])
    initial = np.bincount(first, start.weights, len(graph))
    chain = StructureChain(
        edges.chain, initial, configuration, found.ups, time_unit, transitions=edges
    )
    return Unfolded(chain, states, layout)


class _Configurations:
    """The distinct rows of `up`, and for operation-dependent failures their utilizations."""

    def __init__(self, layout: Layout, states: StateTable, measure: Measure | None) -> None:
        self._layout, self._roster = layout, layout.roster
        self._states, self._measure = states, measure
        self._table = StateTable(np.ones(len(layout.homes)))
        self._loads = np.empty((0, len(layout.homes)))
        self.utilization = Utilization(layout.roster)
        self.ups: list[Up] = []
        self.scales: Array = self._loads
        self.offset = 0

    def number(self, rows: Array) -> Array:
        """The configuration of each unsorted row of `up`."""
        numbers = self._table.add(self._roster.sorted(rows))
        limits.check("configurations", len(self._table), "The plant", REMEDY)
        self.ups += self._roster.ups(self._table.rows(len(self.ups)))
        return numbers

    def prepare(self, first: int, last: int) -> None:
        """Solve the configurations of states about to be expanded, so none is met in vain."""
        if self._measure is None:
            raise ModelError("Operation-dependent failures need submodels. Use compose.")
        rows = self._layout.read(self._states.rows(first, last))
        numbers, known = self.number(rows), len(self._loads)
        fresh = self._table.rows(known), self.ups[known:], self._measure(self.ups[known:])
        self._loads = np.vstack([self._loads, *map(self.utilization.loads, *fresh)])
        self.scales, self.offset = np.empty(rows.shape), first
        np.put_along_axis(self.scales, self._roster.order(rows), self._loads[numbers], axis=1)
