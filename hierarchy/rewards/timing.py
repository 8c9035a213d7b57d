"""How a model's own time relates to the calendar on which it is asked."""

from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.model.calendar import Calendar

_ROUNDING = 1e-13  # of a time, within which a maintenance has begun


class Planned(NamedTuple):
    """An amount that is earned for sure at `first`, and then `every` so often."""

    component: str
    first: float
    every: float
    amount: float


def sure_totals(planned: Sequence[Planned], times: Array) -> Array:
    """By each time. Nothing has been earned at time 0."""
    totals = np.zeros(len(times))
    for _, first, every, amount in planned:
        totals += amount * (np.floor((times * (1 + _ROUNDING) - first) / every) + 1).clip(0)
    return totals * (times > 0)


@attrs.frozen(eq=False)
class Timing:
    """On a timetable, `on_shift` masks the states of the hours on shift.

    Otherwise, if there are hours off, the chain runs on a clock that stops for them.
    """

    calendar: Calendar
    on_shift: Array | None = None
    maintenances: Sequence[Planned] = ()

    @property
    def is_stopped(self) -> bool:
        """Whether the chain's clock counts only the hours on shift."""
        return self.on_shift is None and not self.calendar.rota.counts.all()

    def clock(self, times: Array) -> Array:
        """The chain's own time."""
        return self.calendar.scheduled(times) if self.is_stopped else times

    def pace(self, times: Array) -> Array:
        """How fast that runs at each time."""
        return self.calendar.is_on(times) if self.is_stopped else np.ones(len(times))

    @property
    def mean_pace(self) -> float:
        """The same in the long run."""
        return self.share_on_shift if self.is_stopped else 1.0

    @property
    def share_on_shift(self) -> float:
        """In the long run."""
        return self.calendar.rota.mean

    def while_on_shift(self, values: Array) -> Array:
        """Values by state, with 0 for the hours off."""
        return values if self.on_shift is None else values * self.on_shift

    def shares(self, integrals: Array, now: Array, times: Array) -> Array:
        """Integrals over the hours on shift as shares of those; until there are any, `now`."""
        hours = self.calendar.scheduled(times)[:, None]
        return np.divide(integrals, hours, out=now.astype(float), where=hours > 0)
