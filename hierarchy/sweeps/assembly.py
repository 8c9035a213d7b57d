"""Joins the results of a sweep's points into one Dataset, by an outer join on their coordinates.

A point is one call of the study, and its labels are its coordinates along the parameters. A `Field`
is a variable or a coordinate, as (dimensions, values, attributes). The arrays are filled directly,
so time and memory are linear in the size of the joined Dataset.

NumPy's kinds of dtype are "U" for text, "M" for dates and "m" for durations.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from hierarchy.base import checks, limits
from hierarchy.base.arrays import Array
from hierarchy.base.errors import ModelError
from hierarchy.composition.time_scale_separation import SETTLING_RATIO
from hierarchy.markov.accuracy import Accuracy
from hierarchy.rewards import results
from hierarchy.sweeps.labels import Label, coordinate_values
from hierarchy.sweeps.point_result import Field, PointResult, storable_names

GridIndex = tuple[int, ...]  # a point's position along each parameter

_FAILURE_VARIABLES = ("failed", "error_message")


def assemble(
    labels: Sequence[Mapping[str, Label]],
    outcomes: Sequence[PointResult | str],
    *,
    record_errors: bool,
) -> xr.Dataset:
    """Return one Dataset with a dimension for each parameter.

    Each point has its `labels` and an outcome, which is its result or the message of its failure.
    """
    grid = _ParameterGrid(labels)
    reserved = (grid.names + _FAILURE_VARIABLES) if record_errors else grid.names
    pairs = zip(grid.indices, outcomes, strict=True)
    solved = {index: outcome for index, outcome in pairs if isinstance(outcome, PointResult)}
    new_names = storable_names((n for result in solved.values() for n in result.names()), reserved)
    solved = {index: _rename(result, reserved, new_names) for index, result in solved.items()}
    fields = _fields_by_name(solved)
    axes = _result_axes(fields, list(solved.values()))

    coordinates = grid.coordinates()
    coordinates |= {dim: x.coordinate for dim, x in axes.items() if x.coordinate is not None}
    variables: dict[str, Field] = {}
    for name, by_point in fields.items():
        first_index, first = next(iter(by_point.items()))
        # A coordinate stays one if all points agree on it, and otherwise becomes a variable.
        if name in solved[first_index].coordinates and _have_equal_values(list(by_point.values())):
            coordinates[name] = first
        else:
            result_dims, _, _ = first
            values = _stack(name, by_point, solved, axes, grid.shape)
            attributes = _merge_attributes([each for _, _, each in by_point.values()])
            variables[name] = grid.names + result_dims, values, attributes
    if record_errors:
        variables |= _failure_variables(grid, outcomes)

    provenance = results.provenance(Accuracy("sweep"))
    attributes = _merge_attributes([result.attributes for result in solved.values()])
    return xr.Dataset(variables, coordinates, provenance | attributes)


class _ParameterGrid:
    """The parameters' dimensions, with labels in order of first appearance.

    `indices` holds the position of each point in a grid of this `shape`.
    """

    def __init__(self, labels: Sequence[Mapping[str, Label]]) -> None:
        self.names = tuple(labels[0])
        self._positions: dict[str, dict[Label, int]] = {}
        for name in self.names:
            distinct = dict.fromkeys(point[name] for point in labels)
            self._positions[name] = {label: k for k, label in enumerate(distinct)}
        self.shape = tuple(len(self._positions[name]) for name in self.names)
        self.indices = [self._index(point) for point in labels]

    def _index(self, point: Mapping[str, Label]) -> GridIndex:
        return tuple(self._positions[name][point[name]] for name in self.names)

    def coordinates(self) -> dict[str, Field]:
        """Return each parameter's labels as a coordinate."""
        fields: dict[str, Field] = {}
        for name, labels in self._positions.items():
            values = coordinate_values(list(labels))
            # Dates and durations get their units when they are written to a file.
            units = {} if values.dtype.kind in "Mm" else {"units": "1"}
            fields[name] = (name,), values, units | {"long_name": name}
        return fields


class _ResultAxis:
    """A dimension that the results have themselves, such as time, joined over all the points.

    If the points' coordinates differ, `coordinate` is their union. It is sorted unless it is text.
    """

    def __init__(self, name: str, point_results: Sequence[PointResult]) -> None:
        self._name = name
        self.coordinate: Field | None = None
        self._positions: dict[Any, int] | None = None  # It is None if no alignment is needed.
        self.size = 0
        fields = [each.coordinates[name] for each in point_results if name in each.coordinates]
        if not fields:
            return
        self.coordinate = fields[0]
        if not _have_equal_values(fields):
            joined = np.concatenate([values for _, values, _ in fields])
            _, first_appearances = np.unique(joined, return_index=True)
            union = joined[np.sort(first_appearances)]
            if union.dtype.kind != "U":
                union = np.sort(union)
            self._positions = {value: k for k, value in enumerate(union.tolist())}
            _, _, attributes = fields[0]
            self.coordinate = (name,), union, attributes
        self.size = len(self.coordinate[1])

    def positions(self, result: PointResult, length: int) -> Array:
        """Return the positions along this axis of the `length` entries of one point's result."""
        if self._positions is None or self._name not in result.coordinates:
            return np.arange(length)
        assert self.coordinate is not None
        (_, union, _), (_, values, _) = self.coordinate, result.coordinates[self._name]
        labels = values.astype(union.dtype).tolist()
        if len(set(labels)) < len(labels):
            raise ModelError(
                f"sweep: a result repeats a value of {self._name!r}, so it cannot be aligned."
            )
        return np.array([self._positions[label] for label in labels], int)


