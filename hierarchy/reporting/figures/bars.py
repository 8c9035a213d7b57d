"""Bar charts of one case: Pareto charts, the states of the stages, and a tornado diagram.

A case is a single point of a sweep. Margins and paddings were chosen for their appearance.
"""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from hierarchy.base import checks
from hierarchy.reporting.figures.axes import add_title_and_legend, format_ticks, prepare_axes
from hierarchy.reporting.figures.labels import (
    axis_label,
    escape_text,
    format_amount,
    reward_label,
    tick_label,
    time_label,
)
from hierarchy.reporting.figures.selection import require_variable, single_case

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_TICK_LABELS = 25
_MIN_ROWS = 4  # Without empty rows, a single bar would fill the figure.
# The bar for "the others" is cut at this multiple of the first bar, so as not to dwarf the rest.
_MAX_RELATIVE_LENGTH = 1.2
_GREY = "0.6"
_LIGHT_GREY = "0.85"


def _select_last_time(result: xr.Dataset) -> tuple[xr.Dataset, str]:
    """Return the result at its latest time, and a phrase for that time such as "until 8 h"."""
    if "time" not in result.coords:
        return result, "in the long run"
    last = result.isel(time=int(np.argmax(result.time.values))) if "time" in result.dims else result
    return last, f"until {time_label(last)}"


def draw_pareto(ax: "Axes", names: Any, values: Any, top: int) -> tuple[Any, Any]:
    """Draw a Pareto chart: bars in descending order, each labelled with the cumulative share.

    The `top` largest values get a bar each, and the others share one. Return the indices of the
    values that have a bar of their own, and all the bars.
    """
    order = np.argsort(-values, kind="stable")
    if len(order) == top + 1:  # A single remaining value can keep its name.
        top += 1
    shown, rest = order[:top], order[top:]
    labels = [tick_label(name) for name in names[shown]]
    amounts = values[shown].tolist()
    if len(rest):
        labels.append(f"{len(rest)} others")
        amounts.append(values[rest].sum())
    rows = range(len(labels))
    lengths = np.minimum(amounts, _MAX_RELATIVE_LENGTH * max([*amounts[:1], 0]))
    # The last colour is used only if there is a bar for the others.
    bars = ax.barh(rows, lengths, color=["C0"] * len(shown) + [_GREY])
    if total := sum(amounts):
        if lengths[-1] < amounts[-1]:
            bars[-1].set(hatch="//", facecolor=_LIGHT_GREY, edgecolor=_GREY)
            note = f"{format_amount(amounts[-1])}, not to scale"
            background = {"color": _LIGHT_GREY, "pad": 0}
            ax.text(lengths[-1] / 2, rows[-1], note, ha="center", va="center", bbox=background)
        ax.bar_label(bars, [f"{share:.0%}" for share in np.cumsum(amounts) / total], padding=4)
    ax.margins(x=0.14)
    ax.locator_params(axis="x", nbins=5)
    ax.set_yticks(rows, labels)
    ax.set_ylim(max(len(rows), _MIN_ROWS) - 0.4, -0.6)  # This puts the first row at the top.
    return shown, bars


