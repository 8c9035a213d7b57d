"""A rational function that approximates exp(z) in a sector of the left half-plane.

With w = (b + z) / (b - z), exp(z) is a power series in w whose coefficients are Laguerre
polynomials at 2b; see Weeks, "Numerical inversion of Laplace transforms using Laguerre functions".
Later terms represent faster oscillations. Tapering the series off therefore drops the oscillations
beyond the sector and keeps all other modes, however stiff. Since |w| <= 1, rounding errors are not
amplified. For a matrix, each power of w costs one solve with the same factorisation.

The sector holds the z with Re z <= 0 and |Im z| <= band + slope * (APEX - Re z). The `depth` is
-log(error), so exp(z) is negligible where Re z < -depth. The numerical factors in the pole b and in
the taper are heuristic, and each series' error is measured after it is built.
"""

from functools import lru_cache
from math import ceil, log, sqrt
from typing import NamedTuple

import numpy as np
from scipy import special

from hierarchy.base.arrays import Array

# Every sector widens from this point on the real axis. It is right of 0, so that a sector also
# holds a chain's initial transient.
APEX = 3.0
_EDGE_DECAYS = np.append(0, np.geomspace(0.05, 1e5, 120))  # the -Re z at which errors are checked
# A taper's middle is tried at these multiples of sqrt(b * depth) after the last term needed.
_TAPER_DELAYS = np.arange(0, 3.01, 0.25)
# A positive band is rounded up to a power of this ratio, and to at least `_MIN_BAND`, so that few
# series are ever built.
_BAND_RATIO, _MIN_BAND = 1.15, 4


class LaguerreSeries(NamedTuple):
    """The sum of weights[n] * w^n, where b is the `pole`."""

    pole: float
    weights: Array
    error: float  # the greatest difference from exp(z) within the sector


def estimate_terms(slope: float, band: float, error: float) -> float:
    """Estimate the number of terms of `series`, without building it."""
    depth = -log(error)
    pole = _pole(slope, band, depth)
    return pole + 3 * sqrt(pole * depth)


def series(slope: float, band: float, error: float) -> LaguerreSeries:
    """Return the series for the sector with this `slope` and `band`."""
    rounded_band = _BAND_RATIO ** ceil(log(max(band, _MIN_BAND), _BAND_RATIO)) if band else band
    return _build_series(slope, rounded_band, error)


def _pole(slope: float, band: float, depth: float) -> float:
    """Return a pole near the frequency of the fastest mode that is not yet negligible."""
    return band + slope * (depth + APEX) + 1.5 * depth


@lru_cache(maxsize=256)
def _build_series(slope: float, band: float, error: float) -> LaguerreSeries:
    """Return the shortest tapered series that meets the `error`, or is near the best possible."""
    depth = -log(error)
    pole = _pole(slope, band, depth)
    taper_width = sqrt(0.7 * pole + depth)
    # Term n represents the frequency f for which 2 b n = b^2 + f^2.
    last_needed = (pole**2 + (pole - 1.5 * depth) ** 2) / (2 * pole)
    middles = last_needed + _TAPER_DELAYS * sqrt(pole * depth)
    ends = np.ceil(middles + taper_width * sqrt(2 * depth)).astype(int)
    terms = np.arange(ends[-1])
    # Each row is one candidate, which falls from 1 to 0 like a normal survival function.
    tapers = special.ndtr((middles[:, None] - terms) / taper_width) * (terms < ends[:, None])
    weights = _coefficients(pole, len(terms)) * tapers
    weights /= weights.sum(axis=1, keepdims=True)  # Each series is then exact at z = 0.
    # By the maximum principle, the error is largest on the sector's edge.
    edge = -_EDGE_DECAYS + 1j * (band + slope * (APEX + _EDGE_DECAYS))
    powers = np.exp(np.outer(terms, 2 * np.arctanh(edge / pole)))  # w^n, as (terms, points)
    errors = np.abs(weights @ powers - np.exp(edge)).max(axis=1)
    best = np.argmax(errors <= max(error, 2 * errors.min()))
    return LaguerreSeries(pole, weights[best, : ends[best]], float(errors[best]))


def _coefficients(pole: float, count: int) -> Array:
    """Return the Taylor coefficients of exp(b (w - 1) / (w + 1)), up to a common factor.

    They follow the three-term recurrence of the Laguerre polynomials.
    """
    values = np.zeros(count)
    values[:2] = 1, 2 * pole
    for n in range(1, count - 1):
        values[n + 1] = (2 * (pole - n) * values[n] - (n - 1) * values[n - 1]) / (n + 1)
        if values[n + 1] > 1e100:  # They grow by e^b before they oscillate, and would overflow.
            values[: n + 2] /= 1e100
    return values
