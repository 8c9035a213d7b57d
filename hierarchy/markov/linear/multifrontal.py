"""Multifrontal GTH elimination, which factorises one dense front of a nested dissection at a time.

A front, from `nested_dissection`, is a set of states that are eliminated together, with their later
neighbours. Its matrix holds its part of -Q, where Q is the generator, and minus each state's leak
(killing rate) as an extra last column. All its entries off the diagonal have one sign, so the
matrix products only add magnitudes, and each pivot is the sum of what remains of its row.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from hierarchy.base.arrays import Array
from hierarchy.base.compilation import kernel, summing_kernel
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.linear.gth_elimination import SMALLEST_PIVOT
from hierarchy.markov.linear.nested_dissection import DissectionFront, NestedDissection
from hierarchy.markov.linear.serial_blas import one_blas_thread

_PANEL_ROWS = 32  # With so few rows, a matrix product does not pay.
_PRODUCT_ROWS = 1024  # This bounds one product's workspace, and the wait for an interrupt.


class _FrontFactors(NamedTuple):
    """One front's part of the factorisation -Q = L U. The diagonal belongs to L."""

    pivots: Array  # the states that the front eliminates
    border: Array  # the later states in the front
    square: Array  # (pivots, pivots): the triangles of both L and U
    upper: Array  # (pivots, border): a block of U
    lower: Array  # (border, pivots): a block of L


class MultifrontalElimination:
    """The LU factors of -Q for a chain that leaks, in the order of a nested dissection."""

    def __init__(self, chain: Chain, dissection: NestedDissection) -> None:
        self._chain, self._fronts = chain, dissection.fronts

    @cached_property
    def _factors(self) -> list[_FrontFactors]:
        factors: list[_FrontFactors] = []
        updates: list[tuple[Array, Array]] = []  # a stack of borders with their Schur complements
        for front in self._fronts:
            matrix = self._assemble(front, updates)
            size = len(front.pivots)
            if size:
                _factorise_rows(matrix, first=0, last=size)
                _update_rows(matrix, first=0, middle=size, last=len(matrix))
                blocks = matrix[:size, :size], matrix[:size, size:-1], matrix[size:, :size]
                copies = (block.copy() for block in blocks)
                factors.append(_FrontFactors(front.pivots, front.border, *copies))
            updates.append((front.border, matrix[size:, size:].copy()))
        return factors

    @cached_property
    def _local_index(self) -> Array:
        """Each state's row in the front that is being assembled, or -1 if it has none."""
        return np.full(len(self._chain), -1)

    def _assemble(self, front: DissectionFront, updates: list[tuple[Array, Array]]) -> Array:
        """Return a frontal matrix, which includes the children's updates, popped from the stack."""
        chain, local_index = self._chain, self._local_index
        states = np.concatenate([front.pivots, front.border])
        local_index[states] = np.arange(len(states))
        matrix = np.zeros((len(states), len(states) + 1))
        # The rates out of the pivots fill their rows, and the rates into them fill their columns.
        for rates, rows in ((chain.rates, matrix), (chain.incoming, matrix.T)):
            _scatter_rates(rates.indptr, rates.indices, rates.data, front.pivots, local_index, rows)
        matrix[: len(front.pivots), -1] = -chain.leak[front.pivots]
        for _ in range(front.children):
            border, update = updates.pop()
            _extend_add(matrix, local_index[border], update)
        local_index[states] = -1
        return matrix

    def solve(self, right: Array) -> Array:
        """Return the x with -Q x = right."""
        x = right.astype(float)
        with one_blas_thread():
            for pivots, border, square, _, lower in self._factors:
                x[pivots] = _solve_triangular(square, x[pivots], lower=True)
                x[border] -= lower @ x[pivots]
            for pivots, border, square, upper, _ in reversed(self._factors):
                rhs = x[pivots] - upper @ x[border]
                x[pivots] = _solve_triangular(square, rhs, unit_diagonal=True)
        return x

    def occupancy(self, start: Array) -> Array:
        """Return the x with x (-Q) = start."""
        x = start.astype(float)
        with one_blas_thread():
            for pivots, border, square, upper, _ in self._factors:
                x[pivots] = _solve_triangular(square.T, x[pivots], lower=True, unit_diagonal=True)
                x[border] -= x[pivots] @ upper
            for pivots, border, square, _, lower in reversed(self._factors):
                x[pivots] = _solve_triangular(square.T, x[pivots] - x[border] @ lower)
        return x


def _solve_triangular(matrix: Array, rhs: Array, **options: bool) -> Array:
    return linalg.solve_triangular(matrix, rhs, check_finite=False, **options)


def _factorise_rows(matrix: Array, first: int, last: int) -> None:
    """Factorise some rows by recursive block LU. All earlier pivots have been applied to them."""
    if last - first <= _PANEL_ROWS:
        _eliminate_panel(matrix, first, last)
        return
    middle = (first + last) // 2
    _factorise_rows(matrix, first, middle)
    _update_rows(matrix, first, middle, last)
    _factorise_rows(matrix, middle, last)


def _update_rows(matrix: Array, first: int, middle: int, last: int) -> None:
    """Apply the pivots `first:middle` to the rows `middle:last`, forming the Schur complement."""
    pivots = slice(first, middle)
    transposed = matrix[pivots, pivots].copy().T
    for start in range(middle, last, _PRODUCT_ROWS):
        rows = matrix[start : min(start + _PRODUCT_ROWS, last)]
        rows[:, pivots] = _solve_triangular(
            transposed, rows[:, pivots].T, lower=True, unit_diagonal=True
        ).T
        rows[:, middle:] -= rows[:, pivots] @ matrix[pivots, middle:]


@summing_kernel
def _eliminate_panel(matrix: Array, first: int, last: int) -> None:
    """Apply GTH elimination to a few rows. This is `gth_elimination`'s recurrence, on -Q."""
    columns = np.uint64(matrix.shape[1])
    for i in range(first, last):
        for k in range(first, i):
            rate = matrix[i, k]
            if rate != 0:
                for j in range(np.uint64(k + 1), columns):
                    matrix[i, j] -= rate * matrix[k, j]
        total = 0.0
        for j in range(np.uint64(i + 1), columns):
            total -= matrix[i, j]
        matrix[i, i] = total = total if total > SMALLEST_PIVOT else SMALLEST_PIVOT
        for j in range(np.uint64(i + 1), columns):
            matrix[i, j] /= total


@kernel
def _scatter_rates(
    indptr: Array, indices: Array, rates: Array, pivots: Array, local_index: Array, matrix: Array
) -> None:
    """Write minus the rates between `pivots` and the states of their front into `matrix`."""
    for row in range(len(pivots)):
        for entry in range(indptr[pivots[row]], indptr[pivots[row] + 1]):
            if local_index[indices[entry]] >= 0:
                matrix[row, local_index[indices[entry]]] = -rates[entry]


@kernel
def _extend_add(matrix: Array, rows: Array, update: Array) -> None:
    """Add a child's Schur complement, with its column of leaks, to these `rows` of its parent."""
    for i in range(len(rows)):
        for j in range(len(rows)):
            matrix[rows[i], rows[j]] += update[i, j]
        matrix[rows[i], matrix.shape[1] - 1] += update[i, len(rows)]
