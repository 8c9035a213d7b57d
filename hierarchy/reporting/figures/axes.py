"""The drawing steps that all figures share: axes, ticks, lines, the time axis and the legend."""

import importlib
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from hierarchy.base import extras
from hierarchy.base.errors import ModelError
from hierarchy.model.calendar import Calendar
from hierarchy.reporting.figures.labels import (
    axis_label,
    escape_text,
    is_fraction,
    time_label,
    variable_label,
)
from hierarchy.reporting.figures.selection import axis_positions, line_selections

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_MARKERS = 9  # A line with more points is drawn without markers.
_MAX_SHADED_SPANS = 400  # More would only make the figure grey.
_OFF_SHIFT_LABEL = "off shift"

# The sizes with which the legend is laid out, in points.
_POINTS_PER_INCH = 72
_LEGEND_OFFSET = 36  # from the bottom of the axes to the top of the legend
_LEGEND_PADDING = 8
_LEGEND_ROW_HEIGHT = 16
_CHARACTER_WIDTH = 6
_HANDLE_WIDTH = 45  # of an entry's sample line, with the space around it
_MAX_HANDLE_THICKNESS = 8  # The sample of a thicker bar would cover the other entries.


def prepare_axes(ax: "Axes | None") -> "Axes":
    """Return the user's axes, or those of a new figure, with a grid added."""
    if ax is None:
        extras.require_packages("A figure", "matplotlib")
        from matplotlib import pyplot

        _, ax = pyplot.subplots(layout="constrained")
    if not hasattr(ax, "set_axisbelow"):
        raise ModelError(f"ax must be one matplotlib Axes, got a {type(ax).__name__}.")
    ax.set_axisbelow(True)
    ax.grid(alpha=0.3)
    return ax


def format_ticks(axis: Any, values: xr.DataArray) -> None:
    """Show the ticks of a fraction as percentages, and separate the thousands of large numbers."""
    ticker: Any = importlib.import_module("matplotlib.ticker")
    if is_fraction(values):
        axis.set_major_formatter(ticker.PercentFormatter(xmax=1))
    elif values.dtype.kind in "iuf" and 1e3 <= np.abs(values.fillna(0)).max() < 1e12:
        axis.set_major_formatter(ticker.StrMethodFormatter("{x:,.12g}"))


def draw_lines(ax: "Axes", values: xr.DataArray, x: str, prefix: str = "") -> list[Any]:
    """Plot `values` against the dimension `x`, label the axes, and return the lines.

    Each combination of the other dimensions gives one line, whose label starts with `prefix`.
    """
    selections = list(line_selections(values, x))
    is_numeric = values[x].dtype.kind in "iuf"
    if is_numeric:
        values = values.sortby(x)
        positions = axis_positions(values, x)
    else:
        positions = [escape_text(each) for each in values[x].values]
    style: dict[str, Any] = {"marker": "o"} if len(positions) <= _MAX_MARKERS else {}
    lines = []
    for case_label, indexer in selections:
        label = ", ".join(filter(None, [prefix, case_label]))
        lines += ax.plot(positions, values.isel(indexer), label=label, **style)
    ax.set(xlabel=axis_label(values[x]), ylabel=variable_label(values))
    format_ticks(ax.yaxis, values)
    if x != "time":
        format_ticks(ax.xaxis, values[x])
    elif is_numeric:
        format_time_axis(ax, values)
    return lines


def format_time_axis(ax: "Axes", values: xr.DataArray) -> None:
    """Label the horizontal axis with times or dates, and shade the hours off shift."""
    dates: Any = importlib.import_module("matplotlib.dates")
    positions, time = axis_positions(values, "time"), values["time"]
    is_dated = positions.dtype.kind == "M"
    ax.set_xlabel("date" if is_dated else axis_label(time))
    if positions.size == 1:
        ax.set_xticks(positions.ravel(), [time_label(values)])
    elif is_dated:
        locator = dates.AutoDateLocator(maxticks=9)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    if "shifts" in time.attrs and not _off_shift_shading(ax):  # The axes are shaded only once.
        _shade_off_shift(ax, time, is_dated)


