"""One point's result as plain arrays, which are quick to send and to join."""

import datetime as dt
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from hierarchy.base import checks
from hierarchy.base.arrays import Array
from hierarchy.base.errors import ModelError
from hierarchy.rewards import results

Field = tuple[tuple[str, ...], Array, dict[str, Any]]  # dimensions, values, attributes


class Outcome(NamedTuple):
    """The parts of a Dataset."""

    variables: dict[str, Field]
    coordinates: dict[str, Field]
    attributes: dict[str, Any]

    @classmethod
    def of(cls, result: Any) -> "Outcome":
        """From a Dataset, a DataArray, a mapping of those or of numbers, or one number or date."""
        if isinstance(result, xr.DataArray):
            result = result.to_dataset(name=result.name or "value")
        elif checks.is_number(result) or isinstance(result, dt.date | dt.timedelta | np.datetime64):
            result = {"value": result}
        if not isinstance(result, Mapping):
            raise ModelError(
                f"the study returned {result!r}. Return a Dataset, a mapping of numbers, or one."
            )
        checks.distinct("the study's result", "variable", map(str, result))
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

    def names(self) -> list[str]:
        """Of its variables, coordinates and dimensions."""
        fields = self.variables | self.coordinates
        return [*fields, *(dim for dims, _, _ in fields.values() for dim in dims)]

    def changed(self, change: Callable[[str, Field], tuple[str, Field]]) -> "Outcome":
        """With each name and field replaced."""
        variables, coordinates = (
            dict(change(*item) for item in group.items())
            for group in (self.variables, self.coordinates)
        )
        return Outcome(variables, coordinates, self.attributes)


def free_names(names: Iterable[str], taken: Iterable[str] = ()) -> dict[str, str]:
    """A distinct name for each, which a file can hold and which is not `taken`."""
    names, taken = sorted(set(names)), set(taken)
    free = {
        name: name for name in names if name == results.storable(name) != "" and name not in taken
    }
    used = taken | set(free)
    for name in (name for name in names if name not in free):
        candidate = f"result_{name}" if name in taken else results.storable(name) or "_"
        while candidate in used:
            candidate += "_"
        used.add(free.setdefault(name, candidate))
    return free


def _described(value: Any) -> Any:
    """A mapping's entry. Its axes of length 1 are dropped, so that entries need not share them."""
    return value.squeeze(drop=True) if isinstance(value, xr.DataArray) else value


def _field(name: str, variable: xr.Variable) -> Field:
    values = np.asarray(variable.values)
    if values.dtype == object and all(isinstance(each, str) for each in values.flat):
        values = values.astype(str)
    elif values.dtype == object and all(type(each) is dt.date for each in values.flat):
        values = values.astype("datetime64[s]")
    if values.dtype.kind not in "biufUMm":
        raise ModelError(
            f"the study's {name!r} holds {values.dtype}. Return real numbers, text or dates."
        )
    return tuple(map(str, variable.dims)), values, _attributes(variable.attrs)


def _attributes(given: Mapping[Any, Any]) -> dict[str, Any]:
    plain = {str(k): x.item() if isinstance(x, np.generic) else x for k, x in given.items()}
    return {name: x if checks.is_number(x) else str(x) for name, x in plain.items()}
