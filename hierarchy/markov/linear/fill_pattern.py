"""Symbolic factorisation: finds where the entries of a chain's sparse LU factors will lie.

The states are put in minimum degree order, which limits the fill-in. The pattern is that of the
symmetrised matrix, and follows from its elimination tree.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from hierarchy.base.arrays import Array, Sparse
from hierarchy.base.compilation import kernel

_MAX_STATES = 20_000
_MAX_EDGES = 100_000  # With more transitions, even finding an order takes seconds.
_MAX_TRIANGLE_ENTRIES = 1_000_000


class FillPattern(NamedTuple):
    """The CSR structure of the two strict triangles, which are each other's transposes.

    Rows and columns are numbered in the order of elimination, and columns rise within a row.
    """

    position: Array  # each state's position in the order of elimination
    lower_indptr: Array
    lower_indices: Array
    upper_indptr: Array
    upper_indices: Array

    @property
    def entries(self) -> int:
        """The number of entries in the factors, and so of multiplications in one solve."""
        return 2 * len(self.lower_indices) + len(self.position)

    @property
    def work(self) -> float:
        """The multiplications in one factorisation, with a rough allowance for each entry."""
        return float((np.diff(self.upper_indptr).astype(float) ** 2).sum()) + 3 * self.entries


def fill_pattern(rates: Sparse) -> FillPattern | None:
    """Return the pattern for any matrix on these edges or their reverses, or None if too large."""
    size = rates.shape[0]
    if size > _MAX_STATES or rates.nnz > _MAX_EDGES:
        return None
    edges = sparse.csr_array((np.ones(rates.nnz), rates.indices, rates.indptr), rates.shape)
    adjacency = edges + edges.T
    position = _minimum_degree_positions(adjacency)
    order = np.argsort(position)
    triangle = sparse.tril(adjacency[order][:, order], -1, format="csr")
    structure = triangle.indptr.astype(np.int64), triangle.indices.astype(np.int64)
    # The kernel tests the limit only between rows, so `indices` has room for one more row.
    indptr, indices = np.zeros(size + 1, np.int64), np.empty(_MAX_TRIANGLE_ENTRIES + size, np.int32)
    parent, last_row = np.full((2, size), -1)
    if not _factorise_symbolically(*structure, parent, last_row, indptr, indices):
        return None
    lower = sparse.csr_array((np.ones(indptr[-1]), indices[: indptr[-1]], indptr), (size, size))
    upper = lower.T.tocsr()
    lower = upper.T.tocsr()  # Transposing sorts the columns.
    arrays = position, lower.indptr, lower.indices, upper.indptr, upper.indices
    return FillPattern(*(array.astype(np.int64) for array in arrays))


def _minimum_degree_positions(adjacency: Sparse) -> Array:
    """Return each state's position in SuperLU's multiple minimum degree order.

    SciPy gives the order only together with factors. So this asks for incomplete factors of a
    diagonally dominant matrix, which drop every off-diagonal entry and cost little.
    """
    # The factor 1e3 makes the off-diagonal entries small enough to be dropped.
    dominant = sparse.diags_array(1e3 * (adjacency.sum(axis=1) + 1)) - adjacency
    options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0, "drop_tol": 1.0}
    return linalg.spilu(dominant.tocsc(), options={"SymmetricMode": True}, **options).perm_c


@kernel
def _factorise_symbolically(
    indptr: Array,
    indices: Array,
    parent: Array,
    last_row: Array,
    filled_indptr: Array,
    filled_indices: Array,
) -> bool:
    """Write the structure of the lower factor, and return False if it has too many entries.

    Row i of the factor is the union of the paths up the elimination tree from the entries of row i
    of the matrix. `parent` is that tree. `last_row` marks the latest row that included each column.
    """
    count = 0
    for row in range(len(parent)):
        if count > _MAX_TRIANGLE_ENTRIES:
            return False
        last_row[row] = row
        for entry in range(indptr[row], indptr[row + 1]):
            column = indices[entry]
            while last_row[column] != row:
                last_row[column], filled_indices[count] = row, column
                count += 1
                if parent[column] < 0:
                    parent[column] = row
                column = parent[column]
        filled_indptr[row + 1] = count
    return True
