"""The exact distribution of accumulated reward on a CTMC, by Sericola's recursion.

The recursion is that of Sericola, "Occupation times in Markov processes". The levels are the
distinct reward rates. Let y / t lie a share s of the way from one level to the next, and let q be
the uniformisation rate. Then the accumulated reward Y(t) has

    P(Y(t) > y) = sum over n and k <= n of Poisson(n; q t) Binomial(k; n, s) b(n, k).

The coefficients b(n, k) of each interval depend on neither t nor y, so one table serves them all.

Of the methods in continuous time, only this one has an error that is a proven bound, and it is the
one behind `method="exact"`. Its cost grows with the number of reward levels and with the square of
the number of jumps, and it allows neither impulses nor noise. The inversions cover those cases.
"""

import numpy as np

from hierarchy.base import limits
from hierarchy.base.arrays import Array
from hierarchy.base.compilation import inlined, kernel
from hierarchy.base.threads import run_in_slices
from hierarchy.markov.accuracy import ROUNDING, Accuracy
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.chains.reward import merged_levels
from hierarchy.markov.compute.sparse_product import SparseProduct
from hierarchy.markov.distributions import costs
from hierarchy.markov.distributions.point_masses import snap_to_nearest
from hierarchy.markov.evolution.uniformisation import poisson_limit, poisson_weights

_SUBJECT = "The exact distribution"
_REMEDY = "Use method='inversion', or a shorter horizon."
_BATCH_ENTRIES = 2**21  # the number of Poisson weights that are held at a time


