"""The description of a plant that a forecast carries for its report: inputs and assumptions."""

import json
import math
from collections.abc import Iterator, Mapping
from typing import Any

from hierarchy.base import dates
from hierarchy.composition.resolver import Configure
from hierarchy.model import shifts
from hierarchy.model.component import Component, has_minimal_repair, starting_age, starts_in_service
from hierarchy.model.distributions import Fixed, PhaseType, Weibull
from hierarchy.model.fitted import Fitted
from hierarchy.model.flow import Flow
from hierarchy.model.flow_tree import flow_and_branches
from hierarchy.model.maintenance import Maintenance
from hierarchy.model.shifts import Shifts
from hierarchy.model.times import NEVER_FAILS, mean_of, uncertain_factors, without_factors
from hierarchy.structure.equipment_index import EquipmentColumn, EquipmentIndex
from hierarchy.structure.operating_policy import first_maintenance_time
from hierarchy.structure.plant import Plant

_Cells = dict[tuple[str, str], Any]  # one row of a table, keyed by each column's heading and unit
_DISTRIBUTION_NAMES = {
    Fixed: "fixed",
    PhaseType: "phase-type",
    Weibull: "Weibull",
    float: "exponential",
}


def describe_inputs(plant: Plant, configure: Configure, initial: Any) -> str:
    """Return JSON with a list of `assumptions`, and `tables` that have `columns` and `rows`.

    `configure` gives the output for each set of working units, and may be a `Flow`. `initial` is
    the user's starting state, if they gave one.
    """
    flow, unit = configure if isinstance(configure, Flow) else None, plant.time_unit
    positions = _flow_positions(flow) if flow else {}
    # The index has a column for each component or element in each copy of its group. The copies
    # are identical, so only the first is described.
    columns = [column for column in EquipmentIndex(plant.components).columns if not column.copy]
    components = {each.name: each.part for each in columns if isinstance(each.part, Component)}
    equipment = {
        each.name: _flow_cells(positions.get(each.name, {}), unit) | _equipment_cells(each, unit)
        for each in columns
    }
    tables = [
        _table(equipment),
        _table({name: _maintenance_cells(part, unit) for name, part in components.items()}),
        {"columns": [("Setting", ""), ("Value", "")], "rows": list(_settings(plant, flow))},
    ]
    parts = list(components.values())
    description = {
        "tables": [table for table in tables if table["rows"]],
        "assumptions": [
            *_failure_assumptions(parts),
            *_operating_assumptions(plant, parts, flow, initial),
        ],
    }
    return json.dumps(description, separators=(",", ":"))


def _table(machines: Mapping[str, _Cells]) -> dict[str, Any]:
    """Return a table with a row for each machine, without its empty rows and columns."""
    filled = {
        name: row for name, row in machines.items() if any(x is not None for x in row.values())
    }
    keys = dict.fromkeys(key for row in filled.values() for key in row)
    used = [key for key in keys if any(row.get(key) is not None for row in filled.values())]
    rows = [[name, *map(row.get, used)] for name, row in filled.items()]
    return {"columns": [("Machine", ""), *used], "rows": rows}


def _flow_positions(flow: Flow) -> dict[str, dict[str, Any]]:
    """Return each component's "stage", and where it has them its "rate" and the next "buffer"."""
    positions: dict[str, dict[str, Any]] = {}
    for branch in flow_and_branches(flow):
        for name, needed in (branch.needs or {}).items():
            positions[name] = {"stage": "all" if needed == 1 else f"all need {needed}"}
        for stage, rates in branch.stages.items():
            size = (branch.buffers or {}).get(stage)
            for name, rate in rates.items() if isinstance(rates, Mapping) else ():
                positions[name] = {"stage": stage, "rate": rate, "buffer": size}
    return positions


def _flow_cells(position: Mapping[str, Any], unit: str) -> _Cells:
    size = position.get("buffer")
    return {
        ("Stage", ""): position.get("stage"),
        ("Rate", f"parts/{unit}"): position.get("rate"),
        ("Buffer", "parts"): "unlimited" if size == math.inf else size,
    }


def _equipment_cells(column: EquipmentColumn, unit: str) -> _Cells:
    """Return the cells for a component or an element. A cell not worth showing is None."""
    copies = column.group.count if column.group else 1
    if not isinstance(part := column.part, Component):
        return {("Count", ""): copies}
    names = _life_name(part), _distribution_name(part.mttr)
    is_exponential, never_fails = set(names) <= {"exponential", "none"}, part.mttf == NEVER_FAILS
    return {
        ("Count", ""): part.count * copies,
        ("Standby units", ""): part.spares or None,
        ("Mean time to failure", unit): math.inf if never_fails else mean_of(part.mttf),
        ("Mean time to repair", unit): None if never_fails else mean_of(part.mttr),
        ("Their distributions", ""): None if is_exponential else "; ".join(names),
        ("Age at the start", unit): starting_age(part) or None,
        ("Crew", ""): part.crew,
        ("Priority", ""): part.priority or None,
    }


def _maintenance_cells(part: Component, unit: str) -> _Cells:
    """Return the cells for a component's maintenance and spare parts."""

    def describe(plan: Maintenance) -> str:
        when = f"every {plan.every:g}" if plan.every else f"after working {plan.after:g}"
        first = f", first at {first_maintenance_time(plan):g} {unit}" if plan.every else ""
        return f"{mean_of(plan.duration):g} {unit}, {when} {unit}{first}"

    stock = part.stock
    return {
        ("Maintenance", ""): "; ".join(map(describe, part.maintenance)) or None,
        ("Spare part", ""): None if stock is None else stock.name,
        ("In stock", ""): None if stock is None else stock.level,
        ("Mean lead time", unit): None if stock is None else mean_of(stock.lead_time),
    }


