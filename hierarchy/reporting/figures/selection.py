"""Selection of the variables and slices of a result that a figure draws."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from hierarchy.base.errors import ModelError
from hierarchy.reporting.figures.labels import escape_text

_MAX_LINES = 30  # A reader cannot tell more lines apart.


def require_variable(result: xr.Dataset, name: str, source: str) -> xr.DataArray:
    """Return the variable `name`, or raise an error that names `source`, the calls that give it."""
    if not isinstance(result, xr.Dataset) or name not in result:
        raise ModelError(f"This figure needs {name!r}. Pass it the result of {source}.")
    return result[name]


def single_case(values: xr.DataArray, *dims: str) -> xr.DataArray:
    """Return `values` with exactly the dimensions `dims`. Any other must have length 1."""
    others = [dim for dim in values.dims if dim not in dims]
    if unselected := [dim for dim in others if values.sizes[dim] > 1]:
        raise ModelError(f"This figure shows one case. Select a value of {unselected[0]!r} first.")
    return values.squeeze(others).transpose(*dims)


def line_selections(values: xr.DataArray, x: str) -> Iterator[tuple[str, dict[Any, int]]]:
    """Yield a legend label and an `isel` indexer for each line of `values` against `x`.

    There is one line for each combination of values of the other dimensions.
    """
    if x not in values.dims:
        raise ModelError(f"This figure needs the dimension {x!r}. Do not select on it.")
    others = [dim for dim in values.dims if dim != x]
    if np.prod([values.sizes[dim] for dim in others]) > _MAX_LINES:
        raise ModelError(
            f"The dimensions {others} give too many lines to tell apart. Select some first."
        )
    for indices in itertools.product(*(range(values.sizes[dim]) for dim in others)):
        indexer = dict(zip(others, indices, strict=True))
        yield ", ".join(_coordinate_label(values[dim], k) for dim, k in indexer.items()), indexer


def _coordinate_label(coordinate: xr.DataArray, index: int) -> str:
    """Return one value of a coordinate with its name and unit, such as "time 8 h"."""
    label = f"{escape_text(coordinate.name)} {escape_text(coordinate.values[index])}"
    unit = coordinate.attrs.get("units", "1")
    return label if unit == "1" else f"{label} {escape_text(unit)}"


def axis_positions(values: xr.DataArray | xr.Dataset, dim: str) -> Any:
    """Return the coordinates at which to plot along `dim`: its dates if it has any."""
    dates = values.coords.get("date")
    return (dates if dates is not None and dates.dims == (dim,) else values[dim]).values
