"""`read_equipment`."""

import os
import re
from collections.abc import Mapping
from functools import partial
from typing import Any

import pandas as pd

from hierarchy.base import checks, files, units
from hierarchy.inputs import header, layout, quantities
from hierarchy.inputs.header import TIMES
from hierarchy.inputs.layout import Column, as_name, some
from hierarchy.inputs.quantities import tidy
from hierarchy.inputs.sheets import Sheet, Unreadable, of_frame, sheets
from hierarchy.markov.errors import ModelError
from hierarchy.structure.component import Component

_FAILS = dict.fromkeys(("time", "time-dependent", "time dependent", "calendar"), "time")
_FAILS |= dict.fromkeys(
    ("operation", "operation-dependent", "operation dependent", "usage"), "operation"
)
_INCOMPLETE = re.compile(r"|[-–—?]|#?n/?a|nan|unknown|tbd|(0 days? )?[0.,:]+(e[-+]?0+)? ?[a-z]*")
_NEVER = ("never", "none", "no repair")
_WHOLE = ("count", "spares", "priority")
_NEEDS = "name and mttf, or the like, such as 'Machine' and 'MTBF (h)'"


def read_equipment(
    path: str | os.PathLike[str] | pd.DataFrame,
    *,
    time_unit: str = "h",
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    columns: Mapping[str, str | None] | None = None,
    skip_incomplete: bool = False,
) -> list[Component]:
    """The components of a CSV, TSV or xlsx table or a DataFrame, with times in `time_unit`.

    Each row is a `Component`, and the columns are named like its arguments: `name` and `mttf`, and
    optionally `mttr`, `count`, `spares`, `standby`, `priority`, `crew` and `fails`. Usual headings
    such as "Machine", "MTBF" and "Qty" serve too, and unrelated columns are ignored. An empty
    optional cell takes the default, so a unit with an empty `mttr` is never repaired. A
    failure rate or a repair rate may stand in for its time. A row of totals is skipped.

    A time's unit may stand in its cell ("90 min", "1:30:00"), in a column of units, in the heading
    ("MTTR (min)") or in a row under it. The cell's own wins. The delimiter and the header's row are
    found from the file. So are the decimal mark, the encoding and the sheet; where the file leaves
    one of them open, the error asks for that argument.

    Parameters
    ----------
    path : str, path-like or pandas.DataFrame
        The file, or the table itself. An xlsx workbook needs the `io` extra.
    time_unit : str, default "h"
        The unit of the components' times, and of any time in the table that states none: "s",
        "min", "h", "d", "week" or "year". Pass the same one to the `Plant`.
    decimal : {".", ","}, optional
        The decimal mark of numbers that can be read both ways, such as "1,200". By default, that
        of the table's other numbers.
    encoding : str, optional
        The encoding of a text file, such as "cp1251". By default UTF-8, UTF-16 or Windows' Western
        code page, whichever fits.
    sheet : str, optional
        The name of a workbook's sheet. By default, the one visible sheet that holds equipment.
    columns : mapping of str to str, optional
        The heading of each field that is not recognised, such as ``{"name": "GEN UID"}``. None says
        that no column holds the field.
    skip_incomplete : bool, default False
        Leave out the rows whose `mttf` is empty or zero, with a warning, instead of refusing them.

    Returns
    -------
    list of Component
        One for each row of equipment, in the table's order.

    Raises
    ------
    ModelError
        If the table is faulty or ambiguous. The message names the file, and the row and the
        column where they are known.

    Warns
    -----
    UserWarning
        If only some rows have an empty `mttr`, or rows are left out as incomplete.

    Examples
    --------
    >>> import tempfile
    >>> from pathlib import Path
    >>> import hierarchy as hy
    >>> table = '''Machine,Qty,MTBF (h),MTTR (min)
    ... lathe,2,120,90
    ... robot,1,4 days,30
    ... '''
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = Path(folder, "equipment.csv")
    ...     _ = path.write_text(table)
    ...     components = hy.read_equipment(path)
    >>> [(part.name, part.count, part.mttf, part.mttr) for part in components]
    [('lathe', 2, 120.0, 1.5), ('robot', 1, 96.0, 0.5)]
    """
    unit = units.time_unit("read_equipment", time_unit)
    if decimal is not None:
        checks.choice("read_equipment", "decimal", decimal, ".,")
    mapped = layout.checked_mapping("read_equipment", columns, header.HEADINGS)
    source = path if isinstance(path, pd.DataFrame) else files.read_bytes(path)
    with layout.about(path) as notes:
        readings = (
            list(sheets(source, encoding, sheet))
            if isinstance(source, bytes)
            else [of_frame(source)]
        )
        likeness = partial(header.likeness, mapped=mapped)
        table = _Table(
            *layout.find_header(readings, likeness, "equipment", _NEEDS), mapped, unit, decimal
        )
        components = table.components(skip_incomplete=skip_incomplete)
        notes += table.notes
    return components