class Sericola:
    """A `method.DistributionMethod` for reward rates on a CTMC with constant transition rates."""

    instant_cost = costs.INSTANT_SERICOLA

    def __init__(self, chain: Chain, initial: Array, rate: Array, tolerance: float) -> None:
        self._chain, self._initial = chain, initial
        self._truncation_error = tolerance / 10  # The factor is a safety margin.
        self._levels, self._level_of_state = merged_levels(rate)
        self._uniformisation_rate = float(chain.exit_rates.max()) if len(self._levels) > 1 else 0.0
        # b(n, k) averaged over the initial distribution, indexed by (interval, k, n - k).
        self._table = np.empty((len(self._levels) - 1, 0, 0))
        self.accuracy = Accuracy("Sericola's recursion", self._truncation_error + ROUNDING)

    def _n_terms(self, horizon: float) -> int:
        """Return the number of terms at which the Poisson sum over the jumps is truncated."""
        return poisson_limit(self._uniformisation_rate * horizon, self._truncation_error) + 1

    def cost(self, horizon: float) -> float:
        """Return the multiplications to reach `horizon`, or infinity past the limit on memory."""
        terms, size = self._n_terms(horizon), len(self._chain)
        columns = len(self._table) * float(terms)
        # The doubles are those of two buffers with a row for each state, and those of the table.
        if 8 * columns * (2 * size + terms) > limits.current().memory:
            return np.inf
        # On average a step has half of the columns. The cost of one column is a rough calibration.
        return columns * terms / 2 * (self._chain.rates.nnz / 4 + 2 * size + 10)

    def _build_table(self, horizon: float) -> None:
        """Run the recursion from the start, unless the table already reaches `horizon`."""
        terms = self._n_terms(horizon)
        intervals, stored_terms, _ = self._table.shape
        if terms <= stored_terms or not intervals:
            return
        chain, size, levels = self._chain, len(self._chain), self._levels
        limits.check("reward_levels", len(levels), _SUBJECT, _REMEDY)
        limits.check("memory", 8.0 * intervals * terms * (2 * size + terms), _SUBJECT, _REMEDY)
        limits.check("work", self.cost(horizon), _SUBJECT, _REMEDY)
        scale = 1 / (self._uniformisation_rate or 1)
        # This multiplies by the uniformised chain's transition matrix, P = I + Q / q.
        jump = SparseProduct(chain.rates, 1 - scale * chain.exit_rates, scale)
        starts = np.flatnonzero(self._initial)
        table = np.zeros((intervals, terms, terms))
        buffers = np.empty((2, size * intervals * terms))
        # b(0, 0) is 1 for the intervals below a state's own level, and 0 for the others.
        b = (self._level_of_state[:, None] > np.arange(intervals)).astype(float)
        for n in range(terms):
            if n:
                moved = jump(b, buffers[0, : b.size].reshape(b.shape))
                b = buffers[1, : size * intervals * (n + 1)].reshape(size, -1)
                work = 2 * b.size  # Each coefficient takes about two multiplications.
                run_in_slices(
                    _recursion_step, size, work, levels, self._level_of_state, moved, n, b
                )
            k = np.arange(n + 1)
            table[:, k, n - k] = (self._initial[starts] @ b[starts]).reshape(intervals, -1)
        self._table = table

    def cdf(self, times: Array, amounts: Array, *, strict: bool, refine: bool = True) -> Array:
        levels = self._levels
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            average = snap_to_nearest(amounts / times, levels, np.abs(levels).max())
        interval = np.searchsorted(levels, average, side="left" if strict else "right") - 1
        # Below the lowest level the result is 0, and above the highest it is 1.
        result = (interval >= 0).astype(float)
        result[times == 0] = (amounts > 0 if strict else amounts >= 0)[times == 0]
        inside = (times > 0) & (interval >= 0) & (interval < len(levels) - 1)
        self._build_table(times[inside].max(initial=0))
        counts = np.arange(self._table.shape[1])
        for j in np.unique(interval[inside]):
            members = np.flatnonzero(inside & (interval == j))
            for points in np.array_split(members, len(members) * len(counts) // _BATCH_ENTRIES + 1):
                share = (average[points] - levels[j]) / (levels[j + 1] - levels[j])
                # A Poisson number of jumps, split binomially, is two independent Poisson numbers.
                means = self._uniformisation_rate * times[points]
                left, right = (poisson_weights(means * s, counts) for s in (share, 1 - share))
                result[points] = 1 - ((left @ self._table[j]) * right).sum(axis=1)
        return result.clip(0, 1)

    def bounds(self, times: Array) -> tuple[Array, Array]:
        return self._levels[0] * times, self._levels[-1] * times

    def snap(self, times: Array, amounts: Array) -> Array:
        elapsed = np.where(times > 0, times, 1)
        return snap_to_nearest(amounts / elapsed, self._levels, np.abs(self._levels).max()) * times


@kernel
def _recursion_step(
    levels: Array, level_of_state: Array, moved: Array, n: int, b: Array, first: int, last: int
) -> None:
    """Take one step of Sericola's recursion, for the states from `first` up to `last`.

    `moved` is P b(n - 1, .), where P is the uniformised chain's matrix. A row of `b` receives
    b(n, 0), ..., b(n, n) for one interval after another. For a state with the reward rate r, and
    the interval between the levels `low` and `high`:

        r >= high:  b(n, k) = w b(n, k - 1) + (1 - w) moved(k - 1),  w = (r - high) / (r - low)
        r <= low:   b(n, k) = w b(n, k + 1) + (1 - w) moved(k),      w = (low - r) / (high - r)

    The first runs upward from 1 in the lowest interval, and the second downward from 0 in the
    highest. Each further interval starts from the value at which the previous one ended.
    """
    intervals = len(levels) - 1
    for state in range(first, last):
        rate, value = levels[level_of_state[state]], 1.0
        # Interval j has n entries in a row of `moved`, and n + 1 in a row of `b`.
        for j in range(level_of_state[state]):
            weight = (rate - levels[j + 1]) / (rate - levels[j])
            value = _scan(value, weight, moved[state], j * n, b[state], j * (n + 1), n, 1)
        value = 0.0
        for j in range(intervals - 1, level_of_state[state] - 1, -1):
            weight = (levels[j] - rate) / (levels[j + 1] - rate)
            value = _scan(
                value, weight, moved[state], j * n + n - 1, b[state], j * (n + 1) + n, n, -1
            )


@inlined
def _scan(
    value: float, weight: float, moved: Array, read: int, b: Array, write: int, n: int, step: int
) -> float:
    """Run the recurrence value = weight * value + (1 - weight) * moved[read] for `n` terms.

    The starting value and the `n` results go into `b` from the index `write` on. Both indices
    advance by `step`, which is 1 or -1. They are cast to unsigned, so that Numba skips its test for
    a negative index. The last value is returned.
    """
    complement = 1 - weight
    b[np.uint64(write)] = value
    square = weight * weight
    for _ in range(n // 2):  # Two terms at a time halve the chain of dependent operations.
        first = complement * moved[np.uint64(read)]
        second = complement * moved[np.uint64(read + step)]
        b[np.uint64(write + step)] = weight * value + first
        value = square * value + (weight * first + second)
        read, write = read + 2 * step, write + 2 * step
        b[np.uint64(write)] = value
    if n % 2:
        value = weight * value + complement * moved[np.uint64(read)]
        b[np.uint64(write + step)] = value
    return value
