"""The `Flow` of a plant table: its stages, the rates of their machines, and its buffers.

A row without a stage is a need: equipment that every stage depends on, such as a compressor.
"""

import math
import re
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from hierarchy.base import checks
from hierarchy.base.errors import ModelError
from hierarchy.base.units import SECONDS
from hierarchy.inputs import quantities
from hierarchy.inputs.cells import as_name, normalize
from hierarchy.inputs.equipment_table import EquipmentRow, EquipmentTable, shared_value
from hierarchy.inputs.messages import list_briefly
from hierarchy.model.flow import Flow

_UNLIMITED_BUFFER = ("unlimited", "infinite", "inf", "∞", "no limit")
_DITTO = ('"', "''", "〃", "ditto", "same")
_LEADING_NUMBER = re.compile(r"^[-+\d\s.,'’]+(e[-+]?\d+)?")
_PER_PART = re.compile(r" ?(/|per ) ?(part|pc|pcs|piece|unit|item|cycle|stk)s?\.?$")
_DAY_OR_LONGER = re.compile(r"(?<![a-z])(d|days?|wks?|weeks?|y|yrs?|years?)\b")
_WORD_FOR_PART = re.compile(
    r"(part|pc|piece|unit|item|job|place|position|stk|stück|ea|each|qty|no|#)s?|"
)
_ROUNDING_TOLERANCE = 0.02  # between a rate and a cycle time, of which one was rounded


def parse_output_rate(table: EquipmentTable, cell: Any, unit: str, *, has_shifts: bool) -> float:
    """Return a rate of output per unit of running time.

    A plant on shifts may run any number of hours a day, so its rates cannot be per day or longer.
    """
    cell_unit = re.sub(r"^[-+\d\s.,'’]+", "", normalize(cell))
    if has_shifts and _DAY_OR_LONGER.search(cell_unit or unit):
        raise ModelError(
            "on shifts, a day, a week or a year could mean any number of hours. Give the rate per "
            "hour."
        )
    rate = quantities.parse_rate(cell, table.decimal_mark, unit, table.time_unit)
    return checks.non_negative("The table", "a rate", rate)


def read_flow(
    table: EquipmentTable, rows: Sequence[EquipmentRow], demand: float | None, *, has_shifts: bool
) -> Flow:
    """Return the flow of `rows`, with the stages in the order of their first rows."""
    table.require_any("stage")
    table.require_any("rate", "cycle time")
    if not any(row.has("stage") for row in rows):
        raise ModelError("no row has a stage. Fill in each machine's stage, and its rate.")
    rates, needs = {}, {}
    for row in rows:
        name, rate = row.component.name, _read_rate(row, has_shifts=has_shifts)
        if not row.has("stage"):
            needs[name] = _read_needed(row, rate)
        elif rate is None:
            raise row.error(
                "rate" if "rate" in table.columns else "cycle time",
                "the cell is empty. Give the machine's output; or clear its stage, if all stages "
                "need it.",
            )
        elif row.read("needed", row.parse_number):
            raise row.error("needed", "only a row without a stage is needed by all stages.")
        else:
            rates[name] = rate
    rows_by_stage = _group_by_stage([row for row in rows if row.has("stage")], table.notes)
    stages = {
        stage: {row.component.name: rates[row.component.name] for row in members}
        for stage, members in rows_by_stage.items()
    }
    _check_output_units(rows)
    _note_cycle_times_without_unit(table, rows)
    return Flow(stages, buffers=_read_buffers(rows_by_stage), needs=needs, demand=demand)


def _group_by_stage(
    rows: Sequence[EquipmentRow], notes: list[str]
) -> dict[str, list[EquipmentRow]]:
    """Return the rows of each stage, under the first spelling of the stage's name."""
    spellings: dict[str, str] = {}
    rows_by_stage: dict[str, list[EquipmentRow]] = {}
    previous, scattered = "", []
    for row in rows:
        with row.reading("stage") as cell:
            if previous and normalize(cell) in _DITTO:
                stage = previous
            else:
                stage = spellings.setdefault(normalize(as_name(cell)).rstrip("."), as_name(cell))
        if stage != previous and stage in rows_by_stage and stage not in scattered:
            scattered.append(stage)
        rows_by_stage.setdefault(stage, []).append(row)
        previous = stage
    if scattered:
        notes.append(
            f"the rows of {list_briefly(scattered)} do not follow each other. A stage's machines "
            "work side by side; if parts come to it twice, give each visit its own name."
        )
    return rows_by_stage


