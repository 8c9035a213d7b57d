"""The sparse product that every iteration is built on."""

import numpy as np

from hierarchy.markov import lanes
from hierarchy.markov.compiled import Array, Sparse, in_parts, kernel

_NO_DIAGONAL = np.empty(0)


def unpacked(matrix: Sparse) -> tuple[Array, Array, Array]:
    """A CSR matrix's arrays, with unsigned indices so that kernels skip the test for negatives."""
    indptr, indices = (
        part.astype(np.int32, copy=False).view(np.uint32)
        for part in (matrix.indptr, matrix.indices)
    )
    return indptr, indices, matrix.data


class Product:
    """The map x -> scale * matrix @ x + diagonal * x, on arrays of shape (states, columns)."""

    def __init__(self, matrix: Sparse, diagonal: Array = _NO_DIAGONAL, scale: float = 1.0) -> None:
        self.rows = matrix.shape[0]
        self.entries = matrix.nnz + self.rows
        self._arguments = (*unpacked(matrix), diagonal, float(scale))

    def __call__(self, x: Array, out: Array | None = None) -> Array:
        """Apply the map. `x` is C-contiguous, real or complex, and is not `out`."""
        if out is None:
            out = np.empty((self.rows, x.shape[1]), x.dtype)
        source, target = x.view(np.float64), out.view(np.float64)
        columns = source.shape[1]
        multiply = _multiply_wide if columns >= lanes.WIDTH else _multiply_narrow
        work = self.entries * max(1, columns / 4)
        in_parts(multiply, self.rows, work, *self._arguments, source, target)
        return out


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
    columns = x.shape[1]
    for row in range(first, last):
        for block in range(0, columns, lanes.WIDTH):
            column = min(block, columns - lanes.WIDTH)  # the last block overlaps its neighbour
            total = lanes.zeros()
            for entry in range(indptr[row], indptr[row + 1]):
                source = lanes.load(x, indices[entry] * columns + column)
                total = lanes.add_scaled(total, data[entry], source)
            total = lanes.add_scaled(lanes.zeros(), scale, total)
            if diagonal.size:
                own = lanes.load(x, row * columns + column)
                total = lanes.add_scaled(total, diagonal[row], own)
            lanes.store(out, row * columns + column, total)
