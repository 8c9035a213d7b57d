"""Conversion of a result Dataset to a tidy (long-format) DataFrame."""

from typing import TYPE_CHECKING, Any

import xarray as xr

from hierarchy.base.errors import ModelError

if TYPE_CHECKING:
    import pandas as pd

_COLUMN_BY_DTYPE_KIND = {"U": "text", "O": "text", "M": "date", "m": "date"}  # otherwise "value"


def tidy(result: xr.Dataset) -> "pd.DataFrame":
    """Return a result as a tidy (long-format) table, with one row for each number.

    Unlike `to_dataframe`, it does not repeat a variable along the dimensions that it lacks.

    Parameters
    ----------
    result : xarray.Dataset
        The result of any analysis, simulation or sweep.

    Returns
    -------
    pandas.DataFrame
        The columns are `variable`, one for each dimension, `value` and `units`. Text is in a
        column `text`, and dates and timedeltas in `date`, which also has the date of a row's time
        or due date. The frame's `attrs` keep the method, the error and the version. Save it with
        `write_table`.

    Examples
    --------
    >>> import hierarchy as hy
    >>> machine = hy.RewardModel([[-0.1, 0.1], [0.5, -0.5]], {"throughput": [12, 0]})
    >>> hy.tidy(machine.transient(8)).round(3).head(2).values.tolist()
    [['availability', 8.0, 0.835, '1'], ['reliability', 8.0, 0.449, '1']]
    """
    import pandas as pd

    if not isinstance(result, xr.Dataset):
        raise ModelError(f"tidy takes a result, which is a Dataset; got {type(result).__name__}.")
    dims = [dim for dim in result.dims if any(dim in each.dims for each in result.values())]
    # A standard column gets a trailing underscore if a dimension already has its name.
    headings = {
        name: f"{name}_" if name in dims else name
        for name in ("variable", "value", "text", "date", "units")
    }
    frames = [pd.DataFrame(_columns(name, values, headings)) for name, values in result.items()]
    table = pd.concat(frames, ignore_index=True)
    first, *others = headings.values()
    table = table[[heading for heading in (first, *dims, *others) if heading in table]]
    table.attrs = dict(result.attrs)
    return table


def _columns(name: Any, values: xr.DataArray, headings: dict[str, str]) -> dict[Any, Any]:
    """Return the columns of the rows that hold one variable, by heading."""

    def flattened(coordinate: Any) -> Any:
        return values[coordinate].broadcast_like(values).values.ravel()

    columns = {headings["variable"]: name, **{dim: flattened(dim) for dim in values.dims}}
    if "date" in values.coords:
        columns[headings["date"]] = flattened("date")
    # A `due_date` is a time from the start, and its coordinate `due_at` is the calendar date.
    if name == "due_date" and "due_at" in values.coords:
        columns[headings["date"]] = flattened("due_at")
    column = _COLUMN_BY_DTYPE_KIND.get(values.dtype.kind, "value")
    dtype: Any = {"text": object, "date": values.dtype, "value": float}[column]
    columns[headings[column]] = values.values.ravel().astype(dtype)
    columns[headings["units"]] = values.attrs.get("units", "")
    return columns
