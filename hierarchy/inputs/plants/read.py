"""`read_plant`, which reads a table of machines and settings as a `Plant` and its `Flow`."""

import os
import re
from collections.abc import Mapping
from typing import Any

import attrs
import pandas as pd

from hierarchy.base import checks, files, units
from hierarchy.inputs import messages, quantities
from hierarchy.inputs.cells import normalize
from hierarchy.inputs.equipment_table import EquipmentRow, EquipmentTable, find_equipment_header
from hierarchy.inputs.headings import HeadingMatcher
from hierarchy.inputs.messages import list_briefly
from hierarchy.inputs.plants.distributions import read_distribution
from hierarchy.inputs.plants.maintenance import read_maintenance
from hierarchy.inputs.plants.setting_entries import find_entries
from hierarchy.inputs.plants.settings import PlantSettings
from hierarchy.inputs.plants.stages import parse_output_rate, read_flow
from hierarchy.inputs.plants.stocks import read_stocks
from hierarchy.inputs.plants.vocabulary import PLANT_VOCABULARY
from hierarchy.inputs.sheets import read_sheets
from hierarchy.inputs.table_vocabulary import MEAN_TIMES
from hierarchy.model.calendar import Calendar
from hierarchy.model.component import Component
from hierarchy.model.flow import Flow
from hierarchy.model.maintenance import Stock
from hierarchy.structure.plant import Plant

# Most unread columns are harmless, but a user may expect these to affect the forecast.
_UNSUPPORTED_HEADING = re.compile(
    r"\b(scrap|yield|rejects?|oee|efficiency|wip|storage|shifts?|set-?up|changeover|demand|takt)\b"
)


def read_plant(
    source: str | os.PathLike[str] | pd.DataFrame,
    *,
    crews: Any = None,
    shifts: Any = None,
    start: Any = None,
    demand: Any = None,
    closed: Any = None,
    preemptive: bool | None = None,
    time_unit: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    columns: Mapping[str, str | None] | None = None,
    skip_incomplete: bool = False,
) -> tuple[Plant, Flow]:
    """Read a plant and its flow from a table, ready for `forecast`.

    The table is that of `read_equipment` with further columns: `stage`; `rate` or `cycle time`;
    `buffer`, the capacity after the stage; `maintenance every` or `maintenance after`, with
    `maintenance duration`; and `stock`, `stock level` and `lead time`. Stages follow the order of
    the rows. A machine without a stage is needed by all stages.

    The settings come from a sheet of their own, or from rows above the table. An argument overrides
    the setting of the same name, and may be given as the same text.

    Parameters
    ----------
    source : str, path-like or pandas.DataFrame
        A CSV, TSV or xlsx file, or the table itself. An xlsx workbook needs the `io` extra.
    crews : int, Shifts, str, or mapping of str to those, optional
        The repair crews, as for `Plant` or as text such as "2 x Mon-Fri 06:00-14:00". By default
        no repair waits for a crew.
    shifts : Shifts or str, optional
        The hours in which the plant runs. By default it always runs.
    start : str, date or datetime, optional
        The date of time 0.
    demand : float or str, optional
        The most output that is taken per unit of running time, such as 45 or "45/h".
    closed : str or sequence, optional
        Days without shifts or crews, as "2027-03-26, 2027-08-02 to 2027-08-13"; or as for `Shifts`.
    preemptive : bool, optional
        Whether a repair of higher priority interrupts another, as for `Plant`.
    time_unit : str, optional
        The plant's unit, and that of any time in the table that states none; by default "h".
    decimal : {".", ","}, optional
        The decimal mark of numbers that can be read both ways, such as "1,200".
    encoding : str, optional
        The encoding of a text file, such as "cp1251".
    sheet : str, optional
        The name of the sheet with the equipment. By default it is the one visible sheet with any.
    columns : mapping of str to str, optional
        The heading of each field that is not recognised. None says that no column holds the field.
    skip_incomplete : bool, default False
        Leave out the rows whose `mttf` is empty or zero, with a warning, instead of refusing them.

    Returns
    -------
    plant : Plant
        The components, crews and calendar.
    flow : Flow
        The stages, buffers, needs and demand.

    Raises
    ------
    ModelError
        If the table is faulty or ambiguous. The message names the row and the column.

    Examples
    --------
    >>> import pandas as pd
    >>> import hierarchy as hy
    >>> table = pd.DataFrame(
    ...     [["saw", "cut", 40, 20, 90, 2], ["oven", "bake", 45, None, 200, 4]],
    ...     columns=["Machine", "Stage", "Cycle time (s)", "Buffer", "MTBF (h)", "MTTR (h)"],
    ... )
    >>> plant, flow = hy.read_plant(table, crews=1, shifts="Mon-Fri 6-22")
    >>> flow
    Flow({'cut': {'saw': 90.0}, 'bake': {'oven': 80.0}}, buffers={'cut': 20.0})
    """
    if decimal is not None:
        checks.choice("read_plant", "decimal", decimal, ".,")
    matcher = HeadingMatcher.from_argument("read_plant", PLANT_VOCABULARY, columns)
    options = {"crews": crews, "shifts": shifts, "start": start, "demand": demand}
    options |= {"closed": closed, "preemptive": preemptive, "time unit": time_unit}
    content = source if isinstance(source, pd.DataFrame) else files.read_bytes(source)
    with messages.reading(source) as notes:
        sheets = read_sheets(content, encoding, sheet)
        table_sheet, header_index = find_equipment_header(sheets, matcher.overrides)
        if sheet is not None:  # The settings may be on any other sheet.
            sheets = read_sheets(content, encoding, sheet_name=None)
        other_sheets = [other for other in sheets if other.name != table_sheet.name]
        above_table = table_sheet._replace(rows=table_sheet.rows[:header_index])
        settings = PlantSettings.from_entries(
            find_entries(above_table, other_sheets, notes), options
        )
        unit = settings.single_value("time unit", _parse_time_unit) or "h"
        table = EquipmentTable(table_sheet, header_index, matcher, unit, decimal)
        plant, flow = _build(table, table.read_rows(skip_incomplete=skip_incomplete), settings)
        _note_unsupported_columns(table)
        notes += table.notes
    return plant, flow


