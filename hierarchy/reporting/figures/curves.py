"""Curves over time and over amounts."""

import importlib
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from hierarchy.reporting.figures.axes import (
    as_text,
    axes,
    draw_lines,
    finished,
    one_case,
    places,
    rounded,
    slices,
    ticks_for,
    time_axis,
    title_of,
    variable_of,
    what_is_made,
    when,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARKED = 0.1, 0.5, 0.9
_MOST_MARKED, _FEWEST_POINTS = 3, 10  # curves; and the points of one, between which it is read


def production(result: xr.Dataset, ax: "Axes | None" = None) -> "Axes":
    """Draw expected production over time, in a band of one standard deviation.

    Parameters
    ----------
    result : xarray.Dataset
        With `reward_mean`, and `reward_std` for the band: from `accumulated`, `evaluate` or
        `simulate`.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.

    Examples
    --------
    >>> import hierarchy as hy
    >>> machine = hy.RewardModel([[-0.1, 0.1], [0.5, -0.5]], {"throughput": [12, 0]})
    >>> hy.plot.production(machine.accumulated(range(9))).get_ylabel()
    'production (parts)'
    """
    variable_of(result, "reward_mean", "accumulated() or evaluate()")
    result, ax = _with_times(result), axes(ax)
    mean = result.reward_mean
    handles = draw_lines(ax, mean, "time", "mean" if mean.ndim == 1 else "")
    if "reward_std" in result:
        ordered = result[["reward_mean", "reward_std"]].sortby("time")
        times = places(ordered, "time")
        for line, (_, chosen) in zip(list(handles), slices(mean, "time"), strict=True):
            centre, spread = (ordered[name].isel(chosen) for name in ("reward_mean", "reward_std"))
            band = _band(ax, times, centre - spread, centre + spread, line.get_color(), 0.2)
        band.set_label("± one standard deviation")
        handles.append(band)
    ax.set_ylabel(title_of(mean, what_is_made(result)))
    return finished(ax, _over_time(f"Expected {what_is_made(result)}", mean), handles)


def _with_times(result: xr.Dataset) -> xr.Dataset:
    """One time that was selected is a dimension again."""
    if "time" not in result.coords or "time" in result.dims:
        return result
    dates = {"date": ("time", result["date"].values[None])} if "date" in result.coords else {}
    return result.expand_dims("time").assign_coords(dates)


def _over_time(words: str, values: xr.DataArray) -> str:
    return as_text(words) + (f" by {when(values)}" if values["time"].size == 1 else " over time")


def _band(ax: "Axes", times: Any, low: Any, high: Any, colour: Any, alpha: float) -> Any:
    """At a single time it is a bar."""
    if len(times) > 1:
        return ax.fill_between(times, low, high, color=colour, alpha=alpha, lw=0)
    return ax.vlines(times, low, high, color=colour, alpha=alpha + 0.1, lw=24)


def _note(ax: "Axes", text: str, at: tuple[Any, Any], right: float, up: float = 0) -> None:
    side = "left" if right > 0 else "right"
    ax.annotate(
        text, at, (right, up), textcoords="offset points", ha=side, va="center", size="small"
    )


def fan(result: xr.Dataset, ax: "Axes | None" = None, *, shortfall: bool = False) -> "Axes":
    """Draw the quantiles of production over time, as bands between opposite ones, and the mean.

    Parameters
    ----------
    result : xarray.Dataset
        With `reward_quantile` at several times: from `forecast`, `quantile` or `simulate`. Of a
        sweep, select one case first.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, in a new figure.
    shortfall : bool, default False
        Draw production less `ideal_output`, which spreads out a thin fan. It needs a `forecast`.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.

    Examples
    --------
    >>> import hierarchy as hy
    >>> machine = hy.RewardModel([[-0.1, 0.1], [0.5, -0.5]], {"throughput": [12, 0]})
    >>> ax = hy.plot.fan(machine.quantile(range(9), [0.1, 0.5, 0.9]))
    >>> [text.get_text() for text in ax.get_legend().get_texts()]
    ['10% to 90%', 'median']
    """
    variable_of(result, "reward_quantile", "forecast() or quantile()")
    result = _with_times(result)
    quantiles = result.reward_quantile
    level = variable_of(result, "ideal_output", "forecast()") if shortfall else 0
    values = one_case(quantiles - level, "probability", "time").sortby(["probability", "time"])
    ax, times, count = axes(ax), places(values, "time"), len(values)
    shares = [f"{100 * chance:g}%" for chance in values.probability.values]
    handles: list[Any] = []
    marker: dict[str, Any] = {"marker": "o"} if len(times) < 3 else {}
    for k in range(count // 2):
        handles.append(
            _band(ax, times, values[k], values[-1 - k], "C0", 0.2 + 0.3 * k / (count // 2))
        )
        handles[-1].set_label(f"{shares[k]} to {shares[-1 - k]}")
    if count % 2:
        label = "median" if shares[count // 2] == "50%" else shares[count // 2]
        handles += ax.plot(times, values[count // 2], color="C0", label=label, **marker)
    for name, label, line in (
        ("reward_mean", "mean", "C1--"),
        ("ideal_output", "with no stops", "k:"),
    ):
        if name in result:
            curve = one_case(result[name] - level, "time").sortby("time")
            handles += ax.plot(times, curve, line, label=label, **marker)
    words = (made := what_is_made(result)) + " less that with no stops" * shortfall
    ax.set_ylabel(title_of(quantiles, words))
    time_axis(ax, values.assign_coords(time=quantiles.time.sortby("time")))
    ticks_for(ax.yaxis, values)
    _mark_the_ends(ax, times[-1], shares, values.values[:, -1], 16 if len(times) == 1 else 4)
    title = f"Shortfall in {made}" if shortfall else made[:1].upper() + made[1:]
    return finished(ax, _over_time(title, quantiles), handles)


def _mark_the_ends(ax: "Axes", time: Any, shares: list[str], ends: Any, right: float) -> None:
    """The outermost quantiles and the middle one, beside the last time and clear of each other."""
    chosen = sorted({0, len(ends) // 2, len(ends) - 1})
    low, high = ax.get_ylim()
    gap, middle = 0.06 * (high - low), len(chosen) // 2
    for place, k in enumerate(chosen):
        least = ends[chosen[middle]] + (place - middle) * gap
        height = max(ends[k], least) if place > middle else min(ends[k], least)
        _note(ax, f"{shares[k]}: {rounded(ends[k])}", (time, np.clip(height, low, high)), right)


def _mark_quantiles(ax: "Axes", lines: list[Any], words: Any, *, falls: bool = False) -> None:
    """Where each curve passes 10%, 50% and 90%, if its points are close enough to tell."""
    marks: dict[float, list[float]] = {}
    for line in lines if len(lines) <= _MOST_MARKED else ():
        x, y = line.get_xydata().T
        chances = np.maximum.accumulate(1 - y if falls else y)
        for chance in _MARKED if len(x) >= _FEWEST_POINTS else ():
            if 0 < (k := int(np.searchsorted(chances, chance))) < len(x):
                at = np.interp(chance, chances[k - 1 : k + 1], x[k - 1 : k + 1])
                height = 1 - chance if falls else chance
                ax.scatter(at, height, 18, color=line.get_color(), zorder=3)
                marks.setdefault(height, []).append(at)
    for height, ats in marks.items():  # one note for all curves, on the roomier side of them
        low, high = ax.get_xlim()
        is_late = min(ats) - low > high - max(ats)
        text = f"{height:.0%}: " + " · ".join(map(words, sorted(ats)))
        point = (min if is_late else max)(ats), height
        up = 8 if is_late != falls else -8
        _note(ax, text, point, -6 if is_late else 6, up)


def _over_amounts(result: xr.Dataset, name: str, ax: "Axes | None") -> "Axes":
    values, ax = variable_of(result, name, "distribution()"), axes(ax)
    is_one = values["amount"].size == 1 if "amount" in values.coords else False
    along = "time" if is_one and values.sizes.get("time", 0) > 1 else "amount"
    handles = draw_lines(ax, values, along)
    ax.set_ylim(-0.02, 1.02)
    if along == "amount":
        ax.set_xlabel(title_of(values.amount, what_is_made(result)))
        _mark_quantiles(ax, handles, rounded, falls=name == "service_level")
    words = (
        "Service level" if name == "service_level" else f"Distribution of {what_is_made(result)}"
    )
    has_one_time = "time" in values.coords and values["time"].size == 1
    return finished(ax, as_text(words) + (f" by {when(values)}" if has_one_time else ""), handles)


def distribution(result: xr.Dataset, ax: "Axes | None" = None) -> "Axes":
    """Draw the probability of at most each amount, with a line for each time.

    Parameters
    ----------
    result : xarray.Dataset
        With `reward_cdf`: from `distribution`, or from `evaluate` or `simulate` with `amount`.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.

    Examples
    --------
    >>> import hierarchy as hy
    >>> machine = hy.RewardModel([[-0.1, 0.1], [0.5, -0.5]], {"throughput": [12, 0]})
    >>> hy.plot.distribution(machine.distribution(8, range(100))).get_ylabel()
    'probability of at most the amount'
    """
    return _over_amounts(result, "reward_cdf", ax)


def service_level(result: xr.Dataset, ax: "Axes | None" = None) -> "Axes":
    """Draw the probability of at least each amount, with a line for each time.

    Parameters
    ----------
    result : xarray.Dataset
        With `service_level`: from `distribution`, or from `evaluate` or `simulate` with `amount`.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.

    Examples
    --------
    >>> import hierarchy as hy
    >>> machine = hy.RewardModel([[-0.1, 0.1], [0.5, -0.5]], {"throughput": [12, 0]})
    >>> hy.plot.service_level(machine.distribution(8, range(100))).get_ylabel()
    'probability of at least the amount'
    """
    return _over_amounts(result, "service_level", ax)


def completion(result: xr.Dataset, ax: "Axes | None" = None) -> "Axes":
    """Draw the chance of having finished each lot by each time.

    A result without times gives its due dates instead, and one without those the mean by lot.

    Parameters
    ----------
    result : xarray.Dataset
        From `completion`, or from `evaluate` or `simulate` with `lot`.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.

    Examples
    --------
    >>> import hierarchy as hy
    >>> machine = hy.RewardModel([[-0.1, 0.1], [0.5, -0.5]], {"throughput": [12, 0]})
    >>> hy.plot.completion(machine.completion(lot=96, time=range(20))).get_ylabel()
    'probability of having finished the lot'
    """
    mean, ax = variable_of(result, "completion_mean", "completion()"), axes(ax)
    title = "When the lot is finished"
    if "completion_cdf" in result:
        curves = _with_times(result).completion_cdf
        handles = draw_lines(ax, curves, "time")
        ax.set_ylim(-0.02, 1.02)
        _mark_quantiles(ax, handles, _as_a_day if "date" in curves.coords else rounded)
        return finished(ax, title, handles)
    if "due_date" not in result:
        return finished(ax, "Mean time to finish a lot", draw_lines(ax, mean, "lot"))
    along = "lot" if result.sizes.get("lot", 0) > 1 else "probability"
    return finished(ax, title, draw_lines(ax, result.due_date, along))


def _as_a_day(number: float) -> str:
    day = importlib.import_module("matplotlib.dates").num2date(number)
    return f"{day.day} {day:%b}"


def availability(result: xr.Dataset, ax: "Axes | None" = None) -> "Axes":
    """Draw availability over time.

    If time is its only dimension, interval availability and reliability are drawn too.

    Parameters
    ----------
    result : xarray.Dataset
        With `availability`: from `transient`, `evaluate` or `simulate`.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.

    Examples
    --------
    >>> import hierarchy as hy
    >>> machine = hy.RewardModel([[-0.1, 0.1], [0.5, -0.5]], {"throughput": [12, 0]})
    >>> [line.get_label() for line in hy.plot.availability(machine.transient(range(9))).lines]
    ['availability', 'interval availability', 'reliability']
    """
    variable_of(result, "availability", "transient() or evaluate()")
    result, ax = _with_times(result), axes(ax)
    values = result.availability
    names = ["availability", "interval_availability", "reliability"][: 3 if values.ndim == 1 else 1]
    handles = []
    for name in (name for name in names if name in result):
        handles += draw_lines(ax, result[name], "time", name.replace("_", " ") * (values.ndim == 1))
    ax.set(ylabel="probability" if values.ndim == 1 else "availability")
    return finished(ax, _over_time("Availability", values).replace(" by ", " at "), handles)
