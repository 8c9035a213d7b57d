"""Products of a CSR matrix with one or many vectors (SpMV and SpMM), shared among threads by rows.

Each kernel computes the rows from `first` up to `last`. Indices are cast to `np.uint64`, so that
Numba omits its test for negative ones. `simd.load` and `simd.store` index the flattened array.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from hierarchy.base.arrays import Array, Sparse
from hierarchy.base.compilation import inlined, kernel
from hierarchy.base.threads import run_in_slices
from hierarchy.markov.compute import simd
from hierarchy.markov.compute.csr import CsrArrays, row_dot
from hierarchy.markov.compute.interleaved_rows import SlicedEllpack, SlicedProduct

Step = Callable[[Array, Array], object]  # step(x, out) writes a linear map of x into out.
_NO_DIAGONAL = np.empty(0)  # An empty diagonal stands for zeros.


class SparseProduct:
    """The map x -> scale * matrix @ x + diagonal * x, on arrays of shape (states, columns)."""

    def __init__(
        self, matrix: Sparse | CsrArrays, diagonal: Array = _NO_DIAGONAL, scale: float = 1.0
    ) -> None:
        self._matrix = matrix if isinstance(matrix, CsrArrays) else CsrArrays.of(matrix)
        self._diagonal, self._scale = diagonal, float(scale)
        self.rows = len(self._matrix.indptr) - 1
        self.entries = len(self._matrix.indices) + self.rows  # multiplications for one column

    def __call__(self, x: Array, out: Array | None = None) -> Array:
        """Return the map of x, which is C-contiguous, real or complex, and distinct from `out`."""
        if out is None:
            out = np.empty((self.rows, x.shape[1]), x.dtype)
        # The matrix is real, so a complex column is treated as two real ones.
        source, target = x.view(np.float64), out.view(np.float64)
        columns = source.shape[1]
        if columns == 1:
            multiply, source, target = _multiply_vector, source.reshape(-1), target.reshape(-1)
        else:
            multiply = _multiply_many_columns if columns >= simd.WIDTH else _multiply_few_columns
        # This rough estimate, which allows for SIMD, only decides how many threads to use.
        work = self.entries * max(1, columns / 4)
        arguments = self._matrix, self._diagonal, self._scale, source, target
        run_in_slices(multiply, self.rows, work, *arguments)
        return out


def make_product(matrix: Sparse | CsrArrays | SlicedEllpack, diagonal: Array, scale: float) -> Step:
    """Return the map x -> scale * matrix @ x + diagonal * x, for a matrix in any format."""
    if isinstance(matrix, SlicedEllpack):
        return SlicedProduct(matrix, diagonal, scale)
    return SparseProduct(matrix, diagonal, scale)


@kernel
def _multiply_vector(
    matrix: CsrArrays, diagonal: Array, scale: float, x: Array, out: Array, first: int, last: int
) -> None:
    for row in range(np.uint64(first), np.uint64(last)):
        out[row] = scale * row_dot(matrix, row, x)
        if diagonal.size:
            out[row] += diagonal[row] * x[row]


@kernel
def _multiply_few_columns(
    matrix: CsrArrays, diagonal: Array, scale: float, x: Array, out: Array, first: int, last: int
) -> None:
    """Multiply one column at a time, because there are too few to fill a SIMD vector."""
    indptr, indices, data = matrix.indptr, matrix.indices, matrix.data
    for row in range(np.uint64(first), np.uint64(last)):
        for column in range(np.uint64(x.shape[1])):
            total = 0.0
            for entry in range(indptr[row], indptr[row + np.uint64(1)]):
                total += data[entry] * x[indices[entry], column]
            total *= scale
            if diagonal.size:
                total += diagonal[row] * x[row, column]
            out[row, column] = total


@kernel
def _multiply_many_columns(
    matrix: CsrArrays, diagonal: Array, scale: float, x: Array, out: Array, first: int, last: int
) -> None:
    """Multiply blocks of `simd.WIDTH` columns, three in each pass over a row where possible.

    The last block ends at the last column, so it may overlap the one before it.
    """
    indptr, indices, data = matrix.indptr, matrix.indices, matrix.data
    columns, width = x.shape[1], simd.WIDTH
    last_block = columns - width
    for row in range(first, last):
        diagonal_entry, column = diagonal[row] if diagonal.size else 0.0, 0
        while column + 2 * width < columns:
            third = min(column + 2 * width, last_block)
            a = b = c = simd.zeros()
            for entry in range(indptr[row], indptr[row + 1]):
                source, weight = indices[entry] * columns, scale * data[entry]
                a = simd.add_scaled(a, weight, simd.load(x, source + column))
                b = simd.add_scaled(b, weight, simd.load(x, source + column + width))
                c = simd.add_scaled(c, weight, simd.load(x, source + third))
            _store_with_diagonal(a, diagonal_entry, x, out, row * columns + column)
            _store_with_diagonal(b, diagonal_entry, x, out, row * columns + column + width)
            _store_with_diagonal(c, diagonal_entry, x, out, row * columns + third)
            column += 3 * width
        while column < columns:
            a, start = simd.zeros(), min(column, last_block)
            for entry in range(indptr[row], indptr[row + 1]):
                block = simd.load(x, indices[entry] * columns + start)
                a = simd.add_scaled(a, scale * data[entry], block)
            _store_with_diagonal(a, diagonal_entry, x, out, row * columns + start)
            column += width


@inlined
def _store_with_diagonal(total: Any, diagonal: float, x: Array, out: Array, index: int) -> None:
    """Write total + diagonal * x to `out`, for the block that starts at `index`."""
    value = simd.add_scaled(total, diagonal, simd.load(x, index)) if diagonal else total
    simd.store(out, index, value)


def add_shifted_product(matrix: CsrArrays, scale: float, x: Array, shift: int, out: Array) -> None:
    """Add scale * matrix @ x[:, :-shift] to out[:, shift:]."""
    work = (len(matrix.indices) + len(x)) * x.shape[1] / 2  # a rough estimate
    run_in_slices(_add_shifted_product, len(x), work, matrix, scale, x, shift, out)


@kernel
def _add_shifted_product(
    matrix: CsrArrays, scale: float, x: Array, shift: int, out: Array, first: int, last: int
) -> None:
    for row in range(np.uint64(first), np.uint64(last)):
        for entry in range(matrix.indptr[row], matrix.indptr[row + np.uint64(1)]):
            source, weight = matrix.indices[entry], scale * matrix.data[entry]
            for column in range(np.uint64(x.shape[1] - shift)):
                out[row, column + np.uint64(shift)] += weight * x[source, column]


class FusedProduct:
    """The fused map x -> outer @ (inner @ x), for at least `simd.WIDTH` real columns.

    The rows of inner @ x are recomputed where they are needed, and never stored. For factors with
    about two entries in a row, that costs no more arithmetic and halves the memory traffic.
    """

    def __init__(self, outer: Sparse, inner: Sparse) -> None:
        self.rows, self._entries = outer.shape[0], outer.nnz + inner.nnz
        self._factors = CsrArrays.of(outer), CsrArrays.of(inner)

    def __call__(self, x: Array, out: Array) -> Array:
        run_in_slices(
            _multiply_fused, self.rows, self._entries * x.shape[1], *self._factors, x, out
        )
        return out


@kernel
def _multiply_fused(
    outer: CsrArrays, inner: CsrArrays, x: Array, out: Array, first: int, last: int
) -> None:
    """Multiply three blocks of columns at a time. The last blocks may overlap or coincide."""
    columns, width = x.shape[1], simd.WIDTH
    last_block = columns - width
    for row in range(first, last):
        for column in range(0, columns, 3 * width):
            start_a = min(column, last_block)
            start_b = min(column + width, last_block)
            start_c = min(column + 2 * width, last_block)
            a = b = c = simd.zeros()
            for outer_entry in range(outer.indptr[row], outer.indptr[row + 1]):
                middle = outer.indices[outer_entry]
                for inner_entry in range(inner.indptr[middle], inner.indptr[middle + 1]):
                    source = inner.indices[inner_entry] * columns
                    weight = outer.data[outer_entry] * inner.data[inner_entry]
                    a = simd.add_scaled(a, weight, simd.load(x, source + start_a))
                    b = simd.add_scaled(b, weight, simd.load(x, source + start_b))
                    c = simd.add_scaled(c, weight, simd.load(x, source + start_c))
            simd.store(out, row * columns + start_a, a)
            simd.store(out, row * columns + start_b, b)
            simd.store(out, row * columns + start_c, c)
