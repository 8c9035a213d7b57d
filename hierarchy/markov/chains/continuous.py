"""A chain in continuous time, with constant rates."""

from functools import cached_property

import attrs
import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from hierarchy.base.arrays import Array, Sparse
from hierarchy.markov.chains.connection import is_plainly_irreducible
from hierarchy.markov.compute.coded_rows import Rows, encoded
from hierarchy.markov.compute.interleaved_rows import Interleaved


@attrs.frozen(eq=False, slots=False)
class Chain:
    """A continuous-time chain, held as its off-diagonal rates so that nothing is subtracted.

    `leak` is each state's rate of leaving the chain for good.
    """

    rates: Sparse
    leak: Array

    @classmethod
    def of(cls, matrix: Sparse) -> "Chain":
        """The chain with the off-diagonal entries of `matrix`, which is left unchanged."""
        rates = sparse.csr_array(matrix, dtype=np.float64)
        if not rates.has_canonical_format or rates.diagonal().any() or not rates.data.all():
            rates = rates.copy()
            rates.sum_duplicates()
            rows = np.repeat(np.arange(rates.shape[0], dtype=np.int32), np.diff(rates.indptr))
            rates.data[rows == rates.indices] = 0
            rates.eliminate_zeros()
        return cls(rates, np.zeros(rates.shape[0]))

    def __len__(self) -> int:
        return len(self.leak)

    @cached_property
    def exit(self) -> Array:
        """The total rate out of each state."""
        return self.rates @ np.ones(len(self)) + self.leak

    @cached_property
    def incoming(self) -> Sparse:
        """The transposed rates, by rows."""
        return self.rates.T.tocsr()

    @cached_property
    def _compact(self) -> dict[tuple[bool, bool], Rows | Interleaved]:
        return {}

    def compact(self, *, forward: bool, by_rows: bool = False) -> Rows | Interleaved:
        """The rates, or if `forward` their transpose, in the best form for a single vector.

        `by_rows` is for those who must take one row after another.
        """
        if (key := (forward, by_rows)) not in self._compact:
            if (coded := encoded(self.rates)) is None:
                self._compact[key] = Rows.of(self.incoming if forward else self.rates)
            else:
                best = None if by_rows else Interleaved.of(coded, transposed=forward)
                self._compact[key] = best or (coded.transposed() if forward else coded)
        return self._compact[key]

    def within(self, keep: Array) -> "Chain":
        """The chain on the states of the mask `keep`; what leaves them leaks."""
        if keep.all():
            return self
        rows = self.rates[keep]
        return Chain(rows[:, keep], self.leak[keep] + rows @ (~keep).astype(float))

    def classes(self) -> tuple[Array, Array]:
        """Each state's strongly connected class, and for each class whether it can be left."""
        if is_plainly_irreducible(self.rates):
            return np.zeros(len(self), np.int32), np.zeros(1, bool)
        count, classes = csgraph.connected_components(self.rates, connection="strong")
        is_open = np.zeros(count, bool)
        if count > 1:
            sources = np.repeat(classes, np.diff(self.rates.indptr))
            is_open[sources[sources != classes[self.rates.indices]]] = True
        return classes, is_open

    def reachable(self, start: Array, *, backward: bool = False) -> Array:
        """The mask of states that the mask `start` leads to, or that lead to it."""
        edges, size = self.incoming if backward else self.rates, len(self)
        roots = np.flatnonzero(start).astype(edges.indices.dtype)
        if len(roots) == 1:
            root = roots[0]
        else:  # search from one more state, which leads to every root
            indices = np.concatenate([edges.indices, roots])
            indptr = np.append(edges.indptr, len(indices)).astype(indices.dtype)
            edges = sparse.csr_array((np.ones(len(indices)), indices, indptr), (size + 1,) * 2)
            root = size
        found = np.zeros(size + 1, bool)
        found[csgraph.breadth_first_order(edges, root, return_predecessors=False)] = True
        return found[:size]


def as_graph(matrix: Sparse) -> Sparse:
    """With the 32-bit indices on which SciPy 1.14 insists for paths and trees."""
    indices, starts = (x.astype(np.int32, copy=False) for x in (matrix.indices, matrix.indptr))
    return sparse.csr_array((matrix.data, indices, starts), matrix.shape)
