"""The times of a simulated submodel: checked, compared by value, and turned into tables."""

import math
from collections.abc import Hashable
from typing import Any

import attrs

from hierarchy import Fixed, ModelError, PhaseType, Uncertain, Weibull
from hierarchy.model.distributions import is_foreign
from hierarchy.model.fitted import Fitted
from hierarchy.model.sampling_tables import Laws, Shaped, family_of

_OWN = Fixed, PhaseType, Weibull, Fitted


def is_distribution(owner: str, field: str, value: Any) -> bool:
    """Whether it is one. A time that a submodel cannot draw anew each time is refused."""
    if isinstance(value, Uncertain):
        raise ModelError(
            f"{owner}: {field} cannot be Uncertain, since a submodel has one long run. Give the "
            "time itself, and sweep over its mean."
        )
    if isinstance(value, Weibull) and value.age:
        raise ModelError(f"{owner}: {field} starts anew each time, so its Weibull takes no age.")
    return isinstance(value, _OWN) or is_foreign(value)


def key_of(time: Any) -> Hashable:
    """What equal times share. SciPy's distributions are not equal by themselves."""
    return family_of(time) if is_foreign(time) and not isinstance(time, _OWN) else time


@attrs.frozen
class Delay:
    """A time. `rank` orders it among others, and is the same in every process."""

    key: Hashable
    mean: float = attrs.field(eq=False)
    rank: str = attrs.field(eq=False)
    source: Any = attrs.field(eq=False)  # what `Laws` takes

    @classmethod
    def of(cls, time: Any, subject: str, cv: float = 1) -> "Delay":
        """A number is the mean of a gamma time with this `cv`."""
        if isinstance(time, Weibull):
            source: Any = Shaped("weibull", time.shape, float(time.scale))
            return cls(source, time.mean, repr(source), source)
        if isinstance(time, Fixed) or (isinstance(time, float) and not cv):
            mean = float(time.duration if isinstance(time, Fixed) else time)
            return cls(Fixed(mean), mean, f"fixed {mean!r}", Fixed(mean))
        if isinstance(time, float):
            source = float(time) if cv == 1 else Shaped("gamma", cv**-2, time * cv**2)
            return cls(source, float(time), repr(source), source)
        key, mean = key_of(time), _mean(time, subject)
        is_by_identity = key == (id(time), 1.0)
        rank = repr(attrs.astuple(time) if isinstance(time, _OWN) else key)
        return cls(key, mean, repr(mean) if is_by_identity else rank, time)

    @property
    def is_fixed(self) -> bool:
        """Whether it never varies."""
        return isinstance(self.source, Fixed)


def _mean(time: Any, subject: str) -> float:
    if not hasattr(time, "mean"):
        law, scale = (laws := Laws()).of(time, subject)
        return laws.means[law] * scale
    try:
        mean = float(time.mean() if callable(time.mean) else time.mean)
    except (TypeError, ValueError) as error:
        raise ModelError(f"{subject} has no mean: {error!r}. Give it its parameters.") from error
    if not 0 < mean < math.inf:
        raise ModelError(f"{subject} has the mean {mean:g}. It must be positive and finite.")
    return mean
