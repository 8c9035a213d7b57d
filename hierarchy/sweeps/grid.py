"""The points of a sweep."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from hierarchy.base import checks, limits
from hierarchy.base.errors import ModelError
from hierarchy.rewards import results
from hierarchy.sweeps.labels import Label, label_of, plain

Choice = tuple[Label, Any]  # one value of a parameter, after its label

_COARSER = "Sweep a coarser grid, or sweep over an index into a list of designs."


class Point(NamedTuple):
    """What the study is called with, and how that is written."""

    values: dict[str, Any]
    labels: dict[str, Label]


def _choice(name: str, value: Any) -> Choice:
    value = plain(value)
    return label_of(name, value), value


def _choices(name: str, values: Any) -> list[Choice]:
    if isinstance(values, Mapping):
        return [(label_of(name, plain(label)), value) for label, value in values.items()]
    if isinstance(values, str) or not isinstance(values := plain(values), Iterable):
        values = [values]
    values = sorted(values, key=str) if isinstance(values, set | frozenset) else values
    return [_choice(name, value) for value in values]


def points_of(grid: Any) -> list[Point]:
    """Every combination of a mapping's values, or the mappings of a list."""
    is_data_frame = hasattr(grid, "to_dict") and hasattr(grid, "columns")
    if is_data_frame:
        checks.distinct("sweep", "column", map(str, grid.columns))
        grid = grid.to_dict("records")
    points = _combinations(grid) if isinstance(grid, Mapping) else _listed(grid)
    if not points or not points[0].labels:
        raise ModelError("sweep: the grid is empty. Give each parameter at least one value.")
    names = list(points[0].labels)
    _check_names(names)
    _check_span(names, points)
    _check_distinct(points)
    return points


def _point(names: Sequence[str], choices: Sequence[Choice]) -> Point:
    point = Point(values={}, labels={})
    for name, (label, value) in zip(names, choices, strict=True):
        point.values[name] = value
        point.labels[name] = label
    return point


def _combinations(grid: Mapping[str, Any]) -> list[Point]:
    names = list(grid)
    axes = [_choices(name, values) for name, values in grid.items()]
    limits.check("configurations", math.prod(map(len, axes)), "The sweep", _COARSER)
    return [_point(names, choices) for choices in itertools.product(*axes)]


def _listed(grid: Any) -> list[Point]:
    rows = checks.sequence("sweep", "grid", grid, Mapping)  # type: ignore[type-abstract]
    names = list(rows[0])
    for row in rows:
        if set(row) != set(names):
            raise ModelError(f"sweep: the point {row} must have just the parameters {names}.")
    return [_point(names, [_choice(name, row[name]) for name in names]) for row in rows]


def _check_names(names: Sequence[str]) -> None:
    for name in names:
        text = checks.name("parameter", name)
        if results.storable(text) != name:
            raise ModelError(f"sweep: {name!r} cannot name a dimension in a file. Rename it.")


def _check_span(names: Sequence[str], points: Sequence[Point]) -> None:
    """The result has a cell for every combination of labels, however few of them are points."""
    lengths = [len({point.labels[name] for point in points}) for name in names]
    limits.check("configurations", math.prod(lengths), "The grid that spans these points", _COARSER)


def _check_distinct(points: Sequence[Point]) -> None:
    seen = set()
    for point in points:
        labels = tuple(point.labels.values())
        if labels in seen:
            raise ModelError(
                f"sweep: the point {point.labels} comes twice. Remove one, or label them apart."
            )
        seen.add(labels)
