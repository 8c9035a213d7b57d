"""A CSV, TSV or xlsx file or a DataFrame as rows of cells, in each way that it might be read."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any, NamedTuple

import pandas as pd

from hierarchy.base import checks, extras, files, limits
from hierarchy.base.errors import ModelError, TooLargeError
from hierarchy.inputs.quantities import UNITS

_HEAD = 200_000  # characters, among which the header is and so its delimiter
_STREAMED = 5_000_000  # bytes of a log's workbook, from which on only its values are read
_CELL = 64  # bytes


class Size(NamedTuple):
    """The limit on the bytes of a kind of table, and what to do about one that is too large."""

    bytes_limit: str
    remedy: str

    def check(self, subject: str, rows: int, cells: int) -> None:
        """A log is limited by its rows, and any other table by its cells."""
        if self is LOG:
            limits.check("log_rows", rows, subject, self.remedy)
            limits.check("memory", _CELL * cells, subject, self.remedy)
        else:
            limits.check("table_cells", cells, subject, self.remedy)


TABLE = Size("file_bytes", "Keep only the equipment table in the file.")
LOG = Size("log_bytes", "Export fewer columns, or a shorter time.")


class Unreadable(NamedTuple):
    """A cell without a usable value, and why. It matters only in a column that is read."""

    reason: str


class Sheet(NamedTuple):
    """One reading of a file. Each row comes with its number, as an editor shows it."""

    name: str
    rows: list[tuple[int, list[Any]]]
    delimiter: str = ""
    fault: str = ""  # why the rows stop early
    ends_abruptly: bool = False


def sheets(
    content: bytes, encoding: str | None, sheet: str | None, size: Size = TABLE
) -> Iterator[Sheet]:
    """A workbook's sheets, or a text file split by each likely delimiter."""
    if content.startswith(b"PK"):
        return _workbook(content, sheet, size)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ModelError("it is an old .xls workbook, or has a password. Save it as plain .xlsx.")
    remedy = "Pass its code page, such as encoding='cp1250', or save it as UTF-8."
    return _delimited(files.decode(content, encoding, remedy).rstrip("\x1a\0"), size)


def with_its_index(frame: pd.DataFrame, size: Size) -> pd.DataFrame:
    """As columns, if that says more than the rows' numbers."""
    size.check("The table", len(frame), frame.size)
    if any(frame.index.names) or frame.index.dtype.kind not in "iu":
        unnamed = "time" if frame.index.dtype.kind == "M" else "id"  # the last choice among names
        names = [name or unnamed for name in frame.index.names]
        return frame.reset_index(names=names, allow_duplicates=True)
    return frame


def of_frame(frame: pd.DataFrame, size: Size = TABLE) -> Sheet:
    """A DataFrame, under its columns' names."""
    frame = with_its_index(frame, size)
    header = [" ".join(map(str, x)) if isinstance(x, tuple) else x for x in frame.columns]
    cells = frame.astype(object).where(frame.notna(), "").to_numpy().tolist()
    return Sheet("", list(enumerate([header, *cells], start=1)))


def _delimited(text: str, size: Size) -> Iterator[Sheet]:
    hint = re.match(r'"?sep=(.)"?[;,]*\r?\n', text)
    for delimiter in hint[1] if hint and hint[1] != '"' else ",;\t|":
        if delimiter in text[:_HEAD]:
            ends = text.count("\n") or text.count("\r")
            size.check("The table", ends, text.count(delimiter) + ends)
            lines = io.StringIO(text, newline="")
            reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
            rows: list[tuple[int, list[Any]]] = []
            fault = ""
            try:
                rows.extend(enumerate(reader, start=1))
            except csv.Error as error:
                fault = f"row {len(rows) + 1} cannot be split into cells: {error}."
            for number, row in rows if not fault and text.count('"') % 2 else ():
                # A quote that never closes swallows the rows after it without any error.
                swallowed = (line for cell in row for line in cell.splitlines()[1:])
                if any(delimiter in line for line in swallowed):
                    fault = f'row {number} opens a quote (") that is never closed.'
            yield Sheet("", rows, delimiter, fault, not text.endswith(("\n", "\r")))


def _workbook(content: bytes, wanted: str | None, size: Size) -> Iterator[Sheet]:
    extras.need("reading xlsx", "openpyxl")
    import openpyxl

    try:
        unpacked = sum(each.file_size for each in zipfile.ZipFile(io.BytesIO(content)).infolist())
        limits.check(size.bytes_limit, unpacked, "The unpacked workbook", size.remedy)
        is_streamed = size is LOG and unpacked > _STREAMED
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions
            values, *formulas = (
                openpyxl.load_workbook(io.BytesIO(content), is_streamed, data_only=cached)
                for cached in (True, False)[: 2 - is_streamed]
            )
            if wanted is not None and wanted not in values.sheetnames:
                raise checks.unknown("sheet=", "sheet", wanted, values.sheetnames)
            found = [
                (
                    page.title,
                    _loaded(page, formulas[0][page.title], size) if formulas else _streamed(page),
                )
                for page in values.worksheets
                if page.title == wanted or (wanted is None and page.sheet_state == "visible")
            ]
    except (ModelError, TooLargeError):
        raise
    except Exception as error:
        raise ModelError(
            f"it is not a readable xlsx workbook ({error!r}). Save it again."
        ) from None
    return (Sheet(title, list(enumerate(rows, start=1))) for title, rows in found)


def _loaded(page: Any, formulas: Any, size: Size) -> list[list[Any]]:
    subject, cells = f"Sheet {page.title!r}", page.max_row * page.max_column
    size.check(subject, page.max_row, cells)
    limits.check("memory", 10 * _CELL * cells, subject, size.remedy)
    pairs = zip(page.iter_rows(), formulas.iter_rows(), strict=True)
    rows = [list(map(_value, *pair)) for pair in pairs]
    for merged in page.merged_cells.ranges:  # a cell merged downward holds for each row
        for row in rows[merged.min_row : merged.max_row]:
            row[merged.min_col - 1] = rows[merged.min_row - 1][merged.min_col - 1]
    return rows


def _streamed(page: Any) -> list[list[Any]]:
    page.reset_dimensions()  # which some programs state wrongly
    rows, cells = [], 0
    for row in page.iter_rows():
        rows.append([_value(cell, cell) for cell in row])
        LOG.check(f"Sheet {page.title!r}", len(rows), cells := cells + len(row))
    return rows


def _value(cell: Any, source: Any) -> Any:
    if cell.data_type == "e":
        return Unreadable(f"it shows the error {cell.value}")
    if cell.value is None:
        unsaved = source.data_type == "f" and cell.data_type != "str"
        return (
            Unreadable("its formula has no saved value; open and save the file") if unsaved else ""
        )
    if checks.is_number(cell.value):  # a format such as 0 "min" shows a unit that the value lacks
        shown = "".join(
            map("".join, re.findall(r'"([^"]*)"|\\(.)', cell.number_format.split(";")[0]))
        )
        if shown.strip().lower() in UNITS:
            return f"{cell.value:.17e} {shown}"
        if "%" in cell.number_format and "%" not in shown:  # and 0.25 is shown as 25%
            return f"{100 * cell.value:.14e}%"
    return cell.value
