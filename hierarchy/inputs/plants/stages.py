"""The flow of a plant's table."""

import math
import re
from collections.abc import Sequence
from typing import Any

from hierarchy.base import checks
from hierarchy.base.errors import ModelError
from hierarchy.inputs import quantities
from hierarchy.inputs.equipment_table import Row, Table, agreed
from hierarchy.inputs.layout import as_name, some
from hierarchy.inputs.quantities import tidy
from hierarchy.model.flow import Flow

_ENDLESS = re.compile(r"unlimited|infinite|inf|∞|no limit")
_PER_PART = re.compile(r" ?(/|per ) ?(part|pc|pcs|piece|unit|item|cycle|stk)s?\.?$")
_CALENDAR = re.compile(r"(?<![a-z])(d|days?|wks?|weeks?|y|yrs?|years?)\b")
_DITTO = ('"', "''", "〃", "ditto", "same")
_PIECES = re.compile(r"(part|pc|piece|unit|item|job|place|position|stk|stück|ea|each|qty|no|#)s?|")
_ROUNDED = 0.02  # by which a rate and a cycle time may differ, as one was rounded from the other


def per_running_time(
    cell: Any, mark: str | None, unit: str, plant_unit: str, *, has_shifts: bool
) -> float:
    """A rate of output. A day of a plant on shifts may have any number of hours."""
    own = re.sub(r"^[-+\d\s.,'’]+", "", tidy(cell))
    if has_shifts and _CALENDAR.search(own or unit):
        raise ModelError("on shifts that could mean any number of hours. Give it per hour.")
    return checks.non_negative("The table", "a rate", quantities.rate(cell, mark, unit, plant_unit))


def flow_of(table: Table, rows: Sequence[Row], demand: float | None, *, has_shifts: bool) -> Flow:
    """The stages are in the order of their first rows."""
    table.require("stage")
    table.require("rate", "cycle time")
    names: dict[str, str] = {}
    members: dict[str, list[Row]] = {}
    stages: dict[str, dict[str, float]] = {}
    needs, last, apart = {}, "", []
    if not any(row.has("stage") for row in rows):
        raise ModelError("no row has a stage. Fill in each machine's stage, and its rate.")
    for row in rows:
        rate = _rate(row, has_shifts=has_shifts)
        if not row.has("stage"):
            needs[row.part.name] = _needed(row, rate)
            continue
        if rate is None:
            raise row.fault(
                "rate" if "rate" in table.columns else "cycle time",
                "it is empty. Give the machine's output; or clear its stage, if all need it.",
            )
        if row.read("needed", row.number):
            raise row.fault("needed", "only a row without a stage is needed by all.")
        with row.about("stage") as cell:
            is_ditto = last and tidy(cell) in _DITTO
            key = tidy(as_name(cell)).rstrip(".")
            name = last if is_ditto else names.setdefault(key, as_name(cell))
        if name != last and name in stages:
            apart.append(name)
        stages.setdefault(last := name, {})[row.part.name] = rate
        members.setdefault(name, []).append(row)
    if apart:
        table.notes.append(
            f"the rows of {some(list(dict.fromkeys(apart)))} do not follow each other. A stage's "
            "machines work side by side; if parts come to it twice, give each visit its own name."
        )
    _check_what_is_counted(rows)
    _note_a_missing_unit(table, rows)
    return Flow(stages, buffers=_buffers(members), needs=needs, demand=demand)


def _counted(unit: str) -> str:
    """What a unit such as "kg/h" counts. All the words for a piece are one."""
    word = re.split(r"/|\bper\b", re.sub(r"^[-+\d\s.,'’]+(e[-+]?\d+)?", "", unit))[0].strip(" .")
    return "" if _PIECES.fullmatch(word) or word in quantities.UNITS else word.removesuffix("s")


