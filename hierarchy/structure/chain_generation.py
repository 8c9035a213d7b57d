"""Generation of a plant's CTMC by a breadth-first search of its reachable states.

The search runs the compiled `rule_kernels` on one batch of queued states at a time. Before each
batch, this module computes its rate factors: the multipliers that scale a unit's wear by its load,
and that stop it off shift and during maintenance. The loads may need submodels to be solved. The
module also adds the states to which the batch jumps at the calendar's boundaries.
"""

from typing import Any, NamedTuple

import numpy as np

from hierarchy.base import limits
from hierarchy.base.arrays import Array
from hierarchy.base.errors import ModelError
from hierarchy.markov.statespace.search import SearchWorkspace, explore
from hierarchy.markov.statespace.state_table import StateTable
from hierarchy.model.up import MeasureFunction, Up
from hierarchy.rewards.transitions import Transitions
from hierarchy.structure import calendar_timing, rule_kernels
from hierarchy.structure.instantaneous_changes import OutcomeDistribution
from hierarchy.structure.operating_policy import OperatingPolicy
from hierarchy.structure.plant_timetable import PlantTimetable
from hierarchy.structure.protocol import StructureChain
from hierarchy.structure.rule_tables import MODE_FIELD, RuleTables, StateLayout
from hierarchy.structure.utilization import UtilizationReader

_REMEDY = (
    "Hold identical units as one Component with count=, and identical cells as a Group; "
    "or use hy.forecast(plant, configure, time=...), which can simulate it without any states."
)


class GeneratedChain(NamedTuple):
    """A plant's CTMC, together with the meaning of its states."""

    chain: StructureChain
    states: StateTable  # the vector of counts of each state
    layout: StateLayout  # the meaning of each field of those vectors
    rows: Array  # each of `chain.ups` as a row of integers, as `equipment_index` defines it
    # On a timetable, this mask of shape (modes, columns) marks what is not being maintained.
    in_service: Array | None


def generate_chain(
    policy: OperatingPolicy, initial: Any, measure: MeasureFunction | None
) -> GeneratedChain:
    """Find the states that the plant can reach, their transitions and their configurations.

    `initial` and `measure` are the arguments of `Plant.unfold`.
    """
    layout, starts = StateLayout(policy), policy.equipment.initial_by_column(initial)
    fewest_states = min(policy.equipment.fewest_states(starts), 10**300)  # so that it fits a float
    limits.check("states", fewest_states, "The plant", _REMEDY)
    tables, states = layout.tables(), StateTable(np.array(layout.bounds))
    timetable = None
    if layout.has_modes:
        timetable = PlantTimetable(policy, calendar_timing.ageing_hazards(policy, layout.events))
    # The distribution begins as one state with every count at 0, which `start` fills in.
    at_time_0 = OutcomeDistribution(layout, tables, np.zeros((1, len(layout.bounds))))
    at_time_0.start(starts, timetable.modes[0] if timetable else None)
    initial_states = states.add(at_time_0.states)
    configurations = _ReachedConfigurations(layout, measure, timetable)
    # Without a timetable, this is None too.
    jumps = timetable and _BoundaryJumps(layout, tables, states, timetable)
    # Without loads or a timetable, no move reads a rate factor, and this array stays empty.
    rate_factors: Array = np.empty((0, len(layout.column_fields)))
    first_in_batch = 0

    def prepare_batch(first: int, last: int) -> None:
        nonlocal rate_factors, first_in_batch
        rate_factors, first_in_batch = configurations.rate_factors(states.rows(first, last)), first
        if jumps:
            jumps.add_up_to(last)

    def expand(space: SearchWorkspace, stop: int) -> None:
        # Several threads may run this at once, so each needs its own work space.
        thread_tables = tables._replace(multiplicities=tables.multiplicities.copy())
        rule_kernels.expand_states(thread_tables, rate_factors, first_in_batch, space, stop)

    graph = explore(
        expand,
        states,
        branching=layout.most_successors,
        explain=lambda: _REMEDY,
        prepare=prepare_batch if configurations.utilization.columns or timetable else None,
    )
    configurations.utilization.check()
    configuration_of_state = np.concatenate(
        [configurations.add(configurations.rows_of(chunk)) for chunk in states.chunks()]
    )
    edges = Transitions(graph.indptr, graph.targets, graph.rates, graph.labels, [*layout.events])
    if timetable and jumps:
        mode_of_state = np.concatenate([chunk[:, MODE_FIELD] for chunk in states.chunks()])
        edges = calendar_timing.with_timetable(edges, timetable, mode_of_state, jumps.entries)
    chain = StructureChain(
        edges.chain,
        np.bincount(initial_states, at_time_0.probabilities, len(graph)),
        configuration_of_state,
        configurations.ups,
        policy.calendar.unit,
        transitions=edges,
        timing=calendar_timing.timing_of(policy, edges),
    )
    rows = configurations.table.rows(first=0)
    return GeneratedChain(chain, states, layout, rows, configurations.in_service)


