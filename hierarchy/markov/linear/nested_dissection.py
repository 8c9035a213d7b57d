"""An order of elimination that keeps the factors of a wide chain small: nested dissection.

A separator splits the states into two parts with no edge between them. The parts are eliminated
first, each by the same rule, and the separator last. Separators are levels of a breadth-first
search, as in George and Liu, "An automatic nested dissection algorithm for irregular finite
element problems".
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from hierarchy.base.arrays import Array, Sparse
from hierarchy.base.compilation import kernel

_LEAF = 96  # states; splitting fewer saves less than the calls cost
_HUB = 4  # times the median number of neighbours; such states would flatten the levels
_UNSEEN, _OUTSIDE = -1, 0  # a search numbers its levels from 1


class Front(NamedTuple):
    """States that are eliminated together."""

    own: Array
    border: Array  # the later states that they lead to or come from, once the earlier are gone
    children: int  # how many of the fronts that wait for a parent are this one's


class Dissection:
    """The `fronts` in their order, with the `work` and `memory` that eliminating them takes."""

    def __init__(self, rates: Sparse) -> None:
        size = rates.shape[0]
        edges = sparse.csr_array(
            (np.ones(rates.nnz, bool), rates.indices, rates.indptr), (size,) * 2
        )
        self._links = (edges + edges.T).tocsr()
        self._level = np.full(size, _OUTSIDE)
        self._is_placed = np.zeros(size, bool)
        self.fronts: list[Front] = []
        degree = np.diff(self._links.indptr)
        is_hub = degree > _HUB * max(np.median(degree), 1)
        self._place(np.flatnonzero(is_hub), [self._dissect(np.flatnonzero(~is_hub))])
        own, border = np.array([(len(f.own), len(f.border)) for f in self.fronts], float).T
        self.work = float((own**3 / 3 + own * border * (own + border)).sum())
        largest = 2 * ((own + border) ** 2).max()  # a front, and the updates that it gathers
        self.memory = 8 * float((own * (own + 2 * border)).sum() + largest)

    def _dissect(self, states: Array) -> Array:
        """Place these states, and give their border."""
        if len(states) <= _LEAF:
            return self._place(states, [])
        level = self._levels(states)
        widths = np.bincount(level).astype(float)
        before = np.cumsum(widths) - widths
        balance = before * (len(states) - before - widths)
        cut = np.argmax(balance / (widths + 1))
        if not balance[cut]:
            return self._place(states, [])
        borders = [self._dissect(states[side]) for side in (level < cut, level > cut)]
        return self._place(states[level == cut], borders)

    def _levels(self, states: Array) -> Array:
        """Each state's distance from one at the rim, which two earlier searches find."""
        roots, queue = states, np.empty_like(states)
        for _ in range(3):
            self._level[states] = _UNSEEN
            _search(self._links.indptr, self._links.indices, roots, self._level, queue)
            roots = queue[::-1].copy()
        return self._level[states]

    def _place(self, own: Array, borders: list[Array]) -> Array:
        self._is_placed[own] = True
        near = np.unique(np.concatenate([self._links[own].indices, *borders]))
        self.fronts.append(Front(own, near[~self._is_placed[near]], len(borders)))
        return self.fronts[-1].border


@kernel
def _search(indptr: Array, indices: Array, roots: Array, level: Array, queue: Array) -> None:
    """Number the levels of the unseen states. An empty level lies between two components."""
    done = found = 0
    for root in roots:
        if level[root] != _UNSEEN:
            continue
        level[root] = level[queue[found - 1]] + 2 if found else 1
        queue[found] = root
        found += 1
        while done < found:
            state = queue[done]
            done += 1
            for entry in range(indptr[state], indptr[state + 1]):
                if level[indices[entry]] == _UNSEEN:
                    level[indices[entry]] = level[state] + 1
                    queue[found] = indices[entry]
                    found += 1
