"""The times that equipment takes: a mean, a distribution, or one that is `Uncertain`."""

import math
from datetime import timedelta
from typing import Any, Protocol

import attrs
import numpy as np

from hierarchy.base import checks, display, units
from hierarchy.base.errors import ModelError
from hierarchy.model.distributions import Fixed, PhaseType, Weibull, is_foreign

AGES = 1e15  # the mean time to failure that stands for none
_SAMPLE = 2**20  # draws that give the mean of a distribution which does not state it
_WIDEST = 100  # a cv, beyond which a factor is nearly always next to 0


class Sampler(Protocol):
    """A frozen `scipy.stats` distribution."""

    def rvs(self, *arguments: Any, **options: Any) -> Any: ...


@attrs.frozen(repr=False)
class Uncertain:
    """A time that is scaled by a lognormal factor of mean 1. It is simulated.

    All the units of a component share the factor, and each component has its own. It nests: the
    factors multiply.

    Parameters
    ----------
    time : float, timedelta or distribution
        Any time that could stand in its place, or another `Uncertain`.
    cv : float
        The factor's coefficient of variation, at least 0.
    every : float or timedelta, optional
        Without it the factor is drawn once a run, for what the data leave unknown. With it the
        factor is drawn anew this often in calendar time, for good and bad days. A new factor
        stretches what is left of a time under way, so a bad day tells on a long life too. A small
        factor speeds failures up by more than a large one slows them: on average by 1 + cv^2.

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
        checks.settle(
            self,
            time=life(owner, "time", self.time),
            cv=checks.non_negative(owner, "cv", self.cv),
            every=None if every is None else units.duration(owner, "every", every),
        )
        if self.cv > _WIDEST:
            raise ModelError(f"{owner}: cv must be at most {_WIDEST}, got {self.cv:g}. 20% is 0.2.")


Time = float | timedelta | PhaseType | Weibull | Fixed | Uncertain | Sampler


def layers(time: Any) -> list[Uncertain]:
    """Those that nest in it, from the innermost out."""
    return [*layers(time.time), time] if isinstance(time, Uncertain) else []


def plain(time: Any) -> Any:
    """Without its factors."""
    return plain(time.time) if isinstance(time, Uncertain) else time


def is_distribution(value: Any) -> bool:
    """One of the library's, or of SciPy's."""
    return is_foreign(value) or isinstance(value, PhaseType | Weibull | Fixed | Uncertain)


def life(owner: str, field: str, value: Any, remedy: str = "") -> Any:
    """The user's, checked."""
    return value if is_distribution(value) else units.duration(owner, field, value, remedy)


def delay(owner: str, field: str, value: Any, remedy: str = "") -> Any:
    """The same for a time that starts anew whenever it is needed, as a repair's does."""
    if isinstance(plain(value), Weibull):
        raise ModelError(
            f"{owner}: {field} cannot be a Weibull, which means ageing. "
            "Use PhaseType.fit(mean, cv) for a time that is not exponential."
        )
    return life(owner, field, value, remedy)


def has_a_chain(time: Any) -> bool:
    """Whether the exact analyses take it."""
    return isinstance(time, float | PhaseType | Weibull | None)


def mean_of(time: Any) -> float:
    """Infinite for a repair that never comes. Factors have the mean 1."""
    time = plain(time)
    if time is None or isinstance(time, float):
        return math.inf if time is None else float(time)
    if isinstance(time, Fixed):
        return time.duration
    if not hasattr(time, "mean"):
        return float(np.mean(time.rvs(size=_SAMPLE, random_state=np.random.default_rng(0))))
    return float(time.mean() if callable(time.mean) else time.mean)
