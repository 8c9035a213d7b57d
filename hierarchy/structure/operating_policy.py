"""The operating policy of a plant: its crews, stocks, maintenance and calendar in a normal form.

The exact engine and the simulator both read a `Plant` through this module.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

import attrs
import numpy as np

from hierarchy.base import units
from hierarchy.base.arrays import Array
from hierarchy.base.errors import ModelError
from hierarchy.model.calendar import Calendar
from hierarchy.model.component import Component, maintenances_by_calendar
from hierarchy.model.maintenance import Maintenance, Stock
from hierarchy.model.shift_calendar import ShiftCalendar
from hierarchy.model.shifts import Shifts, most_crews
from hierarchy.model.times import uncertain_factors
from hierarchy.structure.equipment_index import EquipmentIndex

SHARED_POOL = "crews"  # the name in results of a plant's one unnamed pool of crews


@attrs.frozen(eq=False, slots=False)
class OperatingPolicy:
    """A plant's equipment, and the rules by which it is run and repaired.

    `crews` maps the name that results show for each pool to its size or its shifts. It is empty
    if no repair waits for a crew.
    """

    equipment: EquipmentIndex
    crews: Mapping[str, int | Shifts]
    is_preemptive: bool
    calendar: Calendar

    @classmethod
    def of(cls, plant: Any) -> Self:
        """Return the policy of a `Plant`."""
        calendar = Calendar(plant.time_unit, plant.start, plant.shifts)
        crews = plant.crews if isinstance(plant.crews, Mapping) else {SHARED_POOL: plant.crews}
        pools = {name: _simplified_crews(x, calendar) for name, x in crews.items() if x is not None}
        return cls(EquipmentIndex(plant.components), pools, bool(plant.preemptive), calendar)

    @cached_property
    def components(self) -> dict[str, Component]:
        """The components by their names in results. Elements are left out."""
        return {c.name: c.part for c in self.equipment.columns if isinstance(c.part, Component)}

    @cached_property
    def pool_sizes(self) -> dict[str, int]:
        """The largest number of crews that each pool has on duty at one time."""
        return {n: x if isinstance(x, int) else most_crews(x) for n, x in self.crews.items()}

    @cached_property
    def stocks(self) -> dict[str, Stock]:
        """The stocks of spare parts, by name."""
        return {part.stock.name: part.stock for part in self.components.values() if part.stock}

    @cached_property
    def calendar_maintenance(self) -> list[tuple[str, Maintenance]]:
        """The maintenances by the calendar, as pairs of a component's name and the maintenance."""
        return [
            (name, plan)
            for name, part in self.components.items()
            for plan in maintenances_by_calendar(part)
        ]

    @property
    def has_maintenance(self) -> bool:
        """Whether any component has maintenance, by the calendar or by age."""
        return any(part.maintenance for part in self.components.values())

    @property
    def has_timetable(self) -> bool:
        """Whether the plant must be followed through calendar time, piece by piece.

        If not, nothing happens off shift, and those hours can simply be left out.
        """
        # Lead times and the redrawing of random factors go on while the plant is off shift.
        uses_calendar_time = bool(self.stocks) or self._has_periodic_factors
        continues_off_shift = uses_calendar_time and self.calendar.shifts is not None
        crews_have_shifts = any(isinstance(crews, Shifts) for crews in self.crews.values())
        return bool(self.calendar_maintenance) or continues_off_shift or crews_have_shifts

    @property
    def _has_periodic_factors(self) -> bool:
        """Whether any `Uncertain` time has a random factor that is redrawn periodically."""
        return any(
            factor.every
            for part in self.components.values()
            for time in (part.mttf, part.mttr, *(plan.duration for plan in part.maintenance))
            for factor in uncertain_factors(time)
        )

    def crew_calendar(self, pool: str) -> ShiftCalendar:
        """Return the shift calendar of a pool, which counts its crews on duty."""
        if isinstance(crews := self.crews[pool], Shifts):
            return self.calendar.shift_calendar_of(crews)
        return self.calendar.shift_calendar.scaled(crews)

    def crew_hours(self, times: Array) -> Array:
        """Return the crews' total time on duty up to each time, of shape (times, pools)."""
        hours = [self.crew_calendar(pool).total(times) for pool in self.crews]
        return np.reshape(hours, (len(hours), len(times))).T

    def without_closed_days(self) -> Self:
        """Return the policy without any closed days, as it is in the long run."""

        def opened(given: Any) -> Any:
            return attrs.evolve(given, closed=()) if isinstance(given, Shifts) else given

        calendar = attrs.evolve(self.calendar, shifts=opened(self.calendar.shifts))
        crews = {name: opened(pool) for name, pool in self.crews.items()}
        return attrs.evolve(self, crews=crews, calendar=calendar)

    def check(self) -> None:
        """Refuse different stocks with one name, and a calendar that the time axis cannot hold."""
        for name, part in self.components.items():
            if part.stock and not _is_same_stock(part.stock, other := self.stocks[part.stock.name]):
                raise ModelError(
                    f"Component {name!r} has {part.stock}, and another has {other}. Components "
                    "that name one stock share it, so give them the same."
                )
        for shifts in (self.calendar.shifts, *self.crews.values()):
            if isinstance(shifts, Shifts):
                _check_shifts(shifts, self.calendar)
        if self.calendar.start is not None:
            units.seconds_in(self.calendar.unit)  # dates need a unit of known length


def _check_shifts(shifts: Shifts, calendar: Calendar) -> None:
    units.seconds_in(calendar.unit)  # shifts need a unit of known length
    if shifts.closed and calendar.start is None:
        raise ModelError(
            f"Plant: {shifts} has closed days, but time 0 has no date. Give the plant one, as "
            "start='2027-03-01'."
        )


def _is_same_stock(one: Stock, other: Stock) -> bool:
    """Compare two stocks by value, although a SciPy distribution equals only itself."""

    def comparable(time: Any) -> Any:
        # The attribute `kwds` marks a frozen SciPy distribution.
        return (type(time.dist), time.args, time.kwds) if hasattr(time, "kwds") else time

    if one is other:
        return True
    return one.level == other.level and comparable(one.lead_time) == comparable(other.lead_time)


def _simplified_crews(crews: int | Shifts, calendar: Calendar) -> int | Shifts:
    """Return just the number of crews if that number works exactly the plant's shifts."""
    if isinstance(crews, int):
        return crews
    _check_shifts(crews, calendar)
    on_duty, running, size = (
        calendar.shift_calendar_of(crews),
        calendar.shift_calendar,
        most_crews(crews),
    )
    # Both are step functions that repeat, so it is enough to compare them at each change until
    # both have become periodic and two more periods have passed.
    horizon = max(on_duty.periodic_from, running.periodic_from) + 2 * on_duty.period
    times = np.concatenate([[0], on_duty.changes(horizon), running.changes(horizon)])
    return size if (on_duty.at(times) == size * running.at(times)).all() else crews


def first_maintenance_time(plan: Maintenance) -> float:
    """Return the time at which a maintenance by the calendar first begins."""
    return plan.every if plan.first is None else plan.first
