"""The discrete-time Markov chain (DTMC), with its transition matrix kept as sparse factors."""

from collections.abc import Sequence
from functools import cached_property
from typing import ClassVar, Literal, final

import attrs
import numpy as np
from scipy import sparse

from hierarchy.base import limits
from hierarchy.base.arrays import Array, Sparse
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.chains.protocol import MarkovChain
from hierarchy.markov.compute import simd
from hierarchy.markov.compute.sparse_product import FusedProduct, SparseProduct, Step
from hierarchy.markov.cost_model import SLOT_OVERHEAD

_MOST_ENTRIES_TO_FUSE = 2.5  # entries per row, up to which two factors are applied in one pass


@final
@attrs.frozen(eq=False, slots=False)
class SlotChain(MarkovChain):
    """A DTMC whose step, called a slot, applies the `factors` in order.

    The factors are sparse matrices whose product is the transition matrix, which this class does
    not assemble. A state earns its reward at the start of the slot.
    """

    has_constant_rates: ClassVar[Literal[False]] = False
    is_discrete: ClassVar[Literal[True]] = True
    has_varying_rates: ClassVar[Literal[False]] = False
    is_timetabled: ClassVar[Literal[False]] = False

    factors: Sequence[Sparse]

    def __len__(self) -> int:
        return self.factors[0].shape[0]

    @property
    def entries(self) -> int:
        """The entries and rows of all the factors, which is the cost of a slot for one vector."""
        return sum(factor.nnz + factor.shape[0] for factor in self.factors)

    @cached_property
    def _transposed(self) -> list[Sparse]:
        return [factor.T.tocsr() for factor in self.factors]

    def restricted_to(self, keep: Array) -> "SlotChain":
        factors = [self.factors[0][keep], *self.factors[1:]]
        factors[-1] = factors[-1][:, keep]
        return SlotChain(factors)

    @cached_property
    def staged(self) -> Sparse:
        """The block-cyclic transition matrix of a DTMC that takes one step for each factor.

        This chain's states come first, followed by the intermediate states within a slot.
        """
        count = len(self.factors)
        blocks = [
            [factor if column == (row + 1) % count else None for column in range(count)]
            for row, factor in enumerate(self.factors)
        ]
        return sparse.block_array(blocks, format="csr")

    @cached_property
    def embedded(self) -> Chain:
        """The CTMC that takes the `staged` steps at rate 1, so expected times count visits."""
        return Chain.from_matrix(self.staged)

    def transition_graph(self, time: float = 0.0) -> Chain:
        return self.embedded

    @property
    def edges_per_step(self) -> int:
        return len(self.factors)

    def padded(self, values: Array, fill: float = 0) -> Array:
        intermediate = sum(factor.shape[0] for factor in self.factors[1:])
        return np.concatenate([values, np.full(intermediate, fill, values.dtype)])

    def round_up(self, times: Array) -> Array:
        return np.ceil(times)

    def stepper(self, *, forward: bool) -> Step:
        """Return the function that advances any number of real or complex columns by one slot.

        The function `step(x, out)` takes arrays of the shape (states, columns). The columns are
        distributions if `forward`, and otherwise functions of the state. If the factors are very
        sparse and the columns fill a SIMD vector, it applies two factors in each pass.
        """
        factors = self._transposed if forward else self.factors[::-1]
        separate: list[SparseProduct | FusedProduct] = [SparseProduct(factor) for factor in factors]
        fused = separate
        if all(factor.nnz <= _MOST_ENTRIES_TO_FUSE * factor.shape[0] for factor in factors):
            pairs = zip(factors[1::2], factors[::2], strict=False)
            unpaired = separate[len(factors) // 2 * 2 :]
            fused = [*(FusedProduct(*pair) for pair in pairs), *unpaired]
        buffers = [np.empty(0), np.empty(0)]  # Intermediate results alternate between the two.

        def step(x: Array, out: Array) -> None:
            # The factors are real, so a complex column is stepped as two real ones.
            x, out = x.view(np.float64), out.view(np.float64)
            products = fused if x.shape[1] >= simd.WIDTH else separate
            for k, product in enumerate(products[:-1]):
                size = product.rows * x.shape[1]
                if len(buffers[k % 2]) < size:
                    buffers[k % 2] = np.empty(size)
                x = product(x, buffers[k % 2][:size].reshape(product.rows, -1))
            products[-1](x, out)

        return step

    def check_work(self, slots: float, columns: int) -> None:
        """Raise `TooLargeError` if stepping `columns` through `slots` passes the limit `work`."""
        # Several columns share each pass over the factors, so each counts as roughly half.
        work = slots * (self.entries * max(1, columns / 2) + SLOT_OVERHEAD)
        remedy = "Ask for a shorter horizon, or for steady_state()."
        limits.check("work", work, f"Stepping through {slots:,.0f} slots", remedy)