def _read_rate(row: EquipmentRow, *, has_shifts: bool) -> float | None:
    """Return a machine's rate of output, from its rate or its cycle time. The two must agree."""
    table = row.table

    def parse_rate(cell: Any) -> float:
        unit = row.text("rate unit") or table.columns["rate"].unit
        return parse_output_rate(table, cell, unit, has_shifts=has_shifts)

    def parse_cycle_time(cell: Any) -> float:
        cell = _PER_PART.sub("", normalize(cell)) if isinstance(cell, str) else cell
        unit = _PER_PART.sub("", row.unit_of("cycle time"))
        time = quantities.parse_duration(cell, table.decimal_mark, unit, table.time_unit)
        check = checks.positive if row.has("stage") else checks.non_negative
        return check("The table", "a cycle time", time)

    def parse_parts(cell: Any) -> float:
        return checks.positive("The table", "the number of parts", row.parse_number(cell))

    rate, cycle_time = row.read("rate", parse_rate), row.read("cycle time", parse_cycle_time)
    if not cycle_time:
        return rate
    implied = (row.read("parts per cycle", parse_parts) or 1) / cycle_time
    if rate is not None and not math.isclose(rate, implied, rel_tol=_ROUNDING_TOLERANCE):
        raise row.error(
            "rate", f"the cycle time gives {implied:.4g} per {table.time_unit}. Clear one of them."
        )
    return implied if rate is None else rate


def _read_needed(row: EquipmentRow, rate: float | None) -> int:
    """Return how many units the plant needs of a machine without a stage. By default it is all."""
    if rate:
        raise row.error(
            "stage",
            "the cell is empty, though the machine has a rate. Name the stage in each of its rows; "
            "or clear the rate, if the whole plant needs this machine.",
        )
    for field in ("buffer", "buffer before"):
        if row.read(field, partial(_parse_buffer, row)):
            raise row.error(field, "a row without a stage has no buffer.")
    needed = row.read(
        "needed", lambda cell: checks.whole("The table", "the number", row.parse_number(cell))
    )
    count = row.component.count
    if needed is not None and needed > count:
        raise row.error("needed", f"the row has a count of only {count}.")
    return count if needed is None else needed


def _parse_buffer(row: EquipmentRow, cell: Any) -> float:
    if normalize(cell) in _UNLIMITED_BUFFER:
        return math.inf
    if isinstance(cell, str):
        cell = re.sub(r" ?(parts?|pcs|pieces?|places)\.?$", "", normalize(cell))
    return checks.non_negative("The table", "a buffer", row.parse_number(cell))


def _read_buffers(rows_by_stage: Mapping[str, list[EquipmentRow]]) -> dict[str, float]:
    """Return the capacity of the buffer after each stage, which any of its rows may give."""
    stages = list(rows_by_stage)
    capacities: dict[str, float] = {}
    for index, (stage, rows) in enumerate(rows_by_stage.items()):
        for field, upstream in (("buffer", index), ("buffer before", index - 1)):
            stated = shared_value(rows, field, _parse_buffer, f"the stage {stage!r}")
            row, capacity = stated or (rows[0], 0.0)
            if not capacity:
                continue
            if quantities.is_time_unit(row.table.columns[field].unit):
                raise row.error(field, "a buffer is a number of parts, and not a time.")
            if not 0 <= upstream < len(stages) - 1:
                end = "first" if upstream < 0 else "last"
                raise row.error(
                    field, f"{stage!r} is the {end} stage, and a buffer lies between two. Clear it."
                )
            if (earlier := capacities.setdefault(stages[upstream], capacity)) != capacity:
                raise row.error(field, f"the stage before has a buffer of {earlier:g} after it.")
    return capacities


def _output_unit(text: str) -> str:
    """Return the "kg" of "400 kg/h". The result is empty for a word for a part, or a time unit."""
    word = re.split(r"/|\bper\b", _LEADING_NUMBER.sub("", text))[0].strip(" .")
    return "" if _WORD_FOR_PART.fullmatch(word) or word in SECONDS else word.removesuffix("s")


def _check_output_units(rows: Sequence[EquipmentRow]) -> None:
    """Refuse rates and buffers in different units, such as kilograms and tonnes."""
    expected = ""
    for row in rows:
        for field in filter(row.has, ("rate", "buffer", "buffer before")):
            sources = [row.text(f"{field} unit"), row.table.columns[field].unit]
            default = ""  # A buffer without a unit goes with any rate.
            if field == "rate":
                sources, default = [row.text(field), *sources], "part"
            unit = next(filter(None, map(_output_unit, sources)), default)
            expected = expected or unit
            if unit and unit != expected:
                raise row.error(
                    field,
                    f"the cell counts in {unit!r}, and an earlier one in {expected!r}. "
                    "Use one unit.",
                )


def _note_cycle_times_without_unit(table: EquipmentTable, rows: Sequence[EquipmentRow]) -> None:
    """Warn of bare cycle times of an hour or more, which are likelier to be seconds or minutes."""
    names = [
        row.component.name
        for row in rows
        if not row.unit_of("cycle time") and re.fullmatch(r"[1-9][\d.,]*", row.text("cycle time"))
    ]
    if names and SECONDS[table.time_unit] >= SECONDS["h"]:
        table.notes.append(
            f"the cycle times of {list_briefly(names)} have no unit, and are taken in "
            f"{table.time_unit}. If that is wrong, put the unit in the heading, as in "
            "'Cycle time (s)'."
        )
