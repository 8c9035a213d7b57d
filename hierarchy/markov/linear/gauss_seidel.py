"""Gauss-Seidel sweeps, accelerated by a Krylov method, for chains too large to eliminate."""

from collections.abc import Callable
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

_NOTHING = np.empty(0)
_ROUNDS = 12
_STEPS = 250  # Krylov steps in a round


class Sweeps:
    """Solves -Q x = right, or if `forward` x (-Q) = right."""

    def __init__(self, chain: Chain, *, forward: bool) -> None:
        self._matrix, self._exit = chain.compact(forward=forward), chain.exit
        self._balance = Product(self._matrix, self._exit, -1)
        # The blocks depend on the size alone, so the result does not depend on the threads.
        blocks = 2 if chain.rates.nnz > 2_000_000 else 1
        self._blocks = list(pairwise(len(chain) * k // blocks for k in range(blocks + 1)))

    def sweep(self, x: Array, right: Array = _NOTHING) -> Array:
        """One Gauss-Seidel sweep from x. Each block sees the others as they were."""
        copies: list[Array] = [x] * len(self._blocks)

        def run(first: int, last: int) -> None:
            for k in range(first, last):
                copies[k] = x.copy()
                _sweep(self._matrix, self._exit, right, copies[k], *self._blocks[k])

        in_parts(run, len(copies), self._balance.entries)
        for copy, (first, last) in zip(copies[1:], self._blocks[1:], strict=True):
            copies[0][first:last] = copy[first:last]
        return copies[0]

    def residual(self, x: Array, right: Array = _NOTHING) -> float:
        """The imbalance of the equations, relative to the flows in them, in the 1-norm."""
        imbalance = self._balance(x[:, None])[:, 0]
        if right.size:
            imbalance -= right
        return float(np.abs(imbalance).sum() / max(np.abs(x * self._exit).sum(), 1e-300))

    def polished(self, x: Array, tolerance: float) -> Array:
        """Plain sweeps, while they pay. Unlike Krylov steps, they refine tiny entries."""
        before = np.inf
        for _ in range(60):
            swept = self.sweep(x)
            change = float((np.abs(swept - x) / np.maximum(swept, 1e-290)).max())
            if change <= tolerance or (change < 0.5 and change > before / 3):
                break
            x, before = self.sweep(self.sweep(self.sweep((x + swept) / 2))), change
        return x

    def solve(
        self,
        x: Array,
        right: Array = _NOTHING,
        *,
        residual: float,
        tidy: Callable[[Array], Array] = lambda x: x,
    ) -> tuple[Array, float]:
        """Improve x until its relative residual is small enough; returns both."""

        def change(v: Array) -> Array:
            swept = self.sweep(v)
            return np.subtract(v, swept, out=swept)

        operator = linalg.LinearOperator((len(x),) * 2, change, dtype=float)
        steps = int(min(_STEPS, limits.current().work / (2 * _ROUNDS * self._balance.entries))) + 1
        for _ in range(4):
            x = tidy(self.sweep(x, right))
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
                trial = tidy(self.sweep(x + size * step, right))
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
        return x, best


@kernel
def _sweep(matrix: Rows, exit: Array, right: Array, x: Array, first: int, last: int) -> None:
    for row in range(np.uint64(first), np.uint64(last)):
        x[row] = (dot(matrix, row, x) + (right[row] if right.size else 0.0)) * (1 / exit[row])