def _check_what_is_counted(rows: Sequence[Row]) -> None:
    """Kilograms at one stage and tonnes at the next would be taken for the same."""
    first = None
    for row in rows:
        for field in filter(row.has, ("rate", "buffer", "buffer before")):
            units = (
                row.text(field) * (field == "rate"),
                row.text(f"{field} unit"),
                row.table.columns[field].unit,
            )
            word = next(filter(None, map(_counted, units)), "part" * (field == "rate"))
            if word and word != (first := first or word):
                raise row.fault(
                    field, f"it counts in {word!r}, and an earlier cell in {first!r}. Use one unit."
                )


def _rate(row: Row, *, has_shifts: bool) -> float | None:
    table = row.table

    def stated(cell: Any) -> float:
        unit = row.text("rate unit") or table.columns["rate"].unit
        return per_running_time(cell, table.mark, unit, table.unit, has_shifts=has_shifts)

    def cycle(cell: Any) -> float:
        cell = _PER_PART.sub("", tidy(cell)) if isinstance(cell, str) else cell
        unit = _PER_PART.sub("", row.unit_of("cycle time"))
        time = quantities.duration(cell, table.mark, unit, table.unit)
        return (checks.positive if row.has("stage") else checks.non_negative)(
            "The table", "a cycle time", time
        )

    rate, time = row.read("rate", stated), row.read("cycle time", cycle)
    if not time:
        return rate
    parts = row.read("parts per cycle", lambda x: checks.positive("The table", "it", row.number(x)))
    made = (parts or 1) / time
    if rate is not None and not math.isclose(rate, made, rel_tol=_ROUNDED):
        raise row.fault("rate", f"the cycle time gives {made:.4g} per {table.unit}. Clear one.")
    return made if rate is None else rate


def _needed(row: Row, rate: float | None) -> int:
    """By default all its positions."""
    if rate:
        raise row.fault(
            "stage",
            "it is empty, though the machine has a rate. Name the stage in each of its rows; or "
            "clear the rate, if the whole plant needs this.",
        )
    for field in ("buffer", "buffer before"):
        if row.read(field, lambda cell: _room(row, cell)):
            raise row.fault(field, "a row without a stage has no buffer.")
    needed = row.read("needed", lambda cell: checks.whole("The table", "it", row.number(cell)))
    if needed is not None and needed > row.part.count:
        raise row.fault("needed", f"the row has only {row.part.count}.")
    return row.part.count if needed is None else needed


def _room(row: Row, cell: Any) -> float:
    if _ENDLESS.fullmatch(tidy(cell)):
        return math.inf
    if isinstance(cell, str):
        cell = re.sub(r" ?(parts?|pcs|pieces?|places)\.?$", "", tidy(cell))
    return checks.non_negative("The table", "a buffer", row.number(cell))


def _buffers(members: dict[str, list[Row]]) -> dict[str, float]:
    """A stage's may stand in any of its rows, or in all."""
    names = list(members)
    rooms: dict[str, float] = {}
    for place, (name, rows) in enumerate(members.items()):
        for field, after in (("buffer", place), ("buffer before", place - 1)):
            if not (found := agreed(rows, field, _room, f"the stage {name!r}")) or not found[1]:
                continue
            row, room = found
            if quantities.plain_unit(row.table.columns[field].unit) in quantities.UNITS:
                raise row.fault(field, "a buffer is a number of parts, and not a time.")
            if not 0 <= after < len(names) - 1:
                end = "first" if after < 0 else "last"
                raise row.fault(
                    field, f"{name!r} is the {end} stage, and a buffer lies between two. Clear it."
                )
            if rooms.setdefault(names[after], room) != room:
                raise row.fault(field, f"the stage before has {rooms[names[after]]:g} after it.")
    return rooms


def _note_a_missing_unit(table: Table, rows: Sequence[Row]) -> None:
    """Cycle times are mostly in seconds or minutes."""
    bare = [
        row.part.name
        for row in rows
        if not row.unit_of("cycle time")
        and re.fullmatch(r"[1-9][\d.,]*", row.text("cycle time"))
        and quantities.UNITS[table.unit] >= quantities.UNITS["h"]
    ]
    if bare:
        table.notes.append(
            f"the cycle times of {some(bare)} have no unit, and are taken in {table.unit}. If that "
            "is wrong, put the unit in the heading, as in 'Cycle time (s)'."
        )
