"""How an expected reward responds when all the edges with one label speed up together.

An edge from i to j at rate q adds q (time in i) (value of j - value of i). So one forward and one
backward solution give the derivative for every label at once.
"""

from collections.abc import Callable
from math import ceil, log

import numpy as np
from scipy import sparse

from hierarchy.base.arrays import Array
from hierarchy.base.compilation import kernel
from hierarchy.base.errors import ConvergenceError
from hierarchy.markov.accuracy import Accuracy
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.chains.reward import Reward
from hierarchy.markov.chains.varying import VaryingChain
from hierarchy.markov.evolution import ode
from hierarchy.markov.evolution.equations import System
from hierarchy.markov.evolution.evolve import evolve
from hierarchy.markov.linear.method import inner
from hierarchy.markov.measures.estimates import Estimate
from hierarchy.markov.measures.long_run import LongRun
from hierarchy.markov.measures.transient import expected, observe

Gains = Callable[[float, Array, Array], Array]  # (time, weights, values) -> a sum for each label
_GAUSS = np.polynomial.legendre.leggauss(32)


@kernel
def add_gains(
    indptr: Array,
    targets: Array,
    rates: Array,
    labels: Array,
    weights: Array,
    values: Array,
    out: Array,
) -> None:
    """out[label] += weights[i] * rate * (values[j] - values[i]), over the edges from i to j."""
    for state in range(len(weights)):
        for edge in range(np.uint64(indptr[state]), np.uint64(indptr[state + 1])):
            change = values[np.uint64(targets[edge])] - values[state]
            out[labels[edge]] += weights[state] * rates[edge] * change


def in_the_long_run(run: LongRun, rate: Array, gains: Gains) -> tuple[float, Array]:
    """The long-run rate, and its derivatives. Those in transient states shift where it ends up.

    Their error, which joins that of `run`, is relative to the rate or to the greatest derivative.
    """
    mean = run.mean(rate)
    bias, eventual = run.bias(run.excess(rate)), run.eventual(rate)
    derivatives = gains(0, run.probability, bias)
    terms = _size_of_terms(run.chain, run.probability, bias)
    if np.ptp(eventual):
        derivatives = derivatives + gains(0, run.occupancy, eventual)
        terms += _size_of_terms(run.chain, run.occupancy, eventual)
    scale = max(abs(mean), float(np.abs(derivatives).max(initial=0)))
    run.stated(Estimate(scale, run.solved_to * terms, scale))
    return mean, derivatives


def _size_of_terms(chain: Chain, weights: Array, values: Array) -> float:
    """The sum over the edges of flow times the values at both ends, which `gains` subtracts."""
    return inner(weights, chain.exit * np.abs(values) + chain.rates @ np.abs(values))


def _nodes(chain: Chain | VaryingChain, horizon: float, pieces: int) -> tuple[Array, Array]:
    """Gauss's rule on panels that shrink towards both ends, where the two solutions start."""
    average = chain.average(horizon) if isinstance(chain, VaryingChain) else chain
    depth = ceil(log(max(average.exit.max() * horizon / 64, 1), 8))
    early = depth + ceil(11 / chain.onset()) if isinstance(chain, VaryingChain) else depth
    edges = np.unique(
        [0, 1, *8.0 ** -np.arange(1, early + 1), *1 - 8.0 ** -np.arange(1, depth + 1)]
    )
    if isinstance(chain, VaryingChain):  # no panel may straddle a jump
        edges = np.union1d(edges, chain.panels(horizon) / horizon)
    edges = horizon * np.append(np.linspace(edges[:-1], edges[1:], pieces + 1)[:-1].T, 1)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + _GAUSS[0])).ravel(), (half * _GAUSS[1]).ravel()


def _remaining(
    chain: Chain | VaryingChain, rate: Array, times: Array, horizon: float, tolerance: float
) -> Array:
    """The expected reward from each state and time until the horizon."""
    if isinstance(chain, Chain):
        every = sparse.eye_array(len(chain), format="csr")
        return evolve(
            System(chain, False), rate[:, None], every, horizon - times, tolerance
        ).integrals
    start, times = np.tile([1.0, 0.0], (len(chain), 1)), np.append(times, horizon)
    path = ode.solve(chain, start, lambda _, x: x, times, tolerance, Reward(rate), forward=False)
    return np.ascontiguousarray(path.values[:-1, :, 1])


def at_horizon(
    chain: Chain | VaryingChain,
    initial: Array,
    rate: Array,
    horizon: float,
    gains: Gains,
    tolerance: float,
) -> tuple[float, Array, Accuracy]:
    """The expected total by a horizon, and its derivatives."""
    if horizon == 0:
        return 0.0, 0 * gains(1.0, initial, rate), Accuracy()
    path = expected(chain, initial, [Reward(rate)], np.array([horizon]), tolerance)
    total, every = float(path.integrals[0, 0]), sparse.eye_array(len(chain), format="csr")
    centred = rate - total / horizon  # a constant changes no difference, but would cost digits
    for pieces in (1, 4, 16, 64):
        times, weights = _nodes(chain, horizon, pieces)
        parts, misfit = [], 0.0
        for batch in np.array_split(np.arange(len(times)), len(times) * len(chain) // 2**25 + 1):
            chances = observe(chain, initial, every, times[batch], tolerance).values[:, :, 0]
            values = _remaining(chain, centred, times[batch], horizon, tolerance)
            parts.append(weights[batch] @ np.array([*map(gains, times[batch], chances, values)]))
            misfit += float(weights[batch] @ chances @ centred)
        # The same rule must integrate the centred reward to 0.
        if (error := abs(misfit) / (horizon * np.abs(rate).max() or 1)) <= 10 * tolerance:
            return total, np.sum(parts, axis=0), path.accuracy | Accuracy("", error)
    raise ConvergenceError(
        f"The sensitivities reached an error of {error:.1e} only. Pass a larger tolerance."
    )
