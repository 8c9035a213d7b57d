"""Uniformisation: exp(tA) x as a Poisson mixture of the powers of I + A / pace."""

from bisect import bisect_left
from collections.abc import Iterator
from math import ceil, log, sqrt

import numpy as np
from scipy import special

from hierarchy.base.arrays import Array, Sparse
from hierarchy.markov.accuracy import ROUNDING, Accuracy
from hierarchy.markov.compute.sparse_product import Product, Step
from hierarchy.markov.evolution.equations import Equations, Path

_BLOCK = 1 << 22  # observations held at a time


def poisson_limit(mean: float, tail: float) -> int:
    """A count that a Poisson variable exceeds with probability below `tail`."""
    depth = -log(tail)
    bernstein = ceil(mean + depth / 3 + sqrt(depth**2 / 9 + 2 * depth * mean))
    if mean > 1e7:
        return bernstein
    counts = range(int(mean), bernstein + 1)
    return counts.start + bisect_left(counts, True, key=lambda k: special.pdtrc(k, mean) <= tail)


def poisson_weights(means: Array, counts: Array) -> Array:
    """P(N = count), of shape (means, counts), in a form whose large terms cancel exactly."""
    k = np.maximum(counts, 1).astype(float)
    series = (1 / 12 - (1 / 360 - (1 / 1260 - 1 / (1680 * k**2)) / k**2) / k**2) / k
    stirling = np.where(
        k > 25, 0.5 * np.log(2 * np.pi * k) + series, special.gammaln(k + 1) - k * np.log(k) + k
    )
    mean = np.maximum(means, 1e-300)[:, None]
    with np.errstate(over="ignore", divide="ignore"):
        log_ratio = np.where(2 * k > mean, np.log1p((k - mean) / mean), np.log(k / mean))
    weights = np.exp(np.where(counts == 0, -mean, k - mean - k * log_ratio - stirling))
    return np.where(means[:, None] > 0, weights, counts == 0)


def powers(step: Step, start: Array, observers: Sparse, count: int) -> Iterator[tuple[int, Array]]:
    """Blocks of the observations of `start` and its next `count - 1` steps, with their offsets."""
    observe = Product(observers)
    x, spare = start.copy(), np.empty_like(start)
    length = int(np.clip(_BLOCK // (observers.shape[0] * start.shape[1]), 4, 512))
    for first in range(0, count, length):
        block = np.empty((min(length, count - first), observers.shape[0], start.shape[1]))
        for k in range(len(block)):
            if first + k:
                step(x, spare)
                x, spare = spare, x
            observe(x, block[k])
        yield first, block


def planned(
    system: Equations, steps: float, order: int, tolerance: float
) -> tuple[int, float, float]:
    """For a mean number of steps: how many to take, the chance of more, and the error."""
    # Moments weigh the tail more than probabilities do, and each order needs one step to start.
    tail = 1e-20 if order else tolerance * 1e-3
    count = poisson_limit(steps, tail) + order + 3
    return count, tail, tail + ROUNDING + count * system.step_error


def uniformise(
    system: Equations, pace: float, start: Array, observers: Sparse, times: Array, tolerance: float
) -> Path:
    """Solve x' = A x, by steps of I + A / pace. All times share one run of steps."""
    step, order = system.stepper(1 / pace, 1.0), start.shape[1] - 1
    means = pace * times
    count, _, error = planned(system, float(means.max()), order, tolerance)
    values = np.zeros((len(times), observers.shape[0], order + 1))
    integrals = np.zeros(values.shape[:2])
    before = np.zeros(observers.shape[0])
    reach = 40 * np.sqrt(means) + 200  # weights further out underflow
    for first, block in powers(step, start, observers, count):
        sums = np.cumsum(np.concatenate([before[None], block[:, :, 0]]), axis=0)
        before = sums[-1]
        near = np.flatnonzero((means - reach < first + len(block)) & (means + reach > first))
        for rows in np.array_split(near, len(near) // 4096 + 1):
            weights = poisson_weights(means[rows], np.arange(first, first + len(block)))
            values[rows] += np.tensordot(weights, block, 1)
            integrals[rows] += weights @ sums[:-1] / pace
    return Path(values, integrals, Accuracy("uniformisation", error))
