"""Conversion of a CSV, TSV or xlsx file, or of a DataFrame, to rows of cells.

A workbook gives a `TableSheet` for each of its sheets. A text file gives one for each delimiter
that it might have, and the heading matcher chooses among them.
"""

import csv
import io
import os
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any, NamedTuple, TypeAlias

import pandas as pd

from hierarchy.base import checks, extras, files, limits
from hierarchy.base.errors import ModelError, TooLargeError
from hierarchy.base.units import SECONDS
from hierarchy.inputs.cells import UnreadableCell

TableSource: TypeAlias = str | os.PathLike[str] | pd.DataFrame
# This is a row's number as an editor shows it, and its cells.
NumberedRow: TypeAlias = tuple[int, list[Any]]

_ZIP_SIGNATURE, _OLE_SIGNATURE = b"PK", b"\xd0\xcf\x11\xe0"  # the first bytes of .xlsx and of .xls
_HEADER_SEARCH_LENGTH = 200_000  # the leading characters in which a delimiter must occur
_STREAMING_BYTES = 5_000_000  # If a log's workbook unpacks to more, only its values are read.
_BYTES_PER_CELL = 64  # a rough allowance for a cell that is held as a Python object
_BYTES_PER_LOADED_CELL = 10 * _BYTES_PER_CELL  # while openpyxl holds its value, format and formula


class TableLimits(NamedTuple):
    """The size limits of one kind of table."""

    bytes_limit: str  # the name of the limit on the file's size
    remedy: str  # what to do about a table that is too large

    def check(self, subject: str, rows: int, cells: int) -> None:
        """Limit a log by its rows and its memory, and any other table by its cells."""
        if self is LOG_LIMITS:
            limits.check("log_rows", rows, subject, self.remedy)
            limits.check("memory", _BYTES_PER_CELL * cells, subject, self.remedy)
        else:
            limits.check("table_cells", cells, subject, self.remedy)


EQUIPMENT_LIMITS = TableLimits("file_bytes", "Keep only the equipment table in the file.")
LOG_LIMITS = TableLimits("log_bytes", "Export fewer columns, or a shorter time.")


class TableSheet(NamedTuple):
    """A sheet of a workbook, a text file split by one delimiter, or a DataFrame."""

    name: str  # empty unless the source is a workbook
    rows: list[NumberedRow]
    delimiter: str = ""  # empty unless the source is a text file
    syntax_error: str = ""  # why the rows stop early, if they do
    lacks_final_newline: bool = False

    def may_be_truncated(self, row_number: int) -> bool:
        """Return whether a row is the last one of a text file that has no final line end."""
        return self.lacks_final_newline and row_number == self.rows[-1][0]


def read_sheets(
    content: bytes | pd.DataFrame,
    encoding: str | None,
    sheet_name: str | None,
    size_limits: TableLimits = EQUIPMENT_LIMITS,
) -> list[TableSheet]:
    """Return the sheets of a file's content. A hidden sheet is read only if it is named."""
    if isinstance(content, pd.DataFrame):
        return [_read_frame(content, size_limits)]
    if content.startswith(_ZIP_SIGNATURE):
        return _read_workbook(content, sheet_name, size_limits)
    if content.startswith(_OLE_SIGNATURE):
        raise ModelError(
            "the file is an old .xls workbook, or has a password. Save it as plain .xlsx."
        )
    remedy = "Pass its code page, such as encoding='cp1250', or save it as UTF-8."
    text = files.decode(content, encoding, remedy).rstrip("\x1a\0")  # end-of-file marks
    return list(_read_delimited(text, size_limits))


def index_as_columns(frame: pd.DataFrame, size_limits: TableLimits) -> pd.DataFrame:
    """Check a DataFrame's size, and move its index into columns unless it only numbers the rows."""
    size_limits.check("The table", len(frame), frame.size)
    if any(frame.index.names) or frame.index.dtype.kind not in "iu":  # "iu" are the integers.
        # The heading matcher ranks "id" last for a machine's name, so any other such column wins.
        default_name = "time" if frame.index.dtype.kind == "M" else "id"  # "M" is datetime64.
        names = [name or default_name for name in frame.index.names]
        return frame.reset_index(names=names, allow_duplicates=True)
    return frame


def _read_frame(frame: pd.DataFrame, size_limits: TableLimits) -> TableSheet:
    """Return a DataFrame as a sheet whose first row holds the names of its columns."""
    frame = index_as_columns(frame, size_limits)
    header = [" ".join(map(str, x)) if isinstance(x, tuple) else x for x in frame.columns]
    cells = frame.astype(object).where(frame.notna(), "").to_numpy().tolist()
    return TableSheet("", list(enumerate([header, *cells], start=1)))


def _read_delimited(text: str, size_limits: TableLimits) -> Iterator[TableSheet]:
    declared = re.match(r'"?sep=(.)"?[;,]*\r?\n', text)  # Excel's first line, as in "sep=;"
    delimiters = declared[1] if declared and declared[1] != '"' else ",;\t|"
    for delimiter in delimiters:
        if delimiter in text[:_HEADER_SEARCH_LENGTH]:
            lines = text.count("\n") or text.count("\r")
            size_limits.check("The table", lines, text.count(delimiter) + lines)
            rows, syntax_error = _split_rows(text, delimiter)
            yield TableSheet("", rows, delimiter, syntax_error, not text.endswith(("\n", "\r")))


