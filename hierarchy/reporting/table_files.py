"""Writers of CSV, TSV and xlsx files.

They guard against formula injection (CSV injection): a name such as `=1+1` is written so that a
spreadsheet shows it as text and does not evaluate it.
"""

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

_FORMULA_START = re.compile(r"[\t\r]|\s*[-+=@＝＋－＠]")
_MAX_SHEET_ROWS = 1_048_575  # Excel's limit, less the header
_SAMPLED_ROWS = 200  # The widths of the columns are fitted to this many rows.
_MIN_COLUMN_WIDTH, _MAX_COLUMN_WIDTH, _DATE_WIDTH = 11, 44, 17  # characters


def write_table(table: xr.Dataset | pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Save a result or a table for a spreadsheet, so that a name such as `=1+1` stays text.

    Parameters
    ----------
    table : xarray.Dataset or pandas.DataFrame
        A result, which is passed through `tidy` first, or any table. An index is written if it has
        a name or does not hold integers.
    path : str or path
        The file, whose name ends in .csv, .tsv or .xlsx. The last needs the `io` extra. An existing
        file is replaced atomically. In CSV and TSV, text that could start a formula gets an
        apostrophe before it.

    Raises
    ------
    ModelError
        If the name has another ending, the file cannot be written, or the table has more rows than
        a sheet can hold.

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
    suffix = Path(path).suffix.lower()
    checks.choice("write_table", "the file's ending", suffix, (".csv", ".tsv", ".xlsx"))
    if any(frame.index.names) or frame.index.dtype.kind != "i":
        frame = frame.reset_index(allow_duplicates=True)
    header = [" ".join(map(str, x)).strip() if isinstance(x, tuple) else x for x in frame.columns]
    if suffix == ".xlsx" and len(frame) > _MAX_SHEET_ROWS:
        raise ModelError(f"write_table: a sheet cannot hold {len(frame):,} rows. Write .csv.")
    files.save(path, file_content([header, *frame.itertuples(index=False)], suffix))


def file_content(rows: Sequence[Sequence[Any]], suffix: str) -> bytes:
    """Return the bytes of a file that holds `rows`, in the format that `suffix` names."""
    if suffix == ".xlsx":
        return xlsx_content({"table": SheetContent(rows)})
    return _delimited_content(rows, "\t" if suffix == ".tsv" else ",")


def _cell_value(value: Any) -> Any:
    """Convert a value to a Python number, a date, a timedelta, text, or None if it is missing."""
    if np.ndim(value) == 0 and pd.isna(value):
        return None
    if isinstance(value, np.datetime64 | np.timedelta64):
        value = pd.Timestamp(value) if value.dtype.kind == "M" else pd.Timedelta(value)
    if isinstance(value, pd.Timedelta) or (isinstance(value, datetime) and not value.tzinfo):
        return value
    value = value.item() if isinstance(value, np.generic) else value
    return value if isinstance(value, bool | int | float) else str(value)


def _delimited_content(rows: Iterable[Sequence[Any]], delimiter: str) -> bytes:
    """Return the bytes of a CSV or TSV file, with an apostrophe before any possible formula."""
    text = io.StringIO(newline="")
    writer = csv.writer(text, delimiter=delimiter, quoting=csv.QUOTE_NONNUMERIC)
    for row in rows:
        writer.writerow(
            f"'{value}" if isinstance(value, str) and _FORMULA_START.match(value) else value
            for value in map(_cell_value, row)
        )
    # Excel recognises UTF-8 only by its byte order mark.
    return text.getvalue().encode("utf-8-sig", "replace")


class SheetContent(NamedTuple):
    """The rows of one worksheet, and their formatting."""

    rows: Sequence[Sequence[Any]]
    header_rows: Container[int] = (0,)  # the indices of the rows in bold
    number_formats: Mapping[tuple[int, int], str] = FrozenMap()  # by row and column


def xlsx_content(sheets: Mapping[str, SheetContent]) -> bytes:
    """Return the bytes of an xlsx workbook that has these sheets, given by their titles."""
    extras.require_packages("Writing xlsx", "openpyxl")
    import openpyxl
    from openpyxl.styles import Alignment, Font
    from openpyxl.utils import get_column_letter

    book, file = openpyxl.Workbook(write_only=True), io.BytesIO()
    bold, wrapped = Font(bold=True), Alignment(wrap_text=True, vertical="top")
    for title, (rows, header_rows, number_formats) in sheets.items():
        sheet = book.create_sheet(title)
        sheet.freeze_panes = "A2" if 0 in header_rows else None
        for column, width in enumerate(_column_widths(rows), start=1):
            sheet.column_dimensions[get_column_letter(column)].width = width
        for row_index, row in enumerate(rows):
            cells = [_xlsx_cell(sheet, _cell_value(value)) for value in row]
            for column, cell in enumerate(cells):
                if row_index in header_rows:
                    cell.font, cell.alignment = bold, wrapped
                elif (row_index, column) in number_formats:
                    cell.number_format = number_formats[row_index, column]
            sheet.append(cells)
    book.save(file)
    return file.getvalue()


def _column_widths(rows: Sequence[Sequence[Any]]) -> list[int]:
    """Return the width of each column in characters, fitted to the first rows."""
    widths: dict[int, int] = {}
    for row in rows[:_SAMPLED_ROWS]:
        if len(row) <= 1:  # A line of text on its own may overflow into the next columns.
            continue
        for column, value in enumerate(row):
            if isinstance(value, str):
                length = len(value)
            else:
                length = _DATE_WIDTH if isinstance(value, datetime) else 0
            needed = min(length + 2, _MAX_COLUMN_WIDTH)
            widths[column] = max(widths.get(column, _MIN_COLUMN_WIDTH), needed)
    return list(widths.values())


def _xlsx_cell(sheet: Any, value: Any) -> Any:
    """Return an openpyxl cell. Text is never taken for a formula.

    Infinity is written as text, because xlsx has no such number.
    """
    from openpyxl.cell import WriteOnlyCell

    if not (isinstance(value, str) or (isinstance(value, float) and math.isinf(value))):
        return WriteOnlyCell(sheet, value)
    text = WriteOnlyCell(sheet, files.NOT_XML.sub("\ufffd", str(value)))
    # The type "s" is a string, and `quotePrefix` keeps it one when the user edits the cell.
    text.data_type, text.quotePrefix = "s", bool(_FORMULA_START.match(str(value)))
    return text
