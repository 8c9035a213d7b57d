"""The cells of a log by column. A column is factorised, so each distinct cell is parsed once."""

import re
from collections.abc import Callable, Sequence
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd

from hierarchy.base.arrays import Array
from hierarchy.base.errors import ModelError
from hierarchy.inputs import layout, messages
from hierarchy.inputs.cells import UnreadableCell, as_name, normalize
from hierarchy.inputs.headings import Candidates, Column
from hierarchy.inputs.sheets import NumberedRow, TableSheet

T = TypeVar("T")
_PROSE = re.compile(r"\W*([^\W\d]+\W+){2}[^\W\d]|[^0-9]*:")  # three words, or a label and a colon


class LogTable:
    """The rows of data of a log."""

    def __init__(self, frame: pd.DataFrame, row_numbers: Array, delimiter: str = "") -> None:
        self._frame = frame
        self.row_numbers = row_numbers  # as an editor shows them
        self.delimiter = delimiter

    @classmethod
    def from_frame(cls, frame: pd.DataFrame) -> "LogTable":
        """Return the non-empty rows of a DataFrame, numbered as if its header were row 1."""
        table = cls(frame, np.arange(len(frame)) + 2)
        return table.select(frame.notna().any(axis=1).to_numpy())

    @classmethod
    def from_rows(
        cls,
        sheet: TableSheet,
        headings: Sequence[Any],
        body: list[NumberedRow],
        candidates: Candidates,
    ) -> Self:
        """Return the rows of data in `body`, which is the part of `sheet` below its `headings`.

        `candidates` lists the columns that could hold each field, such as a stop's start, with the
        best column first.
        """
        start_position = candidates["start"][0].position
        count = len(body)
        while count > 1 and _is_footnote(body[count - 1][1], start_position):
            count -= 1
        width = layout.table_width(headings)
        required_width = max(best.position for best, *_ in candidates.values()) + 1
        numbers, rows = [], []
        for number, row in body[:count]:
            is_complete = len(row) >= required_width
            # A start that begins with a digit marks a row of data, and spares it the slow tests.
            is_plainly_data = is_complete and str(row[start_position])[:1].isdigit()
            if not is_plainly_data and (
                not layout.has_data(row, headings) or layout.is_summary(row)
            ):
                continue
            if len(row) > width:
                layout.check_width(sheet, number, row, width)
            if not is_complete and sheet.may_be_truncated(number):
                raise ModelError(f"row {number} is cut short. Complete the row, or remove it.")
            numbers.append(number)
            rows.append(row if len(row) == width else [*row, *[""] * width][:width])
        frame = pd.DataFrame(rows, columns=range(width), dtype=object)
        return cls(frame, np.array(numbers, int), sheet.delimiter)

    def __len__(self) -> int:
        return len(self.row_numbers)

    def select(self, mask: Array) -> "LogTable":
        """Return the rows for which `mask` is true."""
        return LogTable(self._frame[mask], self.row_numbers[mask], self.delimiter)

    def cells(self, column: Column) -> pd.Series:
        """Return the cells of `column`, with the type that they came in."""
        return self._frame.iloc[:, column.position]

    def factorize(self, column: Column) -> tuple[Array, list[Any]]:
        """Return each row's index into the distinct cells of `column`, and those cells.

        A missing value becomes the empty string.
        """
        try:
            codes, uniques = pd.factorize(self.cells(column))
        except TypeError:  # A DataFrame may hold lists or mappings, which cannot be hashed.
            codes, uniques = pd.factorize(self.cells(column).map(str))
        if (is_missing := codes < 0).any():
            return np.where(is_missing, len(uniques), codes), [*uniques, ""]
        return codes, list(uniques)

    def distinct(self, column: Column) -> list[Any]:
        """Return the distinct cells of `column`."""
        return self.factorize(column)[1]

    def parse(self, column: Column, parse_cell: Callable[[Any], T]) -> tuple[Array, list[T]]:
        """Return what `factorize` does, with each distinct cell parsed.

        An error names the first row that has the faulty cell.
        """
        codes, cells = self.factorize(column)
        values: list[T] = []
        try:
            for cell in cells:
                if isinstance(cell, UnreadableCell):
                    raise ModelError(cell.reason)
                values.append(parse_cell(cell))
        except ModelError as error:
            faulty_code = len(values)
            raise self.error(codes == faulty_code, column, str(error)) from None
        return codes, values

    def texts(self, column: Column, parse_cell: Callable[[Any], str] = as_name) -> Array:
        """Return the text of `column` in each row."""
        codes, values = self.parse(column, parse_cell)
        return np.array(values, object)[codes]

    def error(self, is_faulty: Array, column: Column, reason: str) -> ModelError:
        """Return an error that names the cell of `column` in the first faulty row."""
        k = int(np.argmax(is_faulty))
        cell = self.cells(column).iloc[k]
        if isinstance(cell, UnreadableCell) or normalize(cell) in ("", "nan", "nat", "none"):
            cell = None
        return messages.cell_error(self.row_numbers[k], column.heading, cell, reason)

    def list_rows(self, mask: Array) -> str:
        """Return words such as "rows 3, 7" for the rows in which `mask` is true."""
        noun = "rows" if mask.sum() > 1 else "row"
        return f"{noun} {messages.list_briefly(self.row_numbers[mask].tolist())}"


def _is_footnote(row: Sequence[Any], start_position: int) -> bool:
    """Return whether `row` is empty, or has a single cell that is not the start of a stop.

    A single cell that begins with a digit is never a footnote, in whichever column it stands.
    """
    filled = [(k, text) for k, cell in enumerate(row) if (text := normalize(cell))]
    if len(filled) != 1:
        return not filled
    position, text = filled[0]
    is_prose = not re.search("[0-9]", text) or bool(_PROSE.match(text))
    return not text[0].isdigit() and (position != start_position or is_prose)
