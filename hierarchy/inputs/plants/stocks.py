"""The stocks of spare parts in a plant table."""

from collections.abc import Sequence
from typing import Any

from hierarchy.base import checks
from hierarchy.base.errors import ModelError
from hierarchy.inputs.cells import as_name, normalize
from hierarchy.inputs.equipment_table import EquipmentRow, EquipmentTable, shared_value
from hierarchy.model.maintenance import Stock


def read_stocks(table: EquipmentTable, rows: Sequence[EquipmentRow]) -> dict[str, Stock]:
    """Return the stock of each component that has one, by the component's name.

    Rows that name the same stock share it, and any of them may give its level and its lead time.
    """
    # A column "Stock" normally holds names, but one with only whole numbers holds levels.
    if "stock level" not in table.columns and "stock" in table.columns:
        texts = [row.text("stock") for row in rows if row.has("stock")]
        if texts and all(text.removesuffix(".0").isdigit() for text in texts):
            table.columns["stock level"] = table.columns.pop("stock")
    if {"stock", "stock level"}.isdisjoint(table.columns):
        if any(row.has("lead time") for row in rows):
            table.notes.append(
                "the lead times are not read, since the table has no column 'Stock level'."
            )
        return {}
    spellings: dict[str, str] = {}
    rows_by_stock: dict[str, list[EquipmentRow]] = {}
    for row in rows:
        if any(map(row.has, ("stock", "stock level", "lead time"))):
            name = row.read("stock", as_name) or f"parts for {row.component.name}"
            # Names that differ only in case or the like share the first spelling.
            name = spellings.setdefault(normalize(name), name)
            rows_by_stock.setdefault(name, []).append(row)
    stocks: dict[str, Stock] = {}
    for name, users in rows_by_stock.items():
        if stock := _read_stock(name, users):
            stocks |= {row.component.name: stock for row in users}
    return stocks


def _read_stock(name: str, rows: list[EquipmentRow]) -> Stock | None:
    """Return the stock that `rows` share, or None if no repair would ever wait for it."""
    owner = f"the stock {name!r}"
    # `shared_value` gives the first row that states a field and its value, or None if none does.
    _, level = shared_value(rows, "stock level", _parse_level, owner) or (None, None)
    row, lead_time = shared_value(rows, "lead time", _parse_lead_time, owner) or (rows[0], None)
    is_named = any(user.has("stock") for user in rows)
    # A level of 0 with neither a name nor a lead time is how a table writes "no stock".
    is_placeholder = level == 0 and lead_time is None and not is_named
    if lead_time == 0 or is_placeholder:
        return None
    if level is None or lead_time is None:
        missing = "stock level" if level is None else "lead time"
        raise ModelError(f"row {rows[0].number}: {owner} has no {missing}. Fill it in.")
    with row.reading("lead time"):
        return Stock(name, level=level, lead_time=lead_time)


def _parse_level(row: EquipmentRow, cell: Any) -> int:
    return checks.whole("The table", "a stock level", row.parse_number(cell))


def _parse_lead_time(row: EquipmentRow, cell: Any) -> float:
    return row.parse_duration("lead time", cell)
