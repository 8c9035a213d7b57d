"""A variable of a sweep against its parameters."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from hierarchy.base import checks
from hierarchy.base.errors import ModelError
from hierarchy.reporting.figures.axes import (
    as_text,
    axes,
    draw_lines,
    finished,
    is_a_share,
    meaning,
    rounded,
    ticks_for,
    title_of,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_WRITTEN = 16  # rows or columns of a heat map that has its values in it
_BRIGHTNESS = 0.3, 0.59, 0.11  # of red, green and blue


def sweep(
    result: xr.Dataset,
    variable: str | None = None,
    ax: "Axes | None" = None,
    *,
    x: str | None = None,
    kind: str = "lines",
) -> "Axes":
    """Draw one variable of a sweep against a parameter, or as a heat map over two.

    Parameters
    ----------
    result : xarray.Dataset
        From `sweep` or `open_sweep`.
    variable : str, optional
        What to draw; by default `reward_mean` if it is there, and otherwise the first variable.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, in a new figure.
    x : str, optional
        The dimension along the horizontal axis; by default, the first with several values.
    kind : {"lines", "heatmap"}, default "lines"
        A line for each value of the other dimensions; or a heat map, which needs exactly one other
        with several values.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.

    Examples
    --------
    >>> import hierarchy as hy
    >>> result = hy.sweep(lambda crews, wage: crews * wage, {"crews": [1, 2, 3], "wage": [40, 50]})
    >>> [line.get_label() for line in hy.plot.sweep(result, x="crews").lines]
    ['wage 40', 'wage 50']
    """
    checks.choice("plot.sweep", "kind", kind, ("lines", "heatmap"))
    name = variable or ("reward_mean" if "reward_mean" in result else next(iter(result.data_vars)))
    if name not in result.data_vars:
        raise checks.unknown("plot.sweep", "variable", name, result.data_vars)
    values = result[name]
    x = x or str(next((dim for dim in values.dims if values.sizes[dim] > 1), (*values.dims, "")[0]))
    if x not in values.dims:
        raise checks.unknown("plot.sweep", "dimension", x, values.dims)
    values = values.squeeze([dim for dim in values.dims if dim != x and values.sizes[dim] == 1])
    title = meaning(values.assign_attrs(units="1"))
    title = title[:1].upper() + title[1:] if "long_name" in values.attrs else title
    if kind == "lines":
        ax = axes(ax)
        handles = draw_lines(ax, values, x)
        if values[x].dtype.kind in "iu":
            ax.locator_params(axis="x", integer=True)
        return finished(ax, title, handles)
    if values.ndim != 2:
        raise ModelError(
            f"A heat map needs two dimensions, but {name!r} has {values.dims}. Select first."
        )
    values, ax = values.transpose(..., x), axes(ax)
    ax.grid(False)
    image = ax.imshow(values, origin="lower", aspect="auto")
    ticks_for(ax.figure.colorbar(image, label=meaning(values)).ax.yaxis, values)
    if max(values.shape) <= _MOST_WRITTEN:
        _write_values(ax, values, image)
    for axis, dim in zip((ax.yaxis, ax.xaxis), values.dims, strict=True):
        places = range(0, values.sizes[dim], values.sizes[dim] // 12 + 1)
        axis.set_ticks(places, [as_text(values[dim].values[k]) for k in places])
        axis.set_label_text(title_of(values[dim]))
    return finished(ax, title)


def _write_values(ax: "Axes", values: xr.DataArray, image: Any) -> None:
    """In each cell, light on dark and dark on light."""
    size = "small" if values.shape[1] <= _MOST_WRITTEN / 2 else "xx-small"
    for (row, column), value in np.ndenumerate(values.values.astype(float)):
        if np.isfinite(value):
            is_light = np.dot(image.cmap(image.norm(value))[:3], _BRIGHTNESS) > 0.5
            text = f"{value:.1%}" if is_a_share(values) else rounded(value)
            colour = "black" if is_light else "white"
            ax.text(column, row, text, color=colour, size=size, ha="center", va="center")
