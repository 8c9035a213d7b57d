"""The rows of an equipment table, each as a component and its further cells."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple, TypeVar

import pandas as pd

from hierarchy.base.errors import ModelError
from hierarchy.inputs import layout, quantities, table_vocabulary
from hierarchy.inputs.layout import Column, as_name, some
from hierarchy.inputs.quantities import tidy
from hierarchy.inputs.sheets import Sheet, Unreadable, of_frame, sheets
from hierarchy.inputs.table_vocabulary import TIMES
from hierarchy.model.component import Component
from hierarchy.model.times import AGES

_FAILS = dict.fromkeys(("time", "time-dependent", "time dependent", "calendar"), "time")
_FAILS |= dict.fromkeys(
    ("operation", "operation-dependent", "operation dependent", "usage"), "operation"
)
_INCOMPLETE = re.compile(r"|[-–—?]|#?n/?a|nan|unknown|tbd|(0 days? )?[0.,:]+(e[-+]?0+)? ?[a-z]*")
_NEVER = ("never", "none", "no repair")
_NO_FAILURES = ("never", "inf", "infinite", "∞")
_WHOLE = ("count", "spares", "priority")
_NEEDS = "name and mttf, or the like, such as 'Machine' and 'MTBF (h)'"
_BLANK = re.compile(r"|[-–—]|#?n/?a|none|no|never")  # in a column that may be left empty
_OWN = {*table_vocabulary.HEADINGS} - {
    "unit",
    "mttf unit",
    "mttr unit",
}  # the fields of a component
T = TypeVar("T")


def located(
    source: bytes | pd.DataFrame, encoding: str | None, sheet: str | None, mapped: layout.Mapped
) -> tuple[Sheet, int, list[Sheet]]:
    """The reading that has the table, the place of its header, and a workbook's other sheets."""
    readings = (
        list(sheets(source, encoding, sheet)) if isinstance(source, bytes) else [of_frame(source)]
    )
    own = {
        field: heading for field, heading in mapped.items() if field in table_vocabulary.HEADINGS
    }
    page, top = layout.find_header(
        readings, partial(table_vocabulary.likeness, mapped=own), "equipment", _NEEDS
    )
    return page, top, [each for each in readings if each.name != page.name]


class Row(NamedTuple):
    """`place` is its number, as an editor shows it."""

    table: "Table"
    place: int
    cells: list[Any]
    part: Component

    def cell(self, field: str) -> Any:
        """Empty if no column holds the field."""
        return _cell(self.cells, self.table.columns.get(field))

    def text(self, field: str) -> str:
        """In lower case."""
        return tidy(self.cell(field))

    def has(self, field: str) -> bool:
        """Whether its cell says more than a dash would."""
        return not _BLANK.fullmatch(self.text(field))

    def fault(self, field: str, words: object) -> ModelError:
        """The error for one of its cells."""
        return _fault(self.place, self.table.columns.get(field), self.cell(field), words)

    @contextmanager
    def about(self, field: str) -> Iterator[Any]:
        """Gives its cell, and names that in any error."""
        try:
            if isinstance(cell := self.cell(field), Unreadable):
                raise ModelError(f"{cell.reason}.")
            yield cell
        except ModelError as error:
            raise self.fault(field, str(error).removeprefix("The table: ")) from None

    def read(self, field: str, value: Callable[[Any], T]) -> T | None:
        """None if it is empty."""
        with self.about(field) as cell:
            return value(cell) if self.has(field) else None

    def number(self, cell: Any) -> float:
        """With the table's decimal mark."""
        return quantities.number(cell, self.table.mark)

    def unit_of(self, field: str) -> str:
        """That of a time whose cell has none."""
        column = self.table.columns.get(field)
        return self.text(f"{field} unit") or (column and column.unit) or self.text("unit")

    def time(self, field: str, cell: Any) -> float:
        """In the plant's unit."""
        return quantities.duration(cell, self.table.mark, self.unit_of(field), self.table.unit)


