"""Where the entries of a chain's sparse factors lie, in an order that keeps them few."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from hierarchy.base.arrays import Array, Sparse
from hierarchy.base.compilation import kernel

_MOST_STATES = 20_000
_MOST_EDGES = 100_000  # past this, even finding an order takes seconds
_MOST_ENTRIES = 1_000_000  # of one triangle


class Pattern(NamedTuple):
    """By rows, in the order of elimination. The upper triangle mirrors the lower."""

    place: Array  # of each state in that order
    lower_starts: Array
    lower: Array  # each entry's column, rising within a row
    upper_starts: Array
    upper: Array

    @property
    def entries(self) -> int:
        """The multiplications of one solve."""
        return 2 * len(self.lower) + len(self.place)

    @property
    def work(self) -> float:
        """The multiplications of one factorisation."""
        return float((np.diff(self.upper_starts).astype(float) ** 2).sum()) + 3 * self.entries


def fill_pattern(rates: Sparse) -> Pattern | None:
    """The pattern for any matrix with these edges or their reverses; None if it is too large."""
    size = rates.shape[0]
    if size > _MOST_STATES or rates.nnz > _MOST_EDGES:
        return None
    links = sparse.csr_array((np.ones(rates.nnz), rates.indices, rates.indptr), rates.shape)
    links = links + links.T
    place = _minimum_degree(links)
    order = np.argsort(place)
    below = sparse.tril(links[order][:, order], -1, format="csr")
    starts, columns = np.zeros(size + 1, np.int64), np.empty(_MOST_ENTRIES + size, np.int32)
    parent, visitor = np.full((2, size), -1)
    edges = below.indptr.astype(np.int64), below.indices.astype(np.int64)
    if not _fill(*edges, parent, visitor, starts, columns):
        return None
    lower = sparse.csr_array((np.ones(starts[-1]), columns[: starts[-1]], starts), (size, size))
    upper = lower.T.tocsr()
    lower = upper.T.tocsr()  # transposing sorts the columns
    parts = place, lower.indptr, lower.indices, upper.indptr, upper.indices
    return Pattern(*(part.astype(np.int64) for part in parts))


def _minimum_degree(links: Sparse) -> Array:
    """SuperLU's order. It comes only with factors, so ask for some that drop every entry."""
    dominant = sparse.diags_array(1e3 * (links.sum(axis=1) + 1)) - links
    options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0, "drop_tol": 1.0}
    return linalg.spilu(dominant.tocsc(), options={"SymmetricMode": True}, **options).perm_c


@kernel
def _fill(
    indptr: Array, indices: Array, parent: Array, visitor: Array, starts: Array, columns: Array
) -> bool:
    """Row i holds the paths up the elimination tree from its own entries. False if out of room."""
    used = 0
    for row in range(len(parent)):
        if used > _MOST_ENTRIES:
            return False
        visitor[row] = row
        for entry in range(indptr[row], indptr[row + 1]):
            column = indices[entry]
            while visitor[column] != row:
                visitor[column], columns[used] = row, column
                used += 1
                if parent[column] < 0:
                    parent[column] = row
                column = parent[column]
        starts[row + 1] = used
    return True
