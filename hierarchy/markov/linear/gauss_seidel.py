"""Gauss-Seidel sweeps over the states of a CTMC, for chains that are too large to eliminate.

For the backward system -Q x = b, a sweep visits the states in order, and sets
x[i] = (b[i] + the sum of rate[i, j] x[j] over j) / exit_rate[i]. The forward system x (-Q) = b uses
the transposed rates. A large chain may be stored in slices of four rows, as
`compute.interleaved_rows` describes.

The sweeps precondition a Krylov method: the BiCGSTAB of `iterative`, or SciPy's BiCGSTAB and LGMRES
in `GaussSeidel.solve`, which serves `shifted_systems`.
"""

from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.sparse import linalg

from hierarchy.base import limits
from hierarchy.base.arrays import Array
from hierarchy.base.compilation import kernel
from hierarchy.base.errors import ConvergenceError
from hierarchy.base.threads import run_tasks
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.compute import interleaved_rows
from hierarchy.markov.compute.csr import CsrArrays, row_dot
from hierarchy.markov.compute.interleaved_rows import (
    SLICE_HEIGHT,
    SlicedEllpack,
    slice_dots,
    slice_rows,
)
from hierarchy.markov.compute.sparse_product import make_product

EMPTY = np.empty(0)  # It stands for an absent vector, such as a right-hand side of zeros.
_LARGE_CHAIN = 2_000_000  # With more transitions, a chain is swept in two halves and two passes.
_SAMPLED_ROWS = 4096  # about so many rows show whether a chain can be swept by slices
_INITIAL_SWEEPS = 4  # These give `solve` its starting point.
_MAX_RESTARTS = 12
_RESTART_STEPS = 250  # the most BiCGSTAB steps between two restarts


def bicgstab_step_cost(chain: Chain) -> int:
    """Return the multiplications in one step of BiCGSTAB, which calls `sweep` twice."""
    passes = 2 if chain.rates.nnz > _LARGE_CHAIN else 1
    return 2 * passes * (chain.rates.nnz + len(chain))


class _Subdomain(NamedTuple):
    """One half of a large chain's states, which one thread sweeps."""

    x: Array  # a private copy of the solution, which is valid in the range `read`
    own: slice  # the states that it updates
    read: slice  # a range that covers those states and all that their equations use


