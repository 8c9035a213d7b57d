"""Aggregation and disaggregation of the nearly completely decomposable blocks of a CTMC.

Almost nothing flows between the blocks, so Gauss-Seidel sweeps cannot find how they share a
solution, and a tiny residual says nothing about those shares. They come instead from a coarse chain
with one state for each block. A block's balance equation uses only the transitions that leave or
enter it. The flows inside it never appear, so their rounding errors cannot swamp the others.

`ncd_blocks` finds the blocks. Q is the generator. The forward system is -x Q = rhs, and the
backward system is -Q x = rhs.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import sparse

from hierarchy.base.arrays import Array, Sparse
from hierarchy.markov.chains.continuous import Chain

_MIN_COARSE_RATE = 1e-300  # This floor keeps underflow from disconnecting a block.


class CoarseSolver(Protocol):
    """The part of `LinearSolver` that solves the coarse chain, which it may aggregate again."""

    def stationary(self) -> Array: ...
    def solve_forward(self, start: Array) -> Array: ...
    def solve(self, right: Array) -> Array: ...


CoarseSolverFactory = Callable[[Chain], CoarseSolver]


class BlockAggregation:
    """The coarse chain of a chain that does not leak, given the `block` of each state.

    The positive `weights` give the conditional distribution within each block.
    """

    def __init__(
        self, chain: Chain, block: Array, weights: Array, coarse_solver: CoarseSolverFactory
    ) -> None:
        self._block, self._n_blocks = block, int(block.max()) + 1
        self._conditional = weights / np.bincount(block, weights)[block]
        edges = chain.rates.tocoo()
        is_between_blocks = block[edges.row] != block[edges.col]
        self._source, self._target, self._rate = (
            array[is_between_blocks] for array in (edges.row, edges.col, edges.data)
        )
        self._flow = np.maximum(self._conditional[self._source] * self._rate, _MIN_COARSE_RATE)
        ends = block[self._source], block[self._target]
        coarse_rates = sparse.csr_array((self._flow, ends), (self._n_blocks,) * 2)
        self._coarse = coarse_solver(Chain.from_matrix(coarse_rates))

    def stationary(self) -> Array:
        """Return the weights, rescaled to give each block its coarse stationary probability."""
        return self._conditional * self._coarse.stationary()[self._block]

    def _block_by_state(self, values: Array, row_states: Array, column_states: Array) -> Sparse:
        """Return a (blocks, states) matrix of `values`, in the blocks of `row_states`."""
        shape = self._n_blocks, len(self._block)
        return sparse.csr_array((values, (self._block[row_states], column_states)), shape)

    @cached_property
    def _net_inflow(self) -> Sparse:
        """The matrix that maps x to the sum of x Q over each block."""
        inflow = self._block_by_state(self._rate, self._target, self._source)
        return inflow - self._block_by_state(self._rate, self._source, self._source)

    @cached_property
    def _mean_drift(self) -> Sparse:
        """The matrix that maps x to the conditional mean of Q x over each block."""
        after_jump = self._block_by_state(self._flow, self._source, self._target)
        return after_jump - self._block_by_state(self._flow, self._source, self._source)

    def correction(self, x: Array, rhs: Array, *, forward: bool) -> Array:
        """Return the coarse correction, with which x meets the equations of each block as a whole.

        An empty `rhs` stands for zeros.
        """
        if forward:
            coarse_rhs = np.bincount(self._block, rhs) if rhs.size else 0
            coarse = self._coarse.solve_forward(self._net_inflow @ x + coarse_rhs)
            return self._conditional * coarse[self._block]
        coarse_rhs = np.bincount(self._block, self._conditional * rhs) if rhs.size else 0
        return self._coarse.solve(self._mean_drift @ x + coarse_rhs)[self._block]
