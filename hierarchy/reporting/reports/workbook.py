"""A report as a workbook, with a sheet for each question."""

import datetime
import math
from collections.abc import Sequence
from typing import Any

from hierarchy.reporting import table_files
from hierarchy.reporting.reports.content import SHARE, Column, Figure, Section, Table

_DATE = "yyyy-mm-dd hh:mm"


def _format(value: Any, unit: str) -> str | None:
    if isinstance(value, datetime.datetime):
        return _DATE
    if not isinstance(value, int | float) or isinstance(value, bool):
        return None
    if unit == SHARE:
        return "0.0%"
    return (
        "#,##0"
        if abs(value) >= 100 or value % 1 == 0
        else "0.00"
        if abs(value) >= 0.1
        else "General"
    )


class _Sheet:
    """Tables come first, so that the first row has headings."""

    def __init__(self) -> None:
        self.rows: list[list[Any]] = []
        self.headers: set[int] = set()
        self.formats: dict[tuple[int, int], str] = {}

    def add(self, cells: Sequence[tuple[Any, str]]) -> None:
        """A row of values, each with its unit."""
        values = ["never" if value == math.inf else value for value, _ in cells]
        for column, (value, (_, unit)) in enumerate(zip(values, cells, strict=True)):
            if (form := _format(value, unit)) is not None:
                self.formats[len(self.rows), column] = form
        self.rows.append(values)

    def add_table(self, table: Table) -> None:
        """Errors get a column of their own."""
        self.rows += [[]] * bool(self.rows)
        self.headers.add(len(self.rows))
        places: list[tuple[int, int, Column]] = []
        for k, column in enumerate(table.columns):
            places.append((k, 0, column))
            if column.unit and any(
                isinstance(x := row[k], Figure) and x.error > 0 for row in table.rows
            ):
                places.append((k, 1, Column(f"{column.heading}: standard error", column.unit)))
        self.rows.append([column.title for *_, column in places])
        for row in table.rows:
            pairs = [cell if isinstance(cell, Figure) else (cell, None) for cell in row]
            self.add([(pairs[k][part], column.unit) for k, part, column in places])

    def add_headlines(self, section: Section) -> None:
        """Each with its unit in its label. The error of a date is a length of time."""
        self.headers.add(len(self.rows))
        self.rows.append(["Figure", "Value", "Standard error", "Remark"])
        for label, (value, error), unit, remark in section.headlines:
            is_date = isinstance(value, datetime.datetime)
            remark += f"; the error is in {unit}" * (is_date and error > 0)
            title = label if is_date else Column(label, unit).title
            self.add([(title, ""), (value, unit), (error, unit), (remark.strip("; "), "")])


def workbook(sections: Sequence[Section]) -> bytes:
    """Numbers and dates are real ones, and users' names stay text."""
    pages = {}
    for section in sections:
        sheet = _Sheet()
        if section.headlines:
            sheet.add_headlines(section)
        for table in section.tables:
            sheet.add_table(table)
        if words := [[text] for text in (section.lead, *section.notes) if text]:
            sheet.rows += [[]] * bool(sheet.rows) + words
        pages[section.sheet] = table_files.Page(sheet.rows, sheet.headers, sheet.formats)
    return table_files.workbook(pages)
