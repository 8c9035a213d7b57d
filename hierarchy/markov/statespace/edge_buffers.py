"""Edges as a model finds them, and as the graph stores them once their targets have numbers."""

from typing import NamedTuple

import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.base.compilation import kernel

STATES, EDGES = range(2)  # the entries of `counts`


class Found(NamedTuple):
    """The edges of consecutive states, with the key of each target."""

    counts: Array
    ends: Array  # of each state's edges
    keys: Array
    numbers: Array
    rates: Array
    labels: Array

    @classmethod
    def empty(cls, states: int, edges: int, words: int) -> "Found":
        """With room for so many."""
        own = (np.empty(edges, kind) for kind in (np.int32, np.float64, np.uint16))
        keys = np.empty((edges, words), np.uint64)
        return cls(np.zeros(2, np.int64), np.empty(states, np.int32), keys, *own)


class Stored(NamedTuple):
    """The graph so far, by rows."""

    counts: Array
    indptr: Array
    targets: Array
    rates: Array
    labels: Array

    @classmethod
    def empty(cls) -> "Stored":
        """With no room yet."""
        edges = (np.empty(0, kind) for kind in (np.int32, np.float64, np.uint16))
        return cls(np.zeros(2, np.int64), np.zeros(1, np.int32), *edges)

    def reserve(self, states: int, edges: int) -> None:
        """Make room for so many more. The system moves a large array's pages without copying."""
        needed = self.counts[STATES] + states + 1, *[self.counts[EDGES] + edges] * 3
        for array, least in zip(self[1:], needed, strict=True):
            if least > len(array):
                array.resize(max(least + least // 16, min(2 * least, 2**18)), refcheck=False)

    def trim(self) -> None:
        """Give back the room that is left."""
        sizes = self.counts[STATES] + 1, *[self.counts[EDGES]] * 3
        for array, size in zip(self[1:], sizes, strict=True):
            array.resize(size, refcheck=False)


@kernel
def store(found: Found, graph: Stored) -> None:
    """Move numbered edges to the graph, each state's sorted by target and equal ones merged."""
    targets, rates, labels = graph.targets, graph.rates, graph.labels
    one, first, last = np.uint64(1), np.uint64(0), np.uint64(graph.counts[EDGES])
    for state in range(found.counts[STATES]):
        start, end = last, np.uint64(found.ends[state])
        for edge in range(first, end):
            target, label, place = found.numbers[edge], found.labels[edge], last
            while place > start and (
                targets[place - one] > target
                or (targets[place - one] == target and labels[place - one] > label)
            ):
                targets[place], labels[place] = targets[place - one], labels[place - one]
                rates[place] = rates[place - one]
                place -= one
            if place > start and targets[place - one] == target and labels[place - one] == label:
                rates[place - one] += found.rates[edge]
                for gap in range(place, last):
                    targets[gap], labels[gap] = targets[gap + one], labels[gap + one]
                    rates[gap] = rates[gap + one]
            else:
                targets[place], rates[place], labels[place] = target, found.rates[edge], label
                last += one
        first = end
        graph.counts[STATES] += 1
        graph.indptr[graph.counts[STATES]] = last
    graph.counts[EDGES] = last
    found.counts[STATES] = found.counts[EDGES] = 0
