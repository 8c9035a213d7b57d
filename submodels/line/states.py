"""Generation of a line's discrete-time Markov chain (DTMC), as a product of sparse factors.

A slot is one step of the DTMC. The machines act one after another within it, so its transition
matrix is the product of one factor for each machine's turn. The factors are kept apart, since their
product is denser.

A state of a line of m machines is a row of 2m integers: the state of each machine, the level of
each of the m - 1 buffers, and the machine whose turn it is. A slot starts from a state with turn 0.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hierarchy.base.arrays import Array
from hierarchy.base.compilation import inlined, kernel, signed
from hierarchy.markov.chains.discrete import SlotChain
from hierarchy.markov.statespace.search import (
    SearchWorkspace,
    copy_row,
    explore,
    next_state,
    record_successors,
)
from hierarchy.markov.statespace.state_table import StateTable
from submodels.line.machine import Machine

_REMEDY = (
    "A line has one state for each turn in a slot. Use smaller buffers; or describe it as "
    "hy.Flow(stages, buffers=...), which hy.forecast(plant, flow, time=...) simulates at any size."
)


class LineArrays(NamedTuple):
    """A line as arrays for the kernels.

    The machines' transition matrices form one block-diagonal matrix in CSR format.
    """

    first_row: Array  # by machine, the first row of its block
    batch: Array  # by machine, whether it moves its whole output or nothing
    capacities: Array  # by buffer
    output: Array  # by row, the parts per slot
    indptr: Array
    targets: Array
    probabilities: Array


def _line_arrays(machines: Sequence[Machine], buffers: Sequence[int]) -> LineArrays:
    """Pack the machines and the buffers into arrays."""
    blocks = [sparse.csr_array(np.array(machine.transitions)) for machine in machines]
    matrix = sparse.block_diag(blocks, "csr")
    return LineArrays(
        first_row=np.cumsum([0, *(len(machine.output) for machine in machines[:-1])]),
        batch=np.array([machine.batch for machine in machines]),
        capacities=np.array(buffers, np.int64),
        output=np.concatenate([machine.output for machine in machines]),
        indptr=matrix.indptr.astype(np.int64),
        targets=matrix.indices.astype(np.int64),
        probabilities=matrix.data,
    )


class LineStates:
    """The reachable states of a line, and its Markov chain from one slot to the next.

    `rows` holds the states from which a slot starts, in the order of the states of `chain`. State 0
    is the empty line, on which the distribution `initial` is concentrated.
    """

    def __init__(self, machines: Sequence[Machine], buffers: Sequence[int]) -> None:
        self._line = _line_arrays(machines, buffers)
        count, sizes = len(machines), [len(machine.output) for machine in machines]
        # The table is given the largest value of each of a state's integers.
        table = StateTable(np.array([*(size - 1 for size in sizes), *buffers, count - 1]))
        table.add(np.zeros((1, 2 * count)))
        graph = explore(
            lambda space, stop: _expand_states(self._line, space, stop),
            table,
            branching=max(sizes),
            explain=lambda: _REMEDY,
        )

        # Group the states by turn, and renumber them within each group. They are sorted by their
        # buffer levels, so that neighbouring rows of a factor read neighbouring memory.
        # The turn is the most significant part of a state's key, so one sort does both.
        order = np.lexsort(table.packed.keys[: len(table)].T)
        turns = np.concatenate([rows[:, -1] for rows in table.chunks()])
        groups = [order[a:b] for a, b in pairwise(np.cumsum([0, *np.bincount(turns)]))]
        index_in_group = np.empty(len(table), np.int32)
        for group in groups:
            index_in_group[group] = np.arange(len(group))

        # Each factor leads from the states of one turn to those of the next.
        edges = sparse.csr_array((graph.rates, index_in_group[graph.targets], graph.indptr))
        factors = []
        for group, next_group in zip(groups, [*groups[1:], groups[0]], strict=True):
            block = edges[group]
            shape = len(group), len(next_group)
            factors.append(sparse.csr_array((block.data, block.indices, block.indptr), shape))
        self.chain = SlotChain(factors)
        slot_starts = np.concatenate([rows[rows[:, -1] == 0] for rows in table.chunks()])
        self.rows = slot_starts[np.argsort(index_in_group[turns == 0])]
        self.buffer_levels = self.rows[:, count:-1]
        self.initial = (np.arange(len(self.rows)) == 0).astype(float)

    def measures(self) -> dict[str, Array]:
        """Return each measure's value in a slot that starts from each state."""
        count = len(self._line.batch)
        moved, output, available = np.empty((3, count, len(self.rows)), np.int32)
        _move_parts_in_slots(self._line, self.rows.copy(), moved, output, available)
        measures = {"throughput": moved[-1]}
        measures |= {f"buffer.{k}": self.buffer_levels[:, k] for k in range(count - 1)}
        for k in range(count):
            idle = (output[k] > 0) & (moved[k] == 0)
            needed = output[k] if self._line.batch[k] else 1
            starved = idle & (available[k] < needed)
            measures[f"blocked.{k}"] = idle & ~starved
            measures[f"starved.{k}"] = starved
            measures[f"utilization.{k}"] = moved[k] > 0
        return measures


