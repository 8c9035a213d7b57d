"""The forms in which a user may give a life, a repair time or a delay.

A time is the mean of an exponential distribution, a distribution of the library's or of SciPy's, or
either of these scaled by the random factor of an `Uncertain`. This module checks such a time, and
`distribution_of` adapts it to the `TimeDistribution` interface.
"""

import math
from typing import Any, Protocol

import attrs

from hierarchy.base import checks, display, units
from hierarchy.base.errors import ModelError
from hierarchy.model.distributions import Fixed, PhaseType, Weibull
from hierarchy.model.fitted import Fitted
from hierarchy.model.foreign_distribution import ForeignTime, is_foreign
from hierarchy.model.time_distribution import (
    DeterministicTime,
    ExponentialTime,
    FittedTime,
    GammaTime,
    PhaseTypeTime,
    TimeDistribution,
    WeibullTime,
)

NEVER_FAILS = 1e15  # the mean time to failure that stands for a unit that never fails
_LARGEST_CV = 100  # beyond it, a lognormal factor is nearly always close to 0


class Sampler(Protocol):
    """An object that draws random times as a frozen `scipy.stats` distribution does."""

    def rvs(self, *arguments: Any, **options: Any) -> Any: ...


@attrs.frozen(repr=False)
class Uncertain:
    """A time that is scaled by a lognormal random factor of mean 1. It needs simulation.

    All the units of a component share the factor, and each component has its own. One `Uncertain`
    may contain another, and their factors then multiply.

    Parameters
    ----------
    time : float, str, timedelta or distribution
        The time before scaling: any that could be given in this place, or another `Uncertain`.
    cv : float
        The factor's coefficient of variation, at least 0.
    every : float, str or timedelta, optional
        By default the factor is drawn once in each run, which models uncertainty about the mean.
        With `every` it is drawn anew at this interval of calendar time, which models good and bad
        days. A new factor stretches what remains of a time that is under way, so a bad day also
        affects a long life. A factor on a life then multiplies the mean failure rate by 1 + cv^2,
        because a small factor speeds failures up by more than a large one slows them down.

    Examples
    --------
    >>> import hierarchy as hy
    >>> life = hy.Uncertain(hy.Uncertain(9, cv=0.5, every=24), cv=0.2)
    >>> plant = hy.Plant([hy.Component("press", mttf=life, mttr=1)])
    >>> month = hy.forecast(plant, hy.Flow({"pressing": {"press": 1}}), time=720)
    >>> month.engine, round(month.interval_availability.item(), 2)
    ('simulation', 0.88)
    """

    time: Any
    cv: float = attrs.field(kw_only=True)
    every: Any = attrs.field(default=None, kw_only=True)

    __repr__ = display.as_call

    def __attrs_post_init__(self) -> None:
        owner, every = "Uncertain", self.every
        checks.set_fields(
            self,
            time=checked_life(owner, "time", self.time),
            cv=checks.non_negative(owner, "cv", self.cv),
            every=None if every is None else units.duration(owner, "every", every),
        )
        if self.cv > _LARGEST_CV:
            raise ModelError(
                f"{owner}: cv must be at most {_LARGEST_CV}, got {self.cv:g}. Write 20% as 0.2."
            )


Time = units.Duration | PhaseType | Weibull | Fixed | Uncertain | Sampler


def uncertain_factors(time: Any) -> list[Uncertain]:
    """Return the `Uncertain` objects that are nested in `time`, from the innermost outwards."""
    return [*uncertain_factors(time.time), time] if isinstance(time, Uncertain) else []


def without_factors(time: Any) -> Any:
    """Return `time` without the random factors of any `Uncertain` around it."""
    return without_factors(time.time) if isinstance(time, Uncertain) else time


def is_distribution(value: Any) -> bool:
    """Return whether `value` is a distribution, of the library's or of SciPy's, and not a mean."""
    return is_foreign(value) or isinstance(value, PhaseType | Weibull | Fixed | Uncertain)


def checked_life(owner: str, field: str, value: Any, remedy: str = "") -> Any:
    """Check a time to failure, and return it as a distribution or as a float."""
    return value if is_distribution(value) else units.duration(owner, field, value, remedy)


def checked_delay(owner: str, field: str, value: Any, remedy: str = "") -> Any:
    """Check a time that starts anew on each occasion, such as a repair time, and return it."""
    if isinstance(without_factors(value), Weibull):
        raise ModelError(
            f"{owner}: {field} cannot be a Weibull, which means ageing. "
            "Use scipy.stats.weibull_min, or for the exact engine PhaseType.fit(mean, cv)."
        )
    return checked_life(owner, field, value, remedy)


def has_a_chain(time: Any) -> bool:
    """Return whether a checked time is of a kind that a Markov chain can represent, or is None.

    The kind of repair may still rule a chain out; see `component.why_no_chain`.
    """
    return isinstance(time, float | PhaseType | Weibull | None)


def distribution_of(time: Any, subject: str = "A time", cv: float = 1) -> TimeDistribution:
    """Return the distribution of a checked time, which `subject` names in later errors.

    A float is the mean of a gamma distribution with the coefficient of variation `cv`, where 0 is
    deterministic and 1 is exponential. A `Weibull` gives the life of a new unit, whatever its age.
    The factors of an `Uncertain` are left out.
    """
    match time := without_factors(time):
        case TimeDistribution():
            return time
        case float() if cv == 1:
            return ExponentialTime(float(time))
        case float() if cv == 0:
            return DeterministicTime(float(time))
        case float():
            return GammaTime(cv**-2, time * cv**2, float(time))
        case Fixed():
            return DeterministicTime(float(time.duration))
        case Weibull():
            return WeibullTime(time.shape, float(time.scale))
        case PhaseType():
            return PhaseTypeTime(time)
        case Fitted():
            return FittedTime(time)
    return ForeignTime(time, subject)


def mean_of(time: Any) -> float:
    """Return the mean of a checked time, or infinity for None, a repair that never comes."""
    return math.inf if time is None else distribution_of(time).mean
