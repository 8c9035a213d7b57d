"""Bar charts, each of one case."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from hierarchy.base import checks
from hierarchy.reporting.figures.axes import (
    as_name,
    as_text,
    axes,
    finished,
    one_case,
    rounded,
    ticks_for,
    title_of,
    variable_of,
    what_is_made,
    when,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NAMES = 25  # along an axis
_FEWEST_ROWS = 4  # or one bar would fill the figure
_LONGEST = 1.2  # of the first bar; the sum of the others is cut there, or it would dwarf them all
_CENTRED: dict[str, Any] = {"ha": "center", "va": "center", "bbox": {"color": "0.85", "pad": 0}}


def _at_the_last_time(result: xr.Dataset) -> tuple[xr.Dataset, str]:
    """And words for that time."""
    last = result.isel(time=int(np.argmax(result.time.values))) if "time" in result.dims else result
    return last, f"until {when(last)}"


def pareto(ax: "Axes", names: Any, values: Any, top: int) -> tuple[Any, Any]:
    """Bars with their running share. Gives the places of the values that have one, and the bars."""
    order = np.argsort(-values, kind="stable")
    shown, rest = np.split(order, [top + (len(order) == top + 1)])
    labels = [*map(as_name, names[shown])]
    amounts = values[shown].tolist()
    if len(rest):
        labels, amounts = [*labels, f"{len(rest)} others"], [*amounts, values[rest].sum()]
    rows, lengths = range(len(labels)), np.minimum(amounts, _LONGEST * max([*amounts[:1], 0]))
    bars = ax.barh(rows, lengths, color=["C0"] * len(shown) + ["0.6"])
    if total := sum(amounts):
        shares = [f"{share:.0%}" for share in np.cumsum(amounts) / total]
        if lengths[-1] < amounts[-1]:
            bars[-1].set(hatch="//", facecolor="0.85", edgecolor="0.6")
            ax.text(lengths[-1] / 2, rows[-1], f"{rounded(amounts[-1])}, not to scale", **_CENTRED)
        ax.bar_label(bars, shares, padding=4)
    ax.margins(x=0.14)
    ax.locator_params(axis="x", nbins=5)
    ax.set_yticks(rows, labels)
    ax.set_ylim(max(len(rows), _FEWEST_ROWS) - 0.4, -0.6)
    return shown, bars


def losses(result: xr.Dataset, ax: "Axes | None" = None, *, top: int = 15) -> "Axes":
    """Draw a Pareto chart of the output lost by the last time, with each bar's running share.

    Parameters
    ----------
    result : xarray.Dataset
        From `forecast`. Of a sweep, select one case first.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, in a new figure.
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
    variable_of(result, "lost_output", "forecast()")
    last, until = _at_the_last_time(result)
    lost, ax = one_case(last.lost_output, "component").dropna("component"), axes(ax)
    shown, bars = pareto(
        ax, lost.component.values, lost.values, checks.whole("losses", "top", top, 1)
    )
    handles = []
    if "lost_to_maintenance" in last:
        planned = one_case(last.lost_to_maintenance, "component").sel(component=lost.component)
        own = ax.barh(range(len(shown)), planned.values[shown], color="C2", label="maintenance")
        bars[0].set_label("failures")
        handles = [bars[0], own]
    ax.set(
        xlabel=title_of(lost, "output lost") + f" {until}, and the running share",
        ylabel="component",
    )
    ticks_for(ax.xaxis, lost)
    return finished(ax, "Where output is lost", handles)


