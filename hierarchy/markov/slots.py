"""Chains in discrete time, whose step is a product of sparse factors that is never assembled."""

from collections.abc import Callable, Sequence
from functools import cached_property

import attrs
import numpy as np
from scipy import sparse, special

from hierarchy.markov import lanes, limits
from hierarchy.markov.accuracy import ROUNDING, Accuracy
from hierarchy.markov.chain import Chain
from hierarchy.markov.compiled import Array, Sparse, in_parts, kernel
from hierarchy.markov.product import Product, Twice
from hierarchy.markov.system import Path, Step
from hierarchy.markov.uniformisation import powers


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
            products = paired if x.shape[1] >= lanes.WIDTH else singly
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


def follow(step: Step, start: Array, observers: Sparse, slots: Array) -> Path:
    """Take one step for each slot, and observe at the slots asked for."""
    values = np.zeros((len(slots), observers.shape[0], start.shape[1]))
    integrals, before = np.zeros(values.shape[:2]), np.zeros(observers.shape[0])
    count = int(slots.max()) + 1
    for first, block in powers(step, start, observers, count):
        sums = np.cumsum(np.concatenate([before[None], block[:, :, 0]]), axis=0)
        before = sums[-1]
        inside = (slots >= first) & (slots < first + len(block))
        rows = slots[inside].astype(int) - first
        values[inside], integrals[inside] = block[rows], sums[rows]
    return Path(values, integrals, Accuracy("slot recursion", ROUNDING + count * 1e-16))


def earning(chain: SlotChain, rate: Array, centres: Array, order: int, *, forward: bool) -> Step:
    """The step for moments over their factorials; in slot n, `centres[n]` is taken off the reward.

    These are theorems 3 (forward) and 4 (backward) of Angius, Horváth and Colledani.
    """
    levels, level = np.unique(rate, return_inverse=True)
    move, spare = chain.stepper(forward=forward), np.empty((len(chain), order + 1))
    upcoming = iter(centres)

    def step(x: Array, out: Array) -> None:
        amounts = levels - next(upcoming)
        if forward:
            add_amounts(x, amounts, level, spare)
            move(spare, out)
        else:
            move(x, spare)
            add_amounts(spare, amounts, level, out)

    return step


def add_amounts(x: Array, amounts: Array, level: Array, out: Array) -> None:
    """From the moments over factorials of Y in each row, those of Y + amounts[level[row]]."""
    orders = np.arange(x.shape[1])
    series = np.zeros((len(amounts), 2 * len(orders)))
    series[:, len(orders) :] = amounts[:, None] ** orders / special.factorial(orders)
    convolve: Callable[..., None] = _convolve_wide if len(orders) >= lanes.WIDTH else _convolve
    in_parts(convolve, len(x), x.size * len(orders) / 8, x, series, level, out)


@kernel
def _convolve(x: Array, series: Array, level: Array, out: Array, first: int, last: int) -> None:
    columns = x.shape[1]
    for row in range(first, last):
        for k in range(columns):
            total = 0.0
            for j in range(k + 1):
                total += x[row, j] * series[level[row], columns + k - j]
            out[row, k] = total


@kernel
def _convolve_wide(
    x: Array, series: Array, level: Array, out: Array, first: int, last: int
) -> None:
    columns = x.shape[1]
    for row in range(first, last):
        origin = (2 * level[row] + 1) * columns  # zeros precede each series
        for end in range(columns, 0, -lanes.WIDTH):
            k = max(end - lanes.WIDTH, 0)
            even = odd = lanes.zeros()  # two sums, so that their latencies overlap
            for j in range(0, k + lanes.WIDTH - 1, 2):
                even = lanes.add_scaled(even, x[row, j], lanes.load(series, origin + k - j))
                odd = lanes.add_scaled(odd, x[row, j + 1], lanes.load(series, origin + k - j - 1))
            if k % 2:
                j = k + lanes.WIDTH - 1
                even = lanes.add_scaled(even, x[row, j], lanes.load(series, origin + k - j))
            lanes.store(out, row * columns + k, lanes.add_scaled(even, 1.0, odd))
