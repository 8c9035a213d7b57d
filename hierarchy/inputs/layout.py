"""Tests that tell a table's rows of data from its comments, totals, units and repeated headers."""

import re
from collections.abc import Sequence
from typing import Any

from hierarchy.base.errors import ModelError
from hierarchy.inputs import quantities
from hierarchy.inputs.cells import normalize
from hierarchy.inputs.headings import Column
from hierarchy.inputs.sheets import TableSheet

_SUMMARY_LABEL = re.compile(r"((grand |sub-?)?totals?|sum|average|mean)( ?\(.*\))? ?:?")
_NUMERATOR = re.compile(r"^(1|[a-z]*) ?(/|per ) ?")  # the "parts/" of "parts/h"
_OTHER_UNITS = ("", "%", "parts", "pcs", "pieces")


def table_width(headings: Sequence[Any]) -> int:
    """Return the number of columns up to the last one that has a heading."""
    return max(k for k, cell in enumerate(headings) if normalize(cell)) + 1


def has_data(row: Sequence[Any], headings: Sequence[Any]) -> bool:
    """Return whether `row` is neither empty, nor a comment, nor a repeat of the header."""
    texts = [normalize(cell) for cell in row]
    is_comment = bool(texts) and texts[0].startswith("#") and not any(texts[1:])
    return any(texts) and not is_comment and texts != [normalize(cell) for cell in headings]


def is_summary(row: Sequence[Any], label: str = "") -> bool:
    """Return whether `label`, or else the first filled cell of `row`, names a total or a mean."""
    return bool(_SUMMARY_LABEL.fullmatch(label or next(filter(None, map(normalize, row)))))


def apply_unit_row(header: Sequence[Column], row: Sequence[Any]) -> list[Column] | None:
    """Return the columns with the units that `row` gives, or None if it is not a row of units."""
    units = dict(enumerate(normalize(cell).strip("()[]-") for cell in row))
    for unit in units.values():
        base = _NUMERATOR.sub("", unit)
        if not (quantities.is_time_unit(base) or quantities.plain_unit(base) in _OTHER_UNITS):
            return None
    return [column._replace(unit=units.get(column.position) or column.unit) for column in header]


def check_width(sheet: TableSheet, row_number: int, row: Sequence[Any], width: int) -> None:
    """Refuse a cell beyond the header of delimited text: a stray delimiter has shifted the row."""
    if sheet.delimiter and any(normalize(cell) for cell in row[width:]):
        raise ModelError(
            f"row {row_number} has more cells than the header has columns. Put quotes around a "
            f"value that contains {sheet.delimiter!r}, or give the column a heading."
        )
