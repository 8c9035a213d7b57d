"""What all figures share: axes, labels, lines and legends."""

import importlib
import itertools
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from hierarchy.base.calendar import Calendar
from hierarchy.markov.errors import ModelError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LINES = 30
_MOST_SHADES = 400  # more would only make the figure grey
_OFF = "off shift"


def axes(ax: "Axes | None") -> "Axes":
    """The user's, or a new figure's, with a grid."""
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError as error:
            raise ImportError("Figures need matplotlib. Install the `plot` extra.") from error
        _, ax = pyplot.subplots(layout="constrained")
    if not hasattr(ax, "set_axisbelow"):
        raise ModelError(f"ax must be one matplotlib Axes, got a {type(ax).__name__}.")
    ax.set_axisbelow(True)
    ax.grid(alpha=0.3)
    return ax


def as_text(value: Any) -> str:
    """A user's text or number, which matplotlib is not to read as mathematics."""
    return (f"{value:g}" if isinstance(value, float) else str(value)).replace("$", r"\$")


def title_of(values: xr.DataArray, words: str | None = None) -> str:
    """An axis's label: these words or the long name, and the unit."""
    units = values.attrs.get("units", "1")
    words = words or values.attrs.get("long_name", values.name)
    return as_text(words if units == "1" else f"{words} ({units})")


def variable_of(result: xr.Dataset, name: str, source: str) -> xr.DataArray:
    """`source` names the calls that give it."""
    if not isinstance(result, xr.Dataset) or name not in result:
        raise ModelError(f"This figure needs {name!r}. Pass it the result of {source}.")
    return result[name]


def slices(values: xr.DataArray, *along: str) -> Iterator[tuple[str, dict[Any, int]]]:
    """A label and a selection for each combination of the dimensions other than `along`."""
    others = [dim for dim in values.dims if dim not in along]
    if missing := [dim for dim in along if dim not in values.dims]:
        raise ModelError(f"This figure needs the dimension {missing[0]!r}. Do not select on it.")
    if np.prod([values.sizes[dim] for dim in others]) > _MOST_LINES:
        raise ModelError(
            f"Over {others} there are too many lines to tell apart. Select some first."
        )
    for places in itertools.product(*(range(values.sizes[dim]) for dim in others)):
        chosen = dict(zip(others, places, strict=True))
        words = []
        for dim, k in chosen.items():
            units = values[dim].attrs.get("units", "1")
            words.append(
                f"{as_text(dim)} {as_text(values[dim].values[k])}"
                + f" {as_text(units)}" * (units != "1")
            )
        yield ", ".join(words), chosen


def draw_lines(
    ax: "Axes", values: xr.DataArray, x: str, prefix: str = "", **style: Any
) -> list[Any]:
    """Against the dimension `x`, a line for each case. Gives the lines."""
    cases, lines = list(slices(values, x)), []
    is_text = values[x].dtype.kind not in "iuf"
    values = values if is_text else values.sortby(x)
    at = [as_text(each) for each in values[x].values] if is_text else places(values, x)
    for label, chosen in cases:
        words = ", ".join(filter(None, [prefix, label]))
        marker: dict[str, Any] = {"marker": "o"} if len(at) < 10 else {}
        lines += ax.plot(at, values.isel(chosen), label=words, **marker | style)
    ax.set(xlabel=title_of(values[x]), ylabel=title_of(values))
    if x == "time" and not is_text:
        time_axis(ax, values)
    return lines


def places(values: xr.DataArray | xr.Dataset, x: str) -> Any:
    """Along a dimension: its numbers, or for times their dates if there are any."""
    dates = values.coords.get("date")
    return (dates if dates is not None and dates.dims == (x,) else values[x]).values


def time_axis(ax: "Axes", values: xr.DataArray) -> None:
    """Label it with dates if there are any, and shade the hours off shift."""
    dates: Any = importlib.import_module("matplotlib.dates")

    at, time = places(values, "time"), values["time"]
    is_dated = at.dtype.kind == "M"
    ax.set_xlabel("date" if is_dated else title_of(time))
    if is_dated:
        ax.xaxis.set_major_locator(locator := dates.AutoDateLocator(maxticks=9))
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    if "shifts" not in time.attrs or _shades(ax):
        return
    calendar = Calendar.from_text(time.attrs["shifts"], time.attrs["units"])
    first, last = float(time.min()), float(time.max())
    edges = np.unique(np.append([first, last], calendar.rota.changes(last)).clip(first))
    spans = np.column_stack([edges[:-1], edges[1:]])[~calendar.is_on(edges[:-1])]
    if 0 < len(spans) <= _MOST_SHADES:
        spans = dates.date2num(calendar.dates(spans, "us")) if is_dated else spans
        style: dict[str, Any] = {"color": "0.92", "lw": 0, "zorder": 0, "label": _OFF}
        limits = ax.get_ylim()
        ax.broken_barh(
            [(a, b - a) for a, b in spans], (0, 1), transform=ax.get_xaxis_transform(), **style
        )
        ax.set_ylim(limits, auto=True)


def _shades(ax: "Axes") -> list[Any]:
    return [each for each in ax.collections if each.get_label() == _OFF]


def with_legend(ax: "Axes", handles: list[Any], **options: Any) -> "Axes":
    """Of the handles that have a label."""
    if named := [
        each
        for each in handles + _shades(ax)
        if not each.get_label().startswith("_child") and each.get_label()
    ]:
        legend = ax.legend(named, ["-"] * len(named), **options)
        for text, handle in zip(legend.get_texts(), named, strict=True):
            text.set_text(handle.get_label())  # matplotlib hides labels that start with "_"
    return ax


def what_is_made(result: xr.Dataset) -> str:
    """The result's reward, in words."""
    reward = result.attrs.get("reward", "throughput")
    return {"throughput": "production", "uptime": "up time"}.get(reward, reward)


def one_case(values: xr.DataArray, *dims: str) -> xr.DataArray:
    """With these dimensions and no others."""
    if extra := [dim for dim in values.dims if dim not in dims and values.sizes[dim] > 1]:
        raise ModelError(f"This figure shows one case. Select a value of {extra[0]!r} first.")
    return values.squeeze([dim for dim in values.dims if dim not in dims]).transpose(*dims)
