"""Figures of a downtime log: its fitted distributions, its causes of stops, and its backtest."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from hierarchy.base import checks
from hierarchy.reporting.figures.axes import add_title_and_legend, prepare_axes
from hierarchy.reporting.figures.bars import draw_pareto
from hierarchy.reporting.figures.labels import escape_text
from hierarchy.reporting.figures.selection import require_variable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_DATE_TICKS = 5


def _select_component(
    result: xr.Dataset, component: str | None, downtime: xr.DataArray
) -> xr.Dataset:
    """Return the result for `component`, or by default for the one with the most `downtime`."""
    if "component" not in result.dims:
        return result
    if component is None:
        return result.isel(component=int(downtime.values.argmax()))
    names = result.component.values.tolist()
    if component not in names:
        raise checks.unknown_name_error("The figure", "component", component, names)
    return result.isel(component=names.index(component))


def fit(fitted: Any, ax: "Axes | None" = None, *, component: str | None = None) -> "Axes":
    """Draw the fitted and the observed survival functions of a component's run and repair times.

    Both axes are logarithmic, so that the long tail shows.

    Parameters
    ----------
    fitted : Fit
        The result of `fit`.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, a new figure is made.
    component : str, optional
        The name of the component to draw. The default is the one that was down longest.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.

    Examples
    --------
    >>> import pandas as pd
    >>> import hierarchy as hy
    >>> log = pd.DataFrame({"start": ["2027-03-01 09:00", "2027-03-02 11:30"], "hours": [1, 4]})
    >>> [line.get_label() for line in hy.plot.fit(hy.fit(log)).lines]
    ['runs in the log', 'fit: exponential', 'repairs in the log', 'fit: exponential']
    """
    curves: Any = fitted.curves() if hasattr(fitted, "curves") else None
    require_variable(curves, "fitted_survival", "fit()")
    selected = _select_component(curves, component, fitted.table().down_hours)
    ax = prepare_axes(ax)
    lines = []
    for kind, colour in (("run", "C0"), ("repair", "C3")):
        curve = selected.sel(spell=kind)  # A spell is one run between stops, or one repair.
        style: dict[str, Any] = {"color": colour, "lw": 4, "alpha": 0.35}
        lines += ax.step(
            curve.duration, curve.observed_survival, label=f"{kind}s in the log", **style
        )
        lines += ax.plot(
            curve.duration, curve.fitted_survival, colour, label=f"fit: {curve.family.item()}"
        )
    smallest = selected.observed_survival.where(selected.observed_survival > 0).min().item()
    ax.set(xscale="log", yscale="log", ylim=(min(smallest / 3, 0.05), 1.2))
    ax.set_xlabel(escape_text(f"duration for {selected.component.item()} (h)"))
    ax.set_ylabel("share that lasts longer")
    return add_title_and_legend(ax, "The fit against the log", lines)


def causes(fitted: Any, ax: "Axes | None" = None, *, top: int = 15) -> "Axes":
    """Draw a Pareto chart of the hours down by cause, with cumulative shares.

    Parameters
    ----------
    fitted : Fit or xarray.Dataset
        The result of `fit`, or its `table()`, from which some components may be selected.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, a new figure is made.
    top : int, default 15
        How many causes get a bar of their own. The others share one.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.

    Examples
    --------
    >>> import pandas as pd
    >>> import hierarchy as hy
    >>> starts = ["2027-03-01 09:00", "2027-03-02 11:30", "2027-03-04 07:15"]
    >>> causes = ["jam", "belt", "jam"]
    >>> log = pd.DataFrame({"start": starts, "hours": [1, 4, 2], "cause": causes})
    >>> [label.get_text() for label in hy.plot.causes(hy.fit(log)).get_yticklabels()]
    ['belt', 'jam']
    """
    table = fitted.table() if hasattr(fitted, "table") else fitted
    hours, ax = require_variable(table, "downtime_by_cause", "fit()"), prepare_axes(ax)
    hours = hours.sum([dim for dim in hours.dims if dim != "cause"])
    draw_pareto(ax, hours.cause.values, hours.values, checks.whole("causes", "top", top, least=1))
    ax.set(xlabel="down time (h), and the running share", ylabel="cause")
    return add_title_and_legend(ax, "Down time by cause")


def backtest(
    result: xr.Dataset, ax: "Axes | None" = None, *, component: str | None = None
) -> "Axes":
    """Draw each period's prediction intervals for a component's up time, and the observed value.

    Parameters
    ----------
    result : xarray.Dataset
        The result of `backtest`.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, a new figure is made.
    component : str, optional
        The name of the component to draw. The default is the one that was down longest.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.

    Examples
    --------
    >>> import pandas as pd
    >>> import hierarchy as hy
    >>> starts = pd.date_range("2027-03-01", periods=60, freq="5h")
    >>> log = pd.DataFrame({"start": starts, "hours": 1})
    >>> hy.plot.backtest(hy.backtest(log)).get_ylabel()
    'up time of machine (%)'
    """
    require_variable(result, "uptime_lower", "backtest()")
    downtime = result.observed_hours - result.uptime
    selected = _select_component(result, component, downtime.sum("period"))
    ax = prepare_axes(ax)
    periods = np.arange(selected.sizes["period"])
    one_percent = selected.observed_hours / 100
    # A step plot needs a value at the right edge of the last period too, so that one is repeated.
    edges = np.append(periods, len(periods)) - 0.5
    period_at_edge = np.append(periods, -1)
    handles: list[Any] = []
    # A level is the probability that a prediction interval is meant to cover.
    for k, level in reversed(list(enumerate(selected.level.values))):
        interval = selected.sel(level=level)
        band = ax.fill_between(
            edges,
            (interval.uptime_lower / one_percent)[period_at_edge],
            (interval.uptime_upper / one_percent)[period_at_edge],
            label=f"{level:.0%} interval: held {interval.component_coverage.item():.0%}",
            color="C0",
            alpha=0.5 / (k + 1),
            lw=0,
            step="post",
        )
        handles.insert(0, band)
    observed = selected.uptime / one_percent
    marker_size = 4 if len(periods) < 150 else 2
    handles += ax.plot(periods, observed, "o", color="black", ms=marker_size, label="what happened")
    ticks = periods[:: math.ceil(len(periods) / _MAX_DATE_TICKS)]
    ax.set_xticks(ticks, np.datetime_as_string(selected.start.values[ticks], "D"))
    ax.set_xlabel("periods, one after another")
    ax.set_ylabel(escape_text(f"up time of {selected.component.item()} (%)"))
    return add_title_and_legend(ax, "Forecasts against what happened", handles)
