"""The two-cell plant of Viswanadham and Ram, section IV. Times are in hours."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import hierarchy as hy
import submodels as sm

MINUTE = 1 / 60
CONVEYOR, ROBOT = 8 * MINUTE, 1 * MINUTE  # table V
PALLETS = 10


class CellData(NamedTuple):
    """Table V and example 4.2, for one cell."""

    capacity: int
    leave: float  # the chance that the robot takes a part out of the cell
    machines: dict[str, tuple[float, float]]  # processing time, and the chance of going there


CELLS = {
    1: CellData(5, 0.2, {"machine11": (2 * MINUTE, 0.5), "machine12": (4 * MINUTE, 0.3)}),
    2: CellData(6, 0.25, {"machine21": (3 * MINUTE, 0.55), "machine22": (5 * MINUTE, 0.2)}),
}

EQUIPMENT = [  # table III
    hy.Component("conveyor", mttf=480, mttr=40, priority=3),
    hy.Component("robot1", mttf=96, mttr=15, priority=2),
    hy.Component("robot2", mttf=64, mttr=15, priority=2),
    *(
        hy.Component(name, mttf=72, mttr=12, priority=1)
        for cell in CELLS.values()
        for name in cell.machines
    ),
]


def plant(crews: int) -> hy.Plant:
    """The equipment, with one shared pool of crews."""
    return hy.Plant(EQUIPMENT, crews=crews)


def working_cells(up: Mapping[str, int]) -> dict[int, CellData]:
    """The cells that can produce. A machine that works alone takes the other's load too."""
    cells = {}
    for c, cell in CELLS.items():
        machines = {name: data for name, data in cell.machines.items() if up[name]}
        if len(machines) == 1:
            machines = {name: (time, 1 - cell.leave) for name, (time, _) in machines.items()}
        if up["conveyor"] and up[f"robot{c}"] and machines:
            cells[c] = cell._replace(machines=machines)
    return cells


def network(up: Mapping[str, int]) -> sm.CellNetwork | None:
    """The product-form submodel. Cells get parts in proportion to their working machines."""
    cells = []
    for c, cell in working_cells(up).items():
        stations = [sm.Station(f"robot{c}", service_time=ROBOT, visits=1 / cell.leave)]
        stations += [
            sm.Station(name, service_time=time, visits=chance / cell.leave)
            for name, (time, chance) in cell.machines.items()
        ]
        cells.append(
            sm.Cell(f"cell{c}", stations, capacity=cell.capacity, share=len(cell.machines))
        )
    conveyor = sm.Station("conveyor", service_time=CONVEYOR, servers=math.inf)
    return sm.CellNetwork(conveyor, cells, population=PALLETS) if cells else None
