"""A line's reachable states, and one sparse factor for each machine's turn in a slot.

A state is each machine's own state, each buffer's level, and whose turn it is.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hierarchy.base.arrays import Array
from hierarchy.base.compilation import inlined, kernel, signed
from hierarchy.markov.chains.discrete import SlotChain
from hierarchy.markov.statespace.search import Space, copy_row, explore, record, take
from hierarchy.markov.statespace.state_table import StateTable
from submodels.line.machine import Machine

REMEDY = (
    "A line has one state for each turn in a slot. Use smaller buffers; or describe it as "
    "hy.Flow(stages, buffers=...), which hy.forecast(plant, flow, time=...) simulates at any size."
)


class Tables(NamedTuple):
    """The machines' chains, end to end."""

    first: Array  # each machine's first row
    batch: Array
    capacities: Array
    output: Array
    indptr: Array
    targets: Array
    chances: Array


class LineStates:
    """The `chain`, whose state 0 is the empty line, and what happens in a slot from each state."""

    def __init__(self, machines: Sequence[Machine], buffers: Sequence[int]) -> None:
        count, sizes = len(machines), [len(machine.output) for machine in machines]
        joined = sparse.block_diag(
            [sparse.csr_array(np.array(m.transitions)) for m in machines], "csr"
        )
        self._tables = Tables(
            np.cumsum([0, *sizes[:-1]]),
            np.array([machine.batch for machine in machines]),
            np.array(buffers, np.int64),
            np.concatenate([machine.output for machine in machines]),
            joined.indptr.astype(np.int64),
            joined.indices.astype(np.int64),
            joined.data,
        )
        table = StateTable(np.array([*(size - 1 for size in sizes), *buffers, count - 1]))
        table.add(np.zeros((1, 2 * count)))
        graph = explore(
            lambda space, stop: _advance(self._tables, space, stop),
            table,
            branching=max(sizes),
            explain=lambda: REMEDY,
        )
        # Sorted by turn and then by buffers, neighbouring rows read neighbouring memory.
        order = np.lexsort(table.packed.keys[: len(table)].T)
        turns = np.concatenate([rows[:, -1] for rows in table.chunks()])
        groups = [order[a:b] for a, b in pairwise(np.cumsum([0, *np.bincount(turns)]))]
        place = np.empty(len(table), np.int32)
        for group in groups:
            place[group] = np.arange(len(group))
        edges = sparse.csr_array((graph.rates, place[graph.targets], graph.indptr))
        factors = []
        for group, following in zip(groups, [*groups[1:], groups[0]], strict=True):
            rows = edges[group]
            shape = len(group), len(following)
            factors.append(sparse.csr_array((rows.data, rows.indices, rows.indptr), shape))
        self.chain = SlotChain(factors)
        starts = np.concatenate([rows[rows[:, -1] == 0] for rows in table.chunks()])
        self.rows = starts[np.argsort(place[turns == 0])]
        self.initial = (np.arange(len(self.rows)) == 0).astype(float)

    def measures(self) -> dict[str, Array]:
        """Each measure's value in a slot that starts from each state."""
        count = len(self._tables.batch)
        moved, wanted, stock = np.empty((3, count, len(self.rows)), np.int32)
        _play_slots(self._tables, self.rows.copy(), moved, wanted, stock)
        measures = {"throughput": moved[-1]}
        measures |= {f"buffer.{k}": self.rows[:, count + k] for k in range(count - 1)}
        for k in range(count):
            stuck = (wanted[k] > 0) & (moved[k] == 0)
            starved = stuck & (stock[k] < (wanted[k] if self._tables.batch[k] else 1))
            measures |= {f"blocked.{k}": stuck & ~starved, f"starved.{k}": starved}
            measures[f"utilization.{k}"] = moved[k] > 0
        return measures


@inlined
def _move_parts(line: Tables, rows: Array, row: int, k: int) -> tuple[int, int, int]:
    """Machine k's turn, in place. Returns the parts moved, its output, and the parts on offer."""
    count = len(line.batch)
    wanted = line.output[line.first[k] + rows[row, k]]
    stock = rows[row, count + k - 1] if k else wanted
    room = line.capacities[k] - rows[row, count + k] if k < count - 1 else wanted
    moved = min(wanted, stock, room)
    if line.batch[k] and moved < wanted:
        moved = 0
    if k:
        rows[row, count + k - 1] -= moved
    if k < count - 1:
        rows[row, count + k] += moved
    return moved, wanted, stock


@kernel
def _play_slots(line: Tables, rows: Array, moved: Array, wanted: Array, stock: Array) -> None:
    for row in range(len(rows)):
        for k in range(len(line.batch)):
            moved[k, row], wanted[k, row], stock[k, row] = _move_parts(line, rows, row, k)


@kernel
def _advance(line: Tables, space: Space, stop: int) -> None:
    state, last = space.state, space.state.shape[1] - 1
    while take(space, stop):
        k = signed(state[0, last])
        moved, wanted, _ = _move_parts(line, state, signed(0), k)
        state[0, last] = (k + 1) % len(line.batch)
        own = line.first[k] + state[0, k]
        stuck = wanted > 0 and moved == 0
        count = 1 if stuck else line.indptr[own + 1] - line.indptr[own]
        for row in range(count):
            copy_row(state, signed(0), space.successors, row)
            space.events[row], space.weights[row] = 0, 1.0
            if not stuck:
                space.successors[row, k] = line.targets[line.indptr[own] + row] - line.first[k]
                space.weights[row] = line.chances[line.indptr[own] + row]
        record(space, count)
