"""The chain of a chain's wells, which settles what sweeps cannot: how the wells share a solution.

Almost nothing flows between wells, so a tiny residual says nothing about their shares. The balance
of each well is formed from the edges that leave or enter it alone, so the flows inside it, which
would drown those in rounding, never appear.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import sparse

from hierarchy.base.arrays import Array, Sparse
from hierarchy.markov.chains.continuous import Chain

_LEAST_RATE = 1e-300  # so that underflow cuts no well off


class CoarseSolver(Protocol):
    """Solves the closed chain of the wells, perhaps by aggregating it in its turn."""

    def stationary(self) -> Array: ...
    def visits(self, start: Array) -> Array: ...
    def solve(self, right: Array) -> Array: ...


Smaller = Callable[[Chain], CoarseSolver]


class Aggregation:
    """A closed chain with the `well` of each state, and positive weights that shape each well."""

    def __init__(self, chain: Chain, well: Array, weights: Array, smaller: Smaller) -> None:
        self._well, self._count = well, int(well.max()) + 1
        self._within = weights / np.bincount(well, weights)[well]
        edges = chain.rates.tocoo()
        crossing = well[edges.row] != well[edges.col]
        self._source, self._target, self._rate = (
            x[crossing] for x in (edges.row, edges.col, edges.data)
        )
        self._flow = np.maximum(self._within[self._source] * self._rate, _LEAST_RATE)
        ends = well[self._source], well[self._target]
        self._coarse = smaller(Chain.of(sparse.csr_array((self._flow, ends), (self._count,) * 2)))

    def stationary(self) -> Array:
        """The weights, with each well's share put right."""
        return self._within * self._coarse.stationary()[self._well]

    def _matrix(self, values: Array, wells_of: Array, states: Array) -> Sparse:
        shape = self._count, len(self._well)
        return sparse.csr_array((values, (self._well[wells_of], states)), shape)

    @cached_property
    def _inflow(self) -> Sparse:
        """From x to the sum of x Q over each well."""
        rate, source = self._rate, self._source
        return self._matrix(rate, self._target, source) - self._matrix(rate, source, source)

    @cached_property
    def _drift(self) -> Sparse:
        """From x to the mean of Q x over each well."""
        flow, source = self._flow, self._source
        return self._matrix(flow, source, self._target) - self._matrix(flow, source, source)

    def correction(self, x: Array, right: Array, *, forward: bool) -> Array:
        """What to add to x so that its equations hold for each well as a whole."""
        if forward:
            given = np.bincount(self._well, right) if right.size else 0
            return self._within * self._coarse.visits(self._inflow @ x + given)[self._well]
        given = np.bincount(self._well, self._within * right) if right.size else 0
        return self._coarse.solve(self._drift @ x + given)[self._well]
