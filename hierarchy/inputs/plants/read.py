"""`read_plant`."""

import os
import re
from collections.abc import Mapping
from typing import Any

import attrs
import pandas as pd

from hierarchy.base import checks, files, units
from hierarchy.inputs import layout, quantities, table_vocabulary
from hierarchy.inputs.equipment_table import Row, Table, located
from hierarchy.inputs.layout import some
from hierarchy.inputs.plants import distributions, maintenance, setting_entries, stages
from hierarchy.inputs.plants.settings import Settings
from hierarchy.inputs.plants.vocabulary import FURTHER, PLANT
from hierarchy.inputs.quantities import tidy
from hierarchy.inputs.sheets import sheets
from hierarchy.model.calendar import Calendar
from hierarchy.model.component import Component
from hierarchy.model.flow import Flow
from hierarchy.model.times import AGES
from hierarchy.structure.plant import Plant

_WOULD_COUNT = re.compile(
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
    """A plant and its flow from a table, ready for `forecast`.

    It is a table for `read_equipment` with further columns: `stage`; `rate` or `cycle time`;
    `buffer`, the room after the stage; `maintenance every` or `maintenance after`, with
    `maintenance duration`; and `stock`, `stock level` and `lead time`. Stages follow the order of
    the rows, and a row without a stage is needed by all.

    The settings come from a sheet of them, or from rows above the table. An option takes the place
    of its setting, and may be the same text.

    Parameters
    ----------
    source : str, path-like or pandas.DataFrame
        A CSV, TSV or xlsx file, or the table itself. An xlsx workbook needs the `io` extra.
    crews : int, Shifts, str, or mapping of str to those, optional
        As for `Plant`, or text such as "2 x Mon-Fri 06:00-14:00". By default nobody waits.
    shifts : Shifts or str, optional
        The hours in which the plant runs; by default, all.
    start : str, date or datetime, optional
        The date of time 0.
    demand : float or str, optional
        The most output that is taken per unit of running time, such as 45 or "45/h".
    closed : str or sequence, optional
        Days without shifts or crews, as "2027-03-26, 2027-08-02 to 2027-08-13"; or as for `Shifts`.
    preemptive : bool, optional
        As for `Plant`.
    time_unit : str, optional
        The plant's unit, and that of any time in the table that states none; by default "h".
    decimal : {".", ","}, optional
        The decimal mark of numbers that can be read both ways, such as "1,200".
    encoding : str, optional
        The encoding of a text file, such as "cp1251".
    sheet : str, optional
        The name of the sheet with the equipment. By default, the one visible sheet that has any.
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
    mapped = layout.checked_mapping("read_plant", columns, [*table_vocabulary.HEADINGS, *FURTHER])
    options = {"crews": crews, "shifts": shifts, "start": start, "demand": demand}
    options |= {"closed": closed, "preemptive": preemptive, "time unit": time_unit}
    content = source if isinstance(source, pd.DataFrame) else files.read_bytes(source)
    with layout.about(source) as notes:
        page, top, others = located(content, encoding, sheet, mapped)
        if sheet is not None and isinstance(content, bytes):
            others = [each for each in sheets(content, encoding, None) if each.name != page.name]
        title = page._replace(rows=page.rows[:top])
        given = Settings.of(setting_entries.entries(title, others, notes), options)
        unit = given.one("time unit", lambda cells: _time_unit(cells[0])) or "h"
        table = Table(page, top, mapped, unit, decimal, PLANT)
        found = _plant_and_flow(table.rows(skip_incomplete=skip_incomplete), given)
        notes += table.notes + _of_the_unread(table)
    return found


def _of_the_unread(table: Table) -> list[str]:
    """Most columns that are not read are harmless, but one may expect these to count."""
    used = {column.heading for column in table.columns.values()}
    unread = [x for x in table.headings if x not in used and _WOULD_COUNT.search(tidy(x))]
    return [f"the forecast makes no use of the columns {some(unread)}."] * bool(unread)


def _time_unit(cell: Any) -> str:
    quantities.seconds_in(unit := units.time_unit("read_plant", tidy(cell)))
    return unit


def _plant_and_flow(rows: list[Row], given: Settings) -> tuple[Plant, Flow]:
    table = rows[0].table
    pools: dict[str, str] = {}
    for row in rows:
        if row.part.crew:
            pools.setdefault(tidy(row.part.crew), row.part.crew)
    arguments = given.plant(list(pools.values()))
    if pools and arguments["crews"] is None:
        names, pools = some(list(pools.values())), {}
        table.notes.append(f"no crews are given for {names}, so no repair waits for one.")
    _check_pools(arguments["crews"], rows)
    calendar, stocks = Calendar(table.unit, arguments["start"]), maintenance.stocks_of(rows)

    def component(row: Row) -> Component:
        times = {name: distributions.time_of(row, name) for name in table_vocabulary.TIMES}
        if row.part.mttf == AGES:  # or in the long run it would be down for good
            times["mttr"] = times["mttr"] or 1.0
        plans, crew = (
            maintenance.maintenance_of(row, calendar),
            pools.get(tidy(row.part.crew or "")),
        )
        crew = crew or (next(iter(pools.values()), None) if row.part.mttf == AGES else None)
        with row.about(""):
            stock = stocks.get(row.part.name)
            return attrs.evolve(row.part, **times, crew=crew, maintenance=plans, stock=stock)

    has_shifts = arguments["shifts"] is not None
    demand = given.demand(
        lambda cell, unit: stages.per_running_time(
            cell, table.mark, unit, table.unit, has_shifts=has_shifts
        )
    )
    flow = stages.flow_of(table, rows, demand, has_shifts=has_shifts)
    return Plant([*map(component, rows)], time_unit=table.unit, **arguments), flow


def _check_pools(crews: Any, rows: list[Row]) -> None:
    if not isinstance(crews, Mapping):
        return
    known = {tidy(name) for name, size in crews.items() if size is not None}
    for row in rows:
        if (pool := row.part.crew) is None and row.part.mttr is not None and row.part.mttf != AGES:
            raise row.fault("crew", f"it is empty. Name one of the pools {list(crews)}.")
        if pool is not None and tidy(pool) not in known:
            raise row.fault(
                "crew", f"no number of crews is given for it. Add a setting 'Crews ({pool})'."
            )
