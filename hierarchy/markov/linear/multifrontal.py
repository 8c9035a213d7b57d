"""Elimination without subtraction, one dense front of a nested dissection at a time.

A front holds its part of -Q, with the leak as a last column. All its entries off the diagonal have
one sign, so the matrix products only add magnitudes, and each pivot is the sum of its row.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from hierarchy.base.arrays import Array
from hierarchy.base.compilation import kernel, summing_kernel
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.linear.nested_dissection import Dissection
from hierarchy.markov.linear.nested_dissection import Front
from hierarchy.markov.linear.elimination import SMALLEST_PIVOT
from hierarchy.markov.linear.serial_blas import one_blas_thread

_PANEL = 32  # rows that are too few for a matrix product to pay
_BATCH = 1024  # rows in one product, which bounds its work space and the wait for an interrupt


class _Factors(NamedTuple):
    """One front's part of -Q = L U. The diagonal belongs to L."""

    own: Array
    border: Array
    square: Array  # both triangles, among its own states
    upper: Array  # from its own states to the border
    lower: Array  # from the border to its own states


class FrontalElimination:
    """The factors of -Q for a chain that leaks, in the order of a dissection of its edges."""

    def __init__(self, chain: Chain, dissection: Dissection) -> None:
        self._chain, self._fronts = chain, dissection.fronts

    @cached_property
    def _factors(self) -> list[_Factors]:
        factors: list[_Factors] = []
        waiting: list[tuple[Array, Array]] = []  # borders, with the rates rerouted among them
        for front in self._fronts:
            matrix = self._assembled(front, waiting)
            size = len(front.own)
            if size:
                _factorise(matrix, 0, size)
                _reroute(matrix, 0, size, len(matrix))
                parts = matrix[:size, :size], matrix[:size, size:-1], matrix[size:, :size]
                factors.append(_Factors(front.own, front.border, *(x.copy() for x in parts)))
            waiting.append((front.border, matrix[size:, size:].copy()))
        return factors

    @cached_property
    def _slot(self) -> Array:
        """Each state's row in the front that is being assembled, or -1."""
        return np.full(len(self._chain), -1)

    def _assembled(self, front: Front, waiting: list[tuple[Array, Array]]) -> Array:
        chain, size = self._chain, len(front.own)
        states = np.concatenate([front.own, front.border])
        self._slot[states] = np.arange(len(states))
        matrix = np.zeros((len(states), len(states) + 1))
        for edges, rows in ((chain.rates, matrix), (chain.incoming, matrix.T)):
            _scatter(edges.indptr, edges.indices, edges.data, front.own, self._slot, rows)
        matrix[:size, -1] = -chain.leak[front.own]
        for _ in range(front.children):
            border, update = waiting.pop()
            _gather(matrix, self._slot[border], update)
        self._slot[states] = -1
        return matrix

    def solve(self, right: Array) -> Array:
        """The x with -Q x = right."""
        x = right.astype(float)
        with one_blas_thread():
            for own, border, square, _, lower in self._factors:
                x[own] = _triangular(square, x[own], lower=True)
                x[border] -= lower @ x[own]
            for own, border, square, upper, _ in reversed(self._factors):
                x[own] = _triangular(square, x[own] - upper @ x[border], unit_diagonal=True)
        return x

    def occupancy(self, start: Array) -> Array:
        """The x with x (-Q) = start."""
        x = start.astype(float)
        with one_blas_thread():
            for own, border, square, upper, _ in self._factors:
                x[own] = _triangular(square.T, x[own], lower=True, unit_diagonal=True)
                x[border] -= x[own] @ upper
            for own, border, square, _, lower in reversed(self._factors):
                x[own] = _triangular(square.T, x[own] - x[border] @ lower)
        return x


def _triangular(matrix: Array, right: Array, **shape: bool) -> Array:
    return linalg.solve_triangular(matrix, right, check_finite=False, **shape)


def _factorise(matrix: Array, first: int, last: int) -> None:
    """Eliminate these rows, which have been rerouted past all earlier ones."""
    if last - first <= _PANEL:
        _eliminate_panel(matrix, first, last)
        return
    middle = (first + last) // 2
    _factorise(matrix, first, middle)
    _reroute(matrix, first, middle, last)
    _factorise(matrix, middle, last)


def _reroute(matrix: Array, first: int, middle: int, last: int) -> None:
    """Send the rows from `middle` to `last` past the eliminated states from `first` to `middle`."""
    gone = slice(first, middle)
    among = matrix[gone, gone].copy().T
    for start in range(middle, last, _BATCH):
        rows = matrix[start : min(start + _BATCH, last)]
        rows[:, gone] = _triangular(among, rows[:, gone].T, lower=True, unit_diagonal=True).T
        rows[:, middle:] -= rows[:, gone] @ matrix[gone, middle:]


@summing_kernel
def _eliminate_panel(matrix: Array, first: int, last: int) -> None:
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
def _scatter(
    indptr: Array, indices: Array, rates: Array, own: Array, slot: Array, matrix: Array
) -> None:
    """Enter the edges between these states and the rest of their front."""
    for row in range(len(own)):
        for entry in range(indptr[own[row]], indptr[own[row] + 1]):
            if slot[indices[entry]] >= 0:
                matrix[row, slot[indices[entry]]] = -rates[entry]


@kernel
def _gather(matrix: Array, slots: Array, update: Array) -> None:
    """Add a child's rerouted rates and leaks to its parent's."""
    for i in range(len(slots)):
        for j in range(len(slots)):
            matrix[slots[i], slots[j]] += update[i, j]
        matrix[slots[i], matrix.shape[1] - 1] += update[i, len(slots)]
