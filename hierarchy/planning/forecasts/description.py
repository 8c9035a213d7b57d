"""A forecast's plant in plain words and numbers, which its result carries for a report."""

import json
import math
from collections.abc import Iterator, Mapping
from typing import Any

from hierarchy.base import dates
from hierarchy.composition.resolver import Configure
from hierarchy.model import shifts
from hierarchy.model.component import Component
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

Cells = dict[tuple[str, str], Any]  # by heading and unit
_KINDS = {Fixed: "fixed", PhaseType: "phase-type", Weibull: "Weibull ageing", float: "exponential"}


def describe_inputs(plant: Plant, configure: Configure, initial: Any) -> str:
    """JSON with `tables`, each of `columns` and `rows`, and with `assumptions`."""
    flow, unit = configure if isinstance(configure, Flow) else None, plant.time_unit
    places = _places(flow) if flow else {}
    columns = [column for column in EquipmentIndex(plant.components).columns if not column.copy]
    parts = {x.name: x.part for x in columns if isinstance(x.part, Component)}
    equipment = {x.name: _place(places.get(x.name, {}), unit) | _cells(x, unit) for x in columns}
    tables = [
        _table(equipment),
        _table({name: _upkeep(part, unit) for name, part in parts.items()}),
        {"columns": [("Setting", ""), ("Value", "")], "rows": list(_settings(plant, flow))},
    ]
    own = list(parts.values())
    assumptions = [*_of_the_times(own), *_of_the_plant(plant, own, flow, initial)]
    found = {"tables": [each for each in tables if each["rows"]], "assumptions": assumptions}
    return json.dumps(found, separators=(",", ":"))


def _table(machines: Mapping[str, Cells]) -> dict[str, Any]:
    """Without the rows and the columns that are empty."""
    filled = {
        name: row for name, row in machines.items() if any(x is not None for x in row.values())
    }
    keys = dict.fromkeys(key for row in filled.values() for key in row)
    used = [key for key in keys if any(row.get(key) is not None for row in filled.values())]
    rows = [[name, *map(row.get, used)] for name, row in filled.items()]
    return {"columns": [("Machine", ""), *used], "rows": rows}


def _places(flow: Flow) -> dict[str, dict[str, Any]]:
    """By component: its stage, its rate, and the buffer after it."""
    places: dict[str, dict[str, Any]] = {}
    for each in flow_and_branches(flow):
        places |= {
            name: {"stage": "all" if n == 1 else f"all need {n}"}
            for name, n in (each.needs or {}).items()
        }
        for stage, rates in each.stages.items():
            room = (each.buffers or {}).get(stage)
            for name, rate in rates.items() if isinstance(rates, Mapping) else ():
                places[name] = {"stage": stage, "rate": rate, "buffer": room}
    return places


def _place(place: Mapping[str, Any], unit: str) -> Cells:
    room = "unlimited" if place.get("buffer") == math.inf else place.get("buffer")
    rate = ("Rate", f"parts/{unit}")
    return {("Stage", ""): place.get("stage"), rate: place.get("rate"), ("Buffer", "parts"): room}


def _cells(column: EquipmentColumn, unit: str) -> Cells:
    """None where it is as by default."""
    copies = column.group.count if column.group else 1
    if not isinstance(part := column.part, Component):
        return {("Count", ""): copies}
    kinds = [*map(_kind, (part.mttf, part.mttr))]
    is_plain = set(kinds) <= {"exponential", "none"}
    return {
        ("Count", ""): part.count * copies,
        ("Standby units", ""): part.spares or None,
        ("Mean time to failure", unit): math.inf
        if part.mttf == NEVER_FAILS
        else mean_of(part.mttf),
        ("Mean time to repair", unit): None if part.mttf == NEVER_FAILS else mean_of(part.mttr),
        ("Their distributions", ""): None if is_plain else "; ".join(kinds),
        ("Crew", ""): part.crew,
        ("Priority", ""): part.priority or None,
    }


def _upkeep(part: Component, unit: str) -> Cells:
    def plan(each: Maintenance) -> str:
        when = f"every {each.every:g}" if each.every else f"after working {each.after:g}"
        first = f", first at {first_maintenance_time(each):g} {unit}" if each.every else ""
        return f"{mean_of(each.duration):g} {unit}, {when} {unit}{first}"

    stock = part.stock
    return {
        ("Maintenance", ""): "; ".join(map(plan, part.maintenance)) or None,
        ("Spare part", ""): stock and stock.name,
        ("In stock", ""): stock and stock.level,
        ("Mean lead time", unit): stock and mean_of(stock.lead_time),
    }


def _kind(time: Any) -> str:
    inner = without_factors(time)
    if inner is None:
        return "none"
    own = (
        inner.family
        if isinstance(inner, Fitted)
        else getattr(getattr(inner, "dist", None), "name", "other")
    )
    kind = next((words for kind, words in _KINDS.items() if isinstance(inner, kind)), str(own))
    return kind + ", uncertain" * bool(uncertain_factors(time))


def _crews(crews: int | Shifts) -> Any:
    return shifts.describe_shifts(crews, counted=True) if isinstance(crews, Shifts) else crews


def hours_and_crews(plant: Plant) -> Iterator[tuple[str, Any]]:
    """Each setting's name and value."""
    yield "Shifts", "all hours" if plant.shifts is None else shifts.describe_shifts(plant.shifts)
    if isinstance(plant.crews, Mapping):
        yield from ((f"Crews ({pool})", _crews(each)) for pool, each in plant.crews.items())
    else:
        yield "Crews", "as many as are needed" if plant.crews is None else _crews(plant.crews)


def _settings(plant: Plant, flow: Flow | None) -> Iterator[tuple[str, Any]]:
    yield from hours_and_crews(plant)
    if plant.start is not None:
        yield "Start", dates.format_date(plant.start)
    if flow is not None and flow.demand is not None:
        yield f"Demand (parts/{plant.time_unit})", flow.demand


def _of_the_times(parts: list[Component]) -> Iterator[str]:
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
    if (idle := sum(part.fails == "operation" for part in parts)) < len(parts):
        yield (
            f"{'Other machines wear' if idle else 'Machines wear'} in all hours on shift, even "
            "while they stand idle."
        )
    if idle:
        yield "Machines that fail by operation wear only as they work."
    if never := sum(part.mttr is None for part in parts):
        yield (
            f"Of the machines, {never} are never repaired."
            if never > 1
            else "One machine is never repaired."
        )


def _of_the_plant(
    plant: Plant, parts: list[Component], flow: Flow | None, initial: Any
) -> Iterator[str]:
    has_buffers = bool(flow and flow.buffers)
    empty = " and the buffers are empty" * has_buffers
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
        interrupts = ", and interrupts a less urgent one" * plant.preemptive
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
