"""The families of distributions that are fitted to logs, and `Fitted`, a member of one.

A family is defined by its log-survival function at scale 1. Its moments, its quantiles and its
equilibrium (residual-life) distribution come from a piecewise-linear distribution function.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import attrs
import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from hierarchy.base import checks, units
from hierarchy.base.arrays import Array

FAMILIES = "exponential", "weibull", "lognormal", "gamma", "mixture", "observed"
_TIME_GRID = np.geomspace(1e-20, 1e12, 1500)  # It covers the quantiles of every shape at scale 1.
# The cumulative hazards at which knots are placed. They are evenly spaced in the log-odds of
# survival, from a probability of failure of about 2e-9 to one of survival of about 2e-12.
_KNOT_HAZARDS = -special.log_expit(np.linspace(20, -27, 2400))


def log_survival(family: str, x: Array, *shape: Any) -> Array:
    """Return log P(T > x) for the member of a family with scale 1 and this `shape`.

    The shape parameters are:

    - "exponential": none.
    - "weibull" and "gamma": the usual shape. The gamma distribution has the mean 1.
    - "lognormal": the standard deviation of the logarithm.
    - "mixture": the weight of the first part, and the scale of the second. Both parts are
      exponential, unless the shapes of two lognormal parts follow.
    - "observed": some times, then the cumulative hazard at each, and last the mean of the
      exponential tail beyond them.
    """
    with np.errstate(divide="ignore", over="ignore"):
        if family == "exponential":
            return -x
        if family == "weibull":
            return -(x ** shape[0])
        if family == "lognormal":
            return special.log_ndtr(-np.log(x) / shape[0])
        if family == "gamma":
            below = special.gammainc(shape[0], shape[0] * x)
            above = special.gammaincc(shape[0], shape[0] * x)
            return np.where(below < 0.5, np.log1p(-below), np.log(above))
    if family == "mixture":
        weight, scale, *sigmas = shape
        part_family = "lognormal" if sigmas else "exponential"
        first = log_survival(part_family, x, *sigmas[:1])
        second = log_survival(part_family, x / scale, *sigmas[1:])
        return np.minimum(np.logaddexp(np.log(weight) + first, np.log1p(-weight) + second), 0)
    # The family that remains is "observed".
    times, hazards = np.reshape(shape[:-1], (2, -1))
    return -np.interp(x, times, hazards) - np.maximum(x - times[-1], 0) / shape[-1]


class FamilyKnots(NamedTuple):
    """The piecewise-linear distribution function of a family's member with the mean 1."""

    times: Array
    probabilities: Array  # the distribution function at each time
    equilibrium_probabilities: Array  # the distribution function of the residual life
    standard_mean: float  # the mean of the member with scale 1, as in `log_survival`


@lru_cache(256)
def family_knots(family: str, shape: tuple[float, ...]) -> FamilyKnots:
    """Return knots so close that the probability between two is at most half a percent."""
    # The cumulative hazard is clipped to keep its log finite, and inverted on log-log axes.
    hazards = np.maximum.accumulate(-log_survival(family, _TIME_GRID, *shape)).clip(1e-300, 1e3)
    quantiles = np.exp(np.interp(np.log(_KNOT_HAZARDS), np.log(hazards), np.log(_TIME_GRID)))
    # The observed times, where the hazard rate jumps, must be knots too.
    kinks = shape[: len(shape) // 2] if family == "observed" else ()
    # The grid adds knots where the distribution function is so flat that quantiles are far apart.
    grid = _TIME_GRID[quantiles[-1] > _TIME_GRID]
    times = np.unique(np.concatenate([[0], quantiles, kinks, grid]))
    survival = np.minimum.accumulate(np.exp(log_survival(family, times, *shape)))
    survival[0], survival[-1] = 1, 0
    # The integral of the survival function ends at the mean.
    integrals = np.append(0, np.cumsum(np.diff(times) * (survival[1:] + survival[:-1]) / 2))
    mean = integrals[-1]
    return FamilyKnots(times / mean, 1 - survival, integrals / mean, float(mean))


@attrs.frozen(repr=False)
class Fitted:
    """A life or a repair time that `hy.fit` estimated: a family, a mean and the family's shape.

    A log's machines are not new when a forecast begins. A simulation therefore draws the first
    life, or the repair of a unit that starts failed, from the equilibrium distribution. That is the
    distribution of what remains of the time in which a random instant falls.
    """

    family: str
    mean: Any
    shape: tuple[float, ...] = ()

    def __attrs_post_init__(self) -> None:
        checks.choice("A fitted time", "its family", self.family, FAMILIES)
        mean = units.duration("A fitted time", "its mean", self.mean)
        checks.set_fields(self, mean=mean, shape=tuple(map(float, self.shape)))

    def __repr__(self) -> str:
        return f"<{self.family} time: mean {self.mean:.4g}, cv {self.cv:.3g}>"

    @property
    def cv(self) -> float:
        """The coefficient of variation."""
        times, probabilities, *_ = family_knots(self.family, self.shape)
        # The time is uniform between two knots, which lie `low` and `high` above the mean of 1.
        low, high = times[:-1] - 1, times[1:] - 1
        return float(np.sqrt(np.diff(probabilities) @ (low**2 + low * high + high**2) / 3))

    def cdf(self, time: ArrayLike) -> Array:
        """Return the distribution function at each `time`."""
        times, probabilities, *_ = family_knots(self.family, self.shape)
        return np.interp(np.asarray(time, float) / self.mean, times, probabilities)

    def ppf(self, chance: ArrayLike) -> Array:
        """Return the quantile for each probability in `chance`."""
        times, probabilities, *_ = family_knots(self.family, self.shape)
        return self.mean * np.interp(np.asarray(chance, float), probabilities, times)

    def rvs(self, size: Any = None, random_state: Any = None) -> Array:
        """Return random draws, with the arguments of a SciPy distribution's `rvs`."""
        return self.ppf(np.random.default_rng(random_state).random(size))
