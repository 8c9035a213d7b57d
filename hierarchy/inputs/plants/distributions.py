"""Times that are not exponential, as the cells beside their means.

A distribution is a family and its shape, as "weibull 1.8". An uncertainty is the cv of a factor
that is drawn once. A variation lists those that are drawn anew, as "0.3 every 24 h; 0.1 every 168
h".
"""

import re
from typing import Any

import numpy as np

from hierarchy.base.errors import ModelError
from hierarchy.inputs import quantities
from hierarchy.inputs.equipment_table import Row
from hierarchy.inputs.quantities import tidy
from hierarchy.model.distributions import Fixed
from hierarchy.model.fitted import FAMILIES, Fitted
from hierarchy.model.times import Uncertain, layers, plain

FIELDS = "distribution", "uncertainty", "variation"
_SHAPES = {"exponential": [0], "fixed": [0], "weibull": [1], "lognormal": [1], "gamma": [1]}
_SHAPES |= {"mixture": [2, 4]}  # the numbers that each takes
_OTHER_NAMES = {
    "exp": "exponential",
    "constant": "fixed",
    "deterministic": "fixed",
    "erlang": "gamma",
}
_EXAMPLE = "Write it like 'exponential', 'fixed', 'weibull 1.8', 'lognormal 0.9' or 'gamma 2'."


def time_of(row: Row, name: str) -> Any:
    """The row's "mttf" or "mttr"."""
    if (mean := getattr(row.part, name)) is None:
        return None
    time = row.read(f"{name} distribution", lambda cell: _distribution(tidy(cell), mean)) or mean
    with row.about(f"{name} variation"):
        for piece in filter(
            None, row.text(f"{name} variation").split(";") if row.has(f"{name} variation") else ()
        ):
            cv, _, period = piece.partition("every")
            every = quantities.duration(period, ".", "", row.table.unit) if period else None
            time = Uncertain(time, cv=_share(cv.strip(), "."), every=every)
    once = row.read(f"{name} uncertainty", lambda x: Uncertain(time, cv=_share(x, row.table.mark)))
    return once if once and once.cv else time


def _share(cell: Any, mark: str | None) -> float:
    if (text := tidy(cell)).endswith("%"):
        return quantities.number(text.rstrip("% "), mark) / 100
    return quantities.number(cell, mark)


def _distribution(text: str, mean: float) -> Any:
    family, *words = re.findall(r"[^\s()\[\];=:]+", text.replace("log-normal", "lognormal")) or [""]
    family = _OTHER_NAMES.get(family, family)
    if family not in (*FAMILIES, "fixed"):
        raise ModelError(f"that is no known distribution. {_EXAMPLE}")
    try:
        shape = np.array([float(word.rstrip(",").replace(",", ".")) for word in words])
    except ValueError:
        raise ModelError(f"its shape is not numbers. {_EXAMPLE}") from None
    if not _is_sound(family, shape):
        raise ModelError(f"that is not the shape of a {family} time. {_EXAMPLE}")
    if family in ("exponential", "fixed"):
        return Fixed(mean) if family == "fixed" else mean
    return Fitted(family, mean, tuple(shape))


def _is_sound(family: str, shape: Any) -> bool:
    if not np.isfinite(shape).all():
        return False
    if family != "observed":
        is_in_range = bool((shape > 0).all()) and (family != "mixture" or (shape[:1] < 1).all())
        return len(shape) in _SHAPES[family] and is_in_range
    if len(shape) < 3 or not len(shape) % 2:
        return False
    return bool(shape.min() >= 0 < shape[-1] and (np.diff(shape[:-1].reshape(2, -1)) >= 0).all())


def cells_of(time: Any) -> tuple[float, dict[str, Any]]:
    """The mean of a fitted time in hours, and its other cells."""
    inner, factors = plain(time), layers(time)
    once = factors.pop().cv if factors and factors[-1].every is None else None
    variation = (
        f"{x.cv!r}" + (f" every {float(x.every):.17g} h" if x.every else "") for x in factors
    )
    is_shaped = isinstance(inner, Fitted)
    law = " ".join([inner.family, *map(repr, inner.shape)]) if is_shaped else "exponential"
    cells = dict(zip(FIELDS, (law, once, "; ".join(variation)), strict=True))
    return float(inner.mean if is_shaped else inner), cells
