"""The layout of a report as an Excel workbook, with a sheet for each section."""

import datetime
import math
from collections.abc import Sequence
from typing import Any

from hierarchy.reporting.reports.content import (
    PERCENT,
    Headline,
    ReportColumn,
    ReportedValue,
    ReportSection,
    ReportTable,
)
from hierarchy.reporting.table_files import SheetContent, xlsx_content


def render_workbook(sections: Sequence[ReportSection]) -> bytes:
    """Return the bytes of the workbook. Numbers and dates keep their types, and names stay text."""
    sheets = {}
    for section in sections:
        # The tables come before the text, so that a sheet's first row holds headings.
        sheet = _SheetBuilder()
        if section.headlines:
            sheet.add_headlines(section.headlines)
        for table in section.tables:
            sheet.add_table(table)
        sheet.add_text([line for line in (section.summary, *section.notes) if line])
        sheets[section.sheet] = SheetContent(sheet.rows, sheet.header_rows, sheet.number_formats)
    return xlsx_content(sheets)


class _SheetBuilder:
    """The rows of a worksheet and their formatting, collected from top to bottom."""

    def __init__(self) -> None:
        self.rows: list[list[Any]] = []
        self.header_rows: set[int] = set()
        self.number_formats: dict[tuple[int, int], str] = {}

    def add_headlines(self, headlines: Sequence[Headline]) -> None:
        """Add a table of headlines. A number's unit goes in its label.

        For a date, the unit is that of its standard error, and goes in the remark.
        """
        self._add_header(["Figure", "Value", "Standard error", "Remark"])
        for label, (value, error), unit, remark in headlines:
            if not isinstance(value, datetime.datetime):
                label = ReportColumn(label, unit).title
            elif error > 0:
                remark += f"; the error is in {unit}"
            self._add_row([(label, ""), (value, unit), (error, unit), (remark.strip("; "), "")])

    def add_table(self, table: ReportTable) -> None:
        """Add a table. A column with a unit and standard errors is followed by a column of them."""
        has_errors = [
            bool(column.unit)
            and any(isinstance(row[k], ReportedValue) and row[k].error > 0 for row in table.rows)
            for k, column in enumerate(table.columns)
        ]
        titles = []
        for column, with_error in zip(table.columns, has_errors, strict=True):
            titles.append(column.title)
            if with_error:
                titles.append(ReportColumn(f"{column.heading}: standard error", column.unit).title)
        self._add_separator()
        self._add_header(titles)
        for row in table.rows:
            cells = []
            for cell, column, with_error in zip(row, table.columns, has_errors, strict=True):
                value, error = cell if isinstance(cell, ReportedValue) else (cell, None)
                cells.append((value, column.unit))
                if with_error:
                    cells.append((error, column.unit))
            self._add_row(cells)

    def add_text(self, lines: Sequence[str]) -> None:
        """Add lines of text, each in a row of its own."""
        if lines:
            self._add_separator()
            self.rows += [[line] for line in lines]

    def _add_separator(self) -> None:
        if self.rows:
            self.rows.append([])

    def _add_header(self, titles: list[str]) -> None:
        self.header_rows.add(len(self.rows))
        self.rows.append(titles)

    def _add_row(self, cells: Sequence[tuple[Any, str]]) -> None:
        """Add a row, given as pairs of a value and its unit."""
        values = []
        for column, (value, unit) in enumerate(cells):
            values.append("never" if value == math.inf else value)
            if (number_format := _number_format(values[-1], unit)) is not None:
                self.number_formats[len(self.rows), column] = number_format
        self.rows.append(values)


def _number_format(value: Any, unit: str) -> str | None:
    """Return the Excel number format for a number or a date, and None for anything else."""
    if isinstance(value, datetime.datetime):
        return "yyyy-mm-dd hh:mm"
    if not isinstance(value, int | float) or isinstance(value, bool):
        return None
    if unit == PERCENT:
        return "0.0%"
    if abs(value) >= 100 or value % 1 == 0:
        return "#,##0"
    return "0.00" if abs(value) >= 0.1 else "General"
