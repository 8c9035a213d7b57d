"""The preventive maintenance in a plant table, which follows the calendar or a machine's age."""

import datetime
from functools import partial
from typing import Any

from hierarchy.base.errors import ModelError
from hierarchy.inputs.cells import normalize
from hierarchy.inputs.equipment_table import EquipmentRow
from hierarchy.inputs.plants import setting_values
from hierarchy.inputs.quantities import OPERATING_QUALIFIER
from hierarchy.model.calendar import Calendar
from hierarchy.model.maintenance import Maintenance

_NAMED_INTERVALS = {"daily": "1 d", "weekly": "1 week", "fortnightly": "2 weeks"}
_NAMED_INTERVALS |= dict.fromkeys(("yearly", "annual", "annually"), "1 year")


def read_maintenance(row: EquipmentRow, calendar: Calendar) -> list[Maintenance]:
    """Return the row's maintenance by the calendar and its maintenance by age, if it has them.

    The first is due `every` so much calendar time, and the second `after` a unit reaches an age.
    """
    every = _read_interval(row, "maintenance every")
    after = _read_interval(row, "maintenance after")
    with_unit = f"{row.text('maintenance every')} {row.unit_of('maintenance every')}"
    if every and not after and OPERATING_QUALIFIER.search(with_unit):
        every, after = None, every  # "Every 100 running hours" is maintenance by age.
    duration = row.read("maintenance duration", partial(row.parse_duration, "maintenance duration"))
    if not (every or after):
        if duration:
            raise row.error(
                "maintenance duration",
                "the row does not say how often the maintenance is due. Give its interval.",
            )
        return []
    # Errors are reported at the cell that gave the interval.
    field = "maintenance every" if row.has("maintenance every") else "maintenance after"
    if duration is None:
        raise row.error(
            field, "the row does not say how long the maintenance takes. Give its duration."
        )
    first = row.read("first maintenance", partial(_parse_first, row, calendar)) if every else None
    with row.reading(field):
        by_calendar = [Maintenance(every=every, duration=duration, first=first)] if every else []
        by_age = [Maintenance(after=after, duration=duration)] if after else []
    return by_calendar + by_age


def _read_interval(row: EquipmentRow, field: str) -> float | None:
    """Return the interval in the cell of `field`, or None if it is blank or zero."""

    def parse(cell: Any) -> float:
        text = normalize(cell).removeprefix("every ").removeprefix("after ")
        if "month" in text or text == "quarterly":
            raise ModelError("a month has no fixed length. Write it like 4 weeks or 30 d.")
        if isinstance(cell, str):
            text = OPERATING_QUALIFIER.sub("", text)
            cell = _NAMED_INTERVALS.get(text, text)
        return row.parse_duration(field, cell)

    return row.read(field, parse) or None


def _parse_first(row: EquipmentRow, calendar: Calendar, cell: Any) -> float:
    """Return the time of the first maintenance, from a duration or a date."""
    if not (isinstance(cell, datetime.date) or setting_values.looks_like_date(normalize(cell))):
        return row.parse_duration("first maintenance", cell)
    if calendar.start is None:
        raise ModelError("the value is a date, so the plant needs a start.")
    return float(calendar.dates_as_times(setting_values.parse_date_cell(cell)))
