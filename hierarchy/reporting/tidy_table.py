"""A result as a tidy table."""

from typing import TYPE_CHECKING, Any

import xarray as xr

from hierarchy.base.errors import ModelError

if TYPE_CHECKING:
    import pandas as pd


def tidy(result: xr.Dataset) -> "pd.DataFrame":
    """A result as a table with one row for each number.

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
    used = [dim for dim in result.dims if any(dim in each.dims for each in result.values())]
    own = {
        name: name + "_" * (name in used) for name in ("variable", "value", "text", "date", "units")
    }
    frames = []
    for name, values in result.items():
        columns = {dim: values[dim].broadcast_like(values).values.ravel() for dim in values.dims}
        column = {"U": "text", "O": "text", "M": "date", "m": "date"}.get(
            values.dtype.kind, "value"
        )
        kind: Any = {"text": object, "date": values.dtype, "value": float}[column]
        for dated in ("date", "due_at"):
            if dated in values.coords and (dated == "date" or name == "due_date"):
                columns[own["date"]] = values[dated].broadcast_like(values).values.ravel()
        columns[own[column]] = values.values.ravel().astype(kind)
        frames.append(
            pd.DataFrame(
                {own["variable"]: name, **columns, own["units"]: values.attrs.get("units", "")}
            )
        )
    table = pd.concat(frames, ignore_index=True)
    table = table[[c for c in (own["variable"], *used, *list(own.values())[1:]) if c in table]]
    table.attrs = dict(result.attrs)
    return table
