"""The flexible manufacturing system of Zeng and others, table 1. Times are in hours."""

from collections.abc import Mapping
from typing import Any

import hierarchy as hy
from hierarchy import Weibull

STATIONS: dict[int, dict[str, Any]] = {
    1: {
        "output": (6, 5),
        "mttf": (Weibull(2.2, 1200), Weibull(1.8, 1000)),
        "mttr": 4,
        "setup_time": (5, 6),
    },
    2: {
        "output": (12, 10),
        "mttf": (Weibull(2.7, 1500), Weibull(2.1, 1300)),
        "mttr": 3,
        "setup_time": (3, 4),
    },
}
MACHINES = {1: 3, 2: 2}  # the number of machines at each station
HANDLING = hy.Element(
    "handling", {("up", "down"): 0.0002, ("down", "up"): 0.5}, {"up": 20, "down": 0}
)


def machine(station: int, name: str = "machine", **options: Any) -> hy.Element:
    """Return one CNC machine of a station. `options` override the paper's parameters."""
    options = STATIONS[station] | {"run_time": (500 / 2, 500 / 3)} | options
    return hy.cnc_machine(name, **options)


def system(*, synchronised: bool = False) -> hy.MultiState:
    """Return the two stations and the handling system in series, for the Lz-transform.

    If `synchronised`, the stations produce only while they work on the same product.
    """
    stations = [
        hy.parallel(*[machine(k, by_product=synchronised)] * n) for k, n in MACHINES.items()
    ]
    if synchronised:
        return hy.combine(
            lambda made, handling_capacity: min(sum(made), handling_capacity),
            hy.series(*stations),
            HANDLING,
        )
    return hy.series(*stations, HANDLING)


def joint_model() -> hy.RewardModel:
    """Return the same system as one CTMC of 15,552 states."""
    stations = [[machine(k, f"machine{k}{j}") for j in range(n)] for k, n in MACHINES.items()]
    stations.append([HANDLING])

    def configure(up: Mapping[str, str]) -> dict[str, float]:
        outputs = (sum(each.performance[up[each.name]] for each in station) for station in stations)
        return {"throughput": min(outputs)}

    return hy.compose(hy.Plant([each for station in stations for each in station]), configure)