def _distribution_name(time: Any) -> str:
    """Return the name of a time's family of distributions, and whether the time is uncertain."""
    if (plain := without_factors(time)) is None:  # This strips the random factors of `Uncertain`.
        return "none"
    if isinstance(plain, Fitted):
        name = plain.family
    else:
        name = getattr(getattr(plain, "dist", None), "name", "other")  # This is SciPy's name.
    name = next(
        (text for kind, text in _DISTRIBUTION_NAMES.items() if isinstance(plain, kind)), name
    )
    return f"{name}, uncertain" if uncertain_factors(time) else str(name)


def _is_minimally_repaired(part: Component) -> bool:
    """Return whether a component has minimal repair, and a life for which that matters."""
    is_exponential = isinstance(without_factors(part.mttf), float)
    return has_minimal_repair(part) and part.mttr is not None and not is_exponential


def _life_name(part: Component) -> str:
    """Return the name of a life's distribution.

    A minimal repair is named if it matters, and a perfect repair only for a Weibull life.
    """
    name = _distribution_name(part.mttf)
    if _is_minimally_repaired(part):
        return f"{name}, with minimal repair"
    is_repaired_weibull = isinstance(without_factors(part.mttf), Weibull) and part.mttr is not None
    return f"{name}, with perfect repair" if is_repaired_weibull else name


def _describe_crews(crews: int | Shifts) -> int | str:
    return shifts.describe_shifts(crews, counted=True) if isinstance(crews, Shifts) else crews


def hours_and_crews(plant: Plant) -> Iterator[tuple[str, Any]]:
    """Yield the name and the value of the plant's shifts, and of each pool of crews."""
    yield "Shifts", "all hours" if plant.shifts is None else shifts.describe_shifts(plant.shifts)
    if isinstance(plant.crews, Mapping):
        for pool, crews in plant.crews.items():
            yield f"Crews ({pool})", _describe_crews(crews)
    elif plant.crews is None:
        yield "Crews", "as many as are needed"
    else:
        yield "Crews", _describe_crews(plant.crews)


def _settings(plant: Plant, flow: Flow | None) -> Iterator[tuple[str, Any]]:
    yield from hours_and_crews(plant)
    if plant.start is not None:
        yield "Start", dates.format_date(plant.start)
    if flow is not None and flow.demand is not None:
        yield f"Demand (parts/{plant.time_unit})", flow.demand


def _failure_assumptions(parts: list[Component]) -> Iterator[str]:
    """Yield the sentences about the times to failure and to repair."""
    times = [time for part in parts for time in (part.mttf, part.mttr)]
    yield "Machines fail independently of each other."
    if any(isinstance(time, float) for time in times):
        yield (
            "A time that is given only by its mean is exponential. Real repairs often have a "
            "longer tail, which makes a promise less safe; times fitted to a log allow for that."
        )
    if any(map(uncertain_factors, times)):
        yield (
            "Uncertain times differ from run to run, and some from day to day. The ranges "
            "include that."
        )
    if any(map(_is_minimally_repaired, parts)):
        yield (
            "A minimal repair leaves a machine as old as it was, and only maintenance renews it. "
            "Any other repair leaves a machine as good as new."
        )
    if any(map(starting_age, parts)):
        yield "A machine with an age at the start has already lasted that long since it was new."
    if any(starts_in_service(part) and part.maintenance for part in parts):
        yield (
            "A maintained machine whose life has a shape from a log or a table is not new at the "
            "start. It has been maintained in the same way before."
        )
    by_operation = sum(part.fails == "operation" for part in parts)
    if by_operation < len(parts):
        subject = "Other machines" if by_operation else "Machines"
        yield f"{subject} wear in all hours on shift, even while they stand idle."
    if by_operation:
        yield "Machines that fail by operation wear only as they work."
    if unrepaired := sum(part.mttr is None for part in parts):
        yield (
            f"Of the machines, {unrepaired} are never repaired."
            if unrepaired > 1
            else "One machine is never repaired."
        )


def _operating_assumptions(
    plant: Plant, parts: list[Component], flow: Flow | None, initial: Any
) -> Iterator[str]:
    """Yield the sentences about the start, the flow, the shifts, the crews and the maintenance."""
    empty = " and the buffers are empty" if flow and flow.buffers else ""
    yield (
        f"The start differs from all up in: {initial}."
        if initial
        else f"At the start every machine works{empty}."
    )
    if flow is not None:
        yield (
            "The first stage never lacks material, and no part is scrapped. Machines of one "
            "stage share its work."
        )
        if len(flow.stages) > 1:
            yield (
                "Parts flow evenly. Where there is no buffer, a stop at one stage stops the next "
                "at once."
            )
    if plant.shifts is not None:
        yield "Outside the shifts nothing is made and nothing wears. Times are calendar time."
    if plant.crews is None:
        yield "No repair waits for a crew."
    else:
        interrupts = ", and interrupts a less urgent one" if plant.preemptive else ""
        yield f"The repair of the highest priority comes first{interrupts}. Ties are drawn by lot."
    if any(plan.every for part in parts for plan in part.maintenance):
        yield (
            "Maintenance by the calendar needs no crew, leaves a machine as good as new, and costs "
            "nothing while it falls outside the shifts."
        )
    if any(part.stock for part in parts):
        yield (
            "Each repair takes a spare part, if the machine has a stock, and another is ordered "
            "at once."
        )
