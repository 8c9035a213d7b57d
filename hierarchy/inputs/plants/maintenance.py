"""The maintenance and the stocks of a plant's table."""

import datetime
import re
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from hierarchy.base import checks
from hierarchy.base.errors import ModelError
from hierarchy.inputs.equipment_table import Row, agreed
from hierarchy.inputs.layout import as_name
from hierarchy.inputs.plants import values
from hierarchy.inputs.quantities import tidy
from hierarchy.model.calendar import Calendar
from hierarchy.model.maintenance import Maintenance, Stock

_OF_WORK = re.compile(r"\b(operating|operation|op|running|run|working|machine)\b\.? ?")  # hours
_WORDS = {"daily": "1 d", "weekly": "1 week", "fortnightly": "2 weeks", "yearly": "1 year"}
_WORDS |= {"annual": "1 year", "annually": "1 year"}


def maintenance_of(row: Row, calendar: Calendar) -> list[Maintenance]:
    """By the calendar, by age, or both."""

    def first_time(cell: Any) -> float:
        if not (isinstance(cell, datetime.date) or values.is_a_date(tidy(cell))):
            return row.time("first maintenance", cell)
        if calendar.start is None:
            raise ModelError("it is a date, so the plant needs a start.")
        return float(calendar.numbers(values.moment(cell)))

    every, after = _interval(row, "maintenance every"), _interval(row, "maintenance after")
    as_written = f"{row.text('maintenance every')} {row.unit_of('maintenance every')}"
    if every and not after and _OF_WORK.search(as_written):
        every, after = None, every
    duration = row.read("maintenance duration", lambda x: row.time("maintenance duration", x))
    if not (every or after):
        if duration:
            raise row.fault(
                "maintenance duration", "the row does not say how often. Give its interval."
            )
        return []
    field = "maintenance every" if row.has("maintenance every") else "maintenance after"
    if duration is None:
        raise row.fault(
            field, "the row does not say how long it takes. Give a maintenance duration."
        )
    first = row.read("first maintenance", first_time) if every else None
    with row.about(field):
        plans = [Maintenance(every=every, duration=duration, first=first)] if every else []
        return plans + ([Maintenance(after=after, duration=duration)] if after else [])


def _interval(row: Row, field: str) -> float | None:
    def value(cell: Any) -> float:
        text = tidy(cell).removeprefix("every ").removeprefix("after ")
        if "month" in text or text == "quarterly":
            raise ModelError("a month has no fixed length. Write it like 4 weeks or 30 d.")
        text = _OF_WORK.sub("", text)
        return row.time(field, _WORDS.get(text, text) if isinstance(cell, str) else cell)

    return row.read(field, value) or None


def stocks_of(rows: Sequence[Row]) -> dict[str, Stock]:
    """By component. Rows that name one stock share it, and any of them may give its figures."""
    table, users = rows[0].table, defaultdict(list)
    if "stock level" not in table.columns and "stock" in table.columns:
        texts = [row.text("stock") for row in rows if row.has("stock")]
        if texts and all(text.removesuffix(".0").isdigit() for text in texts):
            table.columns["stock level"] = table.columns.pop("stock")
    if {"stock", "stock level"}.isdisjoint(table.columns):
        if any(row.has("lead time") for row in rows):
            table.notes.append("its lead times are not read, since it has no column 'Stock level'.")
        return {}
    names: dict[str, str] = {}
    for row in rows:
        if any(map(row.has, ("stock", "stock level", "lead time"))):
            name = row.read("stock", as_name) or f"parts for {row.part.name}"
            users[names.setdefault(tidy(name), name)].append(row)
    stocks = {name: _stock(name, own) for name, own in users.items()}
    return {row.part.name: stock for name, stock in stocks.items() if stock for row in users[name]}


def _stock(name: str, rows: list[Row]) -> Stock | None:
    def whole(row: Row, cell: Any) -> int:
        return checks.whole("The table", "a stock level", row.number(cell))

    level = agreed(rows, "stock level", whole, f"the stock {name!r}")
    wait = agreed(rows, "lead time", lambda row, x: row.time("lead time", x), f"the stock {name!r}")
    is_named = any(row.has("stock") for row in rows)
    if (wait and not wait[1]) or (not is_named and not wait and level and not level[1]):
        return None  # zeros in place of empty cells, or parts that come at once
    if level is None or wait is None:
        missing = "stock level" if level is None else "lead time"
        raise ModelError(f"row {rows[0].place}: the stock {name!r} has no {missing}. Fill it in.")
    with wait[0].about("lead time"):
        return Stock(name, level=level[1], lead_time=wait[1])