def losses(result: xr.Dataset, ax: "Axes | None" = None, *, top: int = 15) -> "Axes":
    """Draw a Pareto chart of the output lost by the last time, with cumulative shares.

    Parameters
    ----------
    result : xarray.Dataset
        The result of `forecast`. If it is a sweep, select one case first.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, a new figure is made.
    top : int, default 15
        How many components get a bar of their own. The others share one.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.

    Examples
    --------
    >>> import hierarchy as hy
    >>> units = [hy.Component("saw", mttf=9, mttr=1), hy.Component("kiln", mttf=4, mttr=1)]
    >>> flow = hy.Flow({"cut": {"saw": 5}, "dry": {"kiln": 5}})
    >>> ax = hy.plot.losses(hy.forecast(hy.Plant(units), flow, time=80))
    >>> [label.get_text() for label in ax.get_yticklabels()]
    ['kiln', 'saw']
    """
    require_variable(result, "lost_output", "forecast()")
    last, until = _select_last_time(result)
    lost = single_case(last.lost_output, "component").dropna("component")
    ax = prepare_axes(ax)
    top = checks.whole("losses", "top", top, least=1)
    shown, bars = draw_pareto(ax, lost.component.values, lost.values, top)
    handles = []
    if "lost_to_maintenance" in last:
        planned = single_case(last.lost_to_maintenance, "component").sel(component=lost.component)
        overlay = ax.barh(range(len(shown)), planned.values[shown], color="C2", label="maintenance")
        bars[0].set_label("failures")
        handles = [bars[0], overlay]
    ax.set_xlabel(f"{axis_label(lost, 'output lost')} {until}, and the running share")
    ax.set_ylabel("component")
    format_ticks(ax.xaxis, lost)
    return add_title_and_legend(ax, "Where output is lost", handles)


def stages(result: xr.Dataset, ax: "Axes | None" = None) -> "Axes":
    """Draw the shares of time that each stage is down, starved and blocked, until the last time.

    Stages before the bottleneck are mostly blocked, and those after it starved.

    Parameters
    ----------
    result : xarray.Dataset
        The result of `forecast` with a `Flow`. If it is a sweep, select one case first.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.

    Examples
    --------
    >>> import hierarchy as hy
    >>> units = [hy.Component("saw", mttf=9, mttr=1), hy.Component("kiln", mttf=4, mttr=1)]
    >>> flow = hy.Flow({"cut": {"saw": 5}, "dry": {"kiln": 5}})
    >>> ax = hy.plot.stages(hy.forecast(hy.Plant(units), flow, time=80))
    >>> [text.get_text() for text in ax.get_legend().get_texts()]
    ['down', 'starved', 'blocked']
    """
    require_variable(result, "starved", "forecast() with a Flow")
    last, until = _select_last_time(result)
    ax = prepare_axes(ax)
    rows = np.arange(last.sizes["stage"])
    left = np.zeros(len(rows))
    handles = []
    for name, colour in (("down", "C3"), ("starved", "C0"), ("blocked", "C1")):
        percentages = 100 * single_case(last[name], "stage").values
        handles.append(ax.barh(rows, percentages, left=left, color=colour, label=name))
        left = left + percentages
    ticks = rows[:: math.ceil(len(rows) / _MAX_TICK_LABELS)]
    ax.set_yticks(ticks, [tick_label(name) for name in last.stage.values[ticks]])
    # The x axis ends at 1 if every share is 0, and the y axis puts the first stage at the top.
    ax.set(xlim=(0, 1.05 * np.nanmax(left) or 1), ylim=(len(rows) - 0.4, -0.6))
    ax.set(xlabel=f"share of the time {until} (%)", ylabel="stage")
    return add_title_and_legend(ax, "What holds each stage back", handles)


