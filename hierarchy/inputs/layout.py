"""What any table has: a header among its first rows, and below it rows of data among others."""

import os
import re
import unicodedata
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeAlias

import pandas as pd

from hierarchy.base import checks
from hierarchy.base.errors import ModelError
from hierarchy.inputs.quantities import UNITS, plain_unit, tidy, visible
from hierarchy.inputs.sheets import Sheet

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame
Mapped = Mapping[str, str | None]  # the user's heading for a field; None if it has no column

TITLE_ROWS = 100
LONGEST_HEADING = 200  # characters that are read; patterns are slow on a long text
CHOSEN = -1  # the rank of a column that the user has named
SUMMARY = re.compile(r"((grand |sub-?)?totals?|sum|average|mean)( ?\(.*\))? ?:?")
_LISTED = 10  # names in a message


class Column(NamedTuple):
    """A column, as its heading describes it."""

    position: int
    heading: str
    field: str = ""  # none, if it is not read
    rank: int = 0
    unit: str = ""
    is_rate: bool = False


@contextmanager
def about(source: Source) -> Iterator[list[str]]:
    """Names the source in any error, and afterwards in a warning for each note in the list."""
    title = "The DataFrame" if isinstance(source, pd.DataFrame) else os.fspath(source)
    notes: list[str] = []
    try:
        yield notes
    except ModelError as error:
        raise type(error)(f"{title}: {error}") from None
    for note in notes:
        checks.warn(f"{title}: {note}")


def checked_mapping(owner: str, given: Any, fields: Iterable[str]) -> Mapped:
    """The user's `columns=`."""
    mapping = checks.mapping(owner, "columns", given, "field to heading")
    mapped = {str(field).lower().replace("_", " "): heading for field, heading in mapping.items()}
    for field in mapped:
        if field not in fields:
            raise checks.unknown("columns=, which maps fields to headings", "field", field, fields)
    headings = [tidy(heading) for heading in mapped.values() if heading is not None]
    checks.distinct("columns=", "column", headings, "Give each field its own.")
    return mapped


def check_mapped(mapped: Mapped, headings: Sequence[str]) -> None:
    """That the table has each heading that the user has named."""
    own: Container[str] = set(map(tidy, headings))
    for field, heading in mapped.items():
        if heading is not None and tidy(heading) not in own:
            raise checks.unknown(f"columns=, for the {field}", "heading", heading, headings)


def find_header(
    readings: Sequence[Sheet], likeness: Callable[[list[Any]], float], content: str, needs: str
) -> tuple[Sheet, int]:
    """The reading with the likeliest header, and that row's position in it.

    A likeness of 1 is half a header, which serves to say what is missing.
    """
    scores = [[likeness(row) for _, row in sheet.rows[:TITLE_ROWS]] for sheet in readings]
    if not (best := max((score for each in scores for score in each), default=0)):
        raise ModelError(
            f"none of its first {TITLE_ROWS} rows is a header. The table needs columns called "
            f"{needs}; or pass columns=."
        )
    found = [
        (s, each.index(best)) for s, each in zip(readings, scores, strict=True) if best in each
    ]
    if len(found) > 1 and found[0][0].name and best > 1:
        names = [sheet.name for sheet, _ in found]
        raise ModelError(f"the sheets {names} all hold {content}. Choose one with sheet=.")
    sheet, top = max(found, key=lambda each: len(each[0].rows[each[1]][1]))
    if sheet.fault:
        raise ModelError(f"{sheet.fault} Correct that row.")
    return sheet, top


def has_data(row: Sequence[Any], headings: Sequence[Any]) -> bool:
    """Not so an empty row, a comment, or the header again."""
    texts = [tidy(cell) for cell in row]
    is_comment = bool(texts) and texts[0].startswith("#") and not any(texts[1:])
    return any(texts) and not is_comment and texts != [tidy(cell) for cell in headings]


def with_units(header: Sequence[Column], row: Sequence[Any]) -> list[Column] | None:
    """The columns with the units in the row under them, if that is a row of units."""
    units = dict(enumerate(tidy(cell).strip("()[]-") for cell in row))
    periods = (plain_unit(re.sub(r"^(1|[a-z]*) ?(/|per ) ?", "", x)) for x in units.values())
    if any(period not in ("", "%", "parts", "pcs", "pieces", *UNITS) for period in periods):
        return None
    return [column._replace(unit=units.get(column.position) or column.unit) for column in header]


def check_width(sheet: Sheet, number: int, row: Sequence[Any], width: int) -> None:
    """A cell beyond the header means that a delimiter has shifted those before it."""
    if sheet.delimiter and any(tidy(cell) for cell in row[width:]):
        raise ModelError(
            f"row {number} has more cells than the header has columns. Put quotes around a "
            f"value that contains {sheet.delimiter!r}, or give the column a heading."
        )


def as_name(cell: Any) -> str:
    """A name in its own case. A spreadsheet holds machine 7 as the number 7.0."""
    if isinstance(cell, float) and cell.is_integer():
        cell = int(cell)
    name = unicodedata.normalize("NFC", visible(str(cell)))
    return re.sub(r"^'(?=[-+=@])", "", name)  # which kept it from being a formula


def some(names: Sequence[Any]) -> str:
    """The first few, for a message."""
    more = f" and {len(names) - _LISTED} more" * (len(names) > _LISTED)
    return ", ".join(map(repr, names[:_LISTED])) + more
