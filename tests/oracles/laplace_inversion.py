"""Numerical inversion of Laplace transforms, for reference probabilities and moments."""

from typing import NamedTuple

import numba
import numpy as np
from scipy import special

EPSILON = np.finfo(float).eps
TARGET_ERROR = 5e-10
MAX_TERMS = 2**20
# Beside a breakpoint the series converges slowly, and its last change understates its error.
SAFETY_FACTOR = 5


class ReferenceValue(NamedTuple):
    """A reference value, and an estimate of its absolute error."""

    value: float
    error: float


def bromwich(transform, point, min_terms, *, aim=TARGET_ERROR, periods=4, damping=34):
    """Return f(point) with its error, and f'(point), by inverting the Laplace transform of f.

    `transform(s)` is exp(s point) times that transform. The method is the trapezoidal rule on the
    Bromwich contour (Abate and Whitt, 1995), with a period of `periods` times `point`, so the
    aliasing error is of order exp(-damping). The series is tapered smoothly, so that jumps and
    breakpoints elsewhere do no harm, and is lengthened until three tapers agree. It has at least
    `min_terms` terms. `aim` is the target error.
    """
    period, n_terms = periods * point, min_terms
    terms = np.empty(0, complex)
    while True:
        s = (damping + 2j * np.pi * np.arange(n_terms)) / period
        terms = np.append(terms, transform(s[len(terms) :]) * 2 / period)
        tapers = [_taper(n_terms, share) for share in (1, 0.83, 0.67)]
        value, *shorter = (taper @ terms.real for taper in tapers)
        change = SAFETY_FACTOR * max(abs(value - other) for other in shorter)
        rounding = 4 * EPSILON * (tapers[0] @ abs(terms))
        if not change > aim + SAFETY_FACTOR * rounding or n_terms >= MAX_TERMS:
            return ReferenceValue(value, change + rounding), tapers[0] @ (s * terms).real
        n_terms = n_terms * 3 // 2


def _taper(n_terms, share):
    weights = special.erfc(11.6 * (np.arange(n_terms) / (share * n_terms) - 0.5)) / 2
    weights[0] = 0.5
    return weights


def distance_to_lower_tail(log_transform, point, scale):
    """Return how far below `point` the mass of X begins, by Chernoff's bound.

    The result is 0 if all the mass lies above `point`. `log_transform(s)` is log E exp(-s X), and
    `scale` is the size of X.
    """
    s = np.geomspace(1, 1e9, 31) / scale
    with np.errstate(all="ignore"):
        log_bound = log_transform(s + 0j).real + s * point
    s, log_bound = s[np.isfinite(log_bound)], log_bound[np.isfinite(log_bound)]
    if log_bound.min() < np.log(1e-13):
        return 0.0
    return ((log_bound - np.log(1e-22)) / s).min()


def probability_below(log_transform, point, width, scale, min_terms):
    """Return P(X <= point), for an X with no atom there and almost no mass below point - width."""
    if width <= 0:
        return ReferenceValue(0.0, 1e-13)
    found, density = bromwich(lambda s: np.exp(log_transform(s) + s * point) / s, width, min_terms)
    # The point itself is rounded, and so is every phase that is computed from it.
    return ReferenceValue(found.value, found.error + 1e-11 + 4 * EPSILON * scale * abs(density))


def mean_and_std(log_transform, radius):
    """Return the mean and the standard deviation of X, each with its error.

    They come from Cauchy's integrals of log E exp(-s X) on two circles. `radius` must lie well
    inside the disc in which that function is analytic.
    """
    found = []
    for size in (radius, 0.7 * radius):
        circle = size * np.exp(2j * np.pi * np.arange(32) / 32)
        series = np.fft.fft(log_transform(circle)).real / 32
        found.append(np.array([-series[1] / size, np.sqrt(2 * series[2]) / size]))
    errors = 4 * abs(found[0] - found[1]) + 1e-13 * abs(found[0]).max()
    return ReferenceValue(found[0][0], errors[0]), ReferenceValue(found[0][1], errors[1])


