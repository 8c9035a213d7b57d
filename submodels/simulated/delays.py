"""The checks on the random times of a simulated submodel, and their comparison by value."""

import math
from collections.abc import Hashable
from typing import Any

from hierarchy import ModelError, Uncertain, Weibull
from hierarchy.model import times
from hierarchy.model.foreign_distribution import ForeignTime
from hierarchy.model.time_distribution import TimeDistribution


def is_distribution(owner: str, field: str, value: Any) -> bool:
    """Return whether `value` is a distribution, and refuse one that cannot be drawn afresh."""
    if isinstance(value, Uncertain):
        raise ModelError(
            f"{owner}: {field} cannot be Uncertain, since a submodel has one steady state. Give "
            "the time itself, and sweep over its mean."
        )
    if isinstance(value, Weibull) and value.age:
        raise ModelError(f"{owner}: {field} starts anew each time, so its Weibull takes no age.")
    return times.is_distribution(value)


def comparison_key(time: Any) -> Hashable:
    """Return a key that equal times share, since a SciPy distribution equals only itself."""
    if times.is_distribution(time):
        distribution = times.distribution_of(time)
        if isinstance(distribution, ForeignTime):
            return distribution.scale_family  # a key for its shape, together with its scale
    return time


def delay_distribution(time: Any, subject: str, cv: float = 1) -> TimeDistribution:
    """Return the distribution of a time, after checking that its mean is positive and finite.

    `subject` names the time in errors. If `time` is only a mean, the distribution is a gamma with
    the coefficient of variation `cv`.
    """
    distribution = times.distribution_of(time, subject, cv)
    if not 0 < distribution.mean < math.inf:
        raise ModelError(
            f"{subject} has the mean {distribution.mean:g}. It must be positive and finite."
        )
    return distribution
