"""A rational function that is exp(z) in a sector of the left half-plane, and fades beyond it.

With w = (b + z) / (b - z), exp(z) is the power series in w whose coefficients are Laguerre's
polynomials at 2b; see Weeks, "Numerical inversion of Laplace transforms using Laguerre functions".
The later a term, the faster the oscillation that it serves, so tapering the series off drops fast
oscillations and keeps all the rest, however stiff. Since |w| <= 1, rounding is not amplified. For a
matrix, each power of w costs one solve with the same factors.
"""

from functools import lru_cache
from math import ceil, log, sqrt
from typing import NamedTuple

import numpy as np
from scipy import special

from hierarchy.base.arrays import Array

APEX = 3.0  # of every sector, on the real axis; right of 0, so that it holds a chain's first moves
_DECAYS = np.append(0, np.geomspace(0.05, 1e5, 120))  # where the sector's edge is checked
_DELAYS = np.arange(0, 3.01, 0.25)  # of the taper, in units of sqrt(b * depth)
_GRID = 1.15  # bands are rounded up to its powers, so that few series are ever made


class Series(NamedTuple):
    """The sum of weights[n] * w^n, for the `pole` b."""

    pole: float
    weights: Array
    error: float  # the most by which it differs from exp(z) in the sector


def length(slope: float, band: float, error: float) -> float:
    """Roughly the terms of `series`, without making it."""
    depth = -log(error)
    pole = _pole(slope, band, depth)
    return pole + 3 * sqrt(pole * depth)


def series(slope: float, band: float, error: float) -> Series:
    """The series for the z with Re z <= 0 and |Im z| <= band + slope * (APEX - Re z)."""
    return _series(slope, band and _GRID ** ceil(log(max(band, 4), _GRID)), error)


def _pole(slope: float, band: float, depth: float) -> float:
    """Best near the fastest oscillation that has not decayed by e^depth."""
    return band + slope * (depth + APEX) + 1.5 * depth


@lru_cache(maxsize=256)
def _series(slope: float, band: float, error: float) -> Series:
    depth = -log(error)
    pole = _pole(slope, band, depth)
    width = sqrt(0.7 * pole + depth)
    # Term n serves the frequency f with 2 b n = b^2 + f^2.
    needed = (pole**2 + (pole - 1.5 * depth) ** 2) / (2 * pole)
    middles = needed + _DELAYS * sqrt(pole * depth)
    ends = np.ceil(middles + width * sqrt(2 * depth)).astype(int)
    terms = np.arange(ends[-1])
    tapers = special.ndtr((middles[:, None] - terms) / width) * (terms < ends[:, None])
    weights = _coefficients(pole, len(terms)) * tapers
    weights /= weights.sum(axis=1, keepdims=True)
    # By the maximum principle, the error is largest on the sector's edge.
    edge = -_DECAYS + 1j * (band + slope * (APEX + _DECAYS))
    powers = np.exp(np.outer(terms, 2 * np.arctanh(edge / pole)))
    errors = np.abs(weights @ powers - np.exp(edge)).max(axis=1)
    best = np.argmax(errors <= max(error, 2 * errors.min()))
    return Series(pole, weights[best, : ends[best]], float(errors[best]))


def _coefficients(pole: float, count: int) -> Array:
    """Those of exp(b (w - 1) / (w + 1)), up to a factor, by Laguerre's recurrence."""
    values = np.zeros(count)
    values[:2] = 1, 2 * pole
    for n in range(1, count - 1):
        values[n + 1] = (2 * (pole - n) * values[n] - (n - 1) * values[n - 1]) / (n + 1)
        if values[n + 1] > 1e100:  # they grow by e^b before they turn
            values[: n + 2] /= 1e100
    return values