class _ReachedConfigurations:
    """The distinct configurations that the search has reached, and the loads in each.

    A row is sorted when its interchangeable copies are in their canonical order, so that rows which
    differ only by a permutation of copies are one configuration.
    """

    def __init__(
        self, layout: StateLayout, measure: MeasureFunction | None, timetable: PlantTimetable | None
    ) -> None:
        self._layout, self._equipment, self._measure = layout, layout.equipment, measure
        self._n_columns = len(layout.column_fields)
        self.table = StateTable(bounds=np.ones(self._n_columns))  # of sorted configuration rows
        self.ups: list[Up] = []
        self.utilization = UtilizationReader(layout.equipment)
        self._loads = np.empty((0, self._n_columns))  # a row for each configuration solved so far
        self.in_service: Array | None = None
        if timetable is not None:
            names = [column.name for column in self._equipment.columns]
            self.in_service = np.array(
                [[name not in mode.maintained for name in names] for mode in timetable.modes]
            )
            self._on_shift = np.array([mode.on_shift for mode in timetable.modes])

    def rows_of(self, states: Array) -> Array:
        """Return each state's unsorted configuration row, in which maintained units are down."""
        rows = self._layout.configuration_rows(states)
        return rows if self.in_service is None else rows * self.in_service[states[:, MODE_FIELD]]

    def add(self, rows: Array) -> Array:
        """Return the number of each unsorted row's configuration, adding those that are new."""
        numbers = self.table.add(self._equipment.sorted(rows))
        limits.check("configurations", len(self.table), "The plant", _REMEDY)
        self.ups += self._equipment.ups(self.table.rows(len(self.ups)))
        return numbers

    def rate_factors(self, states: Array) -> Array:
        """Return the rate factors of `StateLayout`, in the shape (states, columns + 1).

        The extra factor is 1 on shift and 0 off shift. It scales the moves that stop with the
        shift but do not depend on a load.
        """
        factors = np.ones((len(states), self._n_columns + 1))
        if loaded := self.utilization.columns:
            factors[:, loaded] = self._loads_of(self.rows_of(states))[:, loaded]
        if self.in_service is not None:
            factors[:, :-1] *= self.in_service[states[:, MODE_FIELD]]
            factors *= self._on_shift[states[:, MODE_FIELD], None]
        return factors

    def _loads_of(self, rows: Array) -> Array:
        """Return the load on each column of each unsorted row.

        New configurations are solved here, so the submodel of an unreachable one is never solved.
        """
        if self._measure is None:
            raise ModelError("Operation-dependent failures need submodels. Use compose.")
        numbers, n_solved = self.add(rows), len(self._loads)
        new_rows, new_ups = self.table.rows(n_solved), self.ups[n_solved:]
        new_loads = map(self.utilization.loads, new_rows, new_ups, self._measure(new_ups))
        self._loads = np.vstack([self._loads, *new_loads])
        loads = np.empty(rows.shape)
        # The stored loads belong to sorted rows, so put each back in its copy's original place.
        np.put_along_axis(loads, self._equipment.sorting_order(rows), self._loads[numbers], axis=1)
        return loads


class _BoundaryJumps:
    """The jumps at the calendar's boundaries, whose target states are added to the search.

    `entries[k]` collects the batches of nonzero entries of the stochastic matrix of switch k.
    """

    def __init__(
        self, layout: StateLayout, tables: RuleTables, states: StateTable, timetable: PlantTimetable
    ) -> None:
        self._layout, self._tables, self._states = layout, tables, states
        self._timetable = timetable
        self.entries: list[list[calendar_timing.JumpEntries]] = [[] for _ in timetable.switches]
        self._n_done = 0

    def add_up_to(self, last: int) -> None:
        """Add the jumps from all the states before the index `last` that do not have them yet."""
        first, self._n_done = self._n_done, max(last, self._n_done)
        states = self._states.rows(first, self._n_done)
        for switch, entries in zip(self._timetable.switches, self.entries, strict=True):
            in_mode = np.flatnonzero(states[:, MODE_FIELD] == switch.before)
            if len(in_mode):
                outcomes = OutcomeDistribution(self._layout, self._tables, states[in_mode])
                outcomes.switch(switch.after, self._timetable.modes[switch.after], switch.renewed)
                sources = first + in_mode[outcomes.origins]
                entries.append((outcomes.probabilities, sources, self._states.add(outcomes.states)))