def _split_rows(text: str, delimiter: str) -> tuple[list[NumberedRow], str]:
    """Return the rows of a text, and a description of its syntax error if it has one."""
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    rows: list[NumberedRow] = []
    try:
        rows.extend(enumerate(reader, start=1))
    except csv.Error as error:
        return rows, f"row {len(rows) + 1} cannot be split into cells: {error}."
    if text.count('"') % 2:
        # The csv module raises no error for an unclosed quote. It puts later rows into the cell.
        for row_number, row in reversed(rows):
            if any(delimiter in line for cell in row for line in cell.splitlines()[1:]):
                return rows, f'row {row_number} opens a quote (") that is never closed.'
    return rows, ""


def _read_workbook(
    content: bytes, sheet_name: str | None, size_limits: TableLimits
) -> list[TableSheet]:
    extras.require_packages("reading xlsx", "openpyxl")
    try:
        members = zipfile.ZipFile(io.BytesIO(content)).infolist()
        size = sum(member.file_size for member in members)
        limits.check(size_limits.bytes_limit, size, "The unpacked workbook", size_limits.remedy)
        is_streamed = size_limits is LOG_LIMITS and size > _STREAMING_BYTES
        with warnings.catch_warnings(action="ignore"):  # openpyxl warns of styles and extensions.
            return list(_read_worksheets(content, sheet_name, size_limits, is_streamed=is_streamed))
    except (ModelError, TooLargeError):
        raise
    except Exception as error:
        raise ModelError(
            f"the file is not a readable xlsx workbook ({error!r}). Save it again."
        ) from None


def _read_worksheets(
    content: bytes, sheet_name: str | None, size_limits: TableLimits, *, is_streamed: bool
) -> Iterator[TableSheet]:
    import openpyxl

    values = openpyxl.load_workbook(io.BytesIO(content), read_only=is_streamed, data_only=True)
    formulas = None if is_streamed else openpyxl.load_workbook(io.BytesIO(content))
    if sheet_name is not None and sheet_name not in values.sheetnames:
        raise checks.unknown_name_error("sheet=", "sheet", sheet_name, values.sheetnames)
    for sheet in values.worksheets:
        if sheet.title == sheet_name or (sheet_name is None and sheet.sheet_state == "visible"):
            if formulas is None:
                rows = _stream_rows(sheet)
            else:
                rows = _load_rows(sheet, formulas[sheet.title], size_limits)
            yield TableSheet(sheet.title, list(enumerate(rows, start=1)))


def _load_rows(values: Any, formulas: Any, size_limits: TableLimits) -> list[list[Any]]:
    """Return the rows of a worksheet that was loaded once for its values and once for formulas."""
    subject, cells = f"Sheet {values.title!r}", values.max_row * values.max_column
    size_limits.check(subject, values.max_row, cells)
    limits.check("memory", _BYTES_PER_LOADED_CELL * cells, subject, size_limits.remedy)
    pairs = zip(values.iter_rows(), formulas.iter_rows(), strict=True)
    rows = [list(map(_cell_value, value_row, formula_row)) for value_row, formula_row in pairs]
    for merged in values.merged_cells.ranges:  # A cell merged downward applies to each of its rows.
        # openpyxl counts from 1, so this slice holds the range's rows below its first.
        for row in rows[merged.min_row : merged.max_row]:
            row[merged.min_col - 1] = rows[merged.min_row - 1][merged.min_col - 1]
    return rows


def _stream_rows(sheet: Any) -> list[list[Any]]:
    """Return the rows of a large log's worksheet, for which no formulas were loaded."""
    sheet.reset_dimensions()  # Some programs state the dimensions wrongly.
    rows, cells = [], 0
    for row in sheet.iter_rows():
        rows.append([_cell_value(cell, formula_cell=cell) for cell in row])
        cells += len(row)
        LOG_LIMITS.check(f"Sheet {sheet.title!r}", len(rows), cells)
    return rows


def _cell_value(cell: Any, formula_cell: Any) -> Any:
    """Return the value of a worksheet's cell, as text if its number format shows a unit."""
    if cell.data_type == "e":  # In openpyxl, "e" is an error, "f" a formula and "str" its text.
        return UnreadableCell(f"the cell shows the error {cell.value}.")
    if cell.value is None:
        if formula_cell.data_type == "f" and cell.data_type != "str":
            return UnreadableCell("the cell's formula has no saved value; open and save the file.")
        return ""
    if checks.is_number(cell.value):
        # The format 0 "min" shows a unit that the value lacks, and the format 0% shows 0.25 as 25%.
        # The text has an exponent, so that its point cannot be taken to separate thousands.
        literals = re.findall(r'"([^"]*)"|\\(.)', cell.number_format.split(";")[0])
        shown = "".join(quoted + escaped for quoted, escaped in literals)
        if shown.strip().lower() in SECONDS:  # Its keys are the spellings of all units of time.
            return f"{cell.value:.17e} {shown}"
        if "%" in cell.number_format and "%" not in shown:
            return f"{100 * cell.value:.14e}%"
    return cell.value
