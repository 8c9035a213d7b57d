"""Large chains that mix slowly, whose long run is known from their small independent parts."""

from functools import reduce
from itertools import combinations
from typing import NamedTuple

import mpmath
import numpy as np
from scipy import sparse

import hierarchy as hy

DIGITS = 120


class Line(NamedTuple):
    """A birth-death chain: `up[k]` leads from k to k + 1, and `down[k]` back."""

    up: np.ndarray
    down: np.ndarray

    @property
    def size(self):
        return len(self.up) + 1

    @property
    def rates(self):
        return sparse.diags_array([self.down, self.up], offsets=[-1, 1], format="csr")

    def weights(self):
        weights = [mpmath.mpf(1)]
        for up, down in zip(self.up.tolist(), self.down.tolist(), strict=True):
            weights.append(weights[-1] * up / down)
        return np.array(weights)

    def long_run(self, reward, digits=DIGITS):
        """The probabilities, the rate, its variance rate, and the variance of the rate itself."""
        with mpmath.workdps(digits):
            p = self.weights()
            p = p / p.sum()
            rate = p @ reward
            excess = reward - rate
            below, above = np.cumsum(p * excess)[:-1], -np.cumsum((p * excess)[::-1])[-2::-1]
            crossing = np.where(np.cumsum(p)[:-1] < 0.5, below, above)
            variance = 2 * (crossing**2 / (p[:-1] * self.up)).sum()
            return p.astype(float), rate, variance, p @ excess**2

    @mpmath.workdps(DIGITS)
    def time_to(self, level):
        """The mean time from 0 to that level."""
        weights = self.weights()[:level]
        return float((np.cumsum(weights) / (weights * self.up[:level])).sum())

    @mpmath.workdps(DIGITS)
    def ruin(self, start):
        """If both ends absorbed: the chance of the upper one, and the mean time to either."""
        weights = self.weights()
        scale = np.append(0, np.cumsum(1 / (weights[:-1] * self.up)))
        states = np.arange(self.size)
        lower, upper = scale[np.minimum(states, start)], scale[np.maximum(states, start)]
        times = weights * lower * (scale[-1] - upper) / scale[-1]
        return float(scale[start] / scale[-1]), float(times.sum())


def wells(rng, count, length, depth):
    """Wells of about that many decades, with `length` moderate steps from a bottom to a top."""
    falling = np.arange(2 * (count - 1) * length) // length % 2 == 0
    ratio = 10 ** (-depth / length * rng.uniform(0.95, 1.05, len(falling)))
    return Line(np.where(falling, ratio, 1.0), np.where(falling, 1.0, ratio))


def queue(size, load, pace=1.0):
    return Line(np.full(size - 1, load * pace), np.full(size - 1, pace))


def generator(rates):
    return (rates - sparse.diags_array(rates.sum(axis=1))).tocsr()


def side_by_side(parts):
    """The rates of independent chains. The first one's state changes slowest in the numbering."""
    return reduce(lambda first, then: sparse.kronsum(then, first, "csr"), parts)


def summed(values):
    return reduce(lambda first, then: np.add.outer(first, then).ravel(), values)


def multiplied(values):
    return reduce(np.kron, values)


class Case(NamedTuple):
    """A model, and the right values of some variables of its steady state."""

    model: object
    right: dict


def independent(lines, rewards, *, failing=None, slots=False, order=None):
    """Lines side by side, which fail when the first reaches the level `failing`.

    In `slots`, the chain takes a uniformised step in each. `order` renumbers the states.
    """
    chances, *parts = zip(*map(Line.long_run, lines, rewards), strict=True)
    rate, variance, spread = (mpmath.fsum(each) for each in parts)
    rates, reward = side_by_side([line.rates for line in lines]), summed(rewards)
    order = np.arange(len(reward)) if order is None else order
    level = order // (len(reward) // lines[0].size)
    pace = 2.0 ** np.ceil(np.log2(rates.sum(axis=1).max())) if slots else 1
    right = {
        "steady_probability": multiplied(chances)[order],
        "steady_rate": float(rate),
        "variance_rate": float(pace * variance - slots * spread),
    }
    if failing is not None:
        right["mttf"] = pace * lines[0].time_to(failing)
        right["steady_unavailability"] = chances[0][failing:].sum()
    matrix = generator(rates[order][:, order] / pace)
    kind = hy.DiscreteRewardModel if slots else hy.RewardModel
    model = kind(
        matrix + sparse.eye_array(len(reward)) if slots else matrix,
        {"throughput": reward[order]},
        initial=int(np.argmin(order)),
        working=level < (failing or np.inf),
    )
    return Case(model, right)


def absorbed(line, start, others):
    """A line that ends at either end, beside others. The plant earns 1 if it ends at the top."""
    chance, time = line.ruin(start)
    ended = Line(np.append(0, line.up[1:]), np.append(line.down[:-1], 0))
    rates = side_by_side([ended.rates, *(other.rates for other in others)])
    width = rates.shape[0] // line.size
    level = np.arange(rates.shape[0]) // width
    inside = (level > 0) & (level < line.size - 1)
    rewards = {"throughput": 1.0 * (level == line.size - 1)}
    model = hy.RewardModel(generator(rates), rewards, initial=start * width, working=inside)
    return Case(model, {"steady_rate": chance, "mttf": time})


def closed_network(speeds, routing):
    """Pallets among stations, where station i works at `speeds[i, n - 1]` when it holds n.

    The `routing` is doubly stochastic, so that every station is visited equally often.
    """
    stations, pallets = speeds.shape
    bars = np.array(list(combinations(range(pallets + stations - 1), stations - 1)))
    held = np.diff(bars, prepend=-1, append=pallets + stations - 1) - 1
    digits = (pallets + 1) ** np.arange(stations)[::-1]
    codes, rates = held @ digits, sparse.csr_array((len(held),) * 2)
    for i, j in zip(*np.nonzero(routing), strict=True):
        busy = np.flatnonzero(held[:, i])
        ends = busy, np.searchsorted(codes, codes[busy] - digits[i] + digits[j])
        rates += sparse.csr_array((speeds[i, held[busy, i] - 1] * routing[i, j], ends), rates.shape)
    with mpmath.workdps(30):
        slowness = np.cumprod(mpmath.mpf(1) / speeds.astype(object), axis=1)
        factors = np.hstack([np.ones((stations, 1)), slowness])
        weights = factors[np.arange(stations), held].prod(axis=1)
        p = weights / weights.sum()
        right = {"steady_probability": p.astype(float), "steady_rate": float(p @ held[:, 0])}
    return Case(hy.RewardModel(generator(rates), {"throughput": 1.0 * held[:, 0]}), right)


def misses(result, right):
    """Each variable's true error: absolute in a probability, and relative otherwise."""
    found = {}
    for name, value in right.items():
        got = result[name].values
        if name in ("steady_probability", "steady_unavailability"):
            found[name] = float(np.abs(got - value).max())
        else:
            found[name] = 0.0 if got.item() == value else abs(got.item() / value - 1)
    return found
