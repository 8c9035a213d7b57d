"""A plant of any size, for benchmarks: a conveyor, and cells of a robot and two machines each."""

import math
from collections.abc import Mapping
from typing import Any

import hierarchy as hy
import submodels as sm
from studies.models.cellular import CELLS, CONVEYOR_TIME, MINUTE, ROBOT_TIME

CONVEYOR_UNIT = hy.Component("conveyor", mttf=480, mttr=40, priority=3)


def _robot(name: str) -> hy.Component:
    return hy.Component(name, mttf=96, mttr=15, priority=2)


def _machine(name: str, count: int = 1) -> hy.Component:
    return hy.Component(name, mttf=72, mttr=12, priority=1, count=count)


def named(cells: int, crews: int = 2) -> hy.Plant:
    """Return the plant with a separate component for every unit, so that nothing is lumped."""
    parts = [
        p for c in range(cells) for p in (_robot(f"robot{c}"), _machine(f"a{c}"), _machine(f"b{c}"))
    ]
    return hy.Plant([CONVEYOR_UNIT, *parts], crews=crews)


def grouped(cells: int) -> hy.Plant:
    """Return the same plant with its cells as a `Group`, whose symmetry is lumped."""
    cell = hy.Group("cell", [_robot("robot"), _machine("machine", 2)], count=cells)
    return hy.Plant([CONVEYOR_UNIT, cell], crews=2)


def _working_machines(up: Mapping[str, Any]) -> list[int]:
    """Return the number of machines that can produce in each cell, for either form of the plant."""
    if "cell" in up:
        counts = [cell["robot"] * cell["machine"] for cell in up["cell"]]
    else:
        counts = [up[f"robot{c}"] * (up[f"a{c}"] + up[f"b{c}"]) for c in range(len(up) // 3)]
    return counts if up["conveyor"] else []


def uptime_measures(up: Mapping[str, Any]) -> dict[str, float] | None:
    """Return a throughput of 1 if any cell can produce, so that the output is the up time."""
    return {"throughput": 1} if any(_working_machines(up)) else None


def network(up: Mapping[str, Any]) -> sm.CellNetwork | None:
    """Return the queueing submodel, with five pallets for each cell of the plant.

    Each cell is the first cell of `cellular`, except that both machines take 3 minutes.
    """
    counts, exit_probability = _working_machines(up), CELLS[1].exit_probability
    cells = [
        sm.Cell(
            f"cell{c}",
            [sm.Station(f"robot{c}", service_time=ROBOT_TIME, visits=1 / exit_probability)]
            + [
                sm.Station(
                    f"machine{c}.{k}",
                    service_time=3 * MINUTE,
                    visits=(1 / exit_probability - 1) / count,
                )
                for k in range(count)
            ],
            capacity=CELLS[1].capacity,
            share=count,
        )
        for c, count in enumerate(counts)
        if count
    ]
    conveyor = sm.Station("conveyor", service_time=CONVEYOR_TIME, servers=math.inf)
    return sm.CellNetwork(conveyor, cells, population=5 * len(counts)) if cells else None