def _shade_off_shift(ax: "Axes", time: xr.DataArray, is_dated: bool) -> None:
    """Shade the spans that are off shift, according to the attributes of the time coordinate."""
    calendar = Calendar.from_text(time.attrs["shifts"], time.attrs["units"])
    first, last = float(time.min()), float(time.max())
    edges = np.unique(np.append([first, last], calendar.shift_calendar.changes(last)).clip(first))
    spans = np.column_stack([edges[:-1], edges[1:]])[~calendar.is_on_shift(edges[:-1])]
    if not 0 < len(spans) <= _MAX_SHADED_SPANS:
        return
    if is_dated:
        spans = importlib.import_module("matplotlib.dates").date2num(calendar.dates(spans, "us"))
    y_limits = ax.get_ylim()
    ax.broken_barh(
        [(start, end - start) for start, end in spans],
        (0, 1),  # the whole height of the axes
        transform=ax.get_xaxis_transform(),
        color="0.92",
        lw=0,
        zorder=0,
        label=_OFF_SHIFT_LABEL,
    )
    ax.set_ylim(y_limits, auto=True)  # The shading must not change the vertical range.


def _off_shift_shading(ax: "Axes") -> list[Any]:
    """Return the artists that shade the hours off shift, if any have been drawn."""
    return [each for each in ax.collections if each.get_label() == _OFF_SHIFT_LABEL]


def add_title_and_legend(ax: "Axes", title: str, handles: Sequence[Any] = ()) -> "Axes":
    """Set the title, put a legend of the labelled handles below the axes, and return the axes."""
    ax.set_title(title)
    # Matplotlib names an artist "_child0", "_child1" and so on if it was given no label.
    labelled = [
        handle
        for handle in [*handles, *_off_shift_shading(ax)]
        if handle.get_label() and not handle.get_label().startswith("_child")
    ]
    if labelled:
        _add_legend(ax, labelled)
    return ax


def _add_legend(ax: "Axes", handles: list[Any]) -> None:
    """Put a legend below the axes, in as few rows as the width allows."""
    transforms: Any = importlib.import_module("matplotlib.transforms")
    figure: Any = ax.figure.canvas.figure  # the whole figure, even if `ax` is in a subfigure
    figure_width, figure_height = _POINTS_PER_INCH * figure.get_size_inches()
    box = ax.get_position()
    # The legend may be as wide as its axes, or as most of the figure if there are no others.
    available_width = (box.width if len(figure.axes) > 1 else 0.9) * figure_width
    entry_width = _HANDLE_WIDTH + _CHARACTER_WIDTH * max(len(each.get_label()) for each in handles)
    max_columns = int(np.clip(available_width // entry_width, 1, len(handles)))
    rows = math.ceil(len(handles) / max_columns)
    if figure.get_layout_engine() is None and ax.get_legend() is None:
        # No layout engine will make room for the legend, so the axes are shrunk here.
        room = min((_LEGEND_ROW_HEIGHT * rows + _LEGEND_PADDING) / figure_height, box.height / 2)
        ax.set_position((box.x0, box.y0 + room, box.width, box.height - room))
    offset_inches = _LEGEND_OFFSET / _POINTS_PER_INCH
    shift = transforms.ScaledTranslation(0, -offset_inches, figure.dpi_scale_trans)
    # Matplotlib hides labels that start with "_", as a user's name may. The legend is therefore
    # made with placeholders, which are then replaced.
    legend = ax.legend(
        handles,
        ["-"] * len(handles),
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=ax.transAxes + shift,
        ncols=math.ceil(len(handles) / rows),
        frameon=False,
        borderaxespad=0,
    )
    for text, handle in zip(legend.get_texts(), handles, strict=True):
        text.set_text(handle.get_label())
    samples: list[Any] = legend.legend_handles
    for sample in samples:
        sample.set_linewidth(min(np.max(sample.get_linewidth(), initial=0), _MAX_HANDLE_THICKNESS))
