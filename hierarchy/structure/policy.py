"""A plant as both engines read it: its columns, pools, stocks and calendar."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

import attrs
import numpy as np

from hierarchy.base import units
from hierarchy.base.arrays import Array
from hierarchy.base.errors import ModelError
from hierarchy.model.calendar import Calendar
from hierarchy.model.component import Component, by_calendar
from hierarchy.model.maintenance import Maintenance, Stock
from hierarchy.model.shift_calendar import Rota
from hierarchy.model.shifts import Shifts, most_crews
from hierarchy.model.times import layers
from hierarchy.structure.roster import Roster

SHARED_POOL = "crews"


@attrs.frozen(eq=False, slots=False)
class Policy:
    """`crews` has each pool by its name in results. There is none if nobody waits."""

    roster: Roster
    crews: Mapping[str, int | Shifts]
    is_preemptive: bool
    calendar: Calendar

    @classmethod
    def of(cls, plant: Any) -> Self:
        """Crews whose shifts are the plant's, with one number throughout, are just that number."""
        calendar = Calendar(plant.time_unit, plant.start, plant.shifts)
        crews = plant.crews if isinstance(plant.crews, Mapping) else {SHARED_POOL: plant.crews}
        own = {name: _plain(x, calendar) for name, x in crews.items() if x is not None}
        return cls(Roster(plant.components), own, bool(plant.preemptive), calendar)

    @cached_property
    def components(self) -> dict[str, Component]:
        """By name. Elements are left out."""
        return {c.name: c.part for c in self.roster.columns if isinstance(c.part, Component)}

    @cached_property
    def sizes(self) -> dict[str, int]:
        """The most crews that each pool has on duty."""
        return {n: x if isinstance(x, int) else most_crews(x) for n, x in self.crews.items()}

    @cached_property
    def stocks(self) -> dict[str, Stock]:
        """By name."""
        return {part.stock.name: part.stock for part in self.components.values() if part.stock}

    @cached_property
    def planned(self) -> list[tuple[str, Maintenance]]:
        """Each maintenance that follows the calendar, with its component's name."""
        return [
            (name, plan) for name, part in self.components.items() for plan in by_calendar(part)
        ]

    @property
    def has_maintenance(self) -> bool:
        """Of either kind."""
        return any(part.maintenance for part in self.components.values())

    @property
    def has_timetable(self) -> bool:
        """Whether anything follows the calendar. If not, shifts only stop the plant's clock."""
        goes_on = (bool(self.stocks) or self._has_periods) and self.calendar.shifts is not None
        own_shifts = any(isinstance(crews, Shifts) for crews in self.crews.values())
        return bool(self.planned) or goes_on or own_shifts

    @property
    def _has_periods(self) -> bool:
        """Whether an uncertain time is drawn anew by the calendar."""
        return any(
            layer.every
            for part in self.components.values()
            for time in (part.mttf, part.mttr, *(plan.duration for plan in part.maintenance))
            for layer in layers(time)
        )

    def duty(self, pool: str) -> Rota:
        """Its crews over time."""
        if isinstance(crews := self.crews[pool], Shifts):
            return self.calendar.rota_of(crews)
        return self.calendar.rota.times(crews)

    def crew_hours(self, times: Array) -> Array:
        """On duty until each time, of shape (times, pools)."""
        hours = [self.duty(pool).total(times) for pool in self.crews]
        return np.reshape(hours, (len(hours), len(times))).T

    def without_closed_days(self) -> Self:
        """For the long run."""

        def opened(given: Any) -> Any:
            return attrs.evolve(given, closed=()) if isinstance(given, Shifts) else given

        calendar = attrs.evolve(self.calendar, shifts=opened(self.calendar.shifts))
        crews = {name: opened(each) for name, each in self.crews.items()}
        return attrs.evolve(self, crews=crews, calendar=calendar)

    def check(self) -> None:
        """Refuse two stocks of one name, and a calendar that cannot be laid on the time axis."""
        for name, part in self.components.items():
            if part.stock and not _are_alike(part.stock, other := self.stocks[part.stock.name]):
                raise ModelError(
                    f"Component {name!r} has {part.stock}, and another has {other}. Components "
                    "that name one stock share it, so give them the same."
                )
        for shifts in (self.calendar.shifts, *self.crews.values()):
            if isinstance(shifts, Shifts):
                _check_shifts(shifts, self.calendar)
        if self.calendar.start is not None:
            units.seconds_in(self.calendar.unit)


def _check_shifts(shifts: Shifts, calendar: Calendar) -> None:
    units.seconds_in(calendar.unit)
    if shifts.closed and calendar.start is None:
        raise ModelError(
            f"Plant: {shifts} has closed days, but time 0 has no date. Give the plant one, as "
            "start='2027-03-01'."
        )


def _are_alike(one: Stock, other: Stock) -> bool:
    """SciPy's distributions are equal only to themselves."""

    def described(time: Any) -> Any:
        return (type(time.dist), time.args, time.kwds) if hasattr(time, "kwds") else time

    if one is other:
        return True
    return one.level == other.level and described(one.lead_time) == described(other.lead_time)


def _plain(crews: int | Shifts, calendar: Calendar) -> int | Shifts:
    if isinstance(crews, int):
        return crews
    _check_shifts(crews, calendar)
    own, plant, most = calendar.rota_of(crews), calendar.rota, most_crews(crews)
    horizon = max(own.settled, plant.settled) + 2 * own.period
    times = np.concatenate([[0], own.changes(horizon), plant.changes(horizon)])
    return most if (own.at(times) == most * plant.at(times)).all() else crews


def first_of(plan: Maintenance) -> float:
    """When a maintenance by the calendar first begins."""
    return plan.every if plan.first is None else plan.first
