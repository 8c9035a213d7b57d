"""The linear systems of an implicit step: (clock / length - Q) x = right."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from hierarchy.base import limits
from hierarchy.base.arrays import Array
from hierarchy.base.compilation import kernel, signed
from hierarchy.base.errors import ConvergenceError
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.linear.elimination import Elimination
from hierarchy.markov.linear.gauss_seidel import Sweeps

_SWEEPS = 600  # that one refined, iterative solve is taken to need


class Shifted:
    """The shift is a leak, which elimination keeps however small it is beside the rates."""

    def __init__(self, chain: Chain, clock: Array, *, forward: bool) -> None:
        self._chain, self._clock, self._forward = chain, clock, forward

    @cached_property
    def _plan(self) -> Elimination:
        return Elimination(self._chain)

    def _costs(self, uses: int) -> tuple[float, float]:
        """By elimination, and by iteration."""
        iterating = uses * _SWEEPS * (self._chain.rates.nnz + 3e4)
        if self._chain.rates.nnz > 3_000_000 or self._plan.memory > limits.current().memory:
            return np.inf, iterating
        return self._plan.work / 3 + uses * (self._plan.memory / 8 + 3e4), iterating

    def cost(self, uses: int) -> float:
        """The multiplications for so many solves with one length."""
        return min(self._costs(uses))

    def solver(self, length: float) -> Callable[[Array], Array]:
        """The function from a right-hand side to its solution."""
        chain = Chain(self._chain.rates, self._chain.leak + self._clock / length)
        if np.less_equal(*self._costs(100)):
            factors = Elimination(chain)
            return factors.occupancy if self._forward else factors.solve
        sweeps = Sweeps(chain, forward=self._forward)

        def solve(right: Array) -> Array:
            x, before = np.zeros(len(right)), np.inf
            while (defect := exact_defect(chain, x, right, forward=self._forward)).any():
                step = sweeps.solve(defect, residual=1e-14)
                x, size = x + step, np.abs(step).max()
                if size <= 1e-14 * np.abs(x).max():
                    break
                if size > before / 2:
                    raise ConvergenceError(
                        f"The implicit method cannot solve this stiff chain of {len(x):,} states "
                        "by iteration. Raise the limit `memory`, or ask for a shorter horizon."
                    )
                before = size
            return x

        return solve


def exact_defect(chain: Chain, x: Array, right: Array, *, forward: bool) -> Array:
    """What x leaves of `right`, with no slow flow lost beside the fast ones."""
    rates, total, carry = chain.rates, right - chain.leak * x, np.zeros(len(x))
    _add_flows(rates.indptr, rates.indices, rates.data, x, forward, total, carry)
    return total + carry


@kernel
def _add(total: Array, carry: Array, row: int, term: float) -> None:
    """Add, and keep what rounding drops (Knuth's two-sum)."""
    added = total[row] + term
    part = added - total[row]
    carry[row] += (total[row] - (added - part)) + (term - part)
    total[row] = added


@kernel
def _add_flows(
    indptr: Array, indices: Array, data: Array, x: Array, forward: bool, total: Array, carry: Array
) -> None:
    """Add Q x or x Q in a form in which the fast flows cancel exactly, and so hide no slow ones."""
    for row in range(len(x)):
        for entry in range(indptr[row], indptr[row + 1]):
            column = signed(indices[entry])
            if forward:
                _add(total, carry, column, x[row] * data[entry])
                _add(total, carry, row, -x[row] * data[entry])
            else:
                _add(total, carry, row, data[entry] * (x[column] - x[row]))
