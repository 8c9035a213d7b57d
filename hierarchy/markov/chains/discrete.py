"""Chains in discrete time, whose step is a product of sparse factors that is never assembled."""

from collections.abc import Sequence
from functools import cached_property

import attrs
import numpy as np
from scipy import sparse

from hierarchy.base import limits
from hierarchy.base.arrays import Array, Sparse
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.compute import simd
from hierarchy.markov.compute.sparse_product import Product, Step, Twice


@attrs.frozen(eq=False, slots=False)
class SlotChain:
    """One slot applies the `factors` in order. A state earns its reward as the slot starts."""

    factors: Sequence[Sparse]

    def __len__(self) -> int:
        return self.factors[0].shape[0]

    @property
    def entries(self) -> int:
        """The cost of one slot, for one column."""
        return sum(factor.nnz + factor.shape[0] for factor in self.factors)

    @cached_property
    def _transposed(self) -> list[Sparse]:
        return [factor.T.tocsr() for factor in self.factors]

    def within(self, keep: Array) -> "SlotChain":
        """The chain on the states of the mask `keep`; what leaves them is lost."""
        factors = [self.factors[0][keep], *self.factors[1:]]
        factors[-1] = factors[-1][:, keep]
        return SlotChain(factors)

    @cached_property
    def staged(self) -> Sparse:
        """One matrix that takes a step for each factor. The slots' own states come first."""
        count = len(self.factors)
        blocks = [
            [factor if column == (row + 1) % count else None for column in range(count)]
            for row, factor in enumerate(self.factors)
        ]
        return sparse.block_array(blocks, format="csr")

    @cached_property
    def embedded(self) -> Chain:
        """The staged steps at rate 1. Its expected times are their expected visits."""
        return Chain.of(self.staged)

    def padded(self, values: Array, fill: float = 0) -> Array:
        """Values for the slots' states, extended over the states within a slot."""
        rest = sum(factor.shape[0] for factor in self.factors[1:])
        return np.concatenate([values, np.full(rest, fill, values.dtype)])

    def stepper(self, *, forward: bool) -> Step:
        """The map that takes one slot, for any number of real or complex columns."""
        factors = self._transposed if forward else self.factors[::-1]
        singly: list[Product | Twice] = [Product(factor) for factor in factors]
        paired = singly
        if all(factor.nnz <= 2.5 * factor.shape[0] for factor in factors):
            pairs = zip(factors[1::2], factors[::2], strict=False)
            paired = [*(Twice(*pair) for pair in pairs), *singly[len(factors) // 2 * 2 :]]
        spare = [np.empty(0), np.empty(0)]

        def step(x: Array, out: Array) -> None:
            x, out = x.view(np.float64), out.view(np.float64)
            products = paired if x.shape[1] >= simd.WIDTH else singly
            for k, product in enumerate(products[:-1]):
                size = product.rows * x.shape[1]
                if len(spare[k % 2]) < size:
                    spare[k % 2] = np.empty(size)
                x = product(x, spare[k % 2][:size].reshape(product.rows, -1))
            products[-1](x, out)

        return step

    def check_work(self, slots: float, columns: int) -> None:
        """Refuse a run that is past the limit. A slot has a fixed cost, however small the chain."""
        work = slots * (self.entries * max(1, columns / 2) + 20_000)
        remedy = "Ask for a shorter horizon, or for steady_state()."
        limits.check("work", work, f"Stepping through {slots:,.0f} slots", remedy)
