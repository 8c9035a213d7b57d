"""A matrix in compressed sparse row (CSR) format, as a tuple of arrays that a kernel can take."""

from typing import Any, NamedTuple

import numpy as np

from hierarchy.base.arrays import Array, Sparse
from hierarchy.base.compilation import inlined


class CsrArrays(NamedTuple):
    """The arrays of a CSR matrix. Indices are unsigned, so kernels skip the test for negatives."""

    indptr: Array
    indices: Array
    data: Array

    @classmethod
    def of(cls, matrix: Sparse) -> "CsrArrays":
        """Return the arrays of a SciPy CSR matrix, without a copy if its indices have 32 bits."""
        indptr, indices = (
            array.astype(np.int32, copy=False).view(np.uint32)
            for array in (matrix.indptr, matrix.indices)
        )
        return cls(indptr, indices, matrix.data)


@inlined
def row_dot(matrix: CsrArrays, row: Any, x: Array) -> float:
    """Return the product of one row with a vector. `row` is unsigned."""
    total = 0.0
    for entry in range(matrix.indptr[row], matrix.indptr[row + np.uint64(1)]):
        total += matrix.data[entry] * x[matrix.indices[entry]]
    return total
