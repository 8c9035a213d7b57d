"""Uniformisation, also called randomisation or Jensen's method.

It solves the equations x' = A x of the module `equations`. With a rate q that is at least the
greatest exit rate, and P = I + A / q,

    exp(t A) x = sum over k of Poisson(k; q t) P^k x.

The integral from 0 to t has the same weights, with (x + P x + ... + P^(k-1) x) / q for P^k x.
"""

from bisect import bisect_left
from collections.abc import Iterator
from math import ceil, log, sqrt
from typing import NamedTuple

import numpy as np
from scipy import special

from hierarchy.base.arrays import Array, Sparse
from hierarchy.markov.accuracy import ROUNDING, Accuracy
from hierarchy.markov.compute.sparse_product import SparseProduct, Step
from hierarchy.markov.evolution.equations import LinearEquations, TransientSolution

_BLOCK_ENTRIES = 1 << 22  # the number of observed values that are held at once
_TIMES_PER_BATCH = 4096  # the number of times whose Poisson weights are held at once


def poisson_limit(mean: float, tail: float) -> int:
    """Return the right truncation point: a count exceeded with probability at most `tail`.

    Bernstein's inequality gives one. Unless the mean is huge, bisection then finds the least.
    """
    depth = -log(tail)
    bernstein = ceil(mean + depth / 3 + sqrt(depth**2 / 9 + 2 * depth * mean))
    if mean > 1e7:
        return bernstein
    counts = range(int(mean), bernstein + 1)
    return counts.start + bisect_left(counts, True, key=lambda k: special.pdtrc(k, mean) <= tail)


def poisson_weights(means: Array, counts: Array) -> Array:
    """Return the Poisson probabilities, with the shape (means, counts).

    They are computed as exp(k - mean - k log(k / mean) - s(k)), with s(k) = log(k! e^k / k^k) from
    Stirling's series. The large terms of the usual formula have cancelled exactly in this form.
    """
    k = np.maximum(counts, 1).astype(float)
    series = (1 / 12 - (1 / 360 - (1 / 1260 - 1 / (1680 * k**2)) / k**2) / k**2) / k
    # Stirling's series is accurate only for a large k, and the direct formula only for a small one.
    stirling = np.where(
        k > 25, 0.5 * np.log(2 * np.pi * k) + series, special.gammaln(k + 1) - k * np.log(k) + k
    )
    mean = np.maximum(means, 1e-300)[:, None]
    with np.errstate(over="ignore", divide="ignore"):
        # `log1p` is the more accurate near k = mean, and `log` where k is far below it.
        log_ratio = np.where(2 * k > mean, np.log1p((k - mean) / mean), np.log(k / mean))
    weights = np.exp(np.where(counts == 0, -mean, k - mean - k * log_ratio - stirling))
    return np.where(means[:, None] > 0, weights, counts == 0)


def observed_powers(
    step: Step, start: Array, observers: Sparse, count: int
) -> Iterator[tuple[int, Array, Array]]:
    """Yield the observations of P^k `start` for k below `count`, in blocks of consecutive k.

    Each block comes as its first k; the observations, with the shape (steps, observers, columns);
    and for each k the sum of column 0 over all earlier steps, with the shape (steps, observers).
    """
    observe = SparseProduct(observers)
    x, spare, total = start.copy(), np.empty_like(start), np.zeros(observers.shape[0])
    length = int(np.clip(_BLOCK_ENTRIES // (observers.shape[0] * start.shape[1]), 4, 512))
    for first in range(0, count, length):
        block = np.empty((min(length, count - first), observers.shape[0], start.shape[1]))
        for k in range(len(block)):
            if first + k > 0:
                step(x, spare)
                x, spare = spare, x
            observe(x, block[k])
        sums = np.cumsum(np.concatenate([total[None], block[:, :, 0]]), axis=0)
        total = sums[-1]
        yield first, block, sums[:-1]


class PoissonTruncation(NamedTuple):
    """The point at which uniformisation's series is cut off."""

    terms: int
    tail: float  # the Poisson probability that is left out
    error: float  # the tail, plus the rounding of all the steps


def truncation(
    system: LinearEquations, mean_steps: float, order: int, tolerance: float
) -> PoissonTruncation:
    """Return the truncation of the series for the moments up to `order`. `mean_steps` is q t."""
    # Moments weigh the tail more than probabilities do, so their tail is far below any tolerance.
    # Moment k may be 0 until step k, which adds `order` terms. The other three are a margin.
    tail = 1e-20 if order else tolerance * 1e-3
    terms = poisson_limit(mean_steps, tail) + order + 3
    return PoissonTruncation(terms, tail, tail + ROUNDING + terms * system.step_error)


def uniformise(
    system: LinearEquations,
    rate: float,
    start: Array,
    observers: Sparse,
    times: Array,
    tolerance: float,
) -> TransientSolution:
    """Solve x' = A x with the uniformisation `rate`. All the times share one run of steps."""
    step, order = system.stepper(scale=1 / rate, keep=1.0), start.shape[1] - 1
    means = rate * times
    terms, _, error = truncation(system, float(means.max()), order, tolerance)
    values = np.zeros((len(times), observers.shape[0], order + 1))
    integrals = np.zeros(values.shape[:2])
    radius = 40 * np.sqrt(means) + 200  # Weights further from their mean underflow.
    for first, block, sums in observed_powers(step, start, observers, terms):
        end = first + len(block)
        near = np.flatnonzero((means - radius < end) & (means + radius > first))
        for rows in np.array_split(near, len(near) // _TIMES_PER_BATCH + 1):
            weights = poisson_weights(means[rows], np.arange(first, end))
            values[rows] += np.tensordot(weights, block, 1)
            integrals[rows] += weights @ sums / rate
    return TransientSolution(values, integrals, Accuracy("uniformisation", error))
