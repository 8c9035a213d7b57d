"""From each point's result to one Dataset, in time and memory linear in the points."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from hierarchy.base import checks, limits
from hierarchy.base.arrays import Array
from hierarchy.base.errors import ModelError
from hierarchy.composition.settling import RATIO
from hierarchy.markov.accuracy import Accuracy
from hierarchy.rewards import results
from hierarchy.sweeps.labels import Label, coordinate
from hierarchy.sweeps.point_result import Field
from hierarchy.sweeps.point_result import Outcome
from hierarchy.sweeps.point_result import free_names

Cell = tuple[int, ...]  # a point's position along each parameter

_FAILURE_NAMES = ("failed", "error_message")  # the variables that record failures


def _shared(attributes: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """The attributes that all points agree on, with all their methods and their largest error."""
    first = attributes[0] if attributes else {}
    shared = {k: x for k, x in first.items() if all(each.get(k) == x for each in attributes)}
    if ratios := [each[RATIO] for each in attributes if checks.is_number(each.get(RATIO))]:
        shared[RATIO] = max(ratios)
    stated = [each for each in attributes if checks.is_number(each.get("error"))]
    accuracy = Accuracy("", max((each["error"] for each in stated), default=0))
    for method in dict.fromkeys(str(each.get("method", "")) for each in stated):
        accuracy |= Accuracy(method)
    return shared | ({"method": accuracy.method, "error": accuracy.error} if stated else {})


def _apart(outcome: Outcome, taken: Sequence[str], renamed: Mapping[str, str]) -> Outcome:
    """The result without the sweep's own names. An axis that repeats a parameter is dropped."""

    def moved(field: Field) -> Field:
        dims, values, attributes = field
        single = tuple(k for k, dim in enumerate(dims) if dim in taken and values.shape[k] == 1)
        kept = tuple(renamed[dim] for k, dim in enumerate(dims) if k not in single)
        return kept, values.squeeze(single), attributes

    variables = {renamed[name]: moved(field) for name, field in outcome.variables.items()}
    used = {dim for dims, _, _ in variables.values() for dim in dims}
    coordinates = {
        renamed[name]: each
        for name, field in outcome.coordinates.items()
        if used.issuperset((each := moved(field))[0]) and (each[0] or name not in taken)
    }
    return Outcome(variables, coordinates, outcome.attributes)


class _Axis:
    """One of the results' own dimensions, over all the points."""

    def __init__(self, name: str, outcomes: Sequence[Outcome]) -> None:
        self._name = name
        fields = [each.coordinates[name] for each in outcomes if name in each.coordinates]
        self.field, self._places = fields[0] if fields else None, None
        if fields and not all(np.array_equal(values, fields[0][1]) for _, values, _ in fields):
            joined = np.concatenate([values for _, values, _ in fields])
            union = joined[np.sort(np.unique(joined, return_index=True)[1])]
            union = union if union.dtype.kind == "U" else np.sort(union)
            self._places = {value: k for k, value in enumerate(union.tolist())}
            self.field = (name,), union, fields[0][2]
        self.size = 0 if self.field is None else len(self.field[1])

    def places(self, outcome: Outcome, length: int) -> Array:
        """Where one point's entries go."""
        if self._places is None or self._name not in outcome.coordinates:
            return np.arange(length)
        assert self.field is not None
        own = outcome.coordinates[self._name][1].astype(self.field[1].dtype).tolist()
        if len(set(own)) < len(own):
            raise ModelError(
                f"sweep: a result repeats a value of {self._name!r}, so it cannot be aligned."
            )
        return np.array([self._places[x] for x in own], int)


def assemble(
    labels: Sequence[Mapping[str, Label]], outcomes: Sequence[Outcome | str], *, record: bool
) -> xr.Dataset:
    """One Dataset with a dimension for each parameter. An outcome that is text is a failure."""
    grid = _Grid(labels)
    taken = grid.names + _FAILURE_NAMES if record else grid.names
    pairs = zip(grid.cells, outcomes, strict=True)
    solved = {cell: outcome for cell, outcome in pairs if isinstance(outcome, Outcome)}
    renamed = free_names((name for each in solved.values() for name in each.names()), taken)
    solved = {cell: _apart(outcome, taken, renamed) for cell, outcome in solved.items()}
    fields = _fields_by_name(solved)
    axes = _axes(fields, list(solved.values()))

    coordinates = grid.coordinates()
    coordinates |= {dim: axis.field for dim, axis in axes.items() if axis.field is not None}
    variables: dict[str, Field] = {}
    for name, by_cell in fields.items():
        first_cell, first = next(iter(by_cell.items()))
        if name in solved[first_cell].coordinates and _are_equal(list(by_cell.values())):
            coordinates[name] = first
        else:
            own_dims, _, _ = first
            stacked = _stacked(name, by_cell, solved, axes, grid.shape)
            described = _shared([attributes for _, _, attributes in by_cell.values()])
            variables[name] = grid.names + own_dims, stacked, described
    if record:
        variables |= _failures(grid, outcomes)

    provenance = results.provenance(Accuracy("sweep"))
    agreed = _shared([outcome.attributes for outcome in solved.values()])
    return xr.Dataset(variables, coordinates, provenance | agreed)


