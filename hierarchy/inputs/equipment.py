"""`read_equipment`."""

import os
import unicodedata
from collections.abc import Sequence
from typing import Any

from hierarchy.base import checks, files, units
from hierarchy.inputs import header, quantities
from hierarchy.inputs.header import TIMES, Column
from hierarchy.inputs.quantities import UNITS, tidy
from hierarchy.inputs.sheets import Sheet, Unreadable, sheets
from hierarchy.markov.errors import ModelError
from hierarchy.structure.component import Component

_FAILS = dict.fromkeys(("time", "time-dependent", "time dependent", "calendar"), "time")
_FAILS |= dict.fromkeys(
    ("operation", "operation-dependent", "operation dependent", "usage"), "operation"
)
_SUMMARIES = ("total", "totals", "grand total", "subtotal", "sum", "average", "mean")
_NEVER = ("never", "none", "no repair")
_WHOLE = ("count", "spares", "priority")
_TITLE_ROWS = 100


def read_equipment(
    path: str | os.PathLike[str],
    *,
    time_unit: str = "h",
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> list[Component]:
    """The components of a CSV, TSV or xlsx table, with times converted to `time_unit`.

    Each row is a `Component`, and the columns are named like its arguments: `name` and `mttf`, and
    optionally `mttr`, `count`, `spares`, `standby`, `priority`, `crew` and `fails`. Usual headings
    such as "Machine", "MTBF" and "Qty" serve too, and unrelated columns are ignored. An empty
    optional cell takes the default, so a unit with an empty `mttr` is never repaired.

    A time's unit may stand in its cell ("90 min", "1:30:00"), in a column of units, in the heading
    ("MTTR (min)") or in a row under it. The cell's own wins. The delimiter and the header's row are
    found from the file. So are the decimal mark, the encoding and the sheet; where the file leaves
    one of them open, the error asks for that argument.

    Parameters
    ----------
    path : str or path-like
        The file. An xlsx workbook needs the `io` extra.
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

    Returns
    -------
    list of Component
        One for each row of equipment, in the table's order.

    Raises
    ------
    ModelError
        If the table is faulty or ambiguous. The message names the file, and the row and the
        column where they are known.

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
    content = files.read_bytes(path)
    try:
        table, top = _find(list(sheets(content, encoding, sheet)))
        return _Table(table, top, unit, decimal).components()
    except ModelError as error:
        raise type(error)(f"{os.fspath(path)}: {error}") from None


def _find(readings: Sequence[Sheet]) -> tuple[Sheet, int]:
    """The reading that has a header, and that row's position in it."""
    found = []
    for sheet in readings:
        tops = (k for k, (_, row) in enumerate(sheet.rows[:_TITLE_ROWS]) if header.is_header(row))
        if (top := next(tops, None)) is not None:
            found.append((sheet, top))
    if not found:
        raise ModelError(
            f"none of its first {_TITLE_ROWS} rows is a header. The table needs columns called "
            "name and mttf, or the like, such as 'Machine' and 'MTBF (h)'."
        )
    if len(found) > 1 and found[0][0].name:
        names = [sheet.name for sheet, _ in found]
        raise ModelError(f"the sheets {names} all hold equipment. Choose one with sheet=.")
    sheet, top = max(found, key=lambda each: len(each[0].rows[each[1]][1]))
    if sheet.fault:
        raise ModelError(f"{sheet.fault} Correct that row.")
    return sheet, top


class _Table:
    def __init__(self, sheet: Sheet, top: int, time_unit: str, decimal: str | None) -> None:
        self._sheet, self._unit = sheet, time_unit
        number, headings = sheet.rows[top]
        self._width = max(k for k, cell in enumerate(headings) if tidy(cell)) + 1
        self._body = [(n, row) for n, row in sheet.rows[top + 1 :] if _has_data(row, headings)]
        columns = header.columns(headings)
        if self._body and all(_as_unit(cell) in ("", *UNITS) for cell in self._body[0][1]):
            unit_of = dict(enumerate(map(_as_unit, self._body.pop(0)[1])))  # a row of units
            columns = [c._replace(unit=unit_of.get(c.position) or c.unit) for c in columns]
        if not self._body:
            raise ModelError(f"there is no equipment below the header in row {number}.")
        try:
            self._columns = header.resolve(columns, [row for _, row in self._body])
        except ModelError as error:
            raise ModelError(f"row {number}: {error}") from None
        figures = [self._columns.get(field) for field in (*TIMES, *_WHOLE, "standby")]
        cells = (_cell(row, column) for _, row in self._body for column in figures)
        self._mark = decimal or quantities.decimal_mark(cells, sheet.delimiter)

    def components(self) -> list[Component]:
        components = []
        rows: dict[str, int] = {}
        for number, row in self._body:
            self._check_shape(number, row)
            components.append(self._component(number, row))
            if (name := components[-1].name) in rows:
                raise ModelError(
                    f"row {number}, column {self._columns['name'].heading!r}: duplicate name "
                    f"{name!r}, also in row {rows[name]}. Rename one, or merge them with a count."
                )
            rows[name] = number
        return components

    def _check_shape(self, number: int, row: list[Any]) -> None:
        if self._sheet.delimiter and any(tidy(cell) for cell in row[self._width :]):
            raise ModelError(
                f"row {number} has more cells than the header has columns. Put quotes around a "
                f"value that contains {self._sheet.delimiter!r}, or give the column a heading."
            )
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
            raise ModelError("it is empty. Fill it in, or remove the row.")
        if field == "name" and text.rstrip(":") in _SUMMARIES:
            raise ModelError("this looks like a summary, not equipment. Remove the row.")
        if field in ("name", "crew"):
            return _as_name(cell)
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
        own_unit = tidy(_cell(row, self._columns.get(f"{field} unit")))
        row_unit = tidy(_cell(row, self._columns.get("unit")))
        unit = own_unit or self._columns[field].unit or row_unit
        return quantities.duration(cell, self._mark, unit, self._unit)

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


def _as_name(cell: Any) -> str:
    """A name in its own case. A spreadsheet holds machine 7 as the number 7.0."""
    if isinstance(cell, float) and cell.is_integer():
        cell = int(cell)
    return unicodedata.normalize("NFC", " ".join(str(cell).split()))


def _as_unit(cell: Any) -> str:
    return tidy(cell).strip("()[]-")


def _has_data(row: list[Any], headings: list[Any]) -> bool:
    """Not so an empty row, a comment, or the header again."""
    texts = [tidy(cell) for cell in row]
    is_comment = bool(texts) and texts[0].startswith("#") and not any(texts[1:])
    return any(texts) and not is_comment and texts != [tidy(cell) for cell in headings]
