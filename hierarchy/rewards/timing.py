"""The relation between calendar time, in which the user asks, and the clock of a model's chain."""

from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.base.identifiers import identified_as
from hierarchy.model.calendar import Calendar

# A time that falls short of a scheduled event by less than this share counts as reaching it.
_ROUNDING = 1e-13


@identified_as("Planned")
class ScheduledReward(NamedTuple):
    """A deterministic periodic reward, such as the count of one component's maintenances.

    The `amount` is earned at the times `first`, `first + every`, `first + 2 * every` and so on.
    """

    component: str
    first: float
    every: float
    amount: float


def scheduled_totals(rewards: Sequence[ScheduledReward], times: Array) -> Array:
    """Return the total of the scheduled rewards by each time. At time 0 the total is 0."""
    totals = np.zeros(len(times))
    for _, first, every, amount in rewards:
        occurrences = (np.floor((times * (1 + _ROUNDING) - first) / every) + 1).clip(0)
        totals += amount * occurrences
    return totals * (times > 0)


@attrs.frozen(eq=False)
class Timing:
    """A model's calendar, and the way in which its chain accounts for the hours off shift.

    If nothing happens off shift, the chain runs on a clock that stops for those hours, and
    `on_shift` is None. Otherwise the chain follows a timetable in calendar time, and `on_shift` is
    the mask of the states that belong to the hours on shift.

    `calendar.scheduled(t)` is the time on shift up to t. The shift calendar's `counts` are 0 in the
    intervals that are off shift.
    """

    calendar: Calendar
    on_shift: Array | None = None
    maintenances: Sequence[ScheduledReward] = ()

    @property
    def clock_stops(self) -> bool:
        """Whether the chain's clock counts only the hours on shift."""
        return self.on_shift is None and not self.calendar.shift_calendar.counts.all()

    def chain_times(self, times: Array) -> Array:
        """Convert calendar times to the chain's clock."""
        return self.calendar.scheduled(times) if self.clock_stops else times

    def clock_rate(self, times: Array) -> Array:
        """Return the rate of the chain's clock at each calendar time: 1, or 0 while it stops."""
        return self.calendar.is_on_shift(times) if self.clock_stops else np.ones(len(times))

    @property
    def mean_clock_rate(self) -> float:
        """The long-run time on the chain's clock per unit of calendar time."""
        return self.share_on_shift if self.clock_stops else 1.0

    @property
    def share_on_shift(self) -> float:
        """The long-run share of calendar time that is on shift."""
        return self.calendar.shift_calendar.mean

    def while_on_shift(self, values: Array) -> Array:
        """Return the values by state, with 0 in the states that are off shift."""
        return values if self.on_shift is None else values * self.on_shift

    def time_averages(self, integrals: Array, current: Array, times: Array) -> Array:
        """Divide integrals over the hours on shift by those hours, to give time averages.

        `integrals` and `current` have the shape (times, quantities). At a time before the first
        shift has begun, the average is the `current` value.
        """
        hours = self.calendar.scheduled(times)[:, None]
        return np.divide(integrals, hours, out=current.astype(float), where=hours > 0)
