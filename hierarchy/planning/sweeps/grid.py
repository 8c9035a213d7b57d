"""The points of a sweep, and the labels that their values get in the result."""

import enum
import itertools
import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from hierarchy.base import checks
from hierarchy.markov import limits
from hierarchy.markov.errors import ModelError
from hierarchy.output import results

Label = bool | int | float | str


class Point(NamedTuple):
    """What the study is called with, and how that is written."""

    values: dict[str, Any]
    labels: dict[str, Label]


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic) or (
        hasattr(value, "item") and getattr(value, "shape", 1) == ()
    ):
        return value.item()
    return value


def _label(name: str, value: Any) -> Label:
    if isinstance(value, enum.Enum):
        return value.name
    if isinstance(value, float) and math.isnan(value):
        raise ModelError(f"sweep: {name!r} has the value NaN. Remove it.")
    if isinstance(value, bool | int | float | str):
        return value
    for attribute in ("label", "name", "__name__"):
        if isinstance(text := getattr(value, attribute, None), str) and text != "<lambda>":
            return text
    if " at 0x" in (text := str(value)):
        raise ModelError(
            f"sweep: a value of {name!r} has no name to appear under: {text}. "
            f"Give that parameter as a mapping, {{{name!r}: {{'a label': value, ...}}}}."
        )
    return text


def _choices(name: str, values: Any) -> list[tuple[Label, Any]]:
    if isinstance(values, Mapping):
        return [(_label(name, _plain(label)), value) for label, value in values.items()]
    if isinstance(values, str) or not isinstance(values := _plain(values), Iterable):
        values = [values]
    values = sorted(values, key=str) if isinstance(values, set | frozenset) else values
    return [(_label(name, value), value) for value in map(_plain, values)]


def points_of(grid: Any) -> list[Point]:
    """Every combination of a mapping's values, or the mappings of a list."""
    remedy = "Sweep a coarser grid, or sweep over an index into a list of designs."
    if hasattr(grid, "to_dict") and hasattr(grid, "columns"):
        grid = grid.to_dict("records")
    if isinstance(grid, Mapping):
        names, axes = list(grid), [_choices(name, values) for name, values in grid.items()]
        limits.check("configurations", math.prod(map(len, axes)), "The sweep", remedy)
        rows = list(itertools.product(*axes))
    else:
        given = checks.sequence("sweep", "grid", grid, Mapping)  # type: ignore[type-abstract]
        names = list(given[0])
        for each in given:
            if set(each) != set(names):
                raise ModelError(f"sweep: the point {each} must have just the parameters {names}.")
        rows = [tuple(_choices(name, [point[name]])[0] for name in names) for point in given]
    if not names or not rows:
        raise ModelError("sweep: the grid is empty. Give each parameter at least one value.")
    for name in names:
        if results.storable(checks.name("parameter", name)) != name:
            raise ModelError(f"sweep: {name!r} cannot name a dimension in a file. Rename it.")
    points = [
        Point(
            {n: v for n, (_, v) in zip(names, row, strict=True)},
            {n: x for n, (x, _) in zip(names, row, strict=True)},
        )
        for row in rows
    ]
    cells = math.prod(len({point.labels[name] for point in points}) for name in names)
    limits.check("configurations", cells, "The grid that spans these points", remedy)
    seen = set()
    for point in points:
        if (key := tuple(point.labels.values())) in seen:
            raise ModelError(
                f"sweep: the point {point.labels} comes twice. Remove one, or label them apart."
            )
        seen.add(key)
    return points
