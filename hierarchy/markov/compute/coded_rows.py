"""A matrix in compressed sparse row (CSR) format, as a tuple of arrays that a kernel can take."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from hierarchy.base.arrays import Array, Sparse
from hierarchy.base.compilation import inlined

_WORTH_CODING = 1_000_000  # entries


class Rows(NamedTuple):
    """The arrays of a CSR matrix. Indices are unsigned, so kernels skip the test for negatives."""

    indptr: Array
    indices: Array
    data: Array
    unused: int = 0

    @classmethod
    def of(cls, matrix: Sparse) -> "Rows":
        """Return the arrays of a SciPy CSR matrix, without a copy if its indices have 32 bits."""
        indptr, indices = (
            array.astype(np.int32, copy=False).view(np.uint32)
            for array in (matrix.indptr, matrix.indices)
        )
        return cls(indptr, indices, matrix.data)

    def transposed(self) -> "Rows":
        """Return the transpose of a square matrix."""
        arrays = self.data, self.indices.view(np.int32), self.indptr.view(np.int32)
        return self.of(sparse.csr_array(arrays, (len(self.indptr) - 1,) * 2).T.tocsr())


def encoded(matrix: Sparse) -> Rows | None:
    """Return the arrays of a SciPy CSR matrix, or None if it is too small to interleave."""
    return Rows.of(matrix) if matrix.nnz >= _WORTH_CODING else None


@inlined
def row_dot(matrix: Rows, row: Any, x: Array) -> float:
    """Return the product of one row with a vector. `row` is unsigned."""
    total = 0.0
    for entry in range(matrix.indptr[row], matrix.indptr[row + np.uint64(1)]):
        total += matrix.data[entry] * x[matrix.indices[entry]]
    return total
