"""Nested dissection, an elimination order that keeps the factors of a wide chain small.

A separator splits the states into two parts with no transition between them. The parts are
eliminated first, each by the same rule, and the separator last. Separators are levels of a
breadth-first search, as in George and Liu, "An automatic nested dissection algorithm for irregular
finite element problems".
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from hierarchy.base.arrays import Array, Sparse
from hierarchy.base.compilation import kernel

_LEAF_SIZE = 96  # states; splitting a smaller part saves less than the extra calls cost
# A hub has more than this many times the median number of neighbours. Hubs would leave a search
# with only a few wide levels, so they are set aside and eliminated last.
_HUB_DEGREE_RATIO = 4
_UNVISITED, _EXCLUDED = -1, 0  # marks in place of a level; a search numbers its levels from 1


class DissectionFront(NamedTuple):
    """A node of the separator tree: a set of states that are eliminated together."""

    pivots: Array  # the states that are eliminated here
    border: Array  # the later states that are their neighbours once the earlier states are gone
    children: int  # the number of child fronts, which are the latest ones that have no parent yet


class NestedDissection:
    """The `fronts` of a chain in the order of elimination, with each child before its parent.

    Eliminating them takes `work` multiplications and `memory` bytes.
    """

    def __init__(self, rates: Sparse) -> None:
        size = rates.shape[0]
        edges = sparse.csr_array(
            (np.ones(rates.nnz, bool), rates.indices, rates.indptr), (size,) * 2
        )
        self._adjacency = (edges + edges.T).tocsr()
        self._level = np.full(size, _EXCLUDED)
        self._is_ordered = np.zeros(size, bool)
        self.fronts: list[DissectionFront] = []
        degree = np.diff(self._adjacency.indptr)
        is_hub = degree > _HUB_DEGREE_RATIO * max(np.median(degree), 1)
        self._add_front(np.flatnonzero(is_hub), [self._dissect(np.flatnonzero(~is_hub))])
        sizes = [(len(front.pivots), len(front.border)) for front in self.fronts]
        pivots, border = np.array(sizes, float).T
        # A front factorises its pivots' block, solves for its border, and updates the rest.
        self.work = float((pivots**3 / 3 + pivots * border * (pivots + border)).sum())
        workspace = 2 * ((pivots + border) ** 2).max()  # the largest front, and its updates
        self.memory = 8 * float((pivots * (pivots + 2 * border)).sum() + workspace)

    def _dissect(self, states: Array) -> Array:
        """Add the fronts of `states`, and return the border of the last of these fronts."""
        if len(states) <= _LEAF_SIZE:
            return self._add_front(states, [])
        level = self._levels(states)
        widths = np.bincount(level).astype(float)
        before = np.cumsum(widths) - widths
        # A good separator is a narrow level with many states on both sides.
        balance = before * (len(states) - before - widths)
        separator = np.argmax(balance / (widths + 1))
        if not balance[separator]:
            return self._add_front(states, [])
        borders = [self._dissect(states[side]) for side in (level < separator, level > separator)]
        return self._add_front(states[level == separator], borders)

    def _levels(self, states: Array) -> Array:
        """Return each state's level in a breadth-first search from a pseudo-peripheral state.

        Two earlier searches find that root: each search starts where the one before it ended.
        """
        roots, queue = states, np.empty_like(states)
        indptr, indices = self._adjacency.indptr, self._adjacency.indices
        for _ in range(3):
            self._level[states] = _UNVISITED
            _breadth_first_levels(indptr, indices, roots, self._level, queue)
            roots = queue[::-1].copy()
        return self._level[states]

    def _add_front(self, pivots: Array, child_borders: list[Array]) -> Array:
        """Append the front that eliminates `pivots`, and return its border."""
        self._is_ordered[pivots] = True
        neighbours = np.unique(np.concatenate([self._adjacency[pivots].indices, *child_borders]))
        border = neighbours[~self._is_ordered[neighbours]]
        self.fronts.append(DissectionFront(pivots, border, len(child_borders)))
        return border


@kernel
def _breadth_first_levels(
    indptr: Array, indices: Array, roots: Array, level: Array, queue: Array
) -> None:
    """Give each unvisited state its breadth-first level, and list the states in `queue`.

    An empty level is left between two connected components, where it is a separator at no cost.
    """
    head = tail = 0
    for root in roots:
        if level[root] != _UNVISITED:
            continue
        level[root] = level[queue[tail - 1]] + 2 if tail else 1
        queue[tail] = root
        tail += 1
        while head < tail:
            state = queue[head]
            head += 1
            for entry in range(indptr[state], indptr[state + 1]):
                if level[indices[entry]] == _UNVISITED:
                    level[indices[entry]] = level[state] + 1
                    queue[tail] = indices[entry]
                    tail += 1
