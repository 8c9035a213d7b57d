"""Numbers and durations, as people type them."""

import datetime
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

from hierarchy.base import checks, units
from hierarchy.base.errors import ModelError

UNITS = units.SECONDS
_KIND_OF_TIME = re.compile(
    r"\b(operating|operation|op|running|run|working|machine|calendar)\b\.? ?|\(s\)"
)
_MULTIPLES = {"thousand": 1e3, "million": 1e6}
_PER = re.compile(r"(?:[^\W\d]+ ?|1 ?)?(?:/|\bper\b) ?(.+)|(.+?) ?\^?-1")  # "failures/year", "h^-1"
_NAMED_RATES = {"fit": "per 1e9 h", "fpmh": "per 1e6 h"}

_NUMBER = (
    r"[-+]?(?:[0-9]+(?:[ '’][0-9]{3}(?![0-9]))*(?:[.,][0-9]+)*[.,]?|[.,][0-9]+)(?:e[-+]?[0-9]+)?"
)
_CLOCK = re.compile(r"(?:([0-9]+) ?(?:days?|d),? )?([0-9]+):([0-5][0-9]):([0-5][0-9](?:\.[0-9]+)?)")
_AMBIGUOUS = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_STYLES = {
    ".": re.compile(r"[-+]?(?:[1-9][0-9]{0,2}(?:,[0-9]{3})+|[0-9]*)(?:\.[0-9]*)?(?:e[-+]?[0-9]+)?"),
    ",": re.compile(r"[-+]?(?:[1-9][0-9]{0,2}(?:\.[0-9]{3})+|[0-9]*)(?:,[0-9]*)?(?:e[-+]?[0-9]+)?"),
}


def visible(text: str) -> str:
    """With single spaces, and no control characters: nor a workbook's, nor a terminal's colours."""
    if not text.isprintable() or "_x00" in text:
        text = re.sub(r"_x00[01][0-9A-F]_", " ", re.sub(r"\x1b\[[0-9;]*m", "", text))
        joiners = "\u200c\u200d"  # which some scripts spell with
        text = "".join(
            c
            for c in text
            if c.isspace() or c in joiners or unicodedata.category(c) not in ("Cc", "Cf")
        )
    return " ".join(text.split())


def tidy(cell: Any) -> str:
    """A cell as lower-case text, without what spreadsheets put around it."""
    text = visible(unicodedata.normalize("NFKC", str(cell))).replace("−", "-").lower().lstrip("'")
    return text[2:-1] if text.startswith('="') and text.endswith('"') else text


def _marks(digits: str) -> list[str]:
    """The decimal marks with which `digits` can be read."""
    return [mark for mark, style in _STYLES.items() if style.fullmatch(re.sub("[ '’]", "", digits))]


def decimal_mark(cells: Iterable[Any], delimiter: str) -> str | None:
    """The decimal mark, if the cells that allow only one agree on it."""
    numbers = (
        n for cell in cells if isinstance(cell, str) for n in re.findall(_NUMBER, tidy(cell)[:200])
    )
    marks = {found[0] for number in numbers if len(found := _marks(number)) == 1}
    if not marks and delimiter == ",":
        return "?"  # a point is decimal, but a quoted comma could be either
    return marks.pop() if len(marks) == 1 else None


def number(cell: Any, mark: str | None) -> float:
    """A cell's number."""
    if checks.is_number(cell):
        return float(cell)
    text = tidy(cell)
    if len(text) > 200 or not re.fullmatch(_NUMBER, text) or not (marks := _marks(text)):
        raise ModelError("it is not a number.")
    if _AMBIGUOUS.fullmatch(text):
        if mark is None or (mark == "?" and "," in text):
            raise ModelError(
                "it is ambiguous: the mark could be decimal, or separate thousands. "
                "Pass decimal='.' or decimal=','."
            )
        marks = ["." if mark == "?" else mark]
    text = re.sub("[ '’]", "", text).replace("," if marks[0] == "." else ".", "")
    return float(text.replace(",", "."))


def plain_unit(unit: str) -> str:
    """As a key of `UNITS`, if it is a unit of time: "operating hour(s)" is "hour"."""
    return _KIND_OF_TIME.sub("", unit.lower()).strip(". ")


def seconds_in(unit: str) -> float:
    """The length of a unit of time."""
    if (name := plain_unit(unit)) not in UNITS:
        raise ModelError(
            f"the unit {unit!r} is unknown or ambiguous. Use s, min, h, d, week or year."
        )
    return UNITS[name]


def rate(cell: Any, mark: str | None, column_unit: str, plant_unit: str) -> float:
    """A cell's rate, per the plant's unit. A unit in the cell overrides the column's."""
    unit = column_unit
    if own := re.fullmatch(rf"({_NUMBER}) ?((?:[^\W\d]+ ?)?(?:/|per ).+)", tidy(cell)[:200]):
        cell, unit = own.groups()
    if not unit:
        return number(cell, mark)
    per = _PER.fullmatch(_NAMED_RATES.get(unit, unit))
    if not per and plain_unit(unit) not in UNITS:
        raise ModelError(f"the unit {unit!r} is no rate. Write it like '1/h' or 'per year'.")
    period = (per[1] or per[2]) if per else unit
    size, _, rest = re.sub(r"10\^", "1e", period).partition(" ")
    if rest and (size in _MULTIPLES or re.fullmatch(_NUMBER, size)):
        count, period = _MULTIPLES.get(size) or float(re.sub("[,.']", "", size)), rest
    else:
        count = 1
    return number(cell, mark) * (seconds_in(plant_unit) / (count * seconds_in(period)))


def duration(cell: Any, mark: str | None, column_unit: str, plant_unit: str) -> float:
    """A cell's time in the plant's unit. A unit in the cell overrides the column's."""
    if isinstance(cell, datetime.date):
        raise ModelError(
            "it is a date. The spreadsheet may have converted a number; type it again."
        )
    if isinstance(cell, datetime.timedelta):
        return cell.total_seconds() / seconds_in(plant_unit)
    text = tidy(cell)[:200]
    if clock := _CLOCK.fullmatch(text):
        figures = map(float, clock.groups("0"))
        terms = list(zip(figures, ("d", "h", "min", "s"), strict=True))
    elif ":" in text:
        raise ModelError("it could be h:mm or m:ss. Write h:mm:ss, or a number with a unit.")
    elif checks.is_number(cell) or re.fullmatch(_NUMBER, text):
        terms = [(number(cell, mark), column_unit or plant_unit)]
    else:
        term = rf"({_NUMBER}) ?([^\W\d]+)\.? ?"
        if not text or re.sub(term, "", text):
            raise ModelError("it is not a time such as 1.5, 90 min or 1 h 30 min.")
        terms = [(number(digits, mark), unit) for digits, unit in re.findall(term, text)]
    return sum(
        value if unit == plant_unit else value * seconds_in(unit) / seconds_in(plant_unit)
        for value, unit in terms
    )
