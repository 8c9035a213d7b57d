"""A plant's crews, shifts, start and demand, from its entries and the user's options."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import attrs

from hierarchy.base import checks
from hierarchy.base.errors import ModelError
from hierarchy.inputs.plants.setting_entries import Entry
from hierarchy.inputs.plants.values import UNLIMITED, closed_in, crews_in, moment, shifts_in, yes_in
from hierarchy.inputs.quantities import tidy
from hierarchy.model.shifts import Shifts


@attrs.frozen
class Settings:
    """An option takes the place of the entries of its field, or for crews of its pool."""

    entries: list[Entry]

    @classmethod
    def of(cls, written: list[Entry], options: Mapping[str, Any]) -> "Settings":
        """An option that is None is not given."""
        given = []
        for field, value in options.items():
            if field == "crews" and isinstance(value, Mapping):
                given += [Entry(field, tidy(k), [x], f"crews[{k!r}]") for k, x in value.items()]
            elif value is not None:
                given.append(Entry(field, "", [value], f"the option {field}"))
        pools = {each.detail for each in given if each.field == "crews"}
        replaced = {each.field for each in given if each.field != "crews"}

        def is_replaced(entry: Entry) -> bool:
            is_of_crews = entry.field == "crews" and (
                "" in pools or entry.detail in pools or (pools and not entry.detail)
            )
            return bool(is_of_crews) or entry.field in replaced

        return cls([each for each in written if not is_replaced(each)] + given)

    def _all(self, field: str) -> list[Entry]:
        return [each for each in self.entries if each.field == field]

    def one(self, field: str, value: Callable[[list[Any]], Any]) -> Any:
        """None if it is not set."""
        found = self._all(field)
        values = [each.read(value) for each in found]
        if any(each != values[0] for each in values):
            raise ModelError(f"{found[-1].place} differs from {found[0].place}. Keep one.")
        return values[0] if values else None

    def _with_closed_days(self, shifts: Shifts) -> Shifts:
        closed = [day for each in self._all("closed") for day in each.read(closed_in)]
        return Shifts(shifts.hours, closed=[*shifts.closed, *closed])

    def plant(self, pools: Sequence[str]) -> dict[str, Any]:
        """The arguments of `Plant`. `pools` are those that the table names."""
        found = [each.read(shifts_in) for each in self._all("shifts")]
        if len(found) > 1:
            found = [Shifts("; ".join(each.hours for each in found))]
        shifts = found[0] if found else Shifts("24/7") if self._all("closed") else None
        return {
            "crews": self._pools(pools),
            "shifts": shifts and self._with_closed_days(shifts),
            "start": self.one("start", lambda cells: moment(cells[0])),
            "preemptive": bool(self.one("preemptive", yes_in)),
        }

    def _pools(self, pools: Sequence[str]) -> Any:
        """A setting that names no pool is that of the one which is left, if there are any."""
        names, own = {tidy(name): name for name in pools}, self._all("crews")
        details = [each.detail for each in own + self._all("crew shifts")]
        if unknown := [pool for pool in details if pool and pool not in names]:
            raise checks.unknown("The crews", "crew pool", unknown[0], pools)
        found = {names[pool]: self._pool(pool) for pool in details if pool}
        has_shared = any(not each.detail for each in own) or (details and not found)
        if not has_shared or (shared := self._pool("")) is None:
            return found or None
        if len(others := [name for name in pools if name not in found]) > 1:
            raise ModelError(
                f"the table has the crew pools {list(pools)}, so give the crews of each, as in "
                f"crews={{{others[0]!r}: 1}} or a setting 'Crews ({others[0]})'."
            )
        return dict.fromkeys(others, shared) | found if pools else shared

    def _pool(self, pool: str) -> int | Shifts | None:
        own = [each for each in self._all("crews") if each.detail == pool]
        values = [each.read(crews_in) for each in own] or [1]
        crews = values[0]
        if len(values) > 1:
            if not all(isinstance(each, Shifts) for each in values):
                raise ModelError(f"{own[1].place} repeats {own[0].place}. Keep one.")
            crews = Shifts({text: n for each in values for text, n in _numbered(each).items()})
        hours = [each for each in self._all("crew shifts") if each.detail == pool]
        hours = hours or [each for each in self._all("crew shifts") if not each.detail]
        if hours and isinstance(crews, int) and crews:
            crews = Shifts({each.read(shifts_in).hours: crews for each in hours})
        return self._with_closed_days(crews) if isinstance(crews, Shifts) else crews

    def demand(self, value: Callable[[Any, str], float]) -> float | None:
        """`value` reads a rate from a cell and a unit."""

        def rate(cells: list[Any], unit: str) -> float | None:
            beside = tidy(cells[1]) if len(cells) > 1 else ""
            has_unit = re.fullmatch(r"\w* ?(/|per ) ?\w+", beside)
            return (
                None
                if tidy(cells[0]) in UNLIMITED
                else value(cells[0], beside if has_unit else unit)
            )

        found = self._all("demand")
        return found[-1].read(rate, found[-1].detail) if found else None


def _numbered(shifts: Shifts) -> Mapping[str, int]:
    return {shifts.hours: 1} if isinstance(shifts.hours, str) else shifts.hours
