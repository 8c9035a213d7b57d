"""Numbers and durations, as people type them."""

import datetime
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

from hierarchy.base import checks
from hierarchy.markov.errors import ModelError

_SECONDS = {
    "s sec secs second seconds": 1,
    "min mins minute minutes minuten": 60,
    "h hr hrs hour hours std stunden heures": 3600,
    "d day days tage": 86_400,
    "wk week weeks": 7 * 86_400,
    "yr year years": 365 * 86_400,
}
UNITS = {name: seconds for names, seconds in _SECONDS.items() for name in names.split()}

_NUMBER = (
    r"[-+]?(?:[0-9]+(?:[ '’][0-9]{3}(?![0-9]))*(?:[.,][0-9]+)*[.,]?|[.,][0-9]+)(?:e[-+]?[0-9]+)?"
)
_AMBIGUOUS = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_STYLES = {
    ".": re.compile(r"[-+]?(?:[1-9][0-9]{0,2}(?:,[0-9]{3})+|[0-9]*)(?:\.[0-9]*)?(?:e[-+]?[0-9]+)?"),
    ",": re.compile(r"[-+]?(?:[1-9][0-9]{0,2}(?:\.[0-9]{3})+|[0-9]*)(?:,[0-9]*)?(?:e[-+]?[0-9]+)?"),
}


def tidy(cell: Any) -> str:
    """A cell as lower-case text, without what spreadsheets put around it."""
    text = unicodedata.normalize("NFKC", str(cell)).replace("−", "-").replace("\u200b", "")
    text = " ".join(text.lower().split()).lstrip("'")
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


def seconds_in(unit: str) -> float:
    """The length of a unit of time."""
    if (name := unit.strip(". ").lower()) not in UNITS:
        raise ModelError(
            f"the unit {unit!r} is unknown or ambiguous. Use s, min, h, d, week or year."
        )
    return UNITS[name]


def duration(cell: Any, mark: str | None, column_unit: str, plant_unit: str) -> float:
    """A cell's time in the plant's unit. A unit in the cell overrides the column's."""
    if isinstance(cell, datetime.date):
        raise ModelError(
            "it is a date. The spreadsheet may have converted a number; type it again."
        )
    if isinstance(cell, datetime.timedelta):
        return cell.total_seconds() / seconds_in(plant_unit)
    text = tidy(cell)[:200]
    if clock := re.fullmatch(r"([0-9]+):([0-5][0-9]):([0-5][0-9](?:\.[0-9]+)?)", text):
        terms = list(zip(map(float, clock.groups()), ("h", "min", "s"), strict=True))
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
