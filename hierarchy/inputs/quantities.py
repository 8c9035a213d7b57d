"""Parsers of numbers, percentages, rates and durations as people type them into cells.

A number such as "1,200" depends on the decimal mark, so each parser takes the table's `mark`. That
is "." or ",", or None if the table leaves it open, or `POINT_ASSUMED`.

The units are those of `base.units`, which parses the durations that are passed as arguments. A cell
may hold more than an argument may: either decimal mark, separators of thousands, h:mm:ss, qualified
units such as "operating hours", and a bare number in its column's unit.
"""

import datetime
import re
from collections.abc import Iterable
from typing import Any

from hierarchy.base import checks
from hierarchy.base.errors import ModelError
from hierarchy.base.units import SECONDS
from hierarchy.inputs.cells import MAX_LENGTH, normalize

# This is the mark of a comma-separated file whose numbers reveal no decimal mark. A point is then
# decimal, but a comma in a quoted cell could be decimal or could separate thousands.
POINT_ASSUMED = "?"
PER = r"\w* ?(?:/|per ) ?"  # the start of a unit of rate, such as "parts/" or "per "
_OPERATING_WORDS = "operating|operation|op|running|run|working|machine"
OPERATING_QUALIFIER = re.compile(rf"\b({_OPERATING_WORDS})\b\.? ?")  # as in "operating hours"
_UNIT_QUALIFIER = re.compile(rf"\b({_OPERATING_WORDS}|calendar)\b\.? ?|\(s\)")

_NUMBER = (  # with either decimal mark, any separator of thousands, and an exponent
    r"[-+]?(?:[0-9]+(?:[ '’][0-9]{3}(?![0-9]))*(?:[.,][0-9]+)*[.,]?|[.,][0-9]+)(?:e[-+]?[0-9]+)?"
)
_NUMBER_BY_MARK = {
    ".": re.compile(r"[-+]?(?:[1-9][0-9]{0,2}(?:,[0-9]{3})+|[0-9]*)(?:\.[0-9]*)?(?:e[-+]?[0-9]+)?"),
    ",": re.compile(r"[-+]?(?:[1-9][0-9]{0,2}(?:\.[0-9]{3})+|[0-9]*)(?:,[0-9]*)?(?:e[-+]?[0-9]+)?"),
}
_AMBIGUOUS_NUMBER = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")  # "1,200"
_DIGIT_GROUP_SPACE = re.compile("[ '’]")

_RATE_WITH_UNIT = re.compile(rf"({_NUMBER}) ?((?:[^\W\d]+ ?)?(?:/|per ).+)")  # "25 pcs/h"
_RATE_UNIT = re.compile(  # "failures/year" or "h^-1"
    r"(?:[^\W\d]+ ?|1 ?)?(?:/|\bper\b) ?(.+)|(.+?) ?\^?-1"
)
# These stand for "failures in time" and "failures per million hours".
_NAMED_RATE_UNITS = {"fit": "per 1e9 h", "fpmh": "per 1e6 h"}
_MULTIPLIERS = {"thousand": 1e3, "million": 1e6}

_DURATION_TERM = re.compile(rf"({_NUMBER}) ?([^\W\d]+)\.? ?")  # "30 min"
_DURATION_WITH_COLONS = re.compile(  # "1:30:00" or "4 days, 4:00:00"
    r"(?:([0-9]+) ?(?:days?|d),? )?([0-9]+):([0-5][0-9]):([0-5][0-9](?:\.[0-9]+)?)"
)


def _possible_marks(text: str) -> list[str]:
    """Return the decimal marks with which the number in `text` can be read."""
    text = _DIGIT_GROUP_SPACE.sub("", text)
    return [mark for mark, pattern in _NUMBER_BY_MARK.items() if pattern.fullmatch(text)]


def infer_decimal_mark(cells: Iterable[Any], delimiter: str) -> str | None:
    """Return the table's `mark`, from those numbers that can be read with only one decimal mark.

    It is None if they disagree. If there are none, it is `POINT_ASSUMED` for a comma-separated file
    and otherwise None.
    """
    texts = (normalize(cell)[:MAX_LENGTH] for cell in cells if isinstance(cell, str))
    numbers = (digits for text in texts for digits in re.findall(_NUMBER, text))
    marks = {possible[0] for possible in map(_possible_marks, numbers) if len(possible) == 1}
    if not marks and delimiter == ",":
        return POINT_ASSUMED
    return marks.pop() if len(marks) == 1 else None


