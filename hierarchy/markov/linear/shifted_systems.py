"""Solves the shifted systems (D / h - Q) x = b of an implicit time step of length h.

Q is the generator, and D is a diagonal matrix: the identity for a step in time, or the reward rates
for a step in output. The shift D / h is treated as a leak (a killing rate), which GTH elimination
preserves however small it is beside the rates. A chain that is too large to eliminate is solved by
Gauss-Seidel with iterative refinement.
"""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from hierarchy.base import limits
from hierarchy.base.arrays import Array
from hierarchy.base.compilation import kernel, signed
from hierarchy.base.errors import ConvergenceError
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.linear.gauss_seidel import GaussSeidel
from hierarchy.markov.linear.gth_elimination import GTHElimination

_TYPICAL_SWEEPS = 600  # the assumed cost of one iterative solve, with its refinement
_TYPICAL_SOLVES = 100  # the assumed number of solves with one step length
_CALL_OVERHEAD = 3e4  # multiplications that take as long as calling a kernel from Python
_MAX_ENTRIES_TO_ORDER = 3_000_000  # With more transitions, even ordering the states is costly.
_REFINED_ERROR = 1e-14  # Iterative refinement stops at this relative correction.


class ShiftedSystems:
    """The shifted systems of one chain, for any step length. `diagonal` is that of D.

    If `forward`, x and b are row vectors and the system is x (D / h - Q) = b.
    """

    def __init__(self, chain: Chain, diagonal: Array, *, forward: bool) -> None:
        self._chain, self._diagonal, self._forward = chain, diagonal, forward

    @cached_property
    def _envelope(self) -> GTHElimination:
        """An elimination that is never carried out, and serves only for its `work` and `memory`."""
        return GTHElimination(self._chain)

    def _elimination_cost(self, solves: int) -> float:
        is_too_large = self._chain.rates.nnz > _MAX_ENTRIES_TO_ORDER
        if is_too_large or self._envelope.memory > limits.current().memory:
            return np.inf
        # A multiplication of the factorisation counts as roughly a third of the unit of cost. A
        # solve costs that unit for each stored double.
        return self._envelope.work / 3 + solves * (self._envelope.memory / 8 + _CALL_OVERHEAD)

    def _iteration_cost(self, solves: int) -> float:
        return solves * _TYPICAL_SWEEPS * (self._chain.rates.nnz + _CALL_OVERHEAD)

    def cost(self, uses: int) -> float:
        """Return the number of multiplications for `uses` solves with one step length."""
        return min(self._elimination_cost(uses), self._iteration_cost(uses))

    def solver(self, length: float) -> Callable[[Array], Array]:
        """Return the function that maps b to x, for a step of this length."""
        chain = Chain(self._chain.rates, self._chain.leak + self._diagonal / length)
        if self._elimination_cost(_TYPICAL_SOLVES) <= self._iteration_cost(_TYPICAL_SOLVES):
            factors = GTHElimination(chain)
            return factors.occupancy if self._forward else factors.solve
        return partial(_solve_with_refinement, chain, GaussSeidel(chain, forward=self._forward))


def _solve_with_refinement(chain: Chain, gauss_seidel: GaussSeidel, rhs: Array) -> Array:
    """Return the solution by iterative refinement, which fails unless the corrections halve."""
    x, previous_norm = np.zeros(len(rhs)), np.inf
    while (residual := compensated_residual(chain, x, rhs, forward=gauss_seidel.forward)).any():
        correction = gauss_seidel.solve(residual, target_residual=_REFINED_ERROR)
        x, norm = x + correction, np.abs(correction).max()
        if norm <= _REFINED_ERROR * np.abs(x).max():
            break
        if norm > previous_norm / 2:
            raise ConvergenceError(
                f"The implicit method cannot solve this stiff chain of {len(x):,} states "
                "by iteration. Raise the limit `memory`, or ask for a shorter horizon."
            )
        previous_norm = norm
    return x


def compensated_residual(chain: Chain, x: Array, rhs: Array, *, forward: bool) -> Array:
    """Return rhs + Q x, or rhs + x Q if `forward`, without losing slow flows beside fast ones."""
    rates, total, compensation = chain.rates, rhs - chain.leak * x, np.zeros(len(x))
    _add_flows(rates.indptr, rates.indices, rates.data, x, forward, total, compensation)
    return total + compensation


@kernel
def _two_sum(total: Array, compensation: Array, row: int, term: float) -> None:
    """Add `term` to total[row], and the rounding error to compensation[row] (Knuth's two-sum)."""
    rounded = total[row] + term
    rounded_term = rounded - total[row]
    compensation[row] += (total[row] - (rounded - rounded_term)) + (term - rounded_term)
    total[row] = rounded


@kernel
def _add_flows(
    indptr: Array,
    indices: Array,
    data: Array,
    x: Array,
    forward: bool,
    total: Array,
    compensation: Array,
) -> None:
    """Add Q x or x Q to `total`, one transition at a time, so that fast flows cancel exactly."""
    for row in range(len(x)):
        for entry in range(indptr[row], indptr[row + 1]):
            column = signed(indices[entry])
            if forward:
                _two_sum(total, compensation, column, x[row] * data[entry])
                _two_sum(total, compensation, row, -x[row] * data[entry])
            else:
                _two_sum(total, compensation, row, data[entry] * (x[column] - x[row]))
