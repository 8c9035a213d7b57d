"""`TimeDistribution`, the one interface to the probability distribution of a time.

Users give a time as a mean, as one of the library's classes, or as a SciPy distribution.
`times.distribution_of` wraps each of them in one of the subclasses here, so that the rest of the
library need not know which it was. The distributions of SciPy and of other libraries are in
`foreign_distribution`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from functools import lru_cache

import attrs
import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from hierarchy.base.arrays import Array
from hierarchy.model import fitted
from hierarchy.model.distributions import PhaseType
from hierarchy.model.phase_type_survival import survival_and_phases
from hierarchy.model.quantile_knots import QuantileKnots, tabulate

_FAR_TAIL = -20.0  # a log-survival below which one minus the distribution function is inaccurate
_LOG_STEP = 0.25  # of the trapezoidal rule in `with_accurate_tail`
_LOG_EXCESSES = np.arange(-45, 45, _LOG_STEP)  # the nodes y of that rule
_LOG_BRACKET = 200  # the width, in the logarithm of time, within which a quantile is sought
_BISECTIONS = 60  # This many narrow that bracket to rounding error.


class TimeDistribution(ABC):
    """The distribution of a positive random time, such as the life of a new unit.

    Distributions are immutable and hashable, and equal if they are known to be the same.
    """

    __slots__ = ()

    @property
    @abstractmethod
    def mean(self) -> float:
        """The mean, which may be infinite."""

    @property
    def upper_bound(self) -> float:
        """The largest value that the time can take, which is infinite for most distributions."""
        return math.inf

    @property
    def is_fixed(self) -> bool:
        """Whether the time is deterministic."""
        return False

    @property
    @abstractmethod
    def scale_family(self) -> tuple[Hashable, float]:
        """A key that identifies the distribution's scale family, and its scale parameter.

        Distributions with the same key differ only in their scales. The converse need not hold: a
        phase-type time is its own key, and has the scale 1.
        """

    @property
    @abstractmethod
    def sort_key(self) -> str:
        """Text that orders distributions in the same way in every process.

        The canonical forms of simulated submodels depend on it, and so do their random streams.
        """

    def log_survival(self, times: ArrayLike) -> Array:
        """Return log P(T > t) for each finite t >= 0, in the shape of `times`.

        This is minus the cumulative hazard. It stays accurate where P(T > t) would underflow, and
        is minus infinity from `upper_bound` on.
        """
        points = np.asarray(times, float)
        with np.errstate(all="ignore"):
            return self._log_survival(points.ravel()).reshape(points.shape)

    @abstractmethod
    def _log_survival(self, times: Array) -> Array:
        """Return `log_survival` for a one-dimensional array."""

    @abstractmethod
    def quantile(self, probabilities: Array) -> Array:
        """Return the inverse of the distribution function at each probability in [0, 1)."""

    def quantile_knots(self) -> QuantileKnots:
        """Return the piecewise-linear quantile function of the time divided by its scale."""
        probabilities, times = tabulate(self.quantile, sampler=None, subject="A time")
        return QuantileKnots(probabilities, times / self.scale_family[1])

    def first_quantile_knots(self) -> QuantileKnots | None:
        """Return `quantile_knots` for what remains of a time that is under way at time 0.

        Return None if such a time simply begins at time 0, as all but the fitted ones do.
        """
        return None


@attrs.frozen
class ExponentialTime(TimeDistribution):
    """The exponential distribution with the mean `scale`."""

    scale: float

    @property
    def mean(self) -> float:
        return self.scale

    @property
    def scale_family(self) -> tuple[Hashable, float]:
        return ExponentialTime, self.scale

    @property
    def sort_key(self) -> str:
        return repr(self.scale)

    def _log_survival(self, times: Array) -> Array:
        return -times / self.scale

    def quantile(self, probabilities: Array) -> Array:
        return -self.scale * np.log1p(-probabilities)


@attrs.frozen
class DeterministicTime(TimeDistribution):
    """The distribution of a time that always equals `duration`."""

    duration: float

    @property
    def mean(self) -> float:
        return self.duration

    @property
    def upper_bound(self) -> float:
        return self.duration

    @property
    def is_fixed(self) -> bool:
        return True

    @property
    def scale_family(self) -> tuple[Hashable, float]:
        return DeterministicTime, self.duration

    @property
    def sort_key(self) -> str:
        return f"fixed {self.duration!r}"

    def _log_survival(self, times: Array) -> Array:
        return np.where(times < self.duration, 0.0, -np.inf)

    def quantile(self, probabilities: Array) -> Array:
        return np.full(np.shape(probabilities), self.duration)


@attrs.frozen
class _ShapeScaleTime(TimeDistribution):
    """A distribution with a shape and a scale. It spares the slow import of `scipy.stats`."""

    shape: float
    scale: float

    @property
    def scale_family(self) -> tuple[Hashable, float]:
        return (type(self), self.shape), self.scale

    def _sort_key_for(self, family: str) -> str:
        # No class is called `Shaped`, but random streams depend on this text, so it must stay.
        return f"Shaped(family={family!r}, shape={self.shape!r}, scale={self.scale!r})"

    def quantile_knots(self) -> QuantileKnots:
        return _standard_knots(attrs.evolve(self, scale=1.0))


@lru_cache(maxsize=64)
def _standard_knots(distribution: _ShapeScaleTime) -> QuantileKnots:
    subject = f"A time of shape {distribution.shape:g}"
    return tabulate(distribution.quantile, sampler=None, subject=subject)


@attrs.frozen
class WeibullTime(_ShapeScaleTime):
    """The Weibull distribution, with the survival function exp(-(t / scale)^shape)."""

    @property
    def mean(self) -> float:
        return self.scale * math.gamma(1 + 1 / self.shape)

    @property
    def sort_key(self) -> str:
        return self._sort_key_for("weibull")

    def _log_survival(self, times: Array) -> Array:
        return -((times / self.scale) ** self.shape)

    def quantile(self, probabilities: Array) -> Array:
        return self.scale * (-np.log1p(-probabilities)) ** (1 / self.shape)


@attrs.frozen
class GammaTime(_ShapeScaleTime):
    """The gamma distribution. `stated_mean` is shape times scale, without its rounding error."""

    stated_mean: float = attrs.field(eq=False)

    @property
    def mean(self) -> float:
        return self.stated_mean

    @property
    def sort_key(self) -> str:
        return self._sort_key_for("gamma")

    def _log_survival(self, times: Array) -> Array:
        def log_density(x: Array) -> Array:
            return special.xlogy(self.shape - 1, x) - x - special.gammaln(self.shape)

        standard = times / self.scale
        # The gamma distribution of `fitted` has the mean 1, so its times are divided by the shape.
        direct = fitted.log_survival("gamma", standard / self.shape, self.shape)
        return with_accurate_tail(direct, standard, log_density)

    def quantile(self, probabilities: Array) -> Array:
        return self.scale * special.gammaincinv(self.shape, probabilities)


@attrs.frozen
class PhaseTypeTime(TimeDistribution):
    """The distribution of a `PhaseType`."""

    phase_type: PhaseType

    @property
    def mean(self) -> float:
        return self.phase_type.mean

    @property
    def scale_family(self) -> tuple[Hashable, float]:
        return self.phase_type, 1.0

    @property
    def sort_key(self) -> str:
        return repr(attrs.astuple(self.phase_type))

    def _log_survival(self, times: Array) -> Array:
        return survival_and_phases(self.phase_type, times).log_survival

    def quantile(self, probabilities: Array) -> Array:
        """Return the quantiles, by bisection on the logarithm of the time."""
        targets = np.log1p(-probabilities)
        # By Markov's inequality, no quantile exceeds mean / (1 - probability).
        high = math.log(self.mean) - targets
        low = high - _LOG_BRACKET
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            is_early = self.log_survival(np.exp(middle)) > targets
            low, high = np.where(is_early, middle, low), np.where(is_early, high, middle)
        return np.where(probabilities > 0, np.exp(high), 0.0)


@attrs.frozen
class FittedTime(TimeDistribution):
    """The distribution of a time that was fitted to a log."""

    fit: fitted.Fitted

    @property
    def mean(self) -> float:
        return float(self.fit.mean)

    @property
    def scale_family(self) -> tuple[Hashable, float]:
        return (FittedTime, self.fit.family, self.fit.shape), self.mean

    @property
    def sort_key(self) -> str:
        return repr(attrs.astuple(self.fit))

    @property
    def _knots(self) -> fitted.FamilyKnots:
        return fitted.family_knots(self.fit.family, self.fit.shape)

    def _log_survival(self, times: Array) -> Array:
        # This converts to the times of the family's standard member, which `fitted` evaluates.
        standard = times * (self._knots.standard_mean / self.mean)
        if self.fit.family == "gamma":  # The formula in `fitted` underflows in the far tail.
            (shape,) = self.fit.shape
            return GammaTime(shape, scale=1 / shape, stated_mean=1.0).log_survival(standard)
        return fitted.log_survival(self.fit.family, standard, *self.fit.shape)

    def quantile(self, probabilities: Array) -> Array:
        return self.fit.ppf(probabilities)

    def quantile_knots(self) -> QuantileKnots:
        return QuantileKnots(self._knots.probabilities, self._knots.times)

    def first_quantile_knots(self) -> QuantileKnots:
        """Return the knots of the equilibrium distribution, which is that of the residual life."""
        return QuantileKnots(self._knots.equilibrium_probabilities, self._knots.times)


def with_accurate_tail(
    log_survival: Array, times: Array, log_density: Callable[[Array], Array]
) -> Array:
    """Return `log_survival` with its values in the far tail computed anew from the density.

    The substitution x = t (1 + e^y) turns the integral of the density beyond t into one over all y,
    for which the trapezoidal rule converges geometrically. The sum is taken in logarithms. A value
    is left as it is if the log-density underflows too.
    """
    is_far = ~(log_survival > _FAR_TAIL)  # This form includes NaN.
    if not is_far.any():
        return log_survival
    far_times = times[is_far]
    terms = log_density(np.outer(far_times, 1 + np.exp(_LOG_EXCESSES))) + _LOG_EXCESSES
    terms = np.where(np.isnan(terms), -np.inf, terms)
    integrals = special.logsumexp(terms, axis=1) + np.log(far_times * _LOG_STEP)
    result = log_survival.copy()
    result[is_far] = np.where(np.isfinite(integrals), integrals, log_survival[is_far])
    return result