def stages(result: xr.Dataset, ax: "Axes | None" = None) -> "Axes":
    """Draw the shares of time that each stage is down, starved and blocked, until the last time.

    Stages before the bottleneck are mostly blocked, and those after it starved.

    Parameters
    ----------
    result : xarray.Dataset
        From `forecast` with a `Flow`. Of a sweep, select one case first.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, in a new figure.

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
    variable_of(result, "starved", "forecast() with a Flow")
    (last, until), ax = _at_the_last_time(result), axes(ax)
    rows, left, handles = np.arange(last.sizes["stage"]), np.zeros(last.sizes["stage"]), []
    for name, colour in (("down", "C3"), ("starved", "C0"), ("blocked", "C1")):
        shares = 100 * one_case(last[name], "stage").values
        handles.append(ax.barh(rows, shares, left=left, color=colour, label=name))
        left = left + shares
    named = rows[:: -(-len(rows) // _MOST_NAMES)]
    ax.set_yticks(named, [as_name(name) for name in last.stage.values[named]])
    ax.set(xlim=(0, 1.05 * np.nanmax(left) or 1), ylim=(len(rows) - 0.4, -0.6))
    ax.set(xlabel=f"share of the time {until} (%)", ylabel="stage")
    return finished(ax, "What holds each stage back", handles)


def time_share(result: xr.Dataset, ax: "Axes | None" = None, *, top: int = 10) -> "Axes":
    """Draw the configurations by their share of the time, up to the last time of the result.

    Parameters
    ----------
    result : xarray.Dataset
        From a composed model's `evaluate`. Of a sweep, select one case first.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, in a new figure.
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
    variable_of(result, "time_share", "a composed model's evaluate()")
    last, until = _at_the_last_time(result)
    shares, ax = one_case(last.time_share, "configuration").fillna(0).values, axes(ax)
    order = np.argsort(-shares, kind="stable")
    shown, rest = order[: checks.whole("time_share", "top", top, 1)], order[top:]
    labels = [as_text(_describe(last, k)) for k in shown] + [f"{len(rest)} others"] * bool(
        len(rest)
    )
    working = one_case(last.working, "configuration").values
    colours = ["C0" if working[k] else "C3" for k in shown] + ["0.6"]
    bars = ax.barh(
        range(len(labels)), [*shares[shown], shares[rest].sum()][: len(labels)], color=colours
    )
    ax.set_yticks(range(len(labels)), labels)
    ax.invert_yaxis()
    ax.set_xlabel(f"share of the time {until}")
    ticks_for(ax.xaxis, last.time_share)
    ax.set_ylabel("configuration")
    kinds = {bool(working[k]): bar for k, bar in zip(shown, bars, strict=False)}
    for works, bar in kinds.items():
        bar.set_label("working" if works else "down")
    return finished(ax, "Who is up", list(kinds.values()))


def _describe(result: xr.Dataset, k: int) -> str:
    """A configuration, by how it differs from the best that occurs."""
    words = []
    if "up" in result:
        up = one_case(result.up, "configuration", "component")
        for name, own, most in zip(
            up.component.values, up.values[k], up.max("configuration").values, strict=True
        ):
            words += [f"{name} down" if own == 0 else f"{name} {own:g} of {most:g}"] * bool(
                own < most
            )
    if "mode" in result:
        modes = one_case(result["mode"], "configuration", "element")
        words += [
            f"{name} {mode}"
            for name, mode in zip(modes.element.values, modes.values[k], strict=True)
        ]
    return ", ".join(words) or "all up"


def tornado(result: xr.Dataset, ax: "Axes | None" = None, *, top: int = 20) -> "Axes":
    """Draw each component's elasticities, the largest first.

    Parameters
    ----------
    result : xarray.Dataset
        From `sensitivity`. Of several times or of a sweep, select one case first.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, in a new figure.
    top : int, default 20
        The most components to show.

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
    values = one_case(variable_of(result, "elasticity", "sensitivity()"), "component", "parameter")
    order = np.argsort(-np.abs(values.values).max(axis=1), kind="stable")
    values, ax = values[order[: checks.whole("tornado", "top", top, 1)]], axes(ax)
    rows, handles = np.arange(len(values)), []
    for k, name in enumerate(values.parameter.values):
        handles.append(
            ax.barh(rows + 0.4 * k - 0.2, values[:, k], 0.4, label=f"{name.upper()} 1% longer")
        )
    ax.set_yticks(rows, [as_name(name) for name in values.component.values])
    ax.invert_yaxis()
    ax.axvline(0, color="black", lw=0.8)
    ax.set(xlabel=as_text(f"change in {what_is_made(result)} (%)"), ylabel="component")
    ax.locator_params(axis="x", nbins=5)
    return finished(ax, "What a change would do", handles)
