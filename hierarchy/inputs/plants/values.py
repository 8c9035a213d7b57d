"""Dates, shifts and crews, as people type them into a setting's cells."""

import datetime
import re
from collections.abc import Callable
from contextlib import suppress
from itertools import takewhile
from typing import Any

from hierarchy.base import checks, dates
from hierarchy.base.errors import ModelError
from hierarchy.inputs import date_text, quantities
from hierarchy.inputs.quantities import tidy
from hierarchy.model.shifts import Shifts

_NUMBERED = (  # a number of crews before their hours, or after them
    re.compile(r"(?P<crews>\d+)(?: crews?)?\s*(?:[x×*:@,]|on\b|\s)\s*(?P<hours>[^\W\d].*|24/7)"),
    re.compile(r"(?P<hours>.*\S)\s*(?:[x×*=(]|: )\s*(?P<crews>\d+)(?: crews?)?\)?"),
)
_CLOCK = re.compile(r"[ t](\d{1,2}):(\d\d)(?::(\d\d))?$")
UNLIMITED = ("unlimited", "none", "no limit", "inf", "infinite", "-")
_YES = {"yes": True, "true": True, "1": True, "no": False, "false": False, "0": False}


def is_a_date(text: str) -> bool:
    """Whether lower-case text is meant as one, and not as a length of time."""
    try:
        return date_text.read(_CLOCK.sub("", text)) is not None
    except ModelError:
        return bool(re.fullmatch(r"\d+[-./]\d+[-./]\d+.*", text))


def moment(cell: Any) -> datetime.datetime:
    """A date as people type it, perhaps with a time of day."""
    if checks.is_number(cell) and 20_000 < cell < 80_000:  # a spreadsheet's, without its format
        return datetime.datetime(1899, 12, 30) + datetime.timedelta(minutes=round(1440 * cell))
    with suppress(ModelError):
        return dates.moment("The plant", "it", cell)
    clock = _CLOCK.search(text := tidy(cell))
    day = date_text.read(text[: clock.start()] if clock else text)
    if isinstance(day, date_text.Spelt):
        try:
            day = date_text.settled(day, date_text.is_day_first([day], None))
        except ModelError:
            raise ModelError(
                f"{text!r} could be read in two ways. Write it like 2027-03-01."
            ) from None
    if day is None:
        raise ModelError(f"{text!r} is no date. Write it like 2027-03-01.")
    hours, minutes, seconds = map(int, clock.groups("0")) if clock else (0, 0, 0)
    return dates.moment("The plant", "it", day) + datetime.timedelta(
        0, 3600 * hours + 60 * minutes + seconds
    )


def _is_read(value: Callable[[Any], Any]) -> Callable[[Any], bool]:
    def is_read(cell: Any) -> bool:
        try:
            return value(cell) is not None
        except ModelError:
            return False

    return is_read


def _leading(cells: list[Any], value: Callable[[Any], Any]) -> list[Any]:
    """The first cell, and those after it that go on in its way. Any others are remarks."""
    return [cells[0], *takewhile(_is_read(value), cells[1:])]


def shifts_in(cells: list[Any]) -> Shifts:
    if isinstance(cells[0], Shifts):
        return cells[0]
    return Shifts("; ".join(map(str, _leading(cells, lambda cell: Shifts(str(cell))))))


def _closures(cell: Any) -> list[Any]:
    if not isinstance(cell, str):
        return [moment(cell)]
    found: list[Any] = []
    for piece in filter(str.strip, re.split(r"[;\n]|,(?! ?\d{4}(?![-/.\d]))", cell)):
        ends = [moment(end.strip()) for end in re.split(r" (?:to|until|-|–) |\.\.|–", piece)]
        if len(ends) == 2 and ends[1].time() == datetime.time():  # as people mean it, with that day
            ends[1] += datetime.timedelta(days=1)
        found.append(ends[0] if len(ends) == 1 else tuple(ends))
    return found


def closed_in(cells: list[Any]) -> list[Any]:
    if isinstance(cells[0], list | tuple):
        return list(cells[0])
    return [each for cell in _leading(cells, _closures) for each in _closures(cell)]


def _crews_of(cell: Any) -> int | Shifts | None:
    """A number; hours, for one crew; or numbers with their hours. None if nobody waits."""
    if isinstance(cell, Shifts):
        return cell
    if (text := tidy(cell)) in UNLIMITED:
        return None
    if checks.is_number(cell) or re.fullmatch(r"[-+]?[\d.,]+( crews?)?", text):
        return checks.whole("The plant", "crews", quantities.number(text.split()[0], "."))
    hours: dict[str, int] = {}
    crews = 1
    for piece in filter(None, map(tidy, re.split(r"[;\n]", str(cell)))):
        numbered = next(filter(None, (each.fullmatch(piece) for each in _NUMBERED)), None)
        crews = int(numbered["crews"]) if numbered else crews if _counts_lead(text) else 1
        hours[numbered["hours"] if numbered else piece] = crews
    return Shifts(hours)


def _counts_lead(text: str) -> bool:
    """Whether a number comes first, and so holds for all the hours until the next."""
    return bool(_NUMBERED[0].fullmatch(text.partition(";")[0]))


def crews_in(cells: list[Any]) -> int | Shifts | None:
    crews = _crews_of(cells[0])
    if isinstance(crews, int) and len(cells) > 1 and _is_read(lambda x: Shifts(str(x)))(cells[1]):
        return Shifts({shifts_in(cells[1:]).hours: crews})
    return crews


def yes_in(cells: list[Any]) -> bool:
    if (text := tidy(cells[0]).removesuffix(".0")) not in _YES:
        raise ModelError("it must be yes or no.")
    return _YES[text]