def log_survival(rates, leaks):
    """Return log (exp(A) 1)[0] for each row of `leaks`, where A has `rates` and A 1 = -leak."""
    rates = np.ascontiguousarray(rates, complex)
    kept, lost, log_scale = _survivals(rates, np.ascontiguousarray(leaks, complex))
    with np.errstate(divide="ignore", invalid="ignore"):
        small = (abs(lost) < 0.5) & (log_scale == 0)
        return np.where(small, special.log1p(-lost), np.log(kept) + log_scale)


@numba.njit(cache=True)
def _survivals(rates, leaks):
    """Compute exp(A) 1 by scaling and squaring, with each row's loss 1 - exp(A) 1 kept apart.

    Resetting the diagonal from that loss keeps the rounding of a stiff chain from doubling at
    every step. Once every row has lost much, the matrix is rescaled instead, against underflow.
    For each leak, the results are the first row's scaled sum, its loss, and the scale's logarithm.
    """
    count, size = leaks.shape
    kept, first_lost = np.empty(count, np.complex128), np.empty(count, np.complex128)
    log_scale = np.zeros(count)
    step, power, spare = rates.copy(), rates.copy(), rates.copy()
    lost, more = leaks[0].copy(), leaks[0].copy()
    for k in range(count):
        squarings = _first_step(rates, leaks[k], step, power, spare, lost)
        rescaling = False
        for _ in range(squarings):
            _apply(power, lost, more)
            _multiply(power, power, spare)
            power, spare = spare, power
            if not rescaling:
                rescaling = True
                for i in range(size):
                    lost[i] += more[i]
                    if _magnitude(lost[i]) < 0.5:
                        power[i, i] += 1 - lost[i] - power[i].sum()
                        rescaling = False
            else:
                largest = 1e-300
                for entry in power.flat:
                    largest = max(largest, _magnitude(entry))
                power *= 1 / largest
                log_scale[k] = 2 * log_scale[k] + np.log(largest)
                lost[0] = 1
        kept[k], first_lost[k] = power[0].sum(), lost[0]
    return kept, first_lost, log_scale


@numba.njit(cache=True)
def _first_step(rates, leak, step, power, spare, lost):
    """Fill `power` and `lost` for A / 2^n by Taylor's series, and return n."""
    size = len(leak)
    norm = 1.0
    for i in range(size):
        for j in range(size):
            step[i, j], power[i, j] = (0, 1) if i == j else (rates[i, j], 0)
        step[i, i] = -step[i].sum() - leak[i]
        norm = max(norm, 2 * _magnitude(step[i, i]) + _magnitude(leak[i]))
    squarings = int(np.ceil(np.log2(32 * norm)))
    step *= 0.5**squarings
    for order in range(8, 0, -1):
        if order == 1:
            _apply(power, leak, lost)
            lost *= 0.5**squarings
        _multiply(step, power, spare)
        for i in range(size):
            for j in range(size):
                power[i, j] = spare[i, j] * (1 / order)
            power[i, i] += 1
    return squarings


@numba.njit(inline="always")
def _magnitude(number):
    return abs(number.real) + abs(number.imag)


@numba.njit(inline="always")
def _apply(matrix, vector, out):
    for i in range(len(vector)):
        total = 0j
        for j in range(len(vector)):
            total += matrix[i, j] * vector[j]
        out[i] = total


@numba.njit(cache=True)
def _multiply(left, right, out):
    size = len(left)
    if size > 4:  # For a smaller matrix, calling BLAS costs more than it saves.
        np.dot(left, right, out)
        return
    for i in range(size):
        for j in range(size):
            total = 0j
            for k in range(size):
                total += left[i, k] * right[k, j]
            out[i, j] = total
