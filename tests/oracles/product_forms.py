"""Large, slowly mixing Markov chains whose steady state is known in product form.

They are Kronecker sums of independent birth-death chains, and closed queueing networks. The
reference values come from closed forms, evaluated in high precision with mpmath.
"""

from functools import reduce
from itertools import combinations
from typing import NamedTuple

import mpmath
import numpy as np
from scipy import sparse

import hierarchy as hy

DIGITS = 120


class BirthDeathChain(NamedTuple):
    """A birth-death chain. `up[k]` is the rate from k to k + 1, and `down[k]` the rate back."""

    up: np.ndarray
    down: np.ndarray

    @property
    def size(self):
        return len(self.up) + 1

    @property
    def rates(self):
        return sparse.diags_array([self.down, self.up], offsets=[-1, 1], format="csr")

    def weights(self):
        """Return the unnormalised stationary distribution, by detailed balance."""
        weights = [mpmath.mpf(1)]
        for up, down in zip(self.up.tolist(), self.down.tolist(), strict=True):
            weights.append(weights[-1] * up / down)
        return np.array(weights)

    def long_run(self, reward, digits=DIGITS):
        """Return the stationary distribution, and three statistics of the reward rate.

        These are its mean, the asymptotic variance rate of its integral, and its stationary
        variance.
        """
        with mpmath.workdps(digits):
            p = self.weights()
            p = p / p.sum()
            rate = p @ reward
            excess = reward - rate
            # Both sides of a cut give the same sum, but the less probable side cancels less.
            below, above = np.cumsum(p * excess)[:-1], -np.cumsum((p * excess)[::-1])[-2::-1]
            crossing = np.where(np.cumsum(p)[:-1] < 0.5, below, above)
            variance = 2 * (crossing**2 / (p[:-1] * self.up)).sum()
            return p.astype(float), rate, variance, p @ excess**2

    @mpmath.workdps(DIGITS)
    def mean_passage_time(self, level):
        """Return the mean first-passage time from state 0 to `level`."""
        weights = self.weights()[:level]
        return float((np.cumsum(weights) / (weights * self.up[:level])).sum())

    @mpmath.workdps(DIGITS)
    def ruin(self, start):
        """Solve the gambler's ruin problem from `start`, with both ends absorbing.

        Return the probability of ending at the upper end, and the mean time to absorption.
        """
        weights = self.weights()
        scale = np.append(0, np.cumsum(1 / (weights[:-1] * self.up)))
        states = np.arange(self.size)
        lower, upper = scale[np.minimum(states, start)], scale[np.maximum(states, start)]
        times = weights * lower * (scale[-1] - upper) / scale[-1]
        return float(scale[start] / scale[-1]), float(times.sum())


def nearly_decomposable_chain(rng, count, length, depth):
    """Return a nearly completely decomposable birth-death chain with `count` blocks.

    From the most probable state of a block to the barrier between two blocks, the stationary
    probability falls by about `depth` decades in `length` moderate steps.
    """
    falling = np.arange(2 * (count - 1) * length) // length % 2 == 0
    ratio = 10 ** (-depth / length * rng.uniform(0.95, 1.05, len(falling)))
    return BirthDeathChain(np.where(falling, ratio, 1.0), np.where(falling, 1.0, ratio))


def queue(size, load, service_rate=1.0):
    """Return an M/M/1 queue with `size` states and the traffic intensity `load`."""
    return BirthDeathChain(np.full(size - 1, load * service_rate), np.full(size - 1, service_rate))


def generator(rates):
    """Return the generator that has these off-diagonal rates."""
    return (rates - sparse.diags_array(rates.sum(axis=1))).tocsr()


def kronecker_sum(parts):
    """Return the Kronecker sum of independent chains' rates. The first's state varies slowest."""
    return reduce(lambda first, then: sparse.kronsum(then, first, "csr"), parts)


def outer_sum(values):
    """Return the sum of the chains' values in each joint state."""
    return reduce(lambda first, then: np.add.outer(first, then).ravel(), values)


def outer_product(values):
    """Return the product of the chains' values in each joint state."""
    return reduce(np.kron, values)


class SteadyStateCase(NamedTuple):
    """A model, and the reference values of some variables of its steady state."""

    model: object
    reference: dict


