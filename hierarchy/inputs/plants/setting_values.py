"""Parsers of the dates, shifts, closed days and crews that people type into a setting's cells.

A setting is a named option in a plant table. Its value may fill several cells, which the functions
here receive as `cells`, and remarks may follow it.
"""

import datetime
import re
from collections.abc import Callable
from contextlib import suppress
from itertools import takewhile
from typing import Any

from hierarchy.base import checks, dates
from hierarchy.base.errors import ModelError
from hierarchy.base.time_of_day import IN_SETTING, parse_time_of_day
from hierarchy.inputs import date_text, quantities
from hierarchy.inputs.cells import BOOLEANS, normalize
from hierarchy.model.shifts import Shifts

UNLIMITED = ("unlimited", "none", "no limit", "inf", "infinite", "-")
_TRAILING_TIME = re.compile(rf"[ t]({IN_SETTING})$")  # the time in "2027-03-01 6:00"
_COUNT_THEN_HOURS = re.compile(  # "2 x mon-fri 6-14"
    r"(?P<crews>\d+)(?: crews?)?\s*(?:[x×*:@,]|on\b|\s)\s*(?P<hours>[^\W\d].*|24/7)"
)
_HOURS_THEN_COUNT = re.compile(  # "mon-fri 6-14 (2)"
    r"(?P<hours>.*\S)\s*(?:[x×*=(]|: )\s*(?P<crews>\d+)(?: crews?)?\)?"
)
_LIST_SEPARATOR = re.compile(r"[;\n]|,(?! ?\d{4}(?![-/.\d]))")  # not the comma of "March 1, 2027"
_RANGE_SEPARATOR = re.compile(r" (?:to|until|-|–) |\.\.|–")


def looks_like_date(text: str) -> bool:
    """Return whether lower-case `text` is meant as a date, valid or not, and not as a duration."""
    try:
        return date_text.parse_date(_TRAILING_TIME.sub("", text)) is not None
    except ModelError:  # An invalid date still counts if it has the form of one.
        return bool(re.fullmatch(r"\d+[-./]\d+[-./]\d+.*", text))


def parse_date_cell(cell: Any) -> datetime.datetime:
    """Return the date in a cell, with its time of day if it has one."""
    if checks.is_number(cell) and (serial := dates.from_excel_serial(cell, to_the_minute=True)):
        return serial
    with suppress(ModelError):
        return dates.parse_datetime("The plant", "the date", cell)
    text = normalize(cell)
    date = date_text.parse_date(_TRAILING_TIME.sub("", text))
    if isinstance(date, date_text.AmbiguousDate):
        try:
            date = date.resolve(dayfirst=date_text.infer_dayfirst([date]))
        except ModelError:
            raise ModelError(
                f"{text!r} could be read in two ways. Write it like 2027-03-01."
            ) from None
    if date is None:
        raise ModelError(f"{text!r} is not a date. Write it like 2027-03-01.")
    midnight = datetime.datetime.combine(date, datetime.time())
    if time := _TRAILING_TIME.search(text):  # A time past 24:00 runs into the next day.
        return midnight + datetime.timedelta(microseconds=parse_time_of_day(time[1]).microseconds)
    return midnight


def _can_parse(parse: Callable[[Any], Any], cell: Any) -> bool:
    try:
        parse(cell)
    except ModelError:
        return False
    return True


def _without_remarks(cells: list[Any], parse: Callable[[Any], Any]) -> list[Any]:
    """Return the first cell, and the following ones up to the first that cannot be parsed."""
    return [cells[0], *takewhile(lambda cell: _can_parse(parse, cell), cells[1:])]


def _parse_shifts_cell(cell: Any) -> Shifts:
    return Shifts(str(cell))


def parse_shifts(cells: list[Any]) -> Shifts:
    """Return the union of the shifts in a setting's cells."""
    if isinstance(cells[0], Shifts):
        return cells[0]
    return Shifts("; ".join(map(str, _without_remarks(cells, _parse_shifts_cell))))


def parse_closed_days(cells: list[Any]) -> list[Any]:
    """Return the dates and ranges of dates in a setting's cells, as `Shifts` takes them."""
    if isinstance(cells[0], list | tuple):
        return list(cells[0])
    kept = _without_remarks(cells, _parse_closed_cell)
    return [closed for cell in kept for closed in _parse_closed_cell(cell)]


def _parse_closed_cell(cell: Any) -> list[Any]:
    if not isinstance(cell, str):
        return [parse_date_cell(cell)]
    closed: list[Any] = []
    for item in filter(str.strip, _LIST_SEPARATOR.split(cell)):
        ends = [parse_date_cell(end.strip()) for end in _RANGE_SEPARATOR.split(item)]
        if len(ends) == 2 and ends[1].time() == datetime.time():
            ends[1] += datetime.timedelta(days=1)  # People mean a range to include its last day.
        closed.append(ends[0] if len(ends) == 1 else tuple(ends))
    return closed


def parse_crews(cells: list[Any]) -> int | Shifts | None:
    """Return the crews in a setting's cells, or None if they are unlimited.

    If the first cell is a number, the cells after it may give the shifts that those crews work.
    """
    crews = _parse_crews_cell(cells[0])
    if isinstance(crews, int) and len(cells) > 1 and _can_parse(_parse_shifts_cell, cells[1]):
        return Shifts({parse_shifts(cells[1:]).hours: crews})
    return crews


def _parse_crews_cell(cell: Any) -> int | Shifts | None:
    """Parse a number of crews, the hours of one crew, or a list of numbers with their hours."""
    if isinstance(cell, Shifts):
        return cell
    if (text := normalize(cell)) in UNLIMITED:
        return None
    if checks.is_number(cell) or re.fullmatch(r"[-+]?[\d.,]+( crews?)?", text):
        return checks.whole("The plant", "crews", quantities.parse_number(text.split()[0], "."))
    # If the list opens with a number, each number applies to all the hours until the next one.
    do_counts_lead = _COUNT_THEN_HOURS.fullmatch(text.partition(";")[0])
    crews_by_hours: dict[str, int] = {}
    crews = 1
    for item in filter(None, map(normalize, re.split(r"[;\n]", str(cell)))):
        if counted := _COUNT_THEN_HOURS.fullmatch(item) or _HOURS_THEN_COUNT.fullmatch(item):
            crews = crews_by_hours[counted["hours"]] = int(counted["crews"])
        else:
            crews_by_hours[item] = crews if do_counts_lead else 1
    return Shifts(crews_by_hours)


def parse_yes_or_no(cells: list[Any]) -> bool:
    """Return the truth value in a setting's first cell."""
    if (text := normalize(cells[0]).removesuffix(".0")) not in BOOLEANS:
        raise ModelError("the value must be yes or no.")
    return BOOLEANS[text]
