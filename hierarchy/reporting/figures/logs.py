"""Figures of what a log shows: its fit, its causes, and its backtest."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from hierarchy.base import checks
from hierarchy.reporting.figures.bars import pareto
from hierarchy.reporting.figures.axes import as_text, axes, finished, variable_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DATES = 5  # along an axis


def _of_one(result: xr.Dataset, component: str | None, costs: xr.DataArray) -> xr.Dataset:
    """By default, of the component with the largest of these."""
    if "component" not in result.dims:
        return result
    names = result.component.values.tolist()
    if component is not None and component not in names:
        raise checks.unknown("The figure", "component", component, names)
    return result.isel(
        component=int(costs.values.argmax()) if component is None else names.index(component)
    )


def fit(fitted: Any, ax: "Axes | None" = None, *, component: str | None = None) -> "Axes":
    """Draw a component's fitted runs and repairs against the data, as the share that lasts longer.

    Both axes are logarithmic, so that the long tail shows.

    Parameters
    ----------
    fitted : Fit
        From `fit`.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, in a new figure.
    component : str, optional
        Its name. By default, the one that was down longest.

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
    variable_of(curves, "fitted_survival", "fit()")
    own, ax, lines = _of_one(curves, component, fitted.table().down_hours), axes(ax), []
    for spell, colour in (("run", "C0"), ("repair", "C3")):
        each = own.sel(spell=spell)
        style: dict[str, Any] = {"color": colour, "lw": 4, "alpha": 0.35}
        lines += ax.step(
            each.duration, each.observed_survival, label=f"{spell}s in the log", **style
        )
        lines += ax.plot(
            each.duration, each.fitted_survival, colour, label=f"fit: {each.family.item()}"
        )
    least = own.observed_survival.where(own.observed_survival > 0).min().item()
    ax.set(
        xscale="log",
        yscale="log",
        ylim=(min(least / 3, 0.05), 1.2),
        ylabel="share that lasts longer",
    )
    ax.set_xlabel(as_text(f"duration for {own.component.item()} (h)"))
    return finished(ax, "The fit against the log", lines)


def causes(fitted: Any, ax: "Axes | None" = None, *, top: int = 15) -> "Axes":
    """Draw a Pareto chart of the hours down by cause, with each bar's running share.

    Parameters
    ----------
    fitted : Fit or xarray.Dataset
        From `fit`; or its `table()`, of which some components may be selected.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, in a new figure.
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
    hours, ax = variable_of(table, "downtime_by_cause", "fit()"), axes(ax)
    hours = hours.sum([dim for dim in hours.dims if dim != "cause"])
    pareto(ax, hours.cause.values, hours.values, checks.whole("causes", "top", top, 1))
    ax.set(xlabel="down time (h), and the running share", ylabel="cause")
    return finished(ax, "Down time by cause")


def backtest(
    result: xr.Dataset, ax: "Axes | None" = None, *, component: str | None = None
) -> "Axes":
    """Draw each period's forecast intervals, and the share of it that the component was up.

    Parameters
    ----------
    result : xarray.Dataset
        From `backtest`.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, in a new figure.
    component : str, optional
        Its name. By default, the one that was down longest.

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
    variable_of(result, "uptime_lower", "backtest()")
    down = result.observed_hours - result.uptime
    own, ax = _of_one(result, component, down.sum("period")), axes(ax)
    at, hours = np.arange(own.sizes["period"]), own.observed_hours / 100
    handles: list[Any] = []
    for k, level in reversed(list(enumerate(own.level.values))):
        low, high = (
            own[name].sel(level=level) / hours for name in ("uptime_lower", "uptime_upper")
        )
        label = f"{level:.0%} interval: held {own.component_coverage.sel(level=level).item():.0%}"
        style: dict[str, Any] = {"color": "C0", "alpha": 0.5 / (k + 1), "lw": 0, "step": "post"}
        edges, last = np.append(at, len(at)) - 0.5, np.append(at, -1)
        handles.insert(0, ax.fill_between(edges, low[last], high[last], label=label, **style))
    size = 4 if len(at) < 150 else 2
    handles += ax.plot(at, own.uptime / hours, "o", color="black", ms=size, label="what happened")
    named = at[:: -(-len(at) // _DATES)]
    ax.set_xticks(named, np.datetime_as_string(own.start.values[named], "D"))
    ax.set(
        xlabel="periods, one after another",
        ylabel=as_text(f"up time of {own.component.item()} (%)"),
    )
    return finished(ax, "Forecasts against what happened", handles)
