"""Gauss-Seidel sweeps, accelerated by a Krylov method, for chains too large to eliminate."""

from itertools import pairwise

import numpy as np
from scipy.sparse import linalg

from hierarchy.markov import limits
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.compute.coded_rows import Rows, dot
from hierarchy.markov.compute.compilation import Array, kernel
from hierarchy.markov.compute.sparse_product import Product
from hierarchy.markov.compute.threads import in_parts
from hierarchy.markov.errors import ConvergenceError

NOTHING = np.empty(0)
_ROUNDS = 12
_STEPS = 250  # Krylov steps in a round


class Sweeps:
    """Solves -Q x = right, or if `forward` x (-Q) = right."""

    def __init__(self, chain: Chain, *, forward: bool) -> None:
        self.forward = forward
        self._matrix, self._exit = chain.compact(forward=forward), chain.exit
        self._balance = Product(self._matrix, self._exit, -1)
        # The blocks depend on the size alone, so the result does not depend on the threads.
        blocks = 2 if chain.rates.nnz > 2_000_000 else 1
        self._blocks = list(pairwise(len(chain) * k // blocks for k in range(blocks + 1)))
        self._spares = [np.empty(len(chain)) for _ in self._blocks[1:]]

    def sweep(self, x: Array, right: Array = NOTHING) -> Array:
        """One Gauss-Seidel sweep from x."""
        x = x.copy()
        self.sweep_in_place(x, right)
        return x

    def sweep_in_place(self, x: Array, right: Array = NOTHING) -> None:
        """The same, overwriting x. Each block sees the others as they were."""
        for spare in self._spares:
            spare[:] = x
        copies = [x, *self._spares]

        def run(first: int, last: int) -> None:
            for k in range(first, last):
                _sweep(self._matrix, self._exit, right, copies[k], *self._blocks[k])

        in_parts(run, len(copies), self._balance.entries)
        for spare, (first, last) in zip(self._spares, self._blocks[1:], strict=True):
            x[first:last] = spare[first:last]

    def residual(self, x: Array, right: Array = NOTHING) -> float:
        """The imbalance of the equations, relative to the flows in them, in the 1-norm."""
        imbalance = self._balance(x[:, None])[:, 0]
        if right.size:
            imbalance -= right
        return float(np.abs(imbalance).sum() / max(np.abs(x * self._exit).sum(), 1e-300))

    def solve(self, right: Array, *, residual: float) -> Array:
        """An x with so small a relative residual, which by itself says nothing of its error."""
        x = np.zeros(len(right))

        def change(v: Array) -> Array:
            swept = self.sweep(v)
            return np.subtract(v, swept, out=swept)

        operator = linalg.LinearOperator((len(x),) * 2, change, dtype=float)
        steps = int(min(_STEPS, limits.current().work / (2 * _ROUNDS * self._balance.entries))) + 1
        for _ in range(4):
            x = self.sweep(x, right)
        best, stalls = self.residual(x, right), 0
        for _ in range(_ROUNDS):
            if best <= residual or stalls > 2:
                break
            defect = self.sweep(x, right) - x
            size = max(float(np.abs(defect).max()), 1e-300)
            defect /= size
            gain = min(max(0.2 * residual / best, 1e-13), 0.01)
            with np.errstate(all="ignore"):
                if stalls:  # slower, but it cannot break down
                    step, _ = linalg.lgmres(operator, defect, rtol=gain, maxiter=steps // 15)
                else:
                    step, _ = linalg.bicgstab(operator, defect, rtol=gain, maxiter=steps)
                trial = self.sweep(x + size * step, right)
                reached = self.residual(trial, right)
            stalls += not reached < best / 2
            if reached < best:
                x, best = trial, reached
            del step, defect, trial  # each is as large as the chain
        if not best <= residual:
            raise ConvergenceError(
                f"The iteration on {len(x):,} states stopped at a relative residual of {best:.1e}, "
                f"short of {residual:.1e}. Pass a larger tolerance, or raise the limits `work` and "
                "`memory` so that the chain can be solved by elimination."
            )
        return x


@kernel
def _sweep(matrix: Rows, exit: Array, right: Array, x: Array, first: int, last: int) -> None:
    for row in range(np.uint64(first), np.uint64(last)):
        x[row] = (dot(matrix, row, x) + (right[row] if right.size else 0.0)) * (1 / exit[row])