class GaussSeidel:
    """The Gauss-Seidel iteration for -Q x = rhs, or for x (-Q) = rhs if `forward`.

    On a large chain, `sweep` makes two passes, so that a Krylov method that calls it does half as
    much vector arithmetic per pass. The second pass is under-relaxed. The two halves of such a
    chain are also swept concurrently, as in block Jacobi: each sees the other as the previous pass
    left it. Only the chain's size decides whether it is halved, so results do not depend on the
    number of threads.
    """

    def __init__(self, chain: Chain, *, forward: bool) -> None:
        self.forward, self._exit_rates = forward, chain.exit_rates
        self._step_cost, size = bicgstab_step_cost(chain), len(chain)
        self._rates: CsrArrays | SlicedEllpack
        if chain.rates.nnz < interleaved_rows.MIN_ENTRIES or _has_coupled_slices(chain):
            self._rates = CsrArrays.of(chain.incoming if forward else chain.rates)
        else:
            self._rates = chain.compact(forward=forward)
        middle = size // (2 * SLICE_HEIGHT) * SLICE_HEIGHT  # It falls between two slices.
        cuts = (0, middle, size) if chain.rates.nnz > _LARGE_CHAIN else ()
        self._halves = [
            _Subdomain(np.empty(size), slice(*rows), self._columns_used(*rows))
            for rows in pairwise(cuts)
        ]

    def _columns_used(self, first: int, last: int) -> slice:
        """Return the range of the columns that these rows use, including their diagonal."""
        if isinstance(self._rates, SlicedEllpack):
            return self._rates.columns_used(*_slices_of(first, last))
        columns = self._rates.indices[self._rates.indptr[first] : self._rates.indptr[last]]
        return slice(columns.min(initial=first), int(columns.max(initial=last - 1)) + 1)

    def _single_pass(self, x: Array, rhs: Array, first: int, last: int) -> None:
        """Update the entries of x from `first` up to `last`, in place."""
        if isinstance(self._rates, SlicedEllpack):
            _sweep_slices(self._rates, self._exit_rates, rhs, x, *_slices_of(first, last))
        else:
            _sweep_rows(self._rates, self._exit_rates, rhs, x, first, last)

    def sweep(
        self, x: Array, rhs: Array = EMPTY, out: Array | None = None, scale: Array | None = None
    ) -> Array:
        """Return the result of one step from x, or from x * scale. `out` may be x itself."""
        result = np.empty_like(x) if out is None else out
        if not self._halves:
            np.multiply(x, 1.0 if scale is None else scale, out=result)
            self._single_pass(result, rhs, 0, len(x))
            return result

        def first_pass(half: _Subdomain) -> None:
            copy, own, read = half
            np.multiply(x[read], 1.0 if scale is None else scale[read], out=copy[read])
            self._single_pass(copy, rhs, own.start, own.stop)

        def second_pass(half: _Subdomain) -> None:
            copy, own, _ = half
            result[own] = copy[own]
            self._single_pass(copy, rhs, own.start, own.stop)
            _blend_passes(result[own], copy[own])

        run_tasks([partial(first_pass, half) for half in self._halves], self._step_cost)
        # Each half receives the entries that it reads from the other.
        low, high = self._halves
        above, below = slice(low.own.stop, low.read.stop), slice(high.read.start, high.own.start)
        low.x[above], high.x[below] = high.x[above], low.x[below]
        run_tasks([partial(second_pass, half) for half in self._halves], self._step_cost)
        return result

    def _relative_residual(self, x: Array, rhs: Array) -> float:
        """Return the 1-norm of the residual, relative to that of the flows out of the states."""
        residual = np.empty(len(x))
        make_product(self._rates, self._exit_rates, scale=-1)(x[:, None], residual[:, None])
        residual -= rhs
        return float(np.abs(residual).sum() / max(np.abs(x * self._exit_rates).sum(), 1e-300))

    def solve(self, rhs: Array, *, target_residual: float) -> Array:
        """Return an x with at most this relative residual, which does not bound its error.

        The sweeps precondition SciPy's BiCGSTAB, which is restarted from the true residual. Once a
        restart has failed to halve that residual, LGMRES takes over. It is slower, but cannot break
        down.
        """
        x = np.zeros(len(rhs))

        def preconditioned(v: Array) -> Array:
            """Return (I - S) v, where S is the sweep with a right-hand side of zeros."""
            swept = self.sweep(v)
            return np.subtract(v, swept, out=swept)

        operator = linalg.LinearOperator((len(x),) * 2, preconditioned, dtype=float)
        affordable_steps = limits.current().work / (_MAX_RESTARTS * self._step_cost)
        steps = int(min(_RESTART_STEPS, affordable_steps)) + 1
        for _ in range(_INITIAL_SWEEPS):
            x = self.sweep(x, rhs)
        best, stalls = self._relative_residual(x, rhs), 0  # A stall fails to halve the residual.
        for _ in range(_MAX_RESTARTS):
            if best <= target_residual or stalls > 2:
                break
            change = self.sweep(x, rhs) - x
            norm = max(float(np.abs(change).max()), 1e-300)
            change /= norm
            # Aim a little beyond the target, and at a reduction that is useful but attainable.
            rtol = min(max(0.2 * target_residual / best, 1e-13), 0.01)
            with np.errstate(all="ignore"):
                if stalls:  # One outer iteration of LGMRES costs about 15 steps of BiCGSTAB.
                    correction, _ = linalg.lgmres(operator, change, rtol=rtol, maxiter=steps // 15)
                else:
                    correction, _ = linalg.bicgstab(operator, change, rtol=rtol, maxiter=steps)
                candidate = self.sweep(x + norm * correction, rhs)
                residual = self._relative_residual(candidate, rhs)
            if not residual < best / 2:
                stalls += 1
            if residual < best:
                x, best = candidate, residual
            del correction, change, candidate  # This frees three large vectors for the next solve.
        if not best <= target_residual:
            raise ConvergenceError(
                f"The iteration on {len(x):,} states stopped at a relative residual of {best:.1e}, "
                f"short of {target_residual:.1e}. Pass a larger tolerance, or raise the limits "
                "`work` and `memory` so that the chain can be solved by elimination."
            )
        return x


def _slices_of(first: int, last: int) -> tuple[int, int]:
    """Return the range of the slices that hold the rows from `first` up to `last`."""
    return first // SLICE_HEIGHT, -(-last // SLICE_HEIGHT)


def _has_coupled_slices(chain: Chain) -> bool:
    """Return whether transitions often join two rows of one slice of the sliced ELLPACK format.

    A slice's rows are updated together, from each other's old values. If they often depend on each
    other, that would slow convergence, and the rows are swept one by one instead.
    """
    stride = len(chain) // _SAMPLED_ROWS | 1  # An odd stride visits every position in a slice.
    rows = np.arange(0, len(chain), stride)
    edges = chain.rates[rows].tocoo()
    is_within_slice = rows[edges.row] // SLICE_HEIGHT == edges.col // SLICE_HEIGHT
    return bool(is_within_slice.sum() > len(rows) / 100)  # 1% is a heuristic threshold.


@kernel
def _blend_passes(first: Array, second: Array) -> None:
    """Under-relax a Gauss-Seidel pass: set `first` to 1/8 of itself plus 7/8 of `second`.

    This damps a mode with the eigenvalue -1, which two plain passes would leave unchanged.
    """
    for i in range(len(first)):
        first[i] = second[i] + (first[i] - second[i]) / 8


@kernel
def _sweep_rows(
    rates: CsrArrays, exit_rates: Array, rhs: Array, x: Array, first: int, last: int
) -> None:
    """Apply the Gauss-Seidel update to x in place, for the rows from `first` up to `last`."""
    for row in range(np.uint64(first), np.uint64(last)):
        x[row] = (row_dot(rates, row, x) + (rhs[row] if rhs.size else 0.0)) * (1 / exit_rates[row])


@kernel
def _sweep_slices(
    rates: SlicedEllpack, exit_rates: Array, rhs: Array, x: Array, first: int, last: int
) -> None:
    """Apply the same update to the slices from `first` up to `last`, four rows at a time."""
    for index in range(first, last):
        (a, b, c, d), (i, j, k, m) = slice_dots(rates, index, x), slice_rows(index, len(x))
        if rhs.size:
            a, b, c, d = a + rhs[i], b + rhs[j], c + rhs[k], d + rhs[m]
        # Rows past the end share the index of the last row, whose true value must be written last.
        x[m] = d / exit_rates[m]
        x[k] = c / exit_rates[k]
        x[j] = b / exit_rates[j]
        x[i] = a / exit_rates[i]
