"""The arrays in which a state-space search collects its transitions.

A model first writes each transition to an `EdgeBuffer`, where its target is still a bit-packed key
of `state_table`, and its label is the model's number for the event that caused it. Once the targets
have numbers, `append_edges` moves the transitions to the CSR arrays of a `GraphBuilder`.
"""

from typing import NamedTuple

import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.base.compilation import kernel

STATES, EDGES = range(2)  # the indices into `counts`
_DOUBLING_LIMIT = 2**18  # An array doubles up to this length, and then grows by a sixteenth.


class EdgeBuffer(NamedTuple):
    """The outgoing edges of some consecutive states, in the order in which they were found."""

    counts: Array  # the numbers of states and of edges in the buffer
    ends: Array  # the end of each state's edges
    target_keys: Array  # (edges, words)
    targets: Array  # the targets' numbers, once their keys have been looked up
    rates: Array
    labels: Array

    @classmethod
    def empty(cls, states: int, edges: int, words: int) -> "EdgeBuffer":
        """Return a buffer with room for so many states and edges, and keys of so many words."""
        return cls(
            counts=np.zeros(2, np.int64),
            ends=np.empty(states, np.int32),
            target_keys=np.empty((edges, words), np.uint64),
            targets=np.empty(edges, np.int32),
            rates=np.empty(edges, np.float64),
            labels=np.empty(edges, np.uint16),
        )


class GraphBuilder(NamedTuple):
    """The growing CSR arrays of a reachability graph."""

    counts: Array  # the numbers of states and of edges that are stored
    indptr: Array
    targets: Array
    rates: Array
    labels: Array

    @classmethod
    def empty(cls) -> "GraphBuilder":
        """Return a builder with no states, and no room for any yet."""
        edges = (np.empty(0, dtype) for dtype in (np.int32, np.float64, np.uint16))
        return cls(np.zeros(2, np.int64), np.zeros(1, np.int32), *edges)

    def _required_lengths(self, more_states: int, more_edges: int) -> list[tuple[Array, int]]:
        """Return each array, with the length that it needs for so many more states and edges."""
        states, edges = self.counts[STATES] + more_states, self.counts[EDGES] + more_edges
        by_edge = self.targets, self.rates, self.labels
        return [(self.indptr, states + 1), *((array, edges) for array in by_edge)]

    def reserve(self, states: int, edges: int) -> None:
        """Make room for so many more states and edges.

        Small increments are cheap, because the system moves a large array's pages without copying.
        """
        for array, length in self._required_lengths(states, edges):
            if length > len(array):
                with_spare = max(length + length // 16, min(2 * length, _DOUBLING_LIMIT))
                array.resize(with_spare, refcheck=False)

    def trim(self) -> None:
        """Free the unused room."""
        for array, length in self._required_lengths(0, 0):
            array.resize(length, refcheck=False)


@kernel
def append_edges(buffer: EdgeBuffer, graph: GraphBuilder) -> None:
    """Move the edges of `buffer`, whose targets are numbered, to `graph`, which must have room.

    An insertion sort orders each state's edges by target and label. Edges that agree in both are
    merged, by adding their rates.
    """
    targets, rates, labels = graph.targets, graph.rates, graph.labels
    # The indices are unsigned for speed. Adding a plain 1 would make them signed in Numba.
    one, first_edge, stored = np.uint64(1), np.uint64(0), np.uint64(graph.counts[EDGES])
    for state in range(buffer.counts[STATES]):
        row_start, last_edge = stored, np.uint64(buffer.ends[state])
        for edge in range(first_edge, last_edge):
            target, label, gap = buffer.targets[edge], buffer.labels[edge], stored
            while gap > row_start and (
                targets[gap - one] > target
                or (targets[gap - one] == target and labels[gap - one] > label)
            ):
                targets[gap], labels[gap] = targets[gap - one], labels[gap - one]
                rates[gap] = rates[gap - one]
                gap -= one
            if gap > row_start and targets[gap - one] == target and labels[gap - one] == label:
                rates[gap - one] += buffer.rates[edge]
                for k in range(gap, stored):  # Close the gap again.
                    targets[k], labels[k] = targets[k + one], labels[k + one]
                    rates[k] = rates[k + one]
            else:
                targets[gap], rates[gap], labels[gap] = target, buffer.rates[edge], label
                stored += one
        first_edge = last_edge
        graph.counts[STATES] += 1
        graph.indptr[graph.counts[STATES]] = stored
    graph.counts[EDGES] = stored
    buffer.counts[STATES] = buffer.counts[EDGES] = 0
