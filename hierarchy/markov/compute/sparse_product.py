"""The sparse product that every iteration is built on."""

from collections.abc import Callable
from typing import Any

import numpy as np

from hierarchy.base.arrays import Array, Sparse
from hierarchy.base.compilation import inlined, kernel
from hierarchy.base.threads import in_parts
from hierarchy.markov.compute import simd
from hierarchy.markov.compute.coded_rows import Rows, dot
from hierarchy.markov.compute.interleaved_rows import Interleaved, Sliced

Step = Callable[[Array, Array], object]  # (x, out)
_NO_DIAGONAL = np.empty(0)


class Product:
    """The map x -> scale * matrix @ x + diagonal * x, on arrays of shape (states, columns).

    A matrix given as compact `Rows` takes only one real column.
    """

    def __init__(
        self, matrix: Sparse | Rows, diagonal: Array = _NO_DIAGONAL, scale: float = 1.0
    ) -> None:
        self._matrix = matrix if isinstance(matrix, Rows) else Rows.of(matrix)
        self._diagonal, self._scale = diagonal, float(scale)
        self.rows = len(self._matrix.indptr) - 1
        self.entries = len(self._matrix.indices) + self.rows

    def __call__(self, x: Array, out: Array | None = None) -> Array:
        """Apply the map. `x` is C-contiguous, real or complex, and is not `out`."""
        if out is None:
            out = np.empty((self.rows, x.shape[1]), x.dtype)
        source, target = x.view(np.float64), out.view(np.float64)
        terms = self._diagonal, self._scale
        if (columns := source.shape[1]) == 1:
            vectors = source.reshape(-1), target.reshape(-1)
            in_parts(_multiply_one, self.rows, self.entries, self._matrix, *terms, *vectors)
        else:
            multiply = _multiply_wide if columns >= simd.WIDTH else _multiply_narrow
            work = self.entries * max(1, columns / 4)
            in_parts(multiply, self.rows, work, *self._matrix[:3], *terms, source, target)
        return out


def product_of(matrix: Sparse | Rows | Interleaved, diagonal: Array, scale: float) -> Step:
    """The same for a matrix in any form."""
    if isinstance(matrix, Interleaved):
        return Sliced(matrix, diagonal, scale)
    return Product(matrix, diagonal, scale)


@kernel
def _multiply_one(
    matrix: Rows, diagonal: Array, scale: float, x: Array, out: Array, first: int, last: int
) -> None:
    for row in range(np.uint64(first), np.uint64(last)):
        total = scale * dot(matrix, row, x)
        out[row] = total + diagonal[row] * x[row] if diagonal.size else total


@kernel
def _multiply_narrow(
    indptr: Array,
    indices: Array,
    data: Array,
    diagonal: Array,
    scale: float,
    x: Array,
    out: Array,
    first: int,
    last: int,
) -> None:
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
def _multiply_wide(
    indptr: Array,
    indices: Array,
    data: Array,
    diagonal: Array,
    scale: float,
    x: Array,
    out: Array,
    first: int,
    last: int,
) -> None:
    columns, width = x.shape[1], simd.WIDTH
    end = columns - width  # the last block starts here, and overlaps its neighbour
    for row in range(first, last):
        own, column = diagonal[row] if diagonal.size else 0.0, 0
        while column + 2 * width < columns:  # three blocks for each reading of the row
            third = min(column + 2 * width, end)
            a = b = c = simd.zeros()
            for entry in range(indptr[row], indptr[row + 1]):
                source, weight = indices[entry] * columns, scale * data[entry]
                a = simd.add_scaled(a, weight, simd.load(x, source + column))
                b = simd.add_scaled(b, weight, simd.load(x, source + column + width))
                c = simd.add_scaled(c, weight, simd.load(x, source + third))
            _finish(a, own, x, out, row * columns + column)
            _finish(b, own, x, out, row * columns + column + width)
            _finish(c, own, x, out, row * columns + third)
            column += 3 * width
        while column < columns:
            a, start = simd.zeros(), min(column, end)
            for entry in range(indptr[row], indptr[row + 1]):
                block = simd.load(x, indices[entry] * columns + start)
                a = simd.add_scaled(a, scale * data[entry], block)
            _finish(a, own, x, out, row * columns + start)
            column += width


@inlined
def _finish(total: Any, own: float, x: Array, out: Array, index: int) -> None:
    simd.store(
        out,
        index,
        simd.add_scaled(total, own, simd.load(x, index)) if own else total,
    )


def add_shifted(matrix: Rows, scale: float, x: Array, shift: int, out: Array) -> None:
    """out[:, shift:] += scale * matrix @ x[:, :-shift]"""
    work = (len(matrix.indices) + len(x)) * x.shape[1] / 2
    in_parts(_add_shifted, len(x), work, matrix, scale, x, shift, out)


@kernel
def _add_shifted(
    matrix: Rows, scale: float, x: Array, shift: int, out: Array, first: int, last: int
) -> None:
    for row in range(np.uint64(first), np.uint64(last)):
        for entry in range(matrix.indptr[row], matrix.indptr[row + np.uint64(1)]):
            source, weight = matrix.indices[entry], scale * matrix.data[entry]
            for column in range(np.uint64(x.shape[1] - shift)):
                out[row, column + np.uint64(shift)] += weight * x[source, column]


class Twice:
    """The map x -> outer @ (inner @ x), for at least `simd.WIDTH` real columns.

    Rows of the inner product are recomputed as needed instead of stored. For factors with about
    two entries a row that costs no more arithmetic, and halves the traffic to memory.
    """

    def __init__(self, outer: Sparse, inner: Sparse) -> None:
        self.rows, self._entries = outer.shape[0], outer.nnz + inner.nnz
        self._arguments = Rows.of(outer)[:3], Rows.of(inner)[:3]

    def __call__(self, x: Array, out: Array) -> Array:
        in_parts(_multiply_twice, self.rows, self._entries * x.shape[1], *self._arguments, x, out)
        return out


@kernel
def _multiply_twice(
    outer: tuple[Array, ...], inner: tuple[Array, ...], x: Array, out: Array, first: int, last: int
) -> None:
    columns, width = x.shape[1], simd.WIDTH
    end = columns - width
    for row in range(first, last):
        for column in range(0, columns, 3 * width):
            one, two, three = (
                min(column, end),
                min(column + width, end),
                min(column + 2 * width, end),
            )
            a = b = c = simd.zeros()
            for entry in range(outer[0][row], outer[0][row + 1]):
                middle = outer[1][entry]
                for other in range(inner[0][middle], inner[0][middle + 1]):
                    source, weight = inner[1][other] * columns, outer[2][entry] * inner[2][other]
                    a = simd.add_scaled(a, weight, simd.load(x, source + one))
                    b = simd.add_scaled(b, weight, simd.load(x, source + two))
                    c = simd.add_scaled(c, weight, simd.load(x, source + three))
            simd.store(out, row * columns + one, a)
            simd.store(out, row * columns + two, b)
            simd.store(out, row * columns + three, c)
