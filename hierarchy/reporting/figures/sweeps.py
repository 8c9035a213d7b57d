"""Line plots and heat maps of one variable of a parameter sweep."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from hierarchy.base import checks
from hierarchy.base.errors import ModelError
from hierarchy.reporting.figures.axes import (
    add_title_and_legend,
    draw_lines,
    format_ticks,
    prepare_axes,
)
from hierarchy.reporting.figures.labels import (
    axis_label,
    escape_text,
    format_amount,
    is_fraction,
    variable_label,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_ANNOTATED_SIZE = 16  # A heat map with more rows or columns has no room for its values.
_MAX_TICKS = 12
_LUMA_WEIGHTS = 0.3, 0.59, 0.11  # the perceived brightness of red, green and blue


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
        The result of `sweep` or `open_sweep`.
    variable : str, optional
        What to draw; by default `reward_mean` if it is there, and otherwise the first variable.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, a new figure is made.
    x : str, optional
        The dimension along the horizontal axis; by default, the first with several values.
    kind : {"lines", "heatmap"}, default "lines"
        "lines" draws a line for each value of the other dimensions. "heatmap" needs exactly one
        other dimension with several values.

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
        raise checks.unknown_name_error("plot.sweep", "variable", name, result.data_vars)
    values = result[name]
    if not x:
        varying = [dim for dim in values.dims if values.sizes[dim] > 1]
        x = str(next(iter(varying or values.dims), ""))
    if x not in values.dims:
        raise checks.unknown_name_error("plot.sweep", "dimension", x, values.dims)
    values = values.squeeze([dim for dim in values.dims if dim != x and values.sizes[dim] == 1])
    title = variable_label(values.assign_attrs(units="1"))  # The unit "1" is not shown.
    # A user's own variable has no `long_name`, and its name keeps its spelling.
    if "long_name" in values.attrs:
        title = title[:1].upper() + title[1:]
    if kind == "lines":
        ax = prepare_axes(ax)
        handles = draw_lines(ax, values, x)
        if values[x].dtype.kind in "iu":  # signed or unsigned integers
            ax.locator_params(axis="x", integer=True)
        return add_title_and_legend(ax, title, handles)
    if values.ndim != 2:
        raise ModelError(
            f"A heat map needs two dimensions, but {name!r} has {values.dims}. Select first."
        )
    ax = prepare_axes(ax)
    _draw_heat_map(ax, values.transpose(..., x))
    return add_title_and_legend(ax, title)


def _draw_heat_map(ax: "Axes", values: xr.DataArray) -> None:
    """Draw two-dimensional `values` with a colour bar. The first dimension runs upwards."""
    ax.grid(False)
    image = ax.imshow(values, origin="lower", aspect="auto")
    format_ticks(ax.figure.colorbar(image, label=variable_label(values)).ax.yaxis, values)
    if max(values.shape) <= _MAX_ANNOTATED_SIZE:
        _annotate_cells(ax, values, image)
    for axis, dim in zip((ax.yaxis, ax.xaxis), values.dims, strict=True):
        ticks = range(0, values.sizes[dim], values.sizes[dim] // _MAX_TICKS + 1)
        axis.set_ticks(ticks, [escape_text(values[dim].values[k]) for k in ticks])
        axis.set_label_text(axis_label(values[dim]))


def _annotate_cells(ax: "Axes", values: xr.DataArray, image: Any) -> None:
    """Write each cell's value in it, in white on dark colours and in black on light ones."""
    size = "small" if values.shape[1] <= _MAX_ANNOTATED_SIZE / 2 else "xx-small"
    for (row, column), value in np.ndenumerate(values.values.astype(float)):
        if np.isfinite(value):
            is_light = np.dot(image.cmap(image.norm(value))[:3], _LUMA_WEIGHTS) > 0.5
            text = f"{value:.1%}" if is_fraction(values) else format_amount(value)
            colour = "black" if is_light else "white"
            ax.text(column, row, text, color=colour, size=size, ha="center", va="center")
