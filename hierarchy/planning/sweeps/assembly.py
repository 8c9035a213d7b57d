"""From each point's result to one Dataset, in time and memory linear in the points."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from hierarchy.base import checks
from hierarchy.markov import limits
from hierarchy.markov.accuracy import Accuracy
from hierarchy.markov.compute.compilation import Array
from hierarchy.markov.errors import ModelError
from hierarchy.output import results
from hierarchy.planning.sweeps.grid import Label

Field = tuple[tuple[str, ...], Array, dict[str, Any]]  # dimensions, values, attributes


class Outcome(NamedTuple):
    """One point's result as plain arrays, which are quick to send and to join."""

    variables: dict[str, Field]
    coordinates: dict[str, Field]
    attributes: dict[str, Any]

    @classmethod
    def of(cls, result: Any) -> "Outcome":
        """From a Dataset, a DataArray, a mapping of those or of numbers, or one number."""
        if isinstance(result, xr.DataArray):
            result = result.to_dataset(name=result.name or "value")
        elif checks.is_number(result):
            result = {"value": result}
        if not isinstance(result, Mapping):
            raise ModelError(
                f"the study returned {result!r}. Return a Dataset, a mapping of numbers, or one."
            )
        if not isinstance(result, xr.Dataset):
            if all(checks.is_number(value) for value in result.values()):
                return cls({str(n): ((), np.array(x), {}) for n, x in result.items()}, {}, {})
            result = xr.Dataset({name: _described(value) for name, value in result.items()})
        variables, coordinates = (
            {str(name): _field(str(name), result.variables[name]) for name in group}
            for group in (result.data_vars, result.coords)
        )
        return cls(variables, coordinates, _attributes(result.attrs))

    def dataset(self) -> xr.Dataset:
        """As a Dataset."""
        return xr.Dataset(self.variables, self.coordinates, self.attributes)


def _described(value: Any) -> Any:
    """A mapping's entry. Its axes of length 1 are dropped, so that entries need not share them."""
    return value.squeeze(drop=True) if isinstance(value, xr.DataArray) else value


def _field(name: str, variable: xr.Variable) -> Field:
    values = np.asarray(variable.values)
    if values.dtype == object and all(isinstance(each, str) for each in values.flat):
        values = values.astype(str)
    if values.dtype.kind not in "biufU":
        raise ModelError(f"the study's {name!r} holds {values.dtype}. Return real numbers or text.")
    return tuple(map(str, variable.dims)), values, _attributes(variable.attrs)


def _attributes(given: Mapping[Any, Any]) -> dict[str, Any]:
    plain = {str(k): x.item() if isinstance(x, np.generic) else x for k, x in given.items()}
    return {name: x if checks.is_number(x) else str(x) for name, x in plain.items()}


