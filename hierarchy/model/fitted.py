"""A distribution of times that was fitted to a log: a family, its shape, and a mean."""

from functools import lru_cache
from typing import Any, NamedTuple

import attrs
import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from hierarchy.base import checks, units
from hierarchy.base.arrays import Array

FAMILIES = "exponential", "weibull", "lognormal", "gamma", "mixture", "observed"
_RANGE = np.geomspace(1e-20, 1e12, 1500)  # in which every shape's quantiles are sought
_LEVELS = -special.log_expit(np.linspace(20, -27, 2400))  # cumulative hazards that get a knot


def log_survival(family: str, x: Array, *shape: Any) -> Array:
    """The logarithm of the chance of lasting beyond x, at scale 1.

    A mixture's shape is the weight of its first part and the scale of its second. Both are
    exponential, unless the deviations of two lognormal times follow. The observed shape is some
    times, the cumulative hazard at each, and the mean of an exponential tail beyond them.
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
        kind = "lognormal" if sigmas else "exponential"
        first, second = (
            log_survival(kind, x, *sigmas[:1]),
            log_survival(kind, x / scale, *sigmas[1:]),
        )
        return np.minimum(np.logaddexp(np.log(weight) + first, np.log1p(-weight) + second), 0)
    times, hazards = np.reshape(shape[:-1], (2, -1))
    return -np.interp(x, times, hazards) - np.maximum(x - times[-1], 0) / shape[-1]


class Knots(NamedTuple):
    """Of a time with mean 1, whose distribution function is straight between them."""

    times: Array
    chances: Array
    remaining: Array  # the chances of what a random moment finds left of it
    scale: float  # its mean at the scale 1 of `log_survival`


@lru_cache(256)
def knots(family: str, shape: tuple[float, ...]) -> Knots:
    """Close enough that the chance between two is at most a half of a percent."""
    hazards = np.maximum.accumulate(-log_survival(family, _RANGE, *shape)).clip(1e-300, 1e3)
    times = np.exp(np.interp(np.log(_LEVELS), np.log(hazards), np.log(_RANGE)))
    corners = shape[: len(shape) // 2] if family == "observed" else ()
    times = np.unique(np.concatenate([[0], times, corners, _RANGE[times[-1] > _RANGE]]))
    survival = np.minimum.accumulate(np.exp(log_survival(family, times, *shape)))
    survival[0], survival[-1] = 1, 0
    areas = np.append(0, np.cumsum(np.diff(times) * (survival[1:] + survival[:-1]) / 2))
    return Knots(times / areas[-1], 1 - survival, areas / areas[-1], float(areas[-1]))


@attrs.frozen(repr=False)
class Fitted:
    """A time of a component from `fit`. One that is under way at time 0 is part way through.

    A log's machines are not new when a forecast begins. So a simulation draws a first life, or the
    repair of a unit that starts failed, as what is left of one that a random moment falls in.
    """

    family: str
    mean: Any
    shape: tuple[float, ...] = ()

    def __attrs_post_init__(self) -> None:
        checks.choice("A fitted time", "its family", self.family, FAMILIES)
        mean = units.duration("A fitted time", "its mean", self.mean)
        checks.settle(self, mean=mean, shape=tuple(map(float, self.shape)))

    def __repr__(self) -> str:
        return f"<{self.family} time: mean {self.mean:.4g}, cv {self.cv:.3g}>"

    @property
    def cv(self) -> float:
        """The coefficient of variation."""
        times, chances, *_ = knots(self.family, self.shape)
        low, high = times[:-1] - 1, times[1:] - 1
        return float(np.sqrt(np.diff(chances) @ (low**2 + low * high + high**2) / 3))

    def cdf(self, time: ArrayLike) -> Array:
        """The chance of at most that time."""
        times, chances, *_ = knots(self.family, self.shape)
        return np.interp(np.asarray(time, float) / self.mean, times, chances)

    def ppf(self, chance: ArrayLike) -> Array:
        """Its quantile."""
        times, chances, *_ = knots(self.family, self.shape)
        return self.mean * np.interp(np.asarray(chance, float), chances, times)

    def rvs(self, size: Any = None, random_state: Any = None) -> Array:
        """Draws, as SciPy's distributions give them."""
        return self.ppf(np.random.default_rng(random_state).random(size))
