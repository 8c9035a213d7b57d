"""From Laplace transforms to probabilities and moments, each with an estimate of its error."""

from typing import NamedTuple

import numba
import numpy as np
from scipy import special

EPSILON = np.finfo(float).eps
AIM = 5e-10
MOST_MODES = 2**20
CAUTION = 5  # beside a kink the series converges slowly, and its last change understates its error


class Estimate(NamedTuple):
    value: float
    error: float


def bromwich(transform, point, modes, *, aim=AIM, periods=4, damping=34):
    """f(point) and f'(point), where `transform(s)` is exp(s point) times f's Laplace transform.

    This is the trapezoidal rule on a vertical line (Abate and Whitt, 1995), with a period of
    `periods` times `point`; the next period leaks in by exp(-damping). The series is faded out
    smoothly, so that jumps and kinks elsewhere do no harm, and is lengthened until three fades
    agree. It has at least `modes` terms.
    """
    period = periods * point
    terms = np.empty(0, complex)
    while True:
        s = (damping + 2j * np.pi * np.arange(modes)) / period
        terms = np.append(terms, transform(s[len(terms) :]) * 2 / period)
        fades = [_fade(modes, share) for share in (1, 0.83, 0.67)]
        value, *coarser = (fade @ terms.real for fade in fades)
        change = CAUTION * max(abs(value - other) for other in coarser)
        rounding = 4 * EPSILON * (fades[0] @ abs(terms))
        if not change > aim + CAUTION * rounding or modes >= MOST_MODES:
            return Estimate(value, change + rounding), fades[0] @ (s * terms).real
        modes = modes * 3 // 2


def _fade(modes, share):
    weights = special.erfc(11.6 * (np.arange(modes) / (share * modes) - 0.5)) / 2
    weights[0] = 0.5
    return weights


def reach(log_transform, point, scale):
    """How far below `point` the mass of X begins, by Chernoff's bound; 0 if it all lies above.

    `log_transform(s)` is log E exp(-s X), and `scale` is the size of X.
    """
    s = np.geomspace(1, 1e9, 31) / scale
    with np.errstate(all="ignore"):
        log_bound = log_transform(s + 0j).real + s * point
    s, log_bound = s[np.isfinite(log_bound)], log_bound[np.isfinite(log_bound)]
    if log_bound.min() < np.log(1e-13):
        return 0.0
    return ((log_bound - np.log(1e-22)) / s).min()


def probability_below(log_transform, point, width, scale, modes):
    """P(X <= point), for an X with no atom at `point` and next to no mass `width` below it."""
    if width <= 0:
        return Estimate(0.0, 1e-13)
    found, density = bromwich(lambda s: np.exp(log_transform(s) + s * point) / s, width, modes)
    # The point itself is rounded, and so is every phase that is computed from it.
    return Estimate(found.value, found.error + 1e-11 + 4 * EPSILON * scale * abs(density))


def mean_and_deviation(log_transform, radius):
    """From Cauchy's integrals of log E exp(-s X) on two circles, well inside its analytic disc."""
    found = []
    for size in (radius, 0.7 * radius):
        circle = size * np.exp(2j * np.pi * np.arange(32) / 32)
        series = np.fft.fft(log_transform(circle)).real / 32
        found.append(np.array([-series[1] / size, np.sqrt(2 * series[2]) / size]))
    errors = 4 * abs(found[0] - found[1]) + 1e-13 * abs(found[0]).max()
    return Estimate(found[0][0], errors[0]), Estimate(found[0][1], errors[1])


def log_survival(rates, leaks):
    """log (exp(A) 1)[0] for each row of `leaks`, where A has these rates and A 1 = -leak."""
    rates = np.ascontiguousarray(rates, complex)
    kept, lost, log_scale = _survivals(rates, np.ascontiguousarray(leaks, complex))
    with np.errstate(divide="ignore", invalid="ignore"):
        small = (abs(lost) < 0.5) & (log_scale == 0)
        return np.where(small, special.log1p(-lost), np.log(kept) + log_scale)


@numba.njit(cache=True)
def _survivals(rates, leaks):
    """Scaling and squaring, with each row's loss 1 - exp(A) 1 carried apart.

    Resetting the diagonal from that loss keeps the rounding of a stiff chain from doubling at
    every step. Once every row has lost much, the matrix is rescaled instead, against underflow.
    """
    count, size = leaks.shape
    kept, first_lost = np.empty(count, np.complex128), np.empty(count, np.complex128)
    log_scale = np.zeros(count)
    step, power, spare = rates.copy(), rates.copy(), rates.copy()
    lost, more = leaks[0].copy(), leaks[0].copy()
    for mode in range(count):
        squarings = _first_step(rates, leaks[mode], step, power, spare, lost)
        rescaling = False
        for _ in range(squarings):
            _apply(power, lost, more)
            _multiply(power, power, spare)
            power, spare = spare, power
            if not rescaling:
                rescaling = True
                for i in range(size):
                    lost[i] += more[i]
                    if _size(lost[i]) < 0.5:
                        power[i, i] += 1 - lost[i] - power[i].sum()
                        rescaling = False
            else:
                largest = 1e-300
                for entry in power.flat:
                    largest = max(largest, _size(entry))
                power *= 1 / largest
                log_scale[mode] = 2 * log_scale[mode] + np.log(largest)
                lost[0] = 1
        kept[mode], first_lost[mode] = power[0].sum(), lost[0]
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
        norm = max(norm, 2 * _size(step[i, i]) + _size(leak[i]))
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
def _size(number):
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
    if size > 4:  # below this, calling BLAS costs more than it saves
        np.dot(left, right, out)
        return
    for i in range(size):
        for j in range(size):
            total = 0j
            for k in range(size):
                total += left[i, k] * right[k, j]
            out[i, j] = total