def _shared(attributes: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """The attributes that all points agree on, with all their methods and their largest error."""
    first = attributes[0] if attributes else {}
    shared = {k: x for k, x in first.items() if all(each.get(k) == x for each in attributes)}
    stated = [each for each in attributes if checks.is_number(each.get("error"))]
    accuracy = Accuracy("", max((each["error"] for each in stated), default=0))
    for method in dict.fromkeys(str(each.get("method", "")) for each in stated):
        accuracy |= Accuracy(method)
    return shared | ({"method": accuracy.method, "error": accuracy.error} if stated else {})


def _apart(outcome: Outcome, taken: Sequence[str]) -> Outcome:
    """The result without the sweep's own names. An axis that repeats a parameter is dropped."""

    def renamed(name: str) -> str:
        return f"result_{name}" if name in taken else results.storable(name)

    def moved(field: Field) -> Field:
        dims, values, attributes = field
        single = tuple(k for k, dim in enumerate(dims) if dim in taken and values.shape[k] == 1)
        kept = tuple(renamed(dim) for k, dim in enumerate(dims) if k not in single)
        return kept, values.squeeze(single), attributes

    variables = {renamed(name): moved(field) for name, field in outcome.variables.items()}
    used = {dim for dims, _, _ in variables.values() for dim in dims}
    coordinates = {
        renamed(name): each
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
            union = np.array(
                list(dict.fromkeys(x for _, values, _ in fields for x in values.tolist()))
            )
            union = union if union.dtype.kind == "U" else np.sort(union)
            self._places = {value: k for k, value in enumerate(union.tolist())}
            self.field = (name,), union, fields[0][2]
        self.size = 0 if self.field is None else len(self.field[1])

    def places(self, outcome: Outcome, length: int) -> Array:
        """Where one point's entries go."""
        if self._places is None or self._name not in outcome.coordinates:
            return np.arange(length)
        own = outcome.coordinates[self._name][1].tolist()
        if len(set(own)) < len(own):
            raise ModelError(
                f"sweep: a result repeats a value of {self._name!r}, so it cannot be aligned."
            )
        return np.array([self._places.get(x, self._places.get(str(x))) for x in own], int)


def assemble(
    labels: Sequence[Mapping[str, Label]], outcomes: Sequence[Outcome | str], *, record: bool
) -> xr.Dataset:
    """One Dataset with a dimension for each parameter. An outcome that is text is a failure."""
    names = tuple(labels[0])
    values = {name: list(dict.fromkeys(point[name] for point in labels)) for name in names}
    numbers = {name: {value: k for k, value in enumerate(values[name])} for name in names}
    cells = [tuple(numbers[name][point[name]] for name in names) for point in labels]
    grid = tuple(len(values[name]) for name in names)
    taken = [*names, *(["failed", "error_message"] if record else [])]
    good = {
        cell: _apart(x, taken)
        for cell, x in zip(cells, outcomes, strict=True)
        if isinstance(x, Outcome)
    }
    coordinates: dict[str, Any] = {
        name: (name, np.array(values[name]), {"units": "1", "long_name": name}) for name in names
    }
    fields: dict[str, dict[tuple[int, ...], Field]] = {}
    for cell, outcome in good.items():
        for name, field in (outcome.variables | outcome.coordinates).items():
            if field[0] != (name,):
                fields.setdefault(name, {})[cell] = field
    dims = dict.fromkeys(
        dim for each in fields.values() for own, _, _ in each.values() for dim in own
    )
    axes = {dim: _Axis(dim, list(good.values())) for dim in dims}
    coordinates |= {dim: axis.field for dim, axis in axes.items() if axis.field is not None}
    for own, array, _ in (field for each in fields.values() for field in each.values()):
        for dim, length in zip(own, array.shape, strict=True):
            axes[dim].size = max(axes[dim].size, length)
    variables = {}
    for name, each in fields.items():
        cell, first = next(iter(each.items()))
        if name in good[cell].coordinates and all(
            np.array_equal(x[1], first[1]) for x in each.values()
        ):
            coordinates[name] = first
        else:
            stacked = _stacked(name, each, good, axes, grid)
            variables[name] = names + first[0], stacked, _shared([x[2] for x in each.values()])
    if record:
        messages = np.full(grid, "", object)
        for cell, failure in zip(cells, outcomes, strict=True):
            messages[cell] = failure if isinstance(failure, str) else ""
        for name, array in (("failed", messages != ""), ("error_message", messages.astype(str))):
            variables[name] = names, array, results.describe(name, "", "")
    attributes = results.provenance(Accuracy("sweep")) | _shared(
        [x.attributes for x in good.values()]
    )
    return xr.Dataset(variables, coordinates, attributes)


def _stacked(
    name: str,
    fields: Mapping[tuple[int, ...], Field],
    outcomes: Mapping[tuple[int, ...], Outcome],
    axes: Mapping[str, _Axis],
    grid: tuple[int, ...],
) -> Array:
    """One variable over the grid. What no point gave is NaN, or empty text."""
    dims = next(iter(fields.values()))[0]
    shape = grid + tuple(axes[dim].size for dim in dims)
    kinds = {values.dtype for _, values, _ in fields.values()}
    if (
        any(set(own) != set(dims) for own, _, _ in fields.values())
        or len({k.kind == "U" for k in kinds}) > 1
    ):
        raise ModelError(f"sweep: {name!r} must have the same dimensions and kind at every point.")
    kind = np.result_type(*kinds)
    size = max(8, kind.itemsize) * math.prod(shape)
    limits.check("memory", size, f"The sweep's {name!r}", "Return less from the study.")
    is_full = sum(values.size for _, values, _ in fields.values()) == math.prod(shape)
    stacked = np.zeros(shape, kind) if is_full or kind.kind == "U" else np.full(shape, np.nan)
    for cell, (own, values, _) in fields.items():
        values = values.transpose([own.index(dim) for dim in dims])
        places = [
            axes[d].places(outcomes[cell], n) for d, n in zip(dims, values.shape, strict=True)
        ]
        stacked[cell + np.ix_(*places)] = values
    return stacked
