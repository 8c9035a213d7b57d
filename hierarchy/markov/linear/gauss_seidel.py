"""Gauss-Seidel sweeps, accelerated by a Krylov method, for chains too large to eliminate."""

from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.sparse import linalg

from hierarchy.base import limits
from hierarchy.base.arrays import Array
from hierarchy.base.compilation import kernel
from hierarchy.base.errors import ConvergenceError
from hierarchy.base.threads import each_of
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.compute.coded_rows import Rows, dot, is_worth_coding
from hierarchy.markov.compute.interleaved_rows import HEIGHT, Interleaved, dots, rows_of
from hierarchy.markov.compute.sparse_product import product_of

NOTHING = np.empty(0)
_LARGE = 2_000_000  # entries
_ROUNDS = 12
_STEPS = 250  # Krylov steps in a round


def step_cost(chain: Chain) -> int:
    """The multiplications of a step of BiCGSTAB, which takes two of `Sweeps`."""
    return 2 * (chain.rates.nnz + len(chain)) * (1 + (chain.rates.nnz > _LARGE))


class _Half(NamedTuple):
    """Some states, with a copy of the solution that holds the entries which they read."""

    x: Array
    own: slice
    read: slice


class Sweeps:
    """Solves -Q x = right, or if `forward` x (-Q) = right.

    A step is one sweep. On a large chain it is two, which halves the work on the Krylov vectors;
    and the chain's halves are swept side by side, each seeing the other as the last sweep left it.
    That depends on the size alone, so the result does not depend on the threads.
    """

    def __init__(self, chain: Chain, *, forward: bool) -> None:
        self.forward, self._exit = forward, chain.exit
        self._cost, size = step_cost(chain), len(chain)
        by_rows = is_worth_coding(chain.rates) and _joins_neighbours(chain)
        self._matrix = chain.compact(forward=forward, by_rows=by_rows)
        cuts = (0, size // (2 * HEIGHT) * HEIGHT, size) if chain.rates.nnz > _LARGE else ()
        self._halves = [
            _Half(np.empty(size), slice(*rows), self._read_by(*rows)) for rows in pairwise(cuts)
        ]

    def _read_by(self, first: int, last: int) -> slice:
        if isinstance(self._matrix, Interleaved):
            return self._matrix.columns(first // HEIGHT, -(-last // HEIGHT))
        columns = self._matrix.indices[self._matrix.indptr[first] : self._matrix.indptr[last]]
        return slice(columns.min(initial=first), int(columns.max(initial=last - 1)) + 1)

    def _sweep(self, x: Array, right: Array, first: int, last: int) -> None:
        if isinstance(self._matrix, Interleaved):
            _sweep_groups(self._matrix, self._exit, right, x, first // HEIGHT, -(-last // HEIGHT))
        else:
            _sweep(self._matrix, self._exit, right, x, first, last)

    def sweep(
        self, x: Array, right: Array = NOTHING, out: Array | None = None, units: Array | None = None
    ) -> Array:
        """One step from x, or from x * units."""
        result = np.empty_like(x) if out is None else out
        if not self._halves:
            self._sweep(
                np.multiply(x, 1.0 if units is None else units, out=result), right, 0, len(x)
            )
            return result

        def begin(half: _Half) -> None:
            copy, own, read = half
            np.multiply(x[read], 1.0 if units is None else units[read], out=copy[read])
            self._sweep(copy, right, own.start, own.stop)

        def finish(half: _Half) -> None:
            copy, own, _ = half
            result[own] = copy[own]
            self._sweep(copy, right, own.start, own.stop)
            _blend(result[own], copy[own])

        each_of([partial(begin, half) for half in self._halves], self._cost)
        low, high = self._halves
        above, below = slice(low.own.stop, low.read.stop), slice(high.read.start, high.own.start)
        low.x[above], high.x[below] = high.x[above], low.x[below]
        each_of([partial(finish, half) for half in self._halves], self._cost)
        return result

    def residual(self, x: Array, right: Array = NOTHING) -> float:
        """The imbalance of the equations, relative to the flows in them, in the 1-norm."""
        imbalance = np.empty(len(x))
        product_of(self._matrix, self._exit, -1)(x[:, None], imbalance[:, None])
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
        steps = int(min(_STEPS, limits.current().work / (_ROUNDS * self._cost))) + 1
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


def _joins_neighbours(chain: Chain) -> bool:
    """Whether the rows of a group often need each other, so that they must be swept in turn."""
    rows = np.arange(0, len(chain), len(chain) // 4096 | 1)
    edges = chain.rates[rows].tocoo()
    return bool((rows[edges.row] // HEIGHT == edges.col // HEIGHT).sum() > len(rows) / 100)


@kernel
def _blend(once: Array, twice: Array) -> None:
    """Keep a little of the first sweep. A mode that each sweep only negates would survive two."""
    for i in range(len(once)):
        once[i] = twice[i] + (once[i] - twice[i]) / 8


@kernel
def _sweep_groups(
    matrix: Interleaved, exit: Array, right: Array, x: Array, first: int, last: int
) -> None:
    for group in range(first, last):
        (a, b, c, d), (i, j, k, m) = dots(matrix, group, x), rows_of(group, len(x))
        if right.size:
            a, b, c, d = a + right[i], b + right[j], c + right[k], d + right[m]
        x[m] = d / exit[m]
        x[k] = c / exit[k]
        x[j] = b / exit[j]
        x[i] = a / exit[i]


@kernel
def _sweep(matrix: Rows, exit: Array, right: Array, x: Array, first: int, last: int) -> None:
    for row in range(np.uint64(first), np.uint64(last)):
        x[row] = (dot(matrix, row, x) + (right[row] if right.size else 0.0)) * (1 / exit[row])
