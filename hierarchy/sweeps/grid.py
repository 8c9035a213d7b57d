"""Turns the user's grid into the list of a sweep's points, and checks them.

A point is one set of keyword arguments for the study, the user's function. Each argument has a
label (see `labels`), which is its coordinate in the result.
"""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from hierarchy.base import checks, limits
from hierarchy.base.errors import ModelError
from hierarchy.rewards import results
from hierarchy.sweeps.labels import Label, label_of, to_python_scalar

LabelledValue = tuple[Label, Any]

_TOO_LARGE_REMEDY = "Sweep a coarser grid, or sweep over an index into a list of designs."


class SweepPoint(NamedTuple):
    """The keyword arguments of one call of the study, and the label of each."""

    values: dict[str, Any]
    labels: dict[str, Label]


def grid_points(grid: Any) -> list[SweepPoint]:
    """Return the points of a grid.

    A mapping gives the Cartesian product of its values. A DataFrame or a sequence of mappings gives
    one point for each row.
    """
    is_data_frame = hasattr(grid, "to_dict") and hasattr(grid, "columns")
    if is_data_frame:
        checks.distinct("sweep", "column", map(str, grid.columns))
        grid = grid.to_dict("records")
    points = _cartesian_product(grid) if isinstance(grid, Mapping) else _listed_points(grid)
    if not points or not points[0].labels:
        raise ModelError("sweep: the grid is empty. Give each parameter at least one value.")
    names = list(points[0].labels)
    _check_names(names)
    _check_result_size(names, points)
    _check_distinct(points)
    return points


def _labelled_value(name: str, value: Any) -> LabelledValue:
    value = to_python_scalar(value)
    return label_of(name, value), value


def _labelled_values(name: str, values: Any) -> list[LabelledValue]:
    """Return one parameter's values, given a mapping from labels, an iterable or a single value."""
    if isinstance(values, Mapping):
        return [(label_of(name, to_python_scalar(key)), value) for key, value in values.items()]
    if isinstance(values, str) or not isinstance(values := to_python_scalar(values), Iterable):
        values = [values]
    if isinstance(values, set | frozenset):
        values = sorted(values, key=str)
    return [_labelled_value(name, value) for value in values]


def _make_point(names: Sequence[str], values: Sequence[LabelledValue]) -> SweepPoint:
    point = SweepPoint(values={}, labels={})
    for name, (label, value) in zip(names, values, strict=True):
        point.values[name] = value
        point.labels[name] = label
    return point


def _cartesian_product(grid: Mapping[str, Any]) -> list[SweepPoint]:
    names = list(grid)
    axes = [_labelled_values(name, values) for name, values in grid.items()]
    limits.check("configurations", math.prod(map(len, axes)), "The sweep", _TOO_LARGE_REMEDY)
    return [_make_point(names, values) for values in itertools.product(*axes)]


def _listed_points(grid: Any) -> list[SweepPoint]:
    rows = checks.sequence("sweep", "grid", grid, Mapping)  # type: ignore[type-abstract]
    names = list(rows[0])
    for row in rows:
        if set(row) != set(names):
            raise ModelError(f"sweep: the point {row} must have just the parameters {names}.")
    return [_make_point(names, [_labelled_value(n, row[n]) for n in names]) for row in rows]


def _check_names(names: Sequence[str]) -> None:
    for name in names:
        text = checks.name("parameter", name)
        if results.storable_name(text) != name:
            raise ModelError(f"sweep: {name!r} cannot name a dimension in a file. Rename it.")


def _check_result_size(names: Sequence[str], points: Sequence[SweepPoint]) -> None:
    """Check the result's size. Every combination of labels has a cell, even if no point has it."""
    cells = math.prod(len({point.labels[name] for point in points}) for name in names)
    limits.check("configurations", cells, "The grid that spans these points", _TOO_LARGE_REMEDY)


def _check_distinct(points: Sequence[SweepPoint]) -> None:
    seen = set()
    for point in points:
        labels = tuple(point.labels.values())
        if labels in seen:
            raise ModelError(
                f"sweep: the point {point.labels} appears twice. Remove one, or give them "
                "different labels."
            )
        seen.add(labels)