def _merge_attributes(attributes: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """Return the attributes on which all points agree.

    The result also lists all their methods, and has their largest error and their largest settling
    ratio (see `composition.time_scale_separation`).
    """
    first = attributes[0] if attributes else {}
    merged = {k: x for k, x in first.items() if all(each.get(k) == x for each in attributes)}
    if ratios := [
        each[SETTLING_RATIO] for each in attributes if checks.is_number(each.get(SETTLING_RATIO))
    ]:
        merged[SETTLING_RATIO] = max(ratios)
    if with_error := [each for each in attributes if checks.is_number(each.get("error"))]:
        accuracy = Accuracy(method="", error=max(each["error"] for each in with_error))
        for method in dict.fromkeys(str(each.get("method", "")) for each in with_error):
            accuracy |= Accuracy(method)
        merged |= {"method": accuracy.method, "error": accuracy.error}
    return merged


def _rename(
    result: PointResult, reserved: Sequence[str], new_names: Mapping[str, str]
) -> PointResult:
    """Return a result under `new_names`, so that it uses none that the sweep has `reserved`.

    An axis of length 1 or a scalar coordinate with a reserved name is taken to repeat the
    parameter, and is dropped. So is a coordinate along a dimension that no variable has.
    """

    def rename_dims(field: Field) -> Field:
        dims, values, attributes = field
        dropped = tuple(k for k, dim in enumerate(dims) if dim in reserved and values.shape[k] == 1)
        kept = tuple(new_names[dim] for k, dim in enumerate(dims) if k not in dropped)
        return kept, values.squeeze(dropped), attributes

    variables = {new_names[name]: rename_dims(field) for name, field in result.variables.items()}
    used_dims = {dim for dims, _, _ in variables.values() for dim in dims}
    coordinates = {}
    for name, field in result.coordinates.items():
        dims, values, attributes = rename_dims(field)
        if used_dims.issuperset(dims) and (dims or name not in reserved):
            coordinates[new_names[name]] = dims, values, attributes
    return PointResult(variables, coordinates, result.attributes)


def _fields_by_name(solved: Mapping[GridIndex, PointResult]) -> dict[str, dict[GridIndex, Field]]:
    """Return the fields by name and then by point, except for the dimension coordinates."""
    fields: dict[str, dict[GridIndex, Field]] = {}
    for index, result in solved.items():
        for name, field in result.fields.items():
            dims, _, _ = field
            if dims != (name,):
                fields.setdefault(name, {})[index] = field
    return fields


def _result_axes(
    fields: Mapping[str, Mapping[GridIndex, Field]], point_results: Sequence[PointResult]
) -> dict[str, _ResultAxis]:
    """Return the results' own dimensions, each long enough for every point."""
    axes: dict[str, _ResultAxis] = {}
    for by_point in fields.values():
        for dims, values, _ in by_point.values():
            for dim, length in zip(dims, values.shape, strict=True):
                if dim not in axes:
                    axes[dim] = _ResultAxis(dim, point_results)
                axes[dim].size = max(axes[dim].size, length)
    return axes


def _have_equal_values(fields: Sequence[Field]) -> bool:
    _, first, _ = fields[0]
    return all(np.array_equal(values, first) for _, values, _ in fields)


def _failure_variables(
    grid: _ParameterGrid, outcomes: Sequence[PointResult | str]
) -> dict[str, Field]:
    """Return the variables that say which points failed, and with what message."""
    messages = np.full(grid.shape, "", object)
    for index, outcome in zip(grid.indices, outcomes, strict=True):
        messages[index] = outcome if isinstance(outcome, str) else ""
    arrays = messages != "", messages.astype(str)
    return {
        name: (grid.names, array, results.describe(name, time_unit="", amount_unit=""))
        for name, array in zip(_FAILURE_VARIABLES, arrays, strict=True)
    }


def _stack(
    name: str,
    fields: Mapping[GridIndex, Field],
    solved: Mapping[GridIndex, PointResult],
    axes: Mapping[str, _ResultAxis],
    grid_shape: tuple[int, ...],
) -> Array:
    """Return one variable over the grid. An entry that no point gave is NaN, NaT or empty text."""
    dims, _, _ = next(iter(fields.values()))
    shape = grid_shape + tuple(axes[dim].size for dim in dims)
    dtypes = {values.dtype for _, values, _ in fields.values()}
    kinds = {dtype.kind if dtype.kind in "UMm" else "number" for dtype in dtypes}
    if len(kinds) > 1 or any(set(point_dims) != set(dims) for point_dims, _, _ in fields.values()):
        raise ModelError(f"sweep: {name!r} must have the same dimensions and kind at every point.")
    dtype = np.result_type(*dtypes)
    # Padding with NaN turns a smaller type into doubles of 8 bytes.
    size = max(8, dtype.itemsize) * math.prod(shape)
    limits.check("memory", size, f"The sweep's {name!r}", "Return less from the study.")
    is_complete = sum(values.size for _, values, _ in fields.values()) == math.prod(shape)
    if is_complete or dtype.kind == "U":
        stacked = np.zeros(shape, dtype)
    else:
        stacked = np.full(shape, "NaT", dtype) if dtype.kind in "Mm" else np.full(shape, np.nan)
    for index, (point_dims, values, _) in fields.items():
        values = values.transpose([point_dims.index(dim) for dim in dims])
        positions = [
            axes[dim].positions(solved[index], length)
            for dim, length in zip(dims, values.shape, strict=True)
        ]
        stacked[index + np.ix_(*positions)] = values
    return stacked
