"""A plant's crews, shifts, start and demand, from the table's settings and the user's options."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self, TypeVar

import attrs

from hierarchy.base import checks
from hierarchy.base.errors import ModelError
from hierarchy.inputs import quantities
from hierarchy.inputs.cells import normalize
from hierarchy.inputs.plants import setting_values
from hierarchy.inputs.plants.setting_entries import SettingEntry
from hierarchy.model.shifts import Shifts

T = TypeVar("T")


@attrs.frozen
class PlantSettings:
    """The settings of a plant, which are parsed when they are asked for.

    An entry's `field` says which setting it is. Its `qualifier` is the crew pool that it names or
    the unit of a demand, and is otherwise empty.
    """

    entries: list[SettingEntry]

    @classmethod
    def from_entries(cls, written: list[SettingEntry], options: Mapping[str, Any]) -> Self:
        """Return the `written` settings, overridden by those `options` that are not None.

        An option for one crew pool overrides only that pool's crews, and those that name no pool.
        """
        given = []
        for field, value in options.items():
            if field == "crews" and isinstance(value, Mapping):
                for pool, crews in value.items():
                    given.append(SettingEntry(field, normalize(pool), [crews], f"crews[{pool!r}]"))
            elif value is not None:
                given.append(SettingEntry(field, "", [value], f"the option {field}"))

        def overrides(option: SettingEntry, entry: SettingEntry) -> bool:
            are_different_pools = (
                option.qualifier and entry.qualifier and option.qualifier != entry.qualifier
            )
            return option.field == entry.field and not are_different_pools

        kept = [entry for entry in written if not any(overrides(x, entry) for x in given)]
        return cls(kept + given)

    def _entries_of(self, field: str, qualifier: str | None = None) -> list[SettingEntry]:
        """Return the entries of `field`, and only those with `qualifier` if that is given."""
        return [x for x in self.entries if x.field == field and qualifier in (None, x.qualifier)]

    def single_value(self, field: str, parse: Callable[[list[Any]], T]) -> T | None:
        """Return the value on which all entries of `field` agree, or None if there are none."""
        entries = self._entries_of(field)
        parsed = [entry.parse(parse) for entry in entries]
        if any(value != parsed[0] for value in parsed):
            raise ModelError(
                f"{entries[-1].location} differs from {entries[0].location}. Keep one."
            )
        return parsed[0] if parsed else None

    def plant_arguments(self, pools: Sequence[str]) -> dict[str, Any]:
        """Return the keyword arguments of `Plant`. `pools` are the crew pools in the rows."""
        shifts = self._shifts()
        return {
            "crews": self._crews(pools),
            "shifts": shifts and self._with_closed_days(shifts),  # None if there are no shifts
            "start": self.single_value(
                "start", lambda cells: setting_values.parse_date_cell(cells[0])
            ),
            "preemptive": bool(self.single_value("preemptive", setting_values.parse_yes_or_no)),
        }

    def _shifts(self) -> Shifts | None:
        """Return the union of all the shifts. Closed days alone imply work around the clock."""
        shifts = [entry.parse(setting_values.parse_shifts) for entry in self._entries_of("shifts")]
        if len(shifts) > 1:
            return Shifts("; ".join(each.hours for each in shifts))
        if shifts:
            return shifts[0]
        return Shifts("24/7") if self._entries_of("closed") else None

    def _with_closed_days(self, shifts: Shifts) -> Shifts:
        entries = self._entries_of("closed")
        closed = [day for entry in entries for day in entry.parse(setting_values.parse_closed_days)]
        return Shifts(shifts.hours, closed=[*shifts.closed, *closed])

    def _crews(self, pools: Sequence[str]) -> Any:
        """Return the argument `crews` of `Plant`.

        If the table has pools, a setting that names none applies to the one pool that has no
        setting of its own.
        """
        spellings = {normalize(pool): pool for pool in pools}
        entries = self._entries_of("crews") + self._entries_of("crew shifts")
        named = [entry.qualifier for entry in entries if entry.qualifier]
        if unknown := [pool for pool in named if pool not in spellings]:
            raise checks.unknown_name_error("The crews", "crew pool", unknown[0], pools)
        by_pool = {spellings[pool]: self._crews_of_pool(pool) for pool in named}
        # Crew shifts alone also give a default, of one crew, provided that no entry names a pool.
        has_default = self._entries_of("crews", qualifier="") or (entries and not named)
        if not has_default or (default := self._crews_of_pool(pool="")) is None:
            return by_pool or None
        if len(others := [pool for pool in pools if pool not in by_pool]) > 1:
            raise ModelError(
                f"the table has the crew pools {list(pools)}, so give the crews of each, as in "
                f"crews={{{others[0]!r}: 1}} or a setting 'Crews ({others[0]})'."
            )
        return dict.fromkeys(others, default) | by_pool if pools else default

    def _crews_of_pool(self, pool: str) -> int | Shifts | None:
        """Return a pool's crews, or None if they are unlimited. Hours alone mean one crew."""
        entries = self._entries_of("crews", pool)
        parsed = [entry.parse(setting_values.parse_crews) for entry in entries] or [1]
        crews = parsed[0]
        if len(parsed) > 1:
            shifts = [each for each in parsed if isinstance(each, Shifts)]
            if len(shifts) < len(parsed):
                raise ModelError(f"{entries[1].location} repeats {entries[0].location}. Keep one.")
            crews = Shifts({text: n for each in shifts for text, n in _crew_counts(each).items()})
        hours = self._entries_of("crew shifts", pool) or self._entries_of("crew shifts", "")
        if hours and isinstance(crews, int) and crews:
            crews = Shifts(
                {entry.parse(setting_values.parse_shifts).hours: crews for entry in hours}
            )
        return self._with_closed_days(crews) if isinstance(crews, Shifts) else crews

    def demand(self, parse_rate: Callable[[Any, str], float]) -> float | None:
        """Return the last demand that is set, or None if there is no limit.

        `parse_rate` takes a cell and a unit. The unit is the next cell, or else the qualifier.
        """
        if not (entries := self._entries_of("demand")):
            return None

        def parse(cells: list[Any]) -> float | None:
            if normalize(cells[0]) in setting_values.UNLIMITED:
                return None
            beside = normalize(cells[1]) if len(cells) > 1 else ""
            is_unit = re.fullmatch(rf"{quantities.PER}\w+", beside)
            return parse_rate(cells[0], beside if is_unit else entries[-1].qualifier)

        return entries[-1].parse(parse)


def _crew_counts(shifts: Shifts) -> Mapping[str, int]:
    """Return the number of crews on duty for each text of hours."""
    return {shifts.hours: 1} if isinstance(shifts.hours, str) else shifts.hours
