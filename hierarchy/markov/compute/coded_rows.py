"""A sparse matrix as kernels read it.

A generated chain has millions of transitions but few distinct rates. Holding each as a two-byte
code halves the matrix, and so the traffic to memory that limits a product with one vector.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from hierarchy.base.arrays import Array, Sparse
from hierarchy.base.compilation import inlined, kernel

_WORTH_CODING = 1_000_000  # entries; a smaller matrix stays in the cache
_SLOTS = 1 << 13  # of the table of distinct values, which is kept at most half full


class Rows(NamedTuple):
    """CSR arrays. Indices are unsigned, so that kernels skip the test for negative ones."""

    indptr: Array
    indices: Array
    data: Array  # each entry's value; or, if there are codes, each code's
    codes: Array

    @classmethod
    def of(cls, matrix: Sparse) -> "Rows":
        """A view of a CSR matrix."""
        indptr, indices = (
            part.astype(np.int32, copy=False).view(np.uint32)
            for part in (matrix.indptr, matrix.indices)
        )
        return cls(indptr, indices, matrix.data, np.empty(0, np.uint16))

    def transposed(self) -> "Rows":
        """Of a square matrix with coded values."""
        indices, indptr = self.indices.view(np.int32), self.indptr.view(np.int32)
        codes = sparse.csr_array((self.codes, indices, indptr), (len(indptr) - 1,) * 2)
        turned = self.of(codes.T.tocsr())
        return turned._replace(data=self.data, codes=turned.data)


def is_worth_coding(matrix: Sparse) -> bool:
    """By its size alone."""
    return bool(matrix.nnz >= _WORTH_CODING)


def encoded(matrix: Sparse) -> Rows | None:
    """With coded values; None if the matrix is small, or has too many distinct ones."""
    if not is_worth_coding(matrix):
        return None
    values, codes = np.zeros(_SLOTS), np.empty(matrix.nnz, np.uint16)
    if not _encode(matrix.data.view(np.uint64), values.view(np.uint64), codes):
        return None
    return Rows.of(matrix)._replace(data=values, codes=codes)


@kernel
def _encode(bits: Array, table: Array, codes: Array) -> bool:
    """Each value's code is its slot in a hash table. Gives False if there are too many values."""
    used = 0
    for entry in range(len(bits)):
        slot = (bits[entry] * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(51)
        while table[slot] != bits[entry]:
            if table[slot] == 0:
                table[slot], used = bits[entry], used + 1
                if 2 * used > _SLOTS:
                    return False
            else:
                slot = (slot + np.uint64(1)) & np.uint64(_SLOTS - 1)
        codes[entry] = slot
    return True


@inlined
def dot(matrix: Rows, row: Any, x: Array) -> float:
    """One row times a vector."""
    total, entries = 0.0, range(matrix.indptr[row], matrix.indptr[row + np.uint64(1)])
    if matrix.codes.size:
        for entry in entries:
            total += matrix.data[matrix.codes[entry]] * x[matrix.indices[entry]]
    else:
        for entry in entries:
            total += matrix.data[entry] * x[matrix.indices[entry]]
    return total
