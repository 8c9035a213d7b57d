"""From a plant's tables to its chain, by the compiled search."""

from typing import Any, NamedTuple

import numpy as np

from hierarchy.base import limits
from hierarchy.base.arrays import Array
from hierarchy.base.errors import ModelError
from hierarchy.markov.statespace.search import Space, explore
from hierarchy.markov.statespace.state_table import StateTable
from hierarchy.model.up import Measure, Up
from hierarchy.rewards.transitions import Transitions
from hierarchy.structure import rule_kernels, timing
from hierarchy.structure.outcomes import Outcomes
from hierarchy.structure.policy import Policy
from hierarchy.structure.protocol import StructureChain
from hierarchy.structure.rule_tables import MODE, Layout, Tables
from hierarchy.structure.schedule import Schedule
from hierarchy.structure.utilization import Utilization

REMEDY = (
    "Hold identical units as one Component with count=, and identical cells as a Group; "
    "or use hy.forecast(plant, configure, time=...), which can simulate it without any states."
)


class Unfolded(NamedTuple):
    """A plant's chain, with its states in the fields of a layout, and each configuration's row.

    `is_open` has a row for each mode, which says of each column that it is not being maintained.
    """

    chain: StructureChain
    states: StateTable
    layout: Layout
    rows: Array
    is_open: Array | None


def unfold(policy: Policy, initial: Any, measure: Measure | None) -> Unfolded:
    """Search the states that the plant can reach, and group them by who is up."""
    layout, starts = Layout(policy), policy.roster.starts(initial)
    limits.check("states", min(policy.roster.fewest_states(starts), 10**300), "The plant", REMEDY)
    tables, states = layout.tables(), StateTable(np.array(layout.bounds))
    schedule = Schedule(policy, timing.ageing(policy, layout.events)) if layout.has_modes else None
    start = Outcomes(layout, tables, np.zeros((1, len(layout.bounds))))
    start.start(starts, schedule.modes[0] if schedule else None)
    first = states.add(start.rows)
    found = _Configurations(layout, states, measure, schedule)
    boundaries = schedule and _Boundaries(layout, tables, states, schedule)

    def advance(space: Space, stop: int) -> None:
        own = tables._replace(alike=tables.alike.copy())  # for this thread
        rule_kernels.advance(own, found.scales, found.offset, space, stop)

    def prepare(first: int, last: int) -> None:
        found.prepare(first, last)
        if boundaries:
            boundaries.cross(last)

    graph = explore(
        advance,
        states,
        branching=layout.branching,
        explain=lambda: REMEDY,
        prepare=prepare if found.utilization.columns or schedule else None,
    )
    found.utilization.check()
    configuration = np.concatenate([found.number(found.read(rows)) for rows in states.chunks()])
    arrays = graph.indptr, graph.targets, graph.rates, graph.labels, [*layout.events]
    edges = Transitions(*arrays)
    if schedule and boundaries:
        mode = np.concatenate([rows[:, MODE] for rows in states.chunks()])
        edges = timing.on_a_timetable(edges, schedule, mode, boundaries.entries)
    initial, unit = np.bincount(first, start.weights, len(graph)), policy.calendar.unit
    chain = StructureChain(
        edges.chain,
        initial,
        configuration,
        found.ups,
        unit,
        transitions=edges,
        timing=timing.of(policy, edges),
    )
    return Unfolded(chain, states, layout, found.table.rows(0), found.is_open)


class _Configurations:
    """The distinct rows of `up`, and the factors on the rates of the states that come next."""

    def __init__(
        self, layout: Layout, states: StateTable, measure: Measure | None, schedule: Schedule | None
    ) -> None:
        self._layout, self._roster = layout, layout.roster
        self._states, self._measure = states, measure
        self.table = StateTable(np.ones(len(layout.homes)))
        self._loads = np.empty((0, len(layout.homes)))
        self.utilization = Utilization(layout.roster)
        self.ups: list[Up] = []
        self.scales: Array = self._loads
        self.offset, self.is_open = 0, None
        if schedule is not None:
            names = [column.name for column in self._roster.columns]
            self.is_open = np.array(
                [[n not in mode.closed for n in names] for mode in schedule.modes]
            )
            self._on_shift = np.array([mode.on_shift for mode in schedule.modes])

    def read(self, states: Array) -> Array:
        """The unsorted rows of `up`."""
        rows = self._layout.read(states)
        return rows if self.is_open is None else rows * self.is_open[states[:, MODE]]

    def number(self, rows: Array) -> Array:
        """The configuration of each unsorted row of `up`."""
        numbers = self.table.add(self._roster.sorted(rows))
        limits.check("configurations", len(self.table), "The plant", REMEDY)
        self.ups += self._roster.ups(self.table.rows(len(self.ups)))
        return numbers

    def _loads_of(self, rows: Array) -> Array:
        """Their configurations are solved only now, so that none is met in vain."""
        if self._measure is None:
            raise ModelError("Operation-dependent failures need submodels. Use compose.")
        numbers, known = self.number(rows), len(self._loads)
        fresh = self.table.rows(known), self.ups[known:], self._measure(self.ups[known:])
        self._loads = np.vstack([self._loads, *map(self.utilization.loads, *fresh)])
        loads = np.empty(rows.shape)
        np.put_along_axis(loads, self._roster.order(rows), self._loads[numbers], axis=1)
        return loads

    def prepare(self, first: int, last: int) -> None:
        """Find the `scales` of these states."""
        states = self._states.rows(first, last)
        self.scales, self.offset = np.ones((len(states), len(self._layout.homes) + 1)), first
        if loaded := self.utilization.columns:
            self.scales[:, loaded] = self._loads_of(self.read(states))[:, loaded]
        if self.is_open is not None:
            self.scales[:, :-1] *= self.is_open[states[:, MODE]]
            self.scales *= self._on_shift[states[:, MODE], None]


class _Boundaries:
    """Adds to the search the states that each switch leads to. `entries` has each one's matrix."""

    def __init__(
        self, layout: Layout, tables: Tables, states: StateTable, schedule: Schedule
    ) -> None:
        self._layout, self._tables, self._states, self._schedule = layout, tables, states, schedule
        self.entries: list[list[timing.Entries]] = [[] for _ in schedule.switches]
        self._done = 0

    def cross(self, last: int) -> None:
        """For all the states before this one."""
        first, self._done = self._done, max(last, self._done)
        rows = self._states.rows(first, self._done)
        for switch, found in zip(self._schedule.switches, self.entries, strict=True):
            if len(own := np.flatnonzero(rows[:, MODE] == switch.before)):
                after = Outcomes(self._layout, self._tables, rows[own])
                after.switch(switch.after, self._schedule.modes[switch.after], switch.renewed)
                found.append(
                    (after.weights, first + own[after.origins], self._states.add(after.rows))
                )
