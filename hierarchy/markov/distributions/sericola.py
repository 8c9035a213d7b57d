"""The exact distribution in continuous time.

The recursion is that of Sericola, "Occupation times in Markov processes". Between two neighbouring
reward levels, and given n jumps of the uniformised chain, P(Y > y) is a polynomial in y. Its
Bernstein coefficients b(n, k) depend on neither time nor amount, so one table answers everything.
"""

import numpy as np

from hierarchy.base import limits
from hierarchy.base.arrays import Array
from hierarchy.base.compilation import inlined, kernel
from hierarchy.base.threads import in_parts
from hierarchy.markov.accuracy import ROUNDING, Accuracy
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.chains.reward import merged_levels
from hierarchy.markov.compute.sparse_product import Product
from hierarchy.markov.distributions.method import snapped
from hierarchy.markov.evolution.uniformisation import poisson_limit, poisson_weights

_REMEDY = "Use method='inversion', or a shorter horizon."


class Sericola:
    """A `Law` for reward rates on a chain with constant rates."""

    def __init__(self, chain: Chain, initial: Array, rate: Array, tolerance: float) -> None:
        self._chain, self._initial, self._tail = chain, initial, tolerance / 10
        self._levels, self._level = merged_levels(rate)
        self._pace = float(chain.exit.max()) if len(self._levels) > 1 else 0.0
        self._table = np.empty((len(self._levels) - 1, 0, 0))  # (interval, k, n - k)
        self.accuracy = Accuracy("Sericola's recursion", self._tail + ROUNDING)

    def _jumps(self, horizon: float) -> int:
        return poisson_limit(self._pace * horizon, self._tail) + 1

    def cost(self, horizon: float) -> float:
        """The multiplications needed to reach a horizon; infinite if the memory is not allowed."""
        columns, size = len(self._table) * float(self._jumps(horizon)), len(self._chain)
        if 8 * columns * (2 * size + self._jumps(horizon)) > limits.current().memory:
            return np.inf
        return columns * self._jumps(horizon) / 2 * (self._chain.rates.nnz / 4 + 2 * size + 10)

    def _extend(self, horizon: float) -> None:
        jumps, (intervals, held, _) = self._jumps(horizon), self._table.shape
        if jumps <= held or not intervals:
            return
        chain, size, levels = self._chain, len(self._chain), self._levels
        limits.check("reward_levels", len(levels), "The exact distribution", _REMEDY)
        memory = 8.0 * intervals * jumps * (2 * size + jumps)
        limits.check("memory", memory, "The exact distribution", _REMEDY)
        limits.check("work", self.cost(horizon), "The exact distribution", _REMEDY)
        scale = 1 / (self._pace or 1)
        jump = Product(chain.rates, 1 - scale * chain.exit, scale)
        starts = np.flatnonzero(self._initial)
        table, buffers = (
            np.zeros((intervals, jumps, jumps)),
            np.empty((2, size * intervals * jumps)),
        )
        b = (self._level[:, None] > np.arange(intervals)).astype(float)
        for n in range(jumps):
            if n:
                moved = jump(b, buffers[0, : b.size].reshape(b.shape))
                b = buffers[1, : size * intervals * (n + 1)].reshape(size, -1)
                in_parts(_advance, size, 2 * b.size, levels, self._level, moved, n, b)
            k = np.arange(n + 1)
            table[:, k, n - k] = (self._initial[starts] @ b[starts]).reshape(intervals, -1)
        self._table = table

    def cdf(self, times: Array, amounts: Array, *, strict: bool, refine: bool = True) -> Array:
        levels = self._levels
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            average = snapped(amounts / times, levels, np.abs(levels).max())
        interval = np.searchsorted(levels, average, side="left" if strict else "right") - 1
        result = (interval >= 0).astype(float)
        result[times == 0] = (amounts > 0 if strict else amounts >= 0)[times == 0]
        inside = (times > 0) & (interval >= 0) & (interval < len(levels) - 1)
        self._extend(times[inside].max(initial=0))
        counts = np.arange(self._table.shape[1])
        for j in np.unique(interval[inside]):
            members = np.flatnonzero(inside & (interval == j))
            for points in np.array_split(members, len(members) * len(counts) // 2**21 + 1):
                share = (average[points] - levels[j]) / (levels[j + 1] - levels[j])
                # A Poisson number of jumps, split binomially, is two Poisson numbers.
                means = self._pace * times[points]
                left, right = (poisson_weights(means * s, counts) for s in (share, 1 - share))
                result[points] = 1 - ((left @ self._table[j]) * right).sum(axis=1)
        return result.clip(0, 1)

    def span(self, times: Array) -> tuple[Array, Array]:
        return self._levels[0] * times, self._levels[-1] * times

    def snap(self, times: Array, amounts: Array) -> Array:
        elapsed = np.where(times > 0, times, 1)
        return snapped(amounts / elapsed, self._levels, np.abs(self._levels).max()) * times


@kernel
def _advance(
    levels: Array, level: Array, moved: Array, n: int, b: Array, first: int, last: int
) -> None:
    """b(n, .) from `moved` = P b(n - 1, .), for each state.

    Below the state's own level the coefficients run upward from 1, and above it downward from 0.
    """
    intervals = len(levels) - 1
    for state in range(first, last):
        own, value = levels[level[state]], 1.0
        for j in range(level[state]):
            keep = (own - levels[j + 1]) / (own - levels[j])
            value = _scan(value, keep, moved[state], j * n, b[state], j * (n + 1), n, 1)
        value = 0.0
        for j in range(intervals - 1, level[state] - 1, -1):
            keep = (levels[j] - own) / (levels[j + 1] - own)
            value = _scan(
                value, keep, moved[state], j * n + n - 1, b[state], j * (n + 1) + n, n, -1
            )


@inlined
def _scan(
    value: float, keep: float, moved: Array, read: int, b: Array, write: int, n: int, way: int
) -> float:
    """Write value, then n times value = keep * value + (1 - keep) * moved, stepping by `way`."""
    take = 1 - keep
    b[np.uint64(write)] = value
    square = keep * keep
    for _ in range(n // 2):  # two at a time, which halves the chain of dependent operations
        first, second = take * moved[np.uint64(read)], take * moved[np.uint64(read + way)]
        b[np.uint64(write + way)] = keep * value + first
        value = square * value + (keep * first + second)
        read, write = read + 2 * way, write + 2 * way
        b[np.uint64(write)] = value
    if n % 2:
        value = keep * value + take * moved[np.uint64(read)]
        b[np.uint64(write + way)] = value
    return value