@inlined
def _move_parts(line: LineArrays, rows: Array, row: int, k: int) -> tuple[int, int, int]:
    """Move the parts of machine k's turn, by updating the buffer levels of `rows[row]` in place.

    Return the parts moved, the output of the machine's state, and the parts available upstream.
    """
    count = len(line.batch)
    output = line.output[line.first_row[k] + rows[row, k]]
    available = rows[row, count + k - 1] if k else output
    room = line.capacities[k] - rows[row, count + k] if k < count - 1 else output
    moved = min(output, available, room)
    if line.batch[k] and moved < output:
        moved = 0
    if k:
        rows[row, count + k - 1] -= moved
    if k < count - 1:
        rows[row, count + k] += moved
    return moved, output, available


@kernel
def _move_parts_in_slots(
    line: LineArrays, rows: Array, moved: Array, output: Array, available: Array
) -> None:
    """Give every machine its turn in each row, and record the results of `_move_parts`.

    The three output arrays have shape (machine, row). The buffer levels in `rows` are overwritten.
    """
    for row in range(len(rows)):
        for k in range(len(line.batch)):
            moved[k, row], output[k, row], available[k, row] = _move_parts(line, rows, row, k)


@kernel
def _expand_states(line: LineArrays, space: SearchWorkspace, stop: int) -> None:
    """Record the successors of states in the breadth-first search of the state space.

    The machine whose turn it is moves its parts and takes a step of its chain, and the turn passes
    on. If it is starved or blocked, it keeps its state and there is only one successor.
    `hierarchy.markov.statespace.search` describes `space`, `stop` and the form of this loop.
    """
    # The state is an array of one row. `signed(0)` is that row's index, cast for Numba.
    state, turn_column = space.state, space.state.shape[1] - 1
    while next_state(space, stop):
        k = signed(state[0, turn_column])
        moved, output, _ = _move_parts(line, state, signed(0), k)
        state[0, turn_column] = (k + 1) % len(line.batch)
        matrix_row = line.first_row[k] + state[0, k]
        is_idle = output > 0 and moved == 0
        count = 1 if is_idle else line.indptr[matrix_row + 1] - line.indptr[matrix_row]
        for row in range(count):
            copy_row(state, signed(0), space.successors, row)
            space.events[row], space.weights[row] = 0, 1.0  # A line does not label its edges.
            if not is_idle:
                space.successors[row, k] = (
                    line.targets[line.indptr[matrix_row] + row] - line.first_row[k]
                )
                space.weights[row] = line.probabilities[line.indptr[matrix_row] + row]
        record_successors(space, count)
