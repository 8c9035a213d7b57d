"""A result as a tidy table."""

from typing import TYPE_CHECKING

import xarray as xr

from hierarchy.markov.errors import ModelError

if TYPE_CHECKING:
    import pandas as pd


def tidy(result: xr.Dataset) -> "pd.DataFrame":
    """One row for each number: its `variable`, a column for each dimension, `value` and `units`.

    Unlike `to_dataframe`, it does not repeat a variable along the dimensions that it lacks. Text
    is in a column `text`. The frame's `attrs` keep the method, the error and the version.
    """
    import pandas as pd

    if not isinstance(result, xr.Dataset):
        raise ModelError(f"tidy takes a result, which is a Dataset; got {type(result).__name__}.")
    used = [dim for dim in result.dims if any(dim in each.dims for each in result.values())]
    own = {name: name + "_" * (name in used) for name in ("variable", "value", "text", "units")}
    frames = []
    for name, values in result.items():
        columns = {dim: values[dim].broadcast_like(values).values.ravel() for dim in values.dims}
        is_text = values.dtype.kind in "UO"
        columns[own["text" if is_text else "value"]] = values.values.ravel().astype(
            object if is_text else float
        )
        frames.append(
            pd.DataFrame(
                {own["variable"]: name, **columns, own["units"]: values.attrs.get("units", "")}
            )
        )
    table = pd.concat(frames, ignore_index=True)
    table = table[[c for c in (own["variable"], *used, *list(own.values())[1:]) if c in table]]
    table.attrs = dict(result.attrs)
    return table
