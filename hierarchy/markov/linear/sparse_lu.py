"""Sparse LU factorisation by SuperLU, for repeated solves with a CTMC that leaks.

A chain leaks if probability can leave it for good. The method suits a chain whose generator has
too wide a band for `gth_elimination`, but whose strongly connected components are small. Unlike GTH
elimination it subtracts, so its relative error grows with the number of jumps before a leak. One
step of iterative refinement with a compensated residual recovers the lost digits.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from hierarchy.base.arrays import Array
from hierarchy.base.errors import ConvergenceError
from hierarchy.markov.accuracy import EPSILON, ROUNDING
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.linear.method import SolutionMethod
from hierarchy.markov.linear.shifted_systems import compensated_residual

_MAX_STATES = 300_000
_MAX_COMPONENT_STATES = 2000  # The factors of a larger strongly connected component fill in.
_MAX_JUMPS = 1e8  # With more jumps before a leak, one step of refinement is not enough.


def has_sparse_factors(chain: Chain) -> bool:
    """Return whether the chain leaks, and is of a size and shape that keep its factors sparse."""
    if len(chain) > _MAX_STATES or not chain.leak.any():
        return False
    _, component = csgraph.connected_components(chain.rates, connection="strong")
    return bool(np.bincount(component).max() <= _MAX_COMPONENT_STATES)


class SparseLU(SolutionMethod):
    """SuperLU with diagonal pivots and iterative refinement, for a chain that leaks."""

    name = "sparse LU"
    error = 10 * ROUNDING  # the relative error that is reported, with a safety margin

    @cached_property
    def _factors(self) -> tuple[Any, float]:
        """SuperLU's factors, and the greatest expected number of jumps from a state to a leak."""
        failure = ConvergenceError("The chain leaks too rarely for sparse LU.")
        matrix = sparse.diags_array(self.chain.exit_rates) - self.chain.rates
        try:
            factors = linalg.splu(matrix.tocsc(), diag_pivot_thresh=0)
        except RuntimeError as singular:
            raise failure from singular
        jumps = float(np.abs(factors.solve(self.chain.exit_rates)).max())
        if not jumps < _MAX_JUMPS:  # This form also rejects NaN.
            raise failure
        return factors, jumps

    def _solve(self, rhs: Array, *, forward: bool) -> Array:
        factors, jumps = self._factors
        transpose = "T" if forward else "N"
        x = factors.solve(rhs, trans=transpose)
        # Each jump may add an error of EPSILON. ROUNDING is the error of a stable computation.
        if jumps * EPSILON > ROUNDING:
            residual = compensated_residual(self.chain, x, rhs, forward=forward)
            x += factors.solve(residual, trans=transpose)
        return x

    def stationary(self) -> Array:
        raise ConvergenceError("Sparse LU applies only to chains that leak.")

    def solve_forward(self, rhs: Array) -> Array:
        return self._solve(rhs, forward=True)

    def solve_backward(self, rhs: Array) -> Array:
        return self._solve(rhs, forward=False)
