"""The homogeneous continuous-time Markov chain (CTMC), whose rates are constant."""

from functools import cached_property
from typing import ClassVar, Literal, final

import attrs
import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from hierarchy.base.arrays import Array, Sparse
from hierarchy.markov.chains.irreducibility import is_proven_irreducible
from hierarchy.markov.chains.protocol import MarkovChain
from hierarchy.markov.compute import interleaved_rows
from hierarchy.markov.compute.csr import CsrArrays
from hierarchy.markov.compute.interleaved_rows import SlicedEllpack


@final
@attrs.frozen(eq=False, slots=False)
class Chain(MarkovChain):
    """A CTMC, stored as the off-diagonal `rates` of its generator so that nothing is subtracted.

    `leak` is each state's killing rate, at which probability leaves the chain for good.
    """

    has_constant_rates: ClassVar[Literal[True]] = True
    is_discrete: ClassVar[Literal[False]] = False
    has_varying_rates: ClassVar[Literal[False]] = False
    is_timetabled: ClassVar[Literal[False]] = False

    rates: Sparse
    leak: Array

    @classmethod
    def from_matrix(cls, matrix: Sparse) -> "Chain":
        """Return the chain with the off-diagonal entries of `matrix`, which is left unchanged."""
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
    def exit_rates(self) -> Array:
        """The total rate out of each state, including its leak."""
        return self.rates @ np.ones(len(self)) + self.leak

    @cached_property
    def incoming(self) -> Sparse:
        """The transposed rates in CSR form: row i holds the rates into state i."""
        return self.rates.T.tocsr()

    @cached_property
    def _compact_forms(self) -> dict[bool, CsrArrays | SlicedEllpack]:
        return {}

    def compact(self, *, forward: bool) -> CsrArrays | SlicedEllpack:
        """Return the rates, transposed if `forward`, in the fastest format for a single vector."""
        if forward not in self._compact_forms:
            is_large = self.rates.nnz >= interleaved_rows.MIN_ENTRIES
            sliced = (
                SlicedEllpack.of(CsrArrays.of(self.rates), transposed=forward) if is_large else None
            )
            # `sliced` is also None for a large matrix that does not suit the format.
            self._compact_forms[forward] = sliced or CsrArrays.of(
                self.incoming if forward else self.rates
            )
        return self._compact_forms[forward]

    def at(self, time: float) -> "Chain":
        """Return the rates at one time, which are the same at every time."""
        return self

    def rates_of(self, time: float, sources: Array, targets: Array) -> Array:
        """Return the rates of the transitions from `sources` to `targets`."""
        return self.rates[sources, targets]

    def transition_graph(self, time: float = 0.0) -> "Chain":
        return self

    def restricted_to(self, keep: Array) -> "Chain":
        if keep.all():
            return self
        rows = self.rates[keep]
        return Chain(rows[:, keep], self.leak[keep] + rows @ (~keep).astype(float))

    def communicating_classes(self) -> tuple[Array, Array]:
        """Return each state's communicating class, and whether an edge leaves each class."""
        if is_proven_irreducible(self.rates):
            return np.zeros(len(self), np.int32), np.zeros(1, bool)
        count, classes = csgraph.connected_components(self.rates, connection="strong")
        is_open = np.zeros(count, bool)
        if count > 1:
            sources = np.repeat(classes, np.diff(self.rates.indptr))
            is_open[sources[sources != classes[self.rates.indices]]] = True
        return classes, is_open

    def reachable(self, start: Array, *, backward: bool = False, time: float = 0.0) -> Array:
        edges, size = self.incoming if backward else self.rates, len(self)
        roots = np.flatnonzero(start).astype(edges.indices.dtype)
        if len(roots) == 1:
            root = roots[0]
        else:  # The search starts from an added state, which has an edge to every root.
            indices = np.concatenate([edges.indices, roots])
            indptr = np.append(edges.indptr, len(indices)).astype(indices.dtype)
            edges = sparse.csr_array((np.ones(len(indices)), indices, indptr), (size + 1,) * 2)
            root = size
        found = np.zeros(size + 1, bool)
        found[csgraph.breadth_first_order(edges, root, return_predecessors=False)] = True
        return found[:size]


def as_graph(matrix: Sparse) -> Sparse:
    """Return the matrix with 32-bit indices, which SciPy 1.14 requires for paths and trees."""
    indices, starts = (x.astype(np.int32, copy=False) for x in (matrix.indices, matrix.indptr))
    return sparse.csr_array((matrix.data, indices, starts), matrix.shape)
