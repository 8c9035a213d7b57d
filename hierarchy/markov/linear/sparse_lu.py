"""SuperLU's factors, for the many solves with a chain of small loops in a wide envelope.

Its pivots subtract, and lose as many digits as the chain makes jumps before it leaks. One step of
refinement, from a defect in which the fast flows cancel exactly, wins them back.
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
from hierarchy.markov.linear.method import Method
from hierarchy.markov.linear.shifted_systems import exact_defect

_MOST_STATES = 300_000
_LARGEST_LOOP = 2000  # states; the factors of larger ones fill in
_MOST_JUMPS = 1e8  # past this, one refinement is not enough


def suits(chain: Chain) -> bool:
    """Whether the factors will be sparse."""
    if len(chain) > _MOST_STATES or not chain.leak.any():
        return False
    _, classes = csgraph.connected_components(chain.rates, connection="strong")
    return bool(np.bincount(classes).max() <= _LARGEST_LOOP)


class SparseLU(Method):
    """For a chain that leaks."""

    name = "sparse LU"
    error = 10 * ROUNDING

    @cached_property
    def _factors(self) -> tuple[Any, float]:
        """The factors, and the most jumps that are expected from any state."""
        refusal = ConvergenceError("The chain leaks too rarely for sparse LU.")
        matrix = sparse.diags_array(self.chain.exit) - self.chain.rates
        try:
            factors = linalg.splu(matrix.tocsc(), diag_pivot_thresh=0)
        except RuntimeError as singular:
            raise refusal from singular
        jumps = float(np.abs(factors.solve(self.chain.exit)).max())
        if not jumps < _MOST_JUMPS:
            raise refusal
        return factors, jumps

    def _solved(self, right: Array, *, forward: bool) -> Array:
        (factors, jumps), side = self._factors, "T" if forward else "N"
        x = factors.solve(right, trans=side)
        if jumps * EPSILON > ROUNDING:
            x += factors.solve(exact_defect(self.chain, x, right, forward=forward), trans=side)
        return x

    def stationary(self) -> Array:
        raise ConvergenceError("Sparse LU is for chains that leak.")

    def visits(self, start: Array) -> Array:
        return self._solved(start, forward=True)

    def solve(self, right: Array) -> Array:
        return self._solved(right, forward=False)
