"""What all figures share: axes, labels, lines and legends."""

import importlib
import itertools
import re
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from hierarchy.base import dates as moments
from hierarchy.base import extras, files
from hierarchy.base.errors import ModelError
from hierarchy.model.calendar import Calendar

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LINES = 30
_MOST_SHADES = 400  # more would only make the figure grey
_OFF = "off shift"
_LETTERS = 32  # of a name
_SHARES = re.compile("probability|share|chance|availability|reliability")
_BELOW, _LINE, _LETTER, _HANDLE = 36, 16, 6, 45  # points: to a legend, of its rows, and across


def axes(ax: "Axes | None") -> "Axes":
    """The user's, or a new figure's, with a grid."""
    if ax is None:
        extras.need("A figure", "matplotlib")
        from matplotlib import pyplot

        _, ax = pyplot.subplots(layout="constrained")
    if not hasattr(ax, "set_axisbelow"):
        raise ModelError(f"ax must be one matplotlib Axes, got a {type(ax).__name__}.")
    ax.set_axisbelow(True)
    ax.grid(alpha=0.3)
    return ax


def as_text(value: Any) -> str:
    """A user's text or number, which matplotlib is not to read as mathematics."""
    text = f"{value:g}" if isinstance(value, float) else str(value)
    return files.NOT_XML.sub("\ufffd", text).replace("$", r"\$")


def as_name(value: Any, letters: int = _LETTERS) -> str:
    """The same along an axis, where a long one would leave no room for the figure."""
    text = str(value)
    return as_text(text if len(text) <= letters else f"{text[: letters - 9]}…{text[-8:]}")


def rounded(amount: float) -> str:
    """As a person would say it."""
    return f"{amount:,.0f}" if abs(amount) >= 100 else f"{amount:.3g}"


def when(values: xr.DataArray | xr.Dataset) -> str:
    """Its one time, as a date if it has one."""
    if "date" in values.coords and values["date"].size == 1:
        return moments.written(moments.moment("The result", "date", values["date"].values.flat[0]))
    return as_text(f"{values['time'].item():,g} {values['time'].attrs.get('units', '')}".strip())


def is_a_share(values: xr.DataArray) -> bool:
    """Whether it reads best in per cent."""
    is_named = _SHARES.search(str(values.attrs.get("long_name", "")))
    return bool(is_named) and values.attrs.get("units") == "1"


def ticks_for(axis: Any, values: xr.DataArray) -> None:
    """Per cent for a share, and otherwise with a mark between thousands."""
    ticker: Any = importlib.import_module("matplotlib.ticker")
    if is_a_share(values):
        axis.set_major_formatter(ticker.PercentFormatter(1))
    elif values.dtype.kind in "iuf" and 1e3 <= np.abs(values.fillna(0)).max() < 1e12:
        axis.set_major_formatter(ticker.StrMethodFormatter("{x:,.12g}"))


def meaning(values: xr.DataArray) -> str:
    """Its label, with the amount that it is about, if that is one."""
    words = values.attrs.get("long_name", str(values.name))
    if "amount" in values.coords and values["amount"].size == 1:
        unit = values["amount"].attrs.get("units", "1")
        amount = f"{values['amount'].item():,.12g}" + f" {unit}" * (unit != "1")
        words = words.replace("the amount", amount)
    return title_of(values, words)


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
    ax.set(xlabel=title_of(values[x]), ylabel=meaning(values))
    ticks_for(ax.yaxis, values)
    if x != "time":
        ticks_for(ax.xaxis, values[x])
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
    if at.size == 1:
        ax.set_xticks(at.ravel(), [when(values)])
    elif is_dated:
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


def finished(ax: "Axes", title: str, handles: Sequence[Any] = ()) -> "Axes":
    """With a title, and under the axes a legend of the handles that have a label."""
    ax.set_title(title)
    labelled = (each for each in [*handles, *_shades(ax)] if each.get_label())
    if not (named := [each for each in labelled if not each.get_label().startswith("_child")]):
        return ax
    transforms: Any = importlib.import_module("matplotlib.transforms")
    figure: Any = ax.figure.canvas.figure  # the whole one, if this is a part of it
    (wide, high), box = 72 * figure.get_size_inches(), ax.get_position()
    widest = _HANDLE + _LETTER * max(len(each.get_label()) for each in named)
    columns = int(
        np.clip((box.width if len(figure.axes) > 1 else 0.9) * wide // widest, 1, len(named))
    )
    rows = -(-len(named) // columns)
    if figure.get_layout_engine() is None and ax.get_legend() is None:  # nothing else makes room
        room = min((_LINE * rows + 8) / high, box.height / 2)
        ax.set_position((box.x0, box.y0 + room, box.width, box.height - room))
    legend = ax.legend(
        named,
        ["-"] * len(named),
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=ax.transAxes
        + transforms.ScaledTranslation(0, -_BELOW / 72, figure.dpi_scale_trans),
        ncols=-(-len(named) // rows),
        frameon=False,
        borderaxespad=0,
    )
    samples: list[Any] = legend.legend_handles
    for sample in samples:  # a thick bar would cover the others
        sample.set_linewidth(min(np.max(sample.get_linewidth(), initial=0), 8))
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
