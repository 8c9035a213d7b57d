"""Tables as CSV and xlsx files, in which a user's text stays text."""

import csv
import io
import math
import os
import re
from collections.abc import Container, Iterable, Mapping, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from hierarchy.base import checks, extras, files
from hierarchy.base.errors import ModelError
from hierarchy.base.frozen import FrozenMap
from hierarchy.reporting.tidy_table import tidy

_FORMULA = re.compile(r"[\t\r]|\s*[-+=@＝＋－＠]")
_MOST_ROWS = 1_048_575  # of a sheet, below its header
_MEASURED, _NARROWEST, _WIDEST = 200, 11, 44  # rows, and characters of a column


def write_table(table: xr.Dataset | pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Save a result or a table for a spreadsheet, so that a name such as `=1+1` stays text.

    Parameters
    ----------
    table : xarray.Dataset or pandas.DataFrame
        A result, which is made `tidy` first; or any table. An index is written if it has a name or
        holds more than the rows' numbers.
    path : str or path
        Ends in .csv, .tsv or .xlsx; the last needs the `io` extra. A file that exists is replaced
        in one step. In CSV and TSV, text that could start a formula gets an apostrophe before it.

    Raises
    ------
    ModelError
        If the ending is another, the file cannot be written, or a sheet cannot hold so many rows.

    Examples
    --------
    >>> import tempfile
    >>> from pathlib import Path
    >>> import hierarchy as hy
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = Path(folder, "designs.csv")
    ...     hy.write_table(hy.sweep(lambda name: 3, {"name": ["=1+1"]}), path)
    ...     print(path.read_text("utf-8-sig").splitlines()[1])
    "value","'=1+1",3.0,""
    """
    frame = tidy(table) if isinstance(table, xr.Dataset) else table
    if not isinstance(frame, pd.DataFrame) or not isinstance(path, str | os.PathLike):
        raise ModelError("write_table takes a Dataset or a DataFrame first, and then the path.")
    ending = Path(path).suffix.lower()
    checks.choice("write_table", "the file's ending", ending, (".csv", ".tsv", ".xlsx"))
    if any(frame.index.names) or frame.index.dtype.kind != "i":
        frame = frame.reset_index(allow_duplicates=True)
    header = [" ".join(map(str, x)).strip() if isinstance(x, tuple) else x for x in frame.columns]
    if ending == ".xlsx" and len(frame) > _MOST_ROWS:
        raise ModelError(f"write_table: a sheet cannot hold {len(frame):,} rows. Write .csv.")
    files.save(path, content_of([header, *frame.itertuples(index=False)], ending))


def content_of(rows: Sequence[Sequence[Any]], ending: str) -> bytes:
    """Of a file with that ending, and these rows."""
    if ending == ".xlsx":
        return workbook({"table": Page(rows)})
    return _delimited(([*map(_cell, row)] for row in rows), "\t" if ending == ".tsv" else ",")


def _cell(value: Any) -> Any:
    """A number, a date, text, or None where the value is missing."""
    if np.ndim(value) == 0 and pd.isna(value):
        return None
    if isinstance(value, np.datetime64 | np.timedelta64):
        value = pd.Timestamp(value) if value.dtype.kind == "M" else pd.Timedelta(value)
    if isinstance(value, pd.Timedelta) or (isinstance(value, datetime) and not value.tzinfo):
        return value
    value = value.item() if isinstance(value, np.generic) else value
    return value if isinstance(value, bool | int | float) else str(value)


def _delimited(rows: Iterable[Sequence[Any]], delimiter: str) -> bytes:
    text = io.StringIO(newline="")
    writer = csv.writer(text, delimiter=delimiter, quoting=csv.QUOTE_NONNUMERIC)
    for row in rows:
        writer.writerow(f"'{x}" if isinstance(x, str) and _FORMULA.match(x) else x for x in row)
    return text.getvalue().encode("utf-8-sig", "replace")  # the mark by which Excel knows UTF-8


class Page(NamedTuple):
    """A sheet's rows. `formats` has the number format of some cells, by row and column."""

    rows: Sequence[Sequence[Any]]
    headers: Container[int] = (0,)  # the rows in bold
    formats: Mapping[tuple[int, int], str] = FrozenMap()


def workbook(pages: Mapping[str, Page]) -> bytes:
    """With columns that are wide enough."""
    extras.need("Writing xlsx", "openpyxl")
    import openpyxl
    from openpyxl.styles import Alignment, Font
    from openpyxl.utils import get_column_letter

    book, file = openpyxl.Workbook(write_only=True), io.BytesIO()
    bold, wrapped = Font(bold=True), Alignment(wrap_text=True, vertical="top")
    for title, (rows, headers, formats) in pages.items():
        sheet = book.create_sheet(title)
        sheet.freeze_panes = "A2" if 0 in headers else None
        for column, width in enumerate(_widths(rows), start=1):
            sheet.column_dimensions[get_column_letter(column)].width = width
        for k, row in enumerate(rows):
            cells = [_in_a_sheet(sheet, _cell(value)) for value in row]
            for column, cell in enumerate(cells):
                if k in headers:
                    cell.font, cell.alignment = bold, wrapped
                elif (k, column) in formats:
                    cell.number_format = formats[k, column]
            sheet.append(cells)
    book.save(file)
    return file.getvalue()


def _widths(rows: Sequence[Sequence[Any]]) -> list[int]:
    """By their first rows. A line of text on its own may run on over the others."""
    widths: dict[int, int] = {}
    for row in (row for row in rows[:_MEASURED] if len(row) > 1):
        for column, value in enumerate(row):
            length = len(value) if isinstance(value, str) else 17 * isinstance(value, datetime)
            widths[column] = max(widths.get(column, _NARROWEST), min(length + 2, _WIDEST))
    return list(widths.values())


def _in_a_sheet(sheet: Any, value: Any) -> Any:
    from openpyxl.cell import WriteOnlyCell

    if not (isinstance(value, str) or (isinstance(value, float) and math.isinf(value))):
        return WriteOnlyCell(sheet, value)
    text = WriteOnlyCell(sheet, files.NOT_XML.sub("\ufffd", str(value)))
    text.data_type, text.quotePrefix = "s", bool(_FORMULA.match(str(value)))
    return text
