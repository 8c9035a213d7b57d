"""The cells of a log by column, each read once however often it occurs."""

import re
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from hierarchy.base.arrays import Array
from hierarchy.base.errors import ModelError
from hierarchy.inputs import layout
from hierarchy.inputs.layout import Column
from hierarchy.inputs.quantities import tidy
from hierarchy.inputs.sheets import Sheet, Unreadable


class Body:
    """`numbers` are the rows', as an editor shows them."""

    def __init__(self, frame: pd.DataFrame, numbers: Array, delimiter: str = "") -> None:
        self._frame, self.numbers, self.delimiter = frame, numbers, delimiter

    @classmethod
    def of(
        cls,
        sheet: Sheet,
        headings: Sequence[Any],
        below: list[tuple[int, list[Any]]],
        read: Sequence[Column],
        start: Column,
    ) -> Self:
        """The rows of data among those below a header. One with a digit in its start surely is."""
        while len(below) > 1 and _is_a_footnote(below[-1][1], start):
            below.pop()
        width = max(k for k, cell in enumerate(headings) if tidy(cell)) + 1
        needed = max(column.position for column in read) + 1
        numbers, rows = [], []
        for number, row in below:
            is_whole = len(row) >= needed
            if not (is_whole and str(row[start.position])[:1].isdigit()) and _is_other(
                row, headings
            ):
                continue
            if len(row) > width:
                layout.check_width(sheet, number, row, width)
            if not is_whole and sheet.ends_abruptly and number == sheet.rows[-1][0]:
                raise ModelError(f"row {number} is cut short. Complete the row, or remove it.")
            numbers.append(number)
            rows.append(row if len(row) == width else [*row, *[""] * width][:width])
        frame = pd.DataFrame(rows, columns=range(width), dtype=object)
        return cls(frame, np.array(numbers, int), sheet.delimiter)

    def where(self, is_kept: Array) -> "Body":
        """Some of its rows."""
        return Body(self._frame[is_kept], self.numbers[is_kept], self.delimiter)

    def cells(self, column: Column) -> pd.Series:
        """In the type that they came in."""
        return self._frame.iloc[:, column.position]

    def distinct(self, column: Column) -> tuple[Array, list[Any]]:
        """Each row's number among the different cells, and those. An empty one is ""."""
        try:
            codes, cells = pd.factorize(self.cells(column))
        except TypeError:  # a list or a mapping in a DataFrame
            codes, cells = pd.factorize(self.cells(column).map(str))
        return np.where(codes < 0, len(cells), codes), [*cells, ""][
            : len(cells) + (codes < 0).any()
        ]

    def read(self, column: Column, reader: Callable[[Any], Any]) -> tuple[Array, list[Any]]:
        """The same with each cell read. An error names its first row."""
        codes, cells = self.distinct(column)
        values: list[Any] = []
        try:
            for cell in cells:
                if isinstance(cell, Unreadable):
                    raise ModelError(f"{cell.reason}.")
                values.append(reader(cell))
        except ModelError as error:
            raise self.fault(codes == len(values), column, str(error)) from None
        return codes, values

    def texts(self, column: Column, reader: Callable[[Any], str] = layout.as_name) -> Array:
        """Of each row."""
        codes, values = self.read(column, reader)
        return np.array(values, object)[codes]

    def fault(self, is_faulty: Array, column: Column, reason: str) -> ModelError:
        """The error for the first of these rows."""
        k = int(np.argmax(is_faulty))
        cell = self.cells(column).iloc[k]
        is_shown = not isinstance(cell, Unreadable) and tidy(cell) not in ("", "nan", "nat", "none")
        shown = f", {str(cell)[:60]!r}" * is_shown
        return ModelError(f"row {self.numbers[k]}, column {column.heading!r}{shown}: {reason}")

    def rows(self, mask: Array) -> str:
        """Their numbers, for a message."""
        return f"row{'s' * int(mask.sum() > 1)} {layout.some(self.numbers[mask].tolist())}"


def _is_a_footnote(row: Sequence[Any], start: Column) -> bool:
    """Whether it has at most one cell, and that is no start of a stop."""
    filled = [(k, text) for k, cell in enumerate(row) if (text := tidy(cell))]
    if len(filled) != 1:
        return not filled
    position, text = filled[0]
    is_worded = not re.search("[0-9]", text) or re.match(
        r"\W*([^\W\d]+\W+){2}[^\W\d]|[^0-9]*:", text
    )
    return not text[0].isdigit() and (position != start.position or bool(is_worded))


def _is_other(row: Sequence[Any], headings: Sequence[Any]) -> bool:
    """Whether it is empty, a comment, the header again, or a row of totals."""
    if not layout.has_data(row, headings):
        return True
    return bool(layout.SUMMARY.fullmatch(next(filter(None, map(tidy, row)))))
