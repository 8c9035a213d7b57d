"""A plant's uncertain times as the factors of a `World`."""

import math

import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.base.records import records
from hierarchy.model.times import layers
from hierarchy.simulation.core import world
from hierarchy.simulation.rules import Rules, key_of

_SCALES = {world.LIFE: "life_scale", world.REPAIR: "repair_scale", world.RENEWAL: "renewal_scale"}


def factors(rules: Rules) -> Array:
    """Those with one `every` follow each other. It is infinite for one that is drawn once."""
    rows = [
        {
            "sigma": math.sqrt(math.log1p(layer.cv**2)),
            "power": (kind == world.LIFE and rules.units["shape"][first]) or 1.0,
            "every": layer.every or math.inf,
            "key": key_of("factor", owner, kind, depth),
            "kind": kind,
            "first": first,
            "last": last,
        }
        for time, kind, owner, first, last in rules.uncertain
        for depth, layer in enumerate(layers(time))
    ]
    return based_on(rules.units, records(sorted(rows, key=lambda row: row["every"]), world.FACTOR))


def based_on(units: Array, table: Array) -> Array:
    """The same factors, of the scales that these units have."""
    table = table.copy()
    for kind, field in _SCALES.items():
        own = table["kind"] == kind
        table["base"][own] = units[field][table["first"][own]]
    return table


def events(table: Array, horizon: float) -> float:
    """Those that drawing them anew is worth, in one run."""
    return float(np.sum((table["last"] - table["first"]) * horizon / table["every"]))
