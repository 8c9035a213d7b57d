"""Tables for lives that depend on the age: the residual life, and the cumulative hazard.

A table is a piecewise linear function, and its knots are the points that the lines join.
"""

from collections.abc import Hashable
from functools import lru_cache

import attrs
import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.model.quantile_knots import QuantileKnots
from hierarchy.model.time_distribution import TimeDistribution

_BISECTIONS = 64  # These narrow a bracket in the logarithm of a time down to rounding.
_RANGE = 1e-30, 1e30  # A residual life is sought between these multiples of the median life.
_FIRST_KNOTS = np.geomspace(1e-6, 1e6, 49)  # These are multiples of the median life.
_LARGEST_HAZARD = 1e6  # A table ends where a unit expects this many failures from its initial age.
_RELATIVE_ERROR = 1e-6  # A straight line between two knots may miss the hazard by this share.
_SMALL_HAZARD = 1e-3  # A smaller hazard is allowed the same absolute error as this one.
_MOST_KNOTS = 200_000  # A table with this many knots is refined no further.


def _median(life: TimeDistribution) -> float:
    """Return the median life, or the mean if the median is 0."""
    return float(life.quantile(np.array([0.5]))[0]) or life.mean


@attrs.frozen
class ResidualLife(TimeDistribution):
    """What is left of a life that has lasted until `age`, in multiples of the time `unit`."""

    life: TimeDistribution
    age: float
    unit: float

    @property
    def mean(self) -> float:
        probabilities, times = self.quantile_knots()
        return float(np.trapezoid(times, probabilities))

    @property
    def scale_family(self) -> tuple[Hashable, float]:
        return self, 1.0  # Only an equal residual life shares its sampling table.

    @property
    def sort_key(self) -> str:
        return f"{self.life.sort_key} from {self.age!r} in {self.unit!r}"

    def quantile_knots(self) -> QuantileKnots:
        return _residual_knots(self)

    def _log_survival(self, times: Array) -> Array:
        return self.life.log_survival(self.age + self.unit * times) - self.life.log_survival(
            self.age
        )

    def quantile(self, probabilities: Array) -> Array:
        """Invert the survival function by bisection in the logarithm of the time."""
        wanted, median = np.log1p(-probabilities), _median(self.life) / self.unit
        low, high = (np.full(wanted.shape, median * bound) for bound in _RANGE)
        for _ in range(_BISECTIONS):
            middle = np.sqrt(low * high)
            is_early = self.log_survival(middle) > wanted
            low, high = np.where(is_early, middle, low), np.where(is_early, high, middle)
        return high


@lru_cache(64)
def _residual_knots(life: ResidualLife) -> QuantileKnots:
    """Return the table of a residual life, which can take seconds to compute."""
    return TimeDistribution.quantile_knots(life)


@lru_cache(64)
def hazard_knots(life: TimeDistribution, initial_age: float) -> tuple[Array, Array]:
    """Return rising ages, and the cumulative hazard at each, between which it is nearly linear.

    The error is held relative to the hazard that has accumulated since the age 0 or since
    `initial_age`, because a run starts at `initial_age` and a maintenance returns to the age 0.
    """
    offsets = np.append(0, _median(life) * _FIRST_KNOTS)
    ages = np.unique(np.concatenate([offsets, initial_age + offsets]))
    hazards, initial = -life.log_survival(ages), float(-life.log_survival(initial_age))
    hazards[0] = 0.0
    # The table keeps the first knot past the largest hazard, and none after it.
    is_kept = np.isfinite(hazards) & (np.append(0, hazards[:-1]) <= initial + _LARGEST_HAZARD)
    ages, hazards = ages[is_kept], hazards[is_kept]
    left = np.arange(len(ages) - 1)  # the left ends of the intervals that are still to be tested
    while len(left) and len(ages) < _MOST_KNOTS:
        middles = (ages[left] + ages[left + 1]) / 2
        exact = -life.log_survival(middles)
        errors = np.abs(exact - (hazards[left] + hazards[left + 1]) / 2)
        accumulated = np.maximum(exact - initial * (middles > initial_age), _SMALL_HAZARD)
        # No line fits a jump in the hazard, so splitting stops at a very small relative width.
        is_wide = middles - ages[left] > 1e-9 * (middles + offsets[1])
        is_split = (errors > _RELATIVE_ERROR * accumulated) & is_wide
        left = left[is_split]
        ages = np.insert(ages, left + 1, middles[is_split])
        hazards = np.insert(hazards, left + 1, exact[is_split])
        # Both halves of each split interval are tested next. Earlier insertions have moved them.
        left = (left + np.arange(len(left)))[:, None] + [0, 1]
        left = left.ravel()
    return ages, np.maximum.accumulate(hazards)