class _Grid:
    """The parameters' dimensions, with their labels in order of arrival, and each point's cell."""

    def __init__(self, labels: Sequence[Mapping[str, Label]]) -> None:
        self.names = tuple(labels[0])
        self._positions: dict[str, dict[Label, int]] = {}
        for name in self.names:
            distinct = dict.fromkeys(point[name] for point in labels)
            self._positions[name] = {label: k for k, label in enumerate(distinct)}
        self.shape = tuple(len(self._positions[name]) for name in self.names)
        self.cells = [self._cell(point) for point in labels]

    def _cell(self, point: Mapping[str, Label]) -> Cell:
        return tuple(self._positions[name][point[name]] for name in self.names)

    def coordinates(self) -> dict[str, Field]:
        """Each parameter's labels."""
        fields: dict[str, Field] = {}
        for name, labels in self._positions.items():
            values = coordinate(list(labels))
            unit = {} if values.dtype.kind in "Mm" else {"units": "1"}  # a file gives dates theirs
            fields[name] = (name,), values, unit | {"long_name": name}
        return fields


def _fields_by_name(solved: Mapping[Cell, Outcome]) -> dict[str, dict[Cell, Field]]:
    """What each point gave under each name, except the labels of the results' own axes."""
    fields: dict[str, dict[Cell, Field]] = {}
    for cell, outcome in solved.items():
        for name, field in (outcome.variables | outcome.coordinates).items():
            dims, _, _ = field
            if dims != (name,):
                fields.setdefault(name, {})[cell] = field
    return fields


def _axes(
    fields: Mapping[str, Mapping[Cell, Field]], outcomes: Sequence[Outcome]
) -> dict[str, _Axis]:
    """The results' own dimensions, each long enough for every point."""
    axes: dict[str, _Axis] = {}
    for by_cell in fields.values():
        for dims, values, _ in by_cell.values():
            for dim, length in zip(dims, values.shape, strict=True):
                if dim not in axes:
                    axes[dim] = _Axis(dim, outcomes)
                axes[dim].size = max(axes[dim].size, length)
    return axes


def _are_equal(fields: Sequence[Field]) -> bool:
    _, first, _ = fields[0]
    return all(np.array_equal(values, first) for _, values, _ in fields)


def _failures(grid: _Grid, outcomes: Sequence[Outcome | str]) -> dict[str, Field]:
    """Which points failed, and with what message."""
    messages = np.full(grid.shape, "", object)
    for cell, outcome in zip(grid.cells, outcomes, strict=True):
        messages[cell] = outcome if isinstance(outcome, str) else ""
    arrays = messages != "", messages.astype(str)
    return {
        name: (grid.names, array, results.describe(name, "", ""))
        for name, array in zip(_FAILURE_NAMES, arrays, strict=True)
    }


def _stacked(
    name: str,
    fields: Mapping[Cell, Field],
    outcomes: Mapping[Cell, Outcome],
    axes: Mapping[str, _Axis],
    grid: tuple[int, ...],
) -> Array:
    """One variable over the grid. What no point gave is NaN, NaT or empty text."""
    dims = next(iter(fields.values()))[0]
    shape = grid + tuple(axes[dim].size for dim in dims)
    kinds = {values.dtype for _, values, _ in fields.values()}
    if (
        any(set(own) != set(dims) for own, _, _ in fields.values())
        or len({k.kind if k.kind in "UMm" else "f" for k in kinds}) > 1
    ):
        raise ModelError(f"sweep: {name!r} must have the same dimensions and kind at every point.")
    kind = np.result_type(*kinds)
    size = max(8, kind.itemsize) * math.prod(shape)
    limits.check("memory", size, f"The sweep's {name!r}", "Return less from the study.")
    is_full = sum(values.size for _, values, _ in fields.values()) == math.prod(shape)
    stacked = np.zeros(shape, kind)
    if not is_full and kind.kind != "U":
        stacked = np.full(shape, "NaT", kind) if kind.kind in "Mm" else np.full(shape, np.nan)
    for cell, (own, values, _) in fields.items():
        values = values.transpose([own.index(dim) for dim in dims])
        places = [
            axes[d].places(outcomes[cell], n) for d, n in zip(dims, values.shape, strict=True)
        ]
        stacked[cell + np.ix_(*places)] = values
    return stacked