def agreed(
    rows: Sequence[Row], field: str, value: Callable[[Row, Any], T], owner: str
) -> tuple[Row, T] | None:
    """What several rows share, and the first that states it. The others may leave it empty."""
    found = [(row, x) for row in rows if (x := row.read(field, partial(value, row))) is not None]
    for row, each in found:
        if each != found[0][1]:
            first = found[0][0]
            raise row.fault(
                field, f"{owner} has {first.text(field)} in row {first.place}. Keep one."
            )
    return found[0] if found else None


def _fault(place: int, column: Column | None, cell: Any, words: object) -> ModelError:
    shown = "" if isinstance(cell, Unreadable) or cell == "" else f", {str(cell)[:60]!r}"
    return ModelError(
        f"row {place}{f', column {column.heading!r}' if column else ''}{shown}: {words}"
    )


class Table:
    """`columns` has that of each field, and `mark` is the decimal mark."""

    def __init__(
        self,
        sheet: Sheet,
        top: int,
        mapped: layout.Mapped,
        time_unit: str,
        decimal: str | None,
        vocabulary: table_vocabulary.Vocabulary = table_vocabulary.EQUIPMENT,
    ) -> None:
        self._sheet, self.unit = sheet, time_unit
        self._is_of_a_plant = bool(vocabulary.further)
        self.notes: list[str] = []  # for the user to be warned of
        number, headings = sheet.rows[top]
        self.headings = [str(cell).strip() for cell in headings if tidy(cell)]
        self._width = max(k for k, cell in enumerate(headings) if tidy(cell)) + 1
        self._body = [
            (n, row) for n, row in sheet.rows[top + 1 :] if layout.has_data(row, headings)
        ]
        columns = table_vocabulary.columns(headings, mapped, vocabulary)
        if self._body and (united := layout.with_units(columns, self._body[0][1])):
            columns, self._body = united, self._body[1:]
        try:
            self.columns = table_vocabulary.resolve(
                columns, [row for _, row in self._body], mapped, vocabulary
            )
        except ModelError as error:
            raise ModelError(f"row {number}: {error}") from None
        self._body = [(n, row) for n, row in self._body if not self._is_summary(row)]
        if not self._body:
            raise ModelError(f"there is no equipment below the header in row {number}.")
        further = "rate", "buffer", "mttf uncertainty", "mttr uncertainty", *vocabulary.times
        figures = [self.columns.get(field) for field in (*TIMES, *_WHOLE, "standby", *further)]
        cells = (_cell(row, column) for _, row in self._body for column in figures)
        self.mark = decimal or quantities.decimal_mark(cells, sheet.delimiter)

    def _text(self, row: list[Any], field: str) -> str:
        return tidy(_cell(row, self.columns.get(field)))

    def _is_summary(self, row: list[Any]) -> bool:
        label = self._text(row, "name") or next(filter(None, map(tidy, row)))
        return bool(layout.SUMMARY.fullmatch(label))

    def require(self, *fields: str) -> None:
        """That some column holds one of these."""
        if self.columns.keys().isdisjoint(fields):
            raise ModelError(
                f"no column is the {' or the '.join(fields)}. The headings are {self.headings}. "
                f"Call one {fields[0]!r}, or pass columns={{{fields[0]!r}: ...}}."
            )

    def rows(self, *, skip_incomplete: bool) -> list[Row]:
        """Those of equipment."""
        found, skipped, blank = [], [], []
        rows: dict[str, int] = {}
        for number, row in self._body:
            if skip_incomplete and _INCOMPLETE.fullmatch(self._text(row, "mttf")):
                skipped.append(as_name(_cell(row, self.columns["name"])) or f"row {number}")
                continue
            self._check_shape(number, row)
            found.append(Row(self, number, row, self._component(number, row)))
            if (name := found[-1].part.name) in rows:
                raise ModelError(
                    f"row {number}, column {self.columns['name'].heading!r}: duplicate name "
                    f"{name!r}, also in row {rows[name]}. Rename one, or merge them with a count."
                )
            rows[name] = number
            blank += [name] * (not self._text(row, "mttr") and found[-1].part.mttf != AGES)
        if not found:
            raise ModelError(f"no row has an mttf, in the column {self.columns['mttf'].heading!r}.")
        if skipped:
            self.notes.append(
                f"{len(skipped)} of its rows have no MTTF, and are left out: {some(skipped)}."
                + " So is any stage that has no other machine." * self._is_of_a_plant
            )
        if blank and any(each.part.mttr for each in found):
            self.notes.append(
                f"the MTTR is empty for {some(blank)}, which means never repaired. If it is just "
                "unknown, fill in an estimate; if that is meant, write 'never'."
            )
        return found

    def _check_shape(self, number: int, row: list[Any]) -> None:
        layout.check_width(self._sheet, number, row, self._width)
        is_cut = self._sheet.ends_abruptly and number == self._sheet.rows[-1][0]
        for field, column in self.columns.items():
            if column.position >= len(row) and (is_cut or field in TIMES):
                raise ModelError(
                    f"row {number} ends before the column {column.heading!r}. Complete the row, "
                    "or remove it if it is a note."
                )

    def _component(self, number: int, row: list[Any]) -> Component:
        arguments: dict[str, Any] = {}
        for field, column in self.columns.items():
            cell = _cell(row, column)
            if field not in _OWN or (not tidy(cell) and field not in ("name", "mttf")):
                continue
            try:
                arguments[field] = self._value(field, cell, row)
                # Checked alone, so that the error can name this column.
                Component(
                    **{"name": arguments.get("name", "it"), "mttf": 1, field: arguments[field]}
                )
            except ModelError as error:
                raise _fault(number, column, cell, error) from None
        return Component(**arguments)

    def _value(self, field: str, cell: Any, row: list[Any]) -> Any:
        if isinstance(cell, Unreadable):
            raise ModelError(f"{cell.reason}.")
        if not (text := tidy(cell)):
            hint = ", or pass skip_incomplete=True" * (field == "mttf")
            hint += ". For one that does not fail, write 'never'" * bool(
                hint and self._is_of_a_plant
            )
            raise ModelError(f"it is empty. Fill it in, or remove the row{hint}.")
        if field in ("name", "crew"):
            return as_name(cell)
        if field == "fails":
            return _FAILS.get(text, text)
        if field in TIMES:
            return self._time(field, cell, row)
        if field == "standby":
            return self._standby(cell)
        return quantities.number(cell, self.mark)

    def _time(self, field: str, cell: Any, row: list[Any]) -> float | None:
        """A time in the plant's unit, or None for a repair that never comes."""
        if field == "mttr" and tidy(cell) in _NEVER:
            return None
        if field == "mttf" and self._is_of_a_plant and tidy(cell) in _NO_FAILURES:
            return AGES
        column = self.columns[field]
        unit = self._text(row, f"{field} unit") or column.unit or self._text(row, "unit")
        if not column.is_rate:
            time = quantities.duration(cell, self.mark, unit, self.unit)
        elif rate := quantities.rate(cell, self.mark, unit, self.unit):
            time = 1 / rate
        elif field == "mttr":
            return None
        else:
            time = 0
        if field == "mttf" and not time:
            raise ModelError(
                "it must be positive. To leave out such rows, pass skip_incomplete=True."
            )
        return time

    def _standby(self, cell: Any) -> float:
        """A spare's share of the working failure rate, from a word, a percentage or a number."""
        text = tidy(cell)
        if text in ("cold", "hot"):
            return float(text == "hot")
        if text == "warm":
            raise ModelError("say how warm, as a share of the working failure rate, such as 0.5.")
        if text.endswith("%") or self.columns["standby"].unit == "%":
            percentage = text.rstrip("% ") if isinstance(cell, str) else cell
            return quantities.number(percentage, self.mark) / 100
        return quantities.number(cell, self.mark)


def _cell(row: list[Any], column: Column | None) -> Any:
    return row[column.position] if column is not None and column.position < len(row) else ""