def _parse_time_unit(cells: list[Any]) -> str:
    unit = units.time_unit("read_plant", normalize(cells[0]))
    quantities.seconds_in(unit)  # This refuses an unknown unit.
    return unit


def _build(
    table: EquipmentTable, rows: list[EquipmentRow], settings: PlantSettings
) -> tuple[Plant, Flow]:
    pools: dict[str, str] = {}  # the first spelling of each crew pool, by its normalised name
    for row in rows:
        if row.component.crew:
            pools.setdefault(normalize(row.component.crew), row.component.crew)
    arguments = settings.plant_arguments(list(pools.values()))
    if pools and arguments["crews"] is None:
        names = list_briefly(list(pools.values()))
        table.notes.append(f"no crews are given for {names}, so no repair waits for one.")
        pools = {}
    if isinstance(arguments["crews"], Mapping):
        _check_pools(arguments["crews"], rows)
    calendar, stocks = Calendar(table.time_unit, arguments["start"]), read_stocks(table, rows)
    has_shifts = arguments["shifts"] is not None
    demand = settings.demand(
        lambda cell, unit: parse_output_rate(table, cell, unit, has_shifts=has_shifts)
    )
    flow = read_flow(table, rows, demand, has_shifts=has_shifts)
    components = [_complete_component(row, calendar, pools, stocks) for row in rows]
    return Plant(components, time_unit=table.time_unit, **arguments), flow


def _complete_component(
    row: EquipmentRow, calendar: Calendar, pools: Mapping[str, str], stocks: Mapping[str, Stock]
) -> Component:
    """Return the row's component with its distributions, crew pool, maintenance and stock."""
    times = {name: read_distribution(row, name) for name in MEAN_TIMES}
    crew = pools.get(normalize(row.component.crew or ""))
    if not row.can_fail:
        # Its MTTF is huge but finite, so without a repair it would be down in the long run.
        # It therefore gets an arbitrary repair time, and any crew pool to do that repair.
        times["mttr"] = times["mttr"] or 1.0
        crew = crew or next(iter(pools.values()), None)
    maintenance, stock = read_maintenance(row, calendar), stocks.get(row.component.name)
    with messages.error_location(f"row {row.number}"):
        return attrs.evolve(row.component, **times, crew=crew, maintenance=maintenance, stock=stock)


def _check_pools(crews: Mapping[str, Any], rows: list[EquipmentRow]) -> None:
    """Check that each machine that needs repairs belongs to a pool whose crews are given."""
    staffed = {normalize(name) for name, size in crews.items() if size is not None}
    for row in rows:
        pool = row.component.crew
        if pool is None and row.component.mttr is not None and row.can_fail:
            raise row.error("crew", f"the cell is empty. Name one of the pools {list(crews)}.")
        if pool is not None and normalize(pool) not in staffed:
            raise row.error(
                "crew",
                f"no number of crews is given for this pool. Add a setting 'Crews ({pool})'.",
            )


def _note_unsupported_columns(table: EquipmentTable) -> None:
    used = {column.heading for column in table.columns.values()}
    unsupported = [
        heading
        for heading in table.headings
        if heading not in used and _UNSUPPORTED_HEADING.search(normalize(heading))
    ]
    if unsupported:
        table.notes.append(f"the forecast makes no use of the columns {list_briefly(unsupported)}.")
