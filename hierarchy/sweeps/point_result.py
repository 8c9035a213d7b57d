"""The result of one point of a sweep as plain arrays, which are quick to pickle and to join."""

import datetime as dt
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from hierarchy.base import checks
from hierarchy.base.arrays import Array
from hierarchy.base.errors import ModelError
from hierarchy.rewards import results

# A variable or a coordinate, in a form that xarray accepts: (dimensions, values, attributes).
Field = tuple[tuple[str, ...], Array, dict[str, Any]]


class PointResult(NamedTuple):
    """The contents of the Dataset that a study, the user's function, gave at one point."""

    variables: dict[str, Field]
    coordinates: dict[str, Field]
    attributes: dict[str, Any]

    @classmethod
    def convert(cls, result: Any) -> "PointResult":
        """Convert what a study returned for one point of a sweep into a `PointResult`.

        It may be a Dataset, a DataArray, a mapping of arrays or numbers, or one number or date.
        """
        if isinstance(result, xr.DataArray):
            result = result.to_dataset(name=result.name or "value")
        elif checks.is_number(result) or isinstance(result, dt.date | dt.timedelta | np.datetime64):
            result = {"value": result}
        if not isinstance(result, Mapping):
            raise ModelError(
                f"the study returned {result!r}. Return a Dataset, a mapping of numbers, or a "
                "single number."
            )
        checks.distinct("the study's result", "variable", map(str, result))
        if not isinstance(result, xr.Dataset):
            if all(checks.is_number(value) for value in result.values()):
                scalars: dict[str, Field] = {
                    str(name): ((), np.array(x), {}) for name, x in result.items()
                }
                return cls(scalars, coordinates={}, attributes={})
            result = xr.Dataset({name: _squeeze(value) for name, value in result.items()})
        variables, coordinates = (
            {str(name): _to_field(str(name), result.variables[name]) for name in group}
            for group in (result.data_vars, result.coords)
        )
        return cls(variables, coordinates, _storable_attributes(result.attrs))

    @property
    def fields(self) -> dict[str, Field]:
        """The variables and the coordinates together."""
        return self.variables | self.coordinates

    def to_dataset(self) -> xr.Dataset:
        """Return the result as a Dataset."""
        return xr.Dataset(self.variables, self.coordinates, self.attributes)

    def names(self) -> list[str]:
        """Return the names of the variables, coordinates and dimensions, perhaps with repeats."""
        fields = self.fields
        return [*fields, *(dim for dims, _, _ in fields.values() for dim in dims)]

    def map_fields(self, function: Callable[[str, Field], tuple[str, Field]]) -> "PointResult":
        """Return a copy in which each name and field is replaced by `function(name, field)`."""
        variables, coordinates = (
            dict(function(name, field) for name, field in group.items())
            for group in (self.variables, self.coordinates)
        )
        return PointResult(variables, coordinates, self.attributes)


def storable_names(names: Iterable[str], reserved: Iterable[str] = ()) -> dict[str, str]:
    """Map each name to a distinct one that a netCDF file can hold and that is not `reserved`.

    A name that already qualifies is kept. A reserved one gains the prefix `result_`.
    """
    names, reserved = sorted(set(names)), set(reserved)
    mapping = {
        name: name
        for name in names
        if name and name == results.storable_name(name) and name not in reserved
    }
    used = reserved | set(mapping)
    for name in names:
        if name not in mapping:
            candidate = f"result_{name}" if name in reserved else results.storable_name(name) or "_"
            while candidate in used:
                candidate += "_"
            mapping[name] = candidate
            used.add(candidate)
    return mapping


def _squeeze(value: Any) -> Any:
    """Drop a DataArray's axes of length 1, so that a mapping's entries need not share them."""
    return value.squeeze(drop=True) if isinstance(value, xr.DataArray) else value


def _to_field(name: str, variable: xr.Variable) -> Field:
    values = np.asarray(variable.values)
    if values.dtype == object and all(isinstance(each, str) for each in values.flat):
        values = values.astype(str)
    elif values.dtype == object and all(type(each) is dt.date for each in values.flat):
        values = values.astype("datetime64[s]")
    if values.dtype.kind not in "biufUMm":  # booleans, real numbers, text, dates and durations
        raise ModelError(
            f"the study's {name!r} holds {values.dtype}. Return real numbers, text or dates."
        )
    return tuple(map(str, variable.dims)), values, _storable_attributes(variable.attrs)


def _storable_attributes(attributes: Mapping[Any, Any]) -> dict[str, Any]:
    """Return the attributes with each value as either a Python number or text."""
    plain = {str(k): x.item() if isinstance(x, np.generic) else x for k, x in attributes.items()}
    return {name: x if checks.is_number(x) else str(x) for name, x in plain.items()}