def time_share(result: xr.Dataset, ax: "Axes | None" = None, *, top: int = 10) -> "Axes":
    """Draw the configurations by their share of the time, up to the last time of the result.

    Parameters
    ----------
    result : xarray.Dataset
        The result of a composed model's `evaluate`. If it is a sweep, select one case first.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, a new figure is made.
    top : int, default 10
        How many configurations get a bar of their own. The others share one.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.

    Examples
    --------
    >>> import hierarchy as hy
    >>> plant = hy.Plant([hy.Component("press", mttf=9, mttr=1, count=2)])
    >>> model = hy.compose(plant, lambda up: {"throughput": 10 * up["press"]})
    >>> [label.get_text() for label in hy.plot.time_share(model.evaluate(80)).get_yticklabels()]
    ['all up', 'press 1 of 2', 'press down']
    """
    require_variable(result, "time_share", "a composed model's evaluate()")
    last, until = _select_last_time(result)
    shares = single_case(last.time_share, "configuration").fillna(0).values
    ax = prepare_axes(ax)
    top = checks.whole("time_share", "top", top, least=1)
    order = np.argsort(-shares, kind="stable")
    shown, rest = order[:top], order[top:]
    labels = [escape_text(_configuration_label(last, k)) for k in shown]
    lengths = list(shares[shown])
    if len(rest):
        labels.append(f"{len(rest)} others")
        lengths.append(shares[rest].sum())
    working = single_case(last.working, "configuration").values
    colours = ["C0" if working[k] else "C3" for k in shown] + [_GREY]
    bars = ax.barh(range(len(labels)), lengths, color=colours)
    ax.set_yticks(range(len(labels)), labels)
    ax.invert_yaxis()
    ax.set(xlabel=f"share of the time {until}", ylabel="configuration")
    format_ticks(ax.xaxis, last.time_share)
    # One bar of each colour stands for that colour in the legend.
    legend_bars = {bool(working[k]): bar for k, bar in zip(shown, bars, strict=False)}
    for is_working, bar in legend_bars.items():
        bar.set_label("working" if is_working else "down")
    return add_title_and_legend(ax, "Who is up", list(legend_bars.values()))


def _configuration_label(result: xr.Dataset, index: int) -> str:
    """Describe a configuration by its elements' states and by the components that have units down.

    A component is compared with the most units that it has up in any configuration.
    """
    parts = []
    if "up" in result:
        up = single_case(result.up, "configuration", "component")
        maxima = up.max("configuration").values
        for name, count, most in zip(up.component.values, up.values[index], maxima, strict=True):
            if count < most:
                parts.append(f"{name} down" if count == 0 else f"{name} {count:g} of {most:g}")
    if "mode" in result:
        modes = single_case(result["mode"], "configuration", "element")
        for name, mode in zip(modes.element.values, modes.values[index], strict=True):
            parts.append(f"{name} {mode}")
    return ", ".join(parts) or "all up"


def tornado(result: xr.Dataset, ax: "Axes | None" = None, *, top: int = 20) -> "Axes":
    """Draw a tornado diagram of each component's elasticities, the largest first.

    Parameters
    ----------
    result : xarray.Dataset
        The result of `sensitivity`. If it has several times or is a sweep, select one case first.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, a new figure is made.
    top : int, default 20
        The largest number of components to show.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.

    Examples
    --------
    >>> import hierarchy as hy
    >>> units = [hy.Component("saw", mttf=9, mttr=1), hy.Component("kiln", mttf=4, mttr=1)]
    >>> result = hy.sensitivity(hy.Plant(units), lambda up: {"throughput": up["saw"] * up["kiln"]})
    >>> [label.get_text() for label in hy.plot.tornado(result).get_yticklabels()]
    ['kiln', 'saw']
    """
    elasticities = require_variable(result, "elasticity", "sensitivity()")
    elasticities = single_case(elasticities, "component", "parameter")
    order = np.argsort(-np.abs(elasticities.values).max(axis=1), kind="stable")
    shown = elasticities[order[: checks.whole("tornado", "top", top, least=1)]]
    ax = prepare_axes(ax)
    rows = np.arange(len(shown))
    height = 0.4  # Each row holds two bars, for the MTTF and the MTTR.
    handles = [
        ax.barh(
            rows + height * k - height / 2, shown[:, k], height, label=f"{name.upper()} 1% longer"
        )
        for k, name in enumerate(shown.parameter.values)
    ]
    ax.set_yticks(rows, [tick_label(name) for name in shown.component.values])
    ax.invert_yaxis()
    ax.axvline(0, color="black", lw=0.8)
    ax.set(xlabel=escape_text(f"change in {reward_label(result)} (%)"), ylabel="component")
    ax.locator_params(axis="x", nbins=5)
    return add_title_and_legend(ax, "What a change would do", handles)
