"""The columns of a plant table that give a time's distribution, beside its mean.

The column "distribution" holds a family and its shape parameters, as in "weibull 1.8". The column
"uncertainty" holds the coefficient of variation (cv) of a random factor that is drawn once for each
run. The column "variation" lists factors that are drawn afresh at intervals, as in
"0.3 every 24 h; 0.1 every 168 h".
"""

import re
from typing import Any

import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.base.errors import ModelError
from hierarchy.inputs import quantities
from hierarchy.inputs.cells import normalize
from hierarchy.inputs.equipment_table import EquipmentRow
from hierarchy.model.distributions import Fixed
from hierarchy.model.fitted import FAMILIES, Fitted
from hierarchy.model.times import Uncertain, uncertain_factors, without_factors

# The numbers of shape parameters that each family may have.
_SHAPE_COUNTS = {"exponential": [0], "fixed": [0], "weibull": [1], "lognormal": [1], "gamma": [1]}
_SHAPE_COUNTS |= {"mixture": [2, 4]}
_FAMILY_SYNONYMS = {
    "exp": "exponential",
    "constant": "fixed",
    "deterministic": "fixed",
    "erlang": "gamma",
}
_REMEDY = "Write it like 'exponential', 'fixed', 'weibull 1.8', 'lognormal 0.9' or 'gamma 2'."


def read_distribution(row: EquipmentRow, name: str) -> Any:
    """Return the row's "mttf" or "mttr" with its distribution and random factors, if it has any.

    An exponential time is represented by its mean. `row.read` gives None for a blank cell.
    """
    if (mean := getattr(row.component, name)) is None:
        return None
    time = row.read(f"{name} distribution", lambda cell: _parse_distribution(cell, mean)) or mean
    unit = row.table.time_unit
    time = row.read(f"{name} variation", lambda cell: _add_variation(time, cell, unit)) or time

    def add_uncertainty(cell: Any) -> Uncertain:
        column_unit = row.table.columns[f"{name} uncertainty"].unit
        cv = quantities.parse_fraction(cell, row.table.decimal_mark, column_unit)
        return Uncertain(time, cv=cv)

    uncertain = row.read(f"{name} uncertainty", add_uncertainty)
    return uncertain if uncertain and uncertain.cv else time


def _add_variation(time: Any, cell: Any, time_unit: str) -> Any:
    for factor in filter(None, normalize(cell).split(";")):
        cv, _, period = factor.partition("every")
        every = None
        if period:
            every = quantities.parse_duration(
                period, mark=".", column_unit="", plant_unit=time_unit
            )
        time = Uncertain(time, cv=quantities.parse_fraction(cv, mark="."), every=every)
    return time


def _parse_distribution(cell: Any, mean: float) -> Any:
    text = normalize(cell).replace("log-normal", "lognormal")
    family, *parameters = re.findall(r"[^\s()\[\];=:]+", text) or [""]
    family = _FAMILY_SYNONYMS.get(family, family)
    if family not in (*FAMILIES, "fixed"):
        raise ModelError(f"the cell names no known distribution. {_REMEDY}")
    try:
        shape = np.array([float(word.rstrip(",").replace(",", ".")) for word in parameters])
    except ValueError:
        raise ModelError(f"the shape parameters are not numbers. {_REMEDY}") from None
    if not _is_valid_shape(family, shape):
        raise ModelError(f"the parameters are not the shape of a {family} time. {_REMEDY}")
    if family == "exponential":
        return mean
    return Fixed(mean) if family == "fixed" else Fitted(family, mean, tuple(shape))


def _is_valid_shape(family: str, shape: Array) -> bool:
    if not np.isfinite(shape).all():
        return False
    if family != "observed":
        is_weight_valid = family != "mixture" or (shape[:1] < 1).all()
        return len(shape) in _SHAPE_COUNTS[family] and bool((shape > 0).all() and is_weight_valid)
    # An empirical distribution lists times, the cumulative hazard at each, and the tail's mean.
    if len(shape) < 3 or len(shape) % 2 == 0:
        return False
    times_and_hazards, tail_mean = shape[:-1].reshape(2, -1), shape[-1]
    return bool(shape.min() >= 0 and tail_mean > 0 and (np.diff(times_and_hazards) >= 0).all())


def format_distribution(time: Any) -> tuple[float, dict[str, Any]]:
    """Return the mean of a fitted time in hours, and its other cells by column."""
    inner, factors = without_factors(time), uncertain_factors(time)
    # If the last factor is drawn once for each run, it goes in the column "uncertainty".
    uncertainty = factors.pop().cv if factors and factors[-1].every is None else None
    variation = "; ".join(
        f"{factor.cv!r} every {float(factor.every):.17g} h" if factor.every else repr(factor.cv)
        for factor in factors
    )
    if isinstance(inner, Fitted):
        mean, distribution = inner.mean, " ".join([inner.family, *map(repr, inner.shape)])
    else:
        mean, distribution = inner, "exponential"
    cells = {"distribution": distribution, "uncertainty": uncertainty, "variation": variation}
    return float(mean), cells
