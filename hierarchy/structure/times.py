"""The times that equipment takes: a mean, or a distribution."""

from datetime import timedelta
from typing import Any, Protocol

from hierarchy.base import units
from hierarchy.base.lifetimes import Fixed, PhaseType, Weibull
from hierarchy.markov.errors import ModelError


class Sampler(Protocol):
    """A frozen `scipy.stats` distribution."""

    def rvs(self, *arguments: Any, **options: Any) -> Any: ...


Time = float | timedelta | PhaseType | Weibull | Fixed | Sampler


def is_distribution(value: Any) -> bool:
    """One of the library's, or of SciPy's."""
    is_scipy = hasattr(value, "rvs") or (hasattr(value, "sample") and hasattr(value, "icdf"))
    return is_scipy or isinstance(value, PhaseType | Weibull | Fixed)


def life(owner: str, field: str, value: Any, remedy: str = "") -> Any:
    """The user's, checked."""
    return value if is_distribution(value) else units.duration(owner, field, value, remedy)


def delay(owner: str, field: str, value: Any, remedy: str = "") -> Any:
    """The same for a time that starts anew whenever it is needed, as a repair's does."""
    if isinstance(value, Weibull):
        raise ModelError(
            f"{owner}: {field} cannot be a Weibull, which means ageing. "
            "Use PhaseType.fit(mean, cv) for a time that is not exponential."
        )
    return life(owner, field, value, remedy)


def has_a_chain(time: Any) -> bool:
    """Whether the exact analyses take it."""
    return isinstance(time, float | PhaseType | Weibull | None)
