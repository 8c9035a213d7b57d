"""Tables as CSV and xlsx files, in which a user's text stays text."""

import csv
import io
import math
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hierarchy.base import checks, files
from hierarchy.markov.errors import ModelError
from hierarchy.output.tidy_table import tidy

_FORMULA = re.compile(r"[\t\r]|\s*[-+=@＝＋－＠]")
_MOST_ROWS = 1_048_575  # of a sheet, below its header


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
    rows = (list(map(_cell, row)) for row in (header, *frame.itertuples(index=False)))
    if ending != ".xlsx":
        content = _delimited(rows, "\t" if ending == ".tsv" else ",")
    elif len(frame) > _MOST_ROWS:
        raise ModelError(f"write_table: a sheet cannot hold {len(frame):,} rows. Write .csv.")
    else:
        content = _workbook(rows)
    files.save(path, content)


def _cell(value: Any) -> Any:
    """A number, a date, text, or None where the value is missing."""
    if np.ndim(value) == 0 and pd.isna(value):
        return None
    if isinstance(value, np.datetime64 | np.timedelta64):
        value = pd.Timestamp(value) if value.dtype.kind == "M" else pd.Timedelta(value)
    if isinstance(value, pd.Timedelta) or (isinstance(value, pd.Timestamp) and not value.tzinfo):
        return value
    value = value.item() if isinstance(value, np.generic) else value
    return value if isinstance(value, bool | int | float) else str(value)


def _delimited(rows: Iterable[Sequence[Any]], delimiter: str) -> bytes:
    text = io.StringIO(newline="")
    writer = csv.writer(text, delimiter=delimiter, quoting=csv.QUOTE_NONNUMERIC)
    for row in rows:
        writer.writerow(f"'{x}" if isinstance(x, str) and _FORMULA.match(x) else x for x in row)
    return text.getvalue().encode("utf-8-sig", "replace")  # the mark by which Excel knows UTF-8


def _workbook(rows: Iterable[Sequence[Any]]) -> bytes:
    try:
        import openpyxl
        from openpyxl.cell import WriteOnlyCell
    except ImportError:
        raise ModelError("Writing xlsx needs openpyxl. Install the package's `io` extra.") from None
    book, file = openpyxl.Workbook(write_only=True), io.BytesIO()
    sheet = book.create_sheet("table")

    def cell(value: Any) -> Any:
        if not (isinstance(value, str) or (isinstance(value, float) and math.isinf(value))):
            return value
        text = WriteOnlyCell(sheet, files.NOT_XML.sub("\ufffd", str(value)))
        text.data_type, text.quotePrefix = "s", bool(_FORMULA.match(str(value)))
        return text

    for row in rows:
        sheet.append([cell(value) for value in row])
    book.save(file)
    return file.getvalue()
