"""`read_equipment`, which reads a table of machines as a list of components."""

import os
from collections.abc import Mapping

import pandas as pd

from hierarchy.base import checks, files, units
from hierarchy.inputs import messages
from hierarchy.inputs.equipment_table import EquipmentTable, find_equipment_header
from hierarchy.inputs.headings import HeadingMatcher
from hierarchy.inputs.sheets import read_sheets
from hierarchy.inputs.table_vocabulary import EQUIPMENT_VOCABULARY
from hierarchy.model.component import Component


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
    """Read components from a CSV, TSV or xlsx table or a DataFrame, with times in `time_unit`.

    Each row is a `Component`, and the columns are named like its arguments: `name` and `mttf`, and
    optionally `mttr`, `count`, `spares`, `standby`, `priority`, `crew` and `fails`. Usual headings
    such as "Machine", "MTBF" and "Qty" serve too, and unrelated columns are ignored. An empty
    optional cell takes the default, so a machine with an empty `mttr` is never repaired. A
    failure rate or a repair rate may stand in for its time. A row of totals is skipped.

    A time's unit may stand in its cell ("90 min", "1:30:00"), in a column of units, in the heading
    ("MTTR (min)") or in a row under it. The cell's own unit wins. The delimiter, the header's
    row, the decimal mark, the encoding and the sheet are found from the file. Where the file leaves
    one of the last three open, the error asks for that argument.

    Parameters
    ----------
    path : str, path-like or pandas.DataFrame
        The file, or the table itself. An xlsx workbook needs the `io` extra.
    time_unit : str, default "h"
        The unit of the components' times, and of any time in the table that states none: "s",
        "min", "h", "d", "week" or "year". Pass the same one to the `Plant`.
    decimal : {".", ","}, optional
        The decimal mark of numbers that can be read both ways, such as "1,200". By default it is
        taken from the table's other numbers.
    encoding : str, optional
        The encoding of a text file, such as "cp1251". By default it is UTF-8, UTF-16 or Windows'
        Western code page, whichever fits.
    sheet : str, optional
        The name of a workbook's sheet. By default the one visible sheet with equipment is read.
    columns : mapping of str to str, optional
        The heading of each field that is not recognised, such as ``{"name": "GEN UID"}``. None says
        that no column holds the field.
    skip_incomplete : bool, default False
        Leave out the rows whose `mttf` is empty or zero, with a warning, instead of refusing them.

    Returns
    -------
    list of Component
        One component for each row of equipment, in the table's order.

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
    matcher = HeadingMatcher.from_argument("read_equipment", EQUIPMENT_VOCABULARY, columns)
    content = path if isinstance(path, pd.DataFrame) else files.read_bytes(path)
    with messages.reading(path) as notes:
        sheets = read_sheets(content, encoding, sheet)
        table_sheet, header_index = find_equipment_header(sheets, matcher.overrides)
        table = EquipmentTable(table_sheet, header_index, matcher, unit, decimal)
        components = [row.component for row in table.read_rows(skip_incomplete=skip_incomplete)]
        notes += table.notes
    return components
