"""The two-cell plant of Viswanadham and Ram, section IV. Times are in hours."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import hierarchy as hy
import submodels as sm

MINUTE = 1 / 60
CONVEYOR_TIME, ROBOT_TIME = 8 * MINUTE, 1 * MINUTE  # mean service times, from table V
PALLETS = 10


class CellData(NamedTuple):
    """The parameters of one cell, from table V and example 4.2."""

    capacity: int
    exit_probability: float  # the probability that the robot takes a part out of the cell
    machines: dict[str, tuple[float, float]]  # processing time and routing probability


CELLS = {
    1: CellData(5, 0.2, {"machine11": (2 * MINUTE, 0.5), "machine12": (4 * MINUTE, 0.3)}),
    2: CellData(6, 0.25, {"machine21": (3 * MINUTE, 0.55), "machine22": (5 * MINUTE, 0.2)}),
}

TIMES = {  # MTTF and MTTR from table III, and the repair priority
    "conveyor": (480, 40, 3),
    "robot1": (96, 15, 2),
    "robot2": (64, 15, 2),
} | {name: (72, 12, 1) for cell in CELLS.values() for name in cell.machines}
EQUIPMENT = [
    hy.Component(name, mttf=mttf, mttr=mttr, priority=priority)
    for name, (mttf, mttr, priority) in TIMES.items()
]


def plant(crews: int) -> hy.Plant:
    """Return the equipment, with one shared pool of crews."""
    return hy.Plant(EQUIPMENT, crews=crews)


def working_cells(up: Mapping[str, int]) -> dict[int, CellData]:
    """Return the cells that can produce. A machine that works alone takes the other's load too."""
    cells = {}
    for c, cell in CELLS.items():
        machines = {name: data for name, data in cell.machines.items() if up[name]}
        if len(machines) == 1:
            machines = {
                name: (time, 1 - cell.exit_probability) for name, (time, _) in machines.items()
            }
        if up["conveyor"] and up[f"robot{c}"] and machines:
            cells[c] = cell._replace(machines=machines)
    return cells


def network(
    up: Mapping[str, int], pallets: int = PALLETS, capacity: int | None = None
) -> sm.CellNetwork | None:
    """Return the product-form submodel. Cells get parts in proportion to their working machines."""
    cells = []
    for c, cell in working_cells(up).items():
        stations = [
            sm.Station(f"robot{c}", service_time=ROBOT_TIME, visits=1 / cell.exit_probability)
        ]
        stations += [
            sm.Station(name, service_time=time, visits=probability / cell.exit_probability)
            for name, (time, probability) in cell.machines.items()
        ]
        cells.append(
            sm.Cell(
                f"cell{c}", stations, capacity=capacity or cell.capacity, share=len(cell.machines)
            )
        )
    conveyor = sm.Station("conveyor", service_time=CONVEYOR_TIME, servers=math.inf)
    return sm.CellNetwork(conveyor, cells, population=pallets) if cells else None


def parts_net(
    up: Mapping[str, int], pallets: int = PALLETS, extra_capacity: int = 0
) -> sm.PetriNet | None:
    """Return the submodel as the Petri net of figure 8, with `extra_capacity` in each cell."""
    cells = working_cells(up)
    places = {"conveyor": pallets, "route": 0}
    transitions = [
        _timed("move", 1 / CONVEYOR_TIME, "conveyor", "route", servers=math.inf),
    ]
    for c, cell in cells.items():
        free, gate, robot, route = (f"{place}{c}" for place in ("free", "gate", "robot", "route"))
        places |= {free: cell.capacity + extra_capacity, gate: 0, robot: 0, route: 0}
        transitions += [
            _immediate(f"to_cell{c}", ["route"], [gate], weight=len(cell.machines)),
            _immediate(f"enter{c}", [gate, free], [robot]),
            _immediate(f"block{c}", [gate], ["conveyor"], inhibitors={free: 1}),
            _timed(f"handle{c}", 1 / ROBOT_TIME, robot, route),
            _immediate(f"exit{c}", [route], ["conveyor", free], weight=cell.exit_probability),
        ]
        for machine, (time, probability) in cell.machines.items():
            places[machine] = 0
            transitions += [
                _immediate(f"to_{machine}", [route], [machine], weight=probability),
                _timed(f"process_{machine}", 1 / time, machine, robot),
            ]
    finished = " + ".join(f"X(exit{c})" for c in cells)
    measures = {"throughput": finished, "lead_time": f"{pallets} / ({finished})"}
    return sm.PetriNet(places, transitions, measures=measures) if cells else None


def structure_net(crews: int) -> sm.PetriNet:
    """Return the failures and repairs as the Petri net of figure 9.

    The place that is marked while a unit is up has the unit's name.
    """
    places = {"crews": crews}
    transitions: list[sm.Timed | sm.Immediate] = []
    for unit in EQUIPMENT:
        up, down, repair = unit.name, f"{unit.name}_down", f"{unit.name}_in_repair"
        places |= {up: 1, down: 0, repair: 0}
        transitions += [
            _timed(f"fail_{up}", 1 / TIMES[up][0], up, down),
            _immediate(f"select_{up}", [down, "crews"], [repair], priority=unit.priority),
            _timed(f"repair_{up}", 1 / TIMES[up][1], repair, up, "crews"),
        ]
    return sm.PetriNet(places, transitions)


def _timed(
    name: str, rate: float, source: str, *targets: str, servers: float = 1
) -> sm.Timed | sm.Immediate:
    outputs = dict.fromkeys(targets, 1)
    return sm.Timed(name, rate=rate, inputs={source: 1}, outputs=outputs, servers=servers)


def _immediate(name: str, sources: list[str], targets: list[str], **options: Any) -> sm.Immediate:
    inputs, outputs = dict.fromkeys(sources, 1), dict.fromkeys(targets, 1)
    return sm.Immediate(name, inputs=inputs, outputs=outputs, **options)
