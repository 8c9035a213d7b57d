"""An invented shop of eight machines and five part types with alternative routes."""

from collections.abc import Mapping

import hierarchy as hy
import submodels as sm

WEEK, CREWS = 168, 2
CV = 0.25  # the coefficient of variation of the processing times
TIMES = {  # mean hours to failure and to repair
    "saw": (400, 3),
    "lathe1": (150, 6),
    "lathe2": (120, 5),
    "mill1": (130, 6),
    "mill2": (110, 7),
    "centre": (90, 8),
    "drill": (250, 4),
    "grinder": (200, 5),
}
MINUTES = {  # by part type, each operation's mean time on each machine that can do it
    "gear": [
        {"saw": 3},
        {"lathe1": 8, "lathe2": 9},
        {"mill1": 12, "mill2": 14, "centre": 10},
        {"grinder": 6},
    ],
    "shaft": [{"saw": 2}, {"lathe1": 10, "lathe2": 11}, {"grinder": 7, "centre": 12}],
    "housing": [{"mill1": 16, "mill2": 18, "centre": 13}, {"drill": 8, "centre": 7}],
    "flange": [{"saw": 4}, {"lathe1": 6, "lathe2": 6}, {"drill": 5, "mill2": 8}],
    "bracket": [{"mill1": 7, "mill2": 8}, {"drill": 4, "centre": 5}],
}
ROUTES = {
    kind: [{machine: minutes / 60 for machine, minutes in step.items()} for step in route]
    for kind, route in MINUTES.items()
}
PALLETS = {"gear": 3, "shaft": 2, "housing": 2, "flange": 2, "bracket": 1}
PLANT = hy.Plant(
    [hy.Component(name, mttf=mttf, mttr=mttr) for name, (mttf, mttr) in TIMES.items()], crews=CREWS
)


def shop(up: Mapping[str, int], cv: float = CV, precision: float = 0.002) -> sm.Shop:
    """Return the submodel for the machines that are up."""
    return sm.Shop(up, ROUTES, pallets=PALLETS, cv=cv, precision=precision)