def parse_number(cell: Any, mark: str | None) -> float:
    """Return the number in a cell. `mark` matters only if the cell can be read both ways."""
    if checks.is_number(cell):
        return float(cell)
    text = normalize(cell)
    is_numeric = len(text) <= MAX_LENGTH and re.fullmatch(_NUMBER, text)
    if not is_numeric or not (possible := _possible_marks(text)):
        raise ModelError("the value is not a number.")
    if not _AMBIGUOUS_NUMBER.fullmatch(text):
        mark = possible[0]
    elif mark is None or (mark == POINT_ASSUMED and "," in text):
        raise ModelError(
            "the number is ambiguous: its mark could be decimal, or separate thousands. "
            "Pass decimal='.' or decimal=','."
        )
    thousands_mark = "," if mark in (".", POINT_ASSUMED) else "."
    return float(_DIGIT_GROUP_SPACE.sub("", text).replace(thousands_mark, "").replace(",", "."))


def parse_fraction(cell: Any, mark: str | None, column_unit: str = "") -> float:
    """Return a cell's number, divided by 100 if the cell or its column is in percent."""
    text = normalize(cell)
    if text.endswith("%") or column_unit == "%":
        return parse_number(text.rstrip("% ") if isinstance(cell, str) else cell, mark) / 100
    return parse_number(cell, mark)


def plain_unit(unit: str) -> str:
    """Return a unit without its qualifiers, so that "Operating hour(s)" becomes "hour"."""
    return _UNIT_QUALIFIER.sub("", unit.lower()).strip(". ")


def is_time_unit(unit: str) -> bool:
    """Return whether `unit` is a unit of time, with or without qualifiers."""
    return plain_unit(unit) in SECONDS


def seconds_in(unit: str) -> float:
    """Return the seconds in a unit of time, which may have qualifiers."""
    if (name := plain_unit(unit)) not in SECONDS:
        raise ModelError(
            f"the unit {unit!r} is unknown or ambiguous. Use s, min, h, d, week or year."
        )
    return SECONDS[name]


def parse_rate(cell: Any, mark: str | None, column_unit: str, plant_unit: str) -> float:
    """Return a cell's rate per `plant_unit`. A unit in the cell overrides `column_unit`."""
    unit = column_unit
    if with_unit := _RATE_WITH_UNIT.fullmatch(normalize(cell)[:MAX_LENGTH]):
        cell, unit = with_unit.groups()
    if not unit:
        return parse_number(cell, mark)
    multiple, time_unit = _parse_rate_unit(unit)
    return parse_number(cell, mark) * (seconds_in(plant_unit) / (multiple * seconds_in(time_unit)))


def _parse_rate_unit(unit: str) -> tuple[float, str]:
    """Return the period of a rate as a multiple and a unit, as (1000, "h") for "per 1,000 h"."""
    per = _RATE_UNIT.fullmatch(_NAMED_RATE_UNITS.get(unit, unit))
    if not per and not is_time_unit(unit):
        raise ModelError(f"the unit {unit!r} is not a rate. Write it like '1/h' or 'per year'.")
    period = (per[1] or per[2]) if per else unit
    multiple, _, time_unit = period.replace("10^", "1e").partition(" ")
    if time_unit and multiple in _MULTIPLIERS:
        return _MULTIPLIERS[multiple], time_unit
    if time_unit and re.fullmatch(_NUMBER, multiple):
        return _period_multiple(multiple), time_unit
    return 1, period


def _period_multiple(text: str) -> float:
    """Return the number in a rate's period. A mark before three digits separates thousands."""
    is_thousands = _AMBIGUOUS_NUMBER.fullmatch(text)
    multiple = float(re.sub("[,.]", "", text)) if is_thousands else parse_number(text, None)
    if not multiple > 0:
        raise ModelError(f"the period of a rate must be positive, got {text!r}.")
    return multiple


def parse_duration(cell: Any, mark: str | None, column_unit: str, plant_unit: str) -> float:
    """Return a cell's duration in `plant_unit`. A unit in the cell overrides `column_unit`."""
    if isinstance(cell, datetime.date):
        raise ModelError(
            "the value is a date. The spreadsheet may have converted a number; type it again."
        )
    if isinstance(cell, datetime.timedelta):
        return cell.total_seconds() / seconds_in(plant_unit)
    text = normalize(cell)[:MAX_LENGTH]
    if with_colons := _DURATION_WITH_COLONS.fullmatch(text):
        terms = list(zip(map(float, with_colons.groups("0")), ("d", "h", "min", "s"), strict=True))
    elif ":" in text:
        raise ModelError("the value could be h:mm or m:ss. Write h:mm:ss, or a number with a unit.")
    elif checks.is_number(cell) or re.fullmatch(_NUMBER, text):
        terms = [(parse_number(cell, mark), column_unit or plant_unit)]
    elif text and not _DURATION_TERM.sub("", text):
        terms = [
            (parse_number(digits, mark), unit) for digits, unit in _DURATION_TERM.findall(text)
        ]
    else:
        raise ModelError("the value is not a time such as 1.5, 90 min or 1 h 30 min.")
    return sum(
        value if unit == plant_unit else value * seconds_in(unit) / seconds_in(plant_unit)
        for value, unit in terms
    )
