"""The rows of an equipment table, each read as a component.

A row also gives access to its other cells, from which `plants` builds stages, maintenance and
stocks.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any, TypeVar

from hierarchy.base.errors import ModelError
from hierarchy.inputs import layout, messages, quantities
from hierarchy.inputs.cells import UnreadableCell, as_name, normalize
from hierarchy.inputs.headings import HeadingMatcher, Overrides, headings_of
from hierarchy.inputs.messages import list_briefly
from hierarchy.inputs.sheets import TableSheet
from hierarchy.inputs.table_vocabulary import EQUIPMENT_VOCABULARY, MEAN_TIMES, TableVocabulary
from hierarchy.model.component import Component
from hierarchy.model.times import NEVER_FAILS

_COMPONENT_FIELDS = {"name", *MEAN_TIMES, "count", "spares", "standby", "priority", "crew", "fails"}
# The cells of these fields, and of a plant's durations, show the table's decimal mark.
_NUMERIC_FIELDS = [*MEAN_TIMES, "count", "spares", "priority", "standby", "rate", "buffer"]
_NUMERIC_FIELDS += ["mttf uncertainty", "mttr uncertainty"]
_FAILS_SYNONYMS = {
    **dict.fromkeys(("time-dependent", "time dependent", "calendar"), "time"),
    **dict.fromkeys(("operation-dependent", "operation dependent", "usage"), "operation"),
}
_NEVER_REPAIRED = ("never", "none", "no repair")
_NEVER_FAILS = ("never", "inf", "infinite", "∞")
_BLANK = re.compile(r"|[-–—]|#?n/?a|none|no|never")  # in a column that may be left empty
# This matches an MTTF that `skip_incomplete` skips: a placeholder, or a zero such as "0.0 h".
_MISSING_OR_ZERO = re.compile(
    r"|[-–—?]|#?n/?a|nan|unknown|tbd|(0 days? )?[0.,:]+(e[-+]?0+)? ?[a-z]*"
)
T = TypeVar("T")


def find_equipment_header(
    sheets: Sequence[TableSheet], overrides: Overrides
) -> tuple[TableSheet, int]:
    """Return the sheet with the equipment, and the index of its header among the rows.

    The further columns of a plant table play no part in finding the header.
    """
    relevant = {field: x for field, x in overrides.items() if field in EQUIPMENT_VOCABULARY.fields}
    return HeadingMatcher(EQUIPMENT_VOCABULARY, relevant).find_header(sheets)


class EquipmentTable:
    """The columns and the rows of data of an equipment table or a plant table.

    A plant table is an equipment table with further columns, such as the stage. A field is what a
    column means, such as "mttf", and `columns` maps each field to the column that holds it.
    """

    def __init__(
        self,
        sheet: TableSheet,
        header_index: int,
        matcher: HeadingMatcher[TableVocabulary],
        time_unit: str,
        decimal: str | None,
    ) -> None:
        self._sheet = sheet
        self.time_unit = time_unit
        self.is_plant_table = matcher.vocabulary.is_for_plants
        self.notes: list[str] = []  # warnings for the user

        header_number, headings = sheet.rows[header_index]
        header = matcher.match(headings)
        self.headings = [heading for heading in headings_of(header) if normalize(heading)]
        self._width = layout.table_width(headings)
        below = sheet.rows[header_index + 1 :]
        body = [(number, cells) for number, cells in below if layout.has_data(cells, headings)]
        # The first row below the header may hold the columns' units instead of data.
        if body and (with_units := layout.apply_unit_row(header, body[0][1])):
            header, body = with_units, body[1:]
        with messages.error_location(f"row {header_number}"):
            candidates = matcher.resolve(header, [cells for _, cells in body])
        self.columns = {field: best for field, (best, *_) in candidates.items()}

        rows = (EquipmentRow(self, number, cells) for number, cells in body)
        self._rows = [row for row in rows if not layout.is_summary(row.cells, row.text("name"))]
        if not self._rows:
            raise ModelError(f"there is no equipment below the header in row {header_number}.")
        numeric_fields = *_NUMERIC_FIELDS, *matcher.vocabulary.plant_durations
        numbers = (row.cell(field) for row in self._rows for field in numeric_fields)
        self.decimal_mark = decimal or quantities.infer_decimal_mark(numbers, sheet.delimiter)

    def require_any(self, *fields: str) -> None:
        """Raise an error unless a column holds one of `fields`."""
        if self.columns.keys().isdisjoint(fields):
            raise ModelError(
                f"no column is the {' or the '.join(fields)}. The headings are {self.headings}. "
                f"Call one {fields[0]!r}, or pass columns={{{fields[0]!r}: ...}}."
            )

    def read_rows(self, *, skip_incomplete: bool) -> list["EquipmentRow"]:
        """Return the rows of equipment, after checking that each gives a distinct component."""
        by_name: dict[str, EquipmentRow] = {}
        skipped = []
        for row in self._rows:
            if skip_incomplete and _MISSING_OR_ZERO.fullmatch(row.text("mttf")):
                skipped.append(as_name(row.cell("name")) or f"row {row.number}")
                continue
            self._check_length(row)
            if (name := row.component.name) in by_name:
                raise ModelError(
                    f"row {row.number}, column {self.columns['name'].heading!r}: the name {name!r} "
                    f"is a duplicate of that in row {by_name[name].number}. Rename one, or merge "
                    "them with a count."
                )
            by_name[name] = row
        if not by_name:
            raise ModelError(f"no row has an mttf, in the column {self.columns['mttf'].heading!r}.")
        rows = list(by_name.values())
        self._note_skipped(skipped)
        self._note_empty_mttr(rows)
        return rows

    def _check_length(self, row: "EquipmentRow") -> None:
        layout.check_width(self._sheet, row.number, row.cells, self._width)
        may_be_truncated = self._sheet.may_be_truncated(row.number)
        for field, column in self.columns.items():
            if column.position >= len(row.cells) and (may_be_truncated or field in MEAN_TIMES):
                raise ModelError(
                    f"row {row.number} ends before the column {column.heading!r}. Complete the "
                    "row, or remove it if it is a note."
                )

    def _note_skipped(self, names: list[str]) -> None:
        if not names:
            return
        note = f"{len(names)} of its rows have no MTTF, and are left out: {list_briefly(names)}."
        if self.is_plant_table:
            note += " A stage that has no other machine is left out too."
        self.notes.append(note)

    def _note_empty_mttr(self, rows: list["EquipmentRow"]) -> None:
        names = [row.component.name for row in rows if not row.text("mttr") and row.can_fail]
        if names and any(row.component.mttr for row in rows):
            self.notes.append(
                f"the MTTR is empty for {list_briefly(names)}, which means never repaired. If it "
                "is just unknown, fill in an estimate; if that is meant, write 'never'."
            )


class EquipmentRow:
    """One row of an equipment table, whose cells are addressed by field."""

    def __init__(self, table: EquipmentTable, number: int, cells: list[Any]) -> None:
        self.table = table
        self.number = number  # as an editor shows it
        self.cells = cells

    def cell(self, field: str) -> Any:
        """Return the cell of `field`, which is empty if no column holds the field."""
        column = self.table.columns.get(field)
        return self.cells[column.position] if column and column.position < len(self.cells) else ""

    def text(self, field: str) -> str:
        """Return the cell of `field` as normalised text."""
        return normalize(self.cell(field))

    def has(self, field: str) -> bool:
        """Return whether the cell of `field` holds more than a placeholder such as a dash."""
        return not _BLANK.fullmatch(self.text(field))

    def error(self, field: str, reason: object) -> ModelError:
        """Return an error that names this row, and the cell of `field` if there is one."""
        column, cell = self.table.columns.get(field), self.cell(field)
        shown = None if isinstance(cell, UnreadableCell) or cell == "" else cell
        return messages.cell_error(self.number, column.heading if column else None, shown, reason)

    @contextmanager
    def reading(self, field: str) -> Iterator[Any]:
        """Yield the cell of `field`, and name that cell in any error that the block raises."""
        try:
            if isinstance(cell := self.cell(field), UnreadableCell):
                raise ModelError(cell.reason)
            yield cell
        except ModelError as error:
            # The checks of `base.checks` need an owner, for which the readers pass "The table".
            raise self.error(field, str(error).removeprefix("The table: ")) from None

    def read(self, field: str, parse: Callable[[Any], T]) -> T | None:
        """Return the parsed cell of `field`, or None if the cell is blank."""
        with self.reading(field) as cell:
            return parse(cell) if self.has(field) else None

    def unit_of(self, field: str) -> str:
        """Return the unit of a time whose cell states none, from a column of units or a heading."""
        column = self.table.columns.get(field)
        return self.text(f"{field} unit") or (column.unit if column else "") or self.text("unit")

    def parse_number(self, cell: Any) -> float:
        """Return a cell's number, read with the table's decimal mark."""
        return quantities.parse_number(cell, self.table.decimal_mark)

    def parse_duration(self, field: str, cell: Any) -> float:
        """Return a cell of `field` as a duration in the plant's unit."""
        table = self.table
        return quantities.parse_duration(
            cell, table.decimal_mark, self.unit_of(field), table.time_unit
        )

    @property
    def can_fail(self) -> bool:
        """Whether the row's MTTF is anything other than "never"."""
        return self.component.mttf != NEVER_FAILS

    @cached_property
    def component(self) -> Component:
        """The component that the row's columns of equipment describe."""
        arguments: dict[str, Any] = {}
        for field in self.table.columns:
            if field in ("name", "mttf") or (field in _COMPONENT_FIELDS and self.text(field)):
                with self.reading(field) as cell:
                    arguments[field] = self._parse_argument(field, cell)
                    # Each argument is checked by itself, so that an error can name its column.
                    # The name "it" and the MTTF of 1 only fill the two required arguments.
                    minimal = {"name": arguments.get("name", "it"), "mttf": 1}
                    Component(**(minimal | {field: arguments[field]}))
        return Component(**arguments)

    def _parse_argument(self, field: str, cell: Any) -> Any:
        if not (text := normalize(cell)):
            raise ModelError(self._describe_empty_cell(field))
        if field in ("name", "crew"):
            return as_name(cell)
        if field == "fails":
            return _FAILS_SYNONYMS.get(text, text)
        if field in MEAN_TIMES:
            return self._parse_mean_time(field, cell)
        if field == "standby":
            return self._parse_standby(cell)
        return self.parse_number(cell)

    def _describe_empty_cell(self, field: str) -> str:
        if field != "mttf":
            return messages.EMPTY_CELL
        reason = "the cell is empty. Fill it in, or remove the row, or pass skip_incomplete=True."
        if self.table.is_plant_table:
            reason += " For a machine that does not fail, write 'never'."
        return reason

    def _parse_mean_time(self, field: str, cell: Any) -> float | None:
        """Return an MTTF or an MTTR in the plant's unit, or None for a repair that never comes."""
        table = self.table
        if field == "mttr" and normalize(cell) in _NEVER_REPAIRED:
            return None
        if field == "mttf" and table.is_plant_table and normalize(cell) in _NEVER_FAILS:
            return NEVER_FAILS
        time: float | None
        if table.columns[field].is_rate:
            unit = self.unit_of(field)
            rate = quantities.parse_rate(cell, table.decimal_mark, unit, table.time_unit)
            time = 1 / rate if rate else None
        else:
            time = self.parse_duration(field, cell)
        if field == "mttf" and not time:
            raise ModelError(
                "the value must be positive. To leave out such rows, pass skip_incomplete=True."
            )
        return time

    def _parse_standby(self, cell: Any) -> float:
        """Return a spare's share of the working failure rate, from a word or a fraction."""
        text = normalize(cell)
        if text in ("cold", "hot"):
            return float(text == "hot")
        if text == "warm":
            raise ModelError("say how warm, as a share of the working failure rate, such as 0.5.")
        unit = self.table.columns["standby"].unit
        return quantities.parse_fraction(cell, self.table.decimal_mark, unit)


def shared_value(
    rows: Sequence[EquipmentRow], field: str, parse: Callable[[EquipmentRow, Any], T], owner: str
) -> tuple[EquipmentRow, T] | None:
    """Return the first of `rows` that states `field` together with its value, or None if none does.

    The rows describe one `owner`, such as a stage, so each of the others must agree or be blank.
    """
    values = ((row, row.read(field, partial(parse, row))) for row in rows)
    stated = [(row, value) for row, value in values if value is not None]
    if not stated:
        return None
    first_row, first_value = stated[0]
    for row, value in stated:
        if value != first_value:
            raise row.error(
                field, f"{owner} has {first_row.text(field)} in row {first_row.number}. Keep one."
            )
    return stated[0]