class _Table:
    def __init__(
        self, sheet: Sheet, top: int, mapped: layout.Mapped, time_unit: str, decimal: str | None
    ) -> None:
        self._sheet, self._unit = sheet, time_unit
        self.notes: list[str] = []  # for the user to be warned of
        number, headings = sheet.rows[top]
        self._width = max(k for k, cell in enumerate(headings) if tidy(cell)) + 1
        self._body = [
            (n, row) for n, row in sheet.rows[top + 1 :] if layout.has_data(row, headings)
        ]
        columns = header.columns(headings, mapped)
        if self._body and (united := layout.with_units(columns, self._body[0][1])):
            columns, self._body = united, self._body[1:]
        try:
            self._columns = header.resolve(columns, [row for _, row in self._body], mapped)
        except ModelError as error:
            raise ModelError(f"row {number}: {error}") from None
        self._body = [(n, row) for n, row in self._body if not self._is_summary(row)]
        if not self._body:
            raise ModelError(f"there is no equipment below the header in row {number}.")
        figures = [self._columns.get(field) for field in (*TIMES, *_WHOLE, "standby")]
        cells = (_cell(row, column) for _, row in self._body for column in figures)
        self._mark = decimal or quantities.decimal_mark(cells, sheet.delimiter)

    def _text(self, row: list[Any], field: str) -> str:
        return tidy(_cell(row, self._columns.get(field)))

    def _is_summary(self, row: list[Any]) -> bool:
        label = self._text(row, "name") or next(filter(None, map(tidy, row)))
        return bool(layout.SUMMARY.fullmatch(label))

    def components(self, *, skip_incomplete: bool) -> list[Component]:
        components, skipped, blank = [], [], []
        rows: dict[str, int] = {}
        for number, row in self._body:
            if skip_incomplete and _INCOMPLETE.fullmatch(self._text(row, "mttf")):
                skipped.append(as_name(_cell(row, self._columns["name"])) or f"row {number}")
                continue
            self._check_shape(number, row)
            components.append(self._component(number, row))
            if (name := components[-1].name) in rows:
                raise ModelError(
                    f"row {number}, column {self._columns['name'].heading!r}: duplicate name "
                    f"{name!r}, also in row {rows[name]}. Rename one, or merge them with a count."
                )
            rows[name] = number
            blank += [name] * (not self._text(row, "mttr"))
        if not components:
            raise ModelError(
                f"no row has an mttf, in the column {self._columns['mttf'].heading!r}."
            )
        if skipped:
            self.notes.append(
                f"{len(skipped)} of its rows have no MTTF, and are left out: {some(skipped)}."
            )
        if blank and any(component.mttr for component in components):
            self.notes.append(
                f"the MTTR is empty for {some(blank)}, which means never repaired. If it is just "
                "unknown, fill in an estimate; if that is meant, write 'never'."
            )
        return components

    def _check_shape(self, number: int, row: list[Any]) -> None:
        layout.check_width(self._sheet, number, row, self._width)
        is_cut = self._sheet.ends_abruptly and number == self._sheet.rows[-1][0]
        for field, column in self._columns.items():
            if column.position >= len(row) and (is_cut or field in TIMES):
                raise ModelError(
                    f"row {number} ends before the column {column.heading!r}. Complete the row, "
                    "or remove it if it is a note."
                )

    def _component(self, number: int, row: list[Any]) -> Component:
        arguments: dict[str, Any] = {}
        for field, column in self._columns.items():
            cell = _cell(row, column)
            if "unit" in field or (not tidy(cell) and field not in ("name", "mttf")):
                continue
            try:
                arguments[field] = self._value(field, cell, row)
                # Checked alone, so that the error can name this column.
                Component(
                    **{"name": arguments.get("name", "it"), "mttf": 1, field: arguments[field]}
                )
            except ModelError as error:
                shown = (
                    "" if isinstance(cell, Unreadable) or cell == "" else f", {str(cell)[:60]!r}"
                )
                raise ModelError(
                    f"row {number}, column {column.heading!r}{shown}: {error}"
                ) from None
        return Component(**arguments)

    def _value(self, field: str, cell: Any, row: list[Any]) -> Any:
        if isinstance(cell, Unreadable):
            raise ModelError(f"{cell.reason}.")
        if not (text := tidy(cell)):
            hint = ", or pass skip_incomplete=True" * (field == "mttf")
            raise ModelError(f"it is empty. Fill it in, or remove the row{hint}.")
        if field in ("name", "crew"):
            return as_name(cell)
        if field == "fails":
            return _FAILS.get(text, text)
        if field in TIMES:
            return self._time(field, cell, row)
        if field == "standby":
            return self._standby(cell)
        return quantities.number(cell, self._mark)

    def _time(self, field: str, cell: Any, row: list[Any]) -> float | None:
        """A time in the plant's unit, or None for a repair that never comes."""
        if field == "mttr" and tidy(cell) in _NEVER:
            return None
        column = self._columns[field]
        unit = self._text(row, f"{field} unit") or column.unit or self._text(row, "unit")
        if not column.is_rate:
            time = quantities.duration(cell, self._mark, unit, self._unit)
        elif rate := quantities.rate(cell, self._mark, unit, self._unit):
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
        if text.endswith("%") or self._columns["standby"].unit == "%":
            percentage = text.rstrip("% ") if isinstance(cell, str) else cell
            return quantities.number(percentage, self._mark) / 100
        return quantities.number(cell, self._mark)


def _cell(row: list[Any], column: Column | None) -> Any:
    return row[column.position] if column is not None and column.position < len(row) else ""