def independent_case(lines, rewards, *, failing=None, slots=False, order=None):
    """Return the case of independent birth-death chains, whose rewards add up.

    The system is down while the first chain is at the level `failing` or above. With `slots`, the
    model is the uniformised DTMC. `order` is a permutation that renumbers the states.
    """
    probabilities, *parts = zip(*map(BirthDeathChain.long_run, lines, rewards), strict=True)
    rate, variance, stationary_variance = (mpmath.fsum(each) for each in parts)
    rates, reward = kronecker_sum([line.rates for line in lines]), outer_sum(rewards)
    order = np.arange(len(reward)) if order is None else order
    level = order // (len(reward) // lines[0].size)
    uniformisation_rate = 2.0 ** np.ceil(np.log2(rates.sum(axis=1).max())) if slots else 1
    right = {
        "steady_probability": outer_product(probabilities)[order],
        "steady_rate": float(rate),
        "variance_rate": float(uniformisation_rate * variance - slots * stationary_variance),
    }
    if failing is not None:
        right["mttf"] = uniformisation_rate * lines[0].mean_passage_time(failing)
        right["steady_unavailability"] = probabilities[0][failing:].sum()
    matrix = generator(rates[order][:, order] / uniformisation_rate)
    kind = hy.DiscreteRewardModel if slots else hy.RewardModel
    model = kind(
        matrix + sparse.eye_array(len(reward)) if slots else matrix,
        {"throughput": reward[order]},
        initial=int(np.argmin(order)),
        working=level < (failing or np.inf),
    )
    return SteadyStateCase(model, right)


def absorbing_case(line, start, others):
    """Return the case of a chain with two absorbing ends, beside other independent chains.

    The reward rate is 1 once the chain has been absorbed at its upper end.
    """
    probability, time = line.ruin(start)
    ended = BirthDeathChain(np.append(0, line.up[1:]), np.append(line.down[:-1], 0))
    rates = kronecker_sum([ended.rates, *(other.rates for other in others)])
    width = rates.shape[0] // line.size
    level = np.arange(rates.shape[0]) // width
    inside = (level > 0) & (level < line.size - 1)
    rewards = {"throughput": 1.0 * (level == line.size - 1)}
    model = hy.RewardModel(generator(rates), rewards, initial=start * width, working=inside)
    return SteadyStateCase(model, {"steady_rate": probability, "mttf": time})


def closed_network(speeds, routing):
    """Return the case of a closed queueing network with load-dependent service rates.

    Station i serves at the rate `speeds[i, n - 1]` while it holds n pallets. `routing` must be
    doubly stochastic, so that every station is visited equally often.
    """
    stations, pallets = speeds.shape
    # The states are the compositions of the pallets, enumerated by stars and bars.
    bars = np.array(list(combinations(range(pallets + stations - 1), stations - 1)))
    held = np.diff(bars, prepend=-1, append=pallets + stations - 1) - 1
    digits = (pallets + 1) ** np.arange(stations)[::-1]
    codes, rates = held @ digits, sparse.csr_array((len(held),) * 2)
    for i, j in zip(*np.nonzero(routing), strict=True):
        busy = np.flatnonzero(held[:, i])
        ends = busy, np.searchsorted(codes, codes[busy] - digits[i] + digits[j])
        rates += sparse.csr_array((speeds[i, held[busy, i] - 1] * routing[i, j], ends), rates.shape)
    with mpmath.workdps(30):
        inverse_speed_products = np.cumprod(mpmath.mpf(1) / speeds.astype(object), axis=1)
        factors = np.hstack([np.ones((stations, 1)), inverse_speed_products])
        weights = factors[np.arange(stations), held].prod(axis=1)
        p = weights / weights.sum()
        right = {"steady_probability": p.astype(float), "steady_rate": float(p @ held[:, 0])}
    return SteadyStateCase(
        hy.RewardModel(generator(rates), {"throughput": 1.0 * held[:, 0]}), right
    )


def true_errors(result, right):
    """Return each variable's true error, which is absolute for a probability and else relative."""
    errors = {}
    for name, value in right.items():
        actual = result[name].values
        if name in ("steady_probability", "steady_unavailability"):
            errors[name] = float(np.abs(actual - value).max())
        else:
            errors[name] = 0.0 if actual.item() == value else abs(actual.item() / value - 1)
    return errors
