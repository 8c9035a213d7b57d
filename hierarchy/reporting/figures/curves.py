"""Curves over time and over amounts: means, fan charts, distribution functions and availability."""

import importlib
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from hierarchy.reporting.figures.axes import (
    add_title_and_legend,
    draw_lines,
    format_ticks,
    format_time_axis,
    prepare_axes,
)
from hierarchy.reporting.figures.labels import (
    axis_label,
    escape_text,
    format_amount,
    reward_label,
    time_label,
)
from hierarchy.reporting.figures.selection import (
    axis_positions,
    line_selections,
    require_variable,
    single_case,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARKED_PROBABILITIES = 0.1, 0.5, 0.9
_MAX_MARKED_CURVES = 3
_MIN_INTERPOLATION_POINTS = 10  # A curve with fewer points is too coarse to read quantiles from.
_PROBABILITY_LIMITS = -0.02, 1.02  # The margin keeps a curve at 0 or 1 clear of the frame.


def production(result: xr.Dataset, ax: "Axes | None" = None) -> "Axes":
    """Draw expected production over time, in a band of one standard deviation.

    Parameters
    ----------
    result : xarray.Dataset
        The result of `accumulated`, `evaluate` or `simulate`. It needs `reward_mean`, and
        `reward_std` for the band.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, a new figure is made.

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
    require_variable(result, "reward_mean", "accumulated() or evaluate()")
    result, ax = _restore_time_dimension(result), prepare_axes(ax)
    mean = result.reward_mean
    handles = draw_lines(ax, mean, "time", "mean" if mean.ndim == 1 else "")
    if "reward_std" in result:
        ordered = result[["reward_mean", "reward_std"]].sortby("time")
        times = axis_positions(ordered, "time")
        for line, (_, indexer) in zip(handles, line_selections(mean, "time"), strict=True):
            centre, std = ordered.reward_mean.isel(indexer), ordered.reward_std.isel(indexer)
            band = _draw_band(ax, times, centre - std, centre + std, line.get_color(), alpha=0.2)
        band.set_label("± one standard deviation")
        handles.append(band)
    ax.set_ylabel(axis_label(mean, reward_label(result)))
    title = _title_with_time(f"Expected {reward_label(result)}", mean)
    return add_title_and_legend(ax, title, handles)


def _restore_time_dimension(result: xr.Dataset) -> xr.Dataset:
    """Turn a scalar time coordinate, which a selection leaves behind, into a dimension again."""
    if "time" not in result.coords or "time" in result.dims:
        return result
    dates = {"date": ("time", result["date"].values[None])} if "date" in result.coords else {}
    return result.expand_dims("time").assign_coords(dates)


def _title_with_time(subject: str, values: xr.DataArray, preposition: str = "by") -> str:
    """Return a title such as "Production over time", or "Production by 8 h" for a single time."""
    when = f"{preposition} {time_label(values)}" if values["time"].size == 1 else "over time"
    return f"{escape_text(subject)} {when}"


def _draw_band(ax: "Axes", times: Any, low: Any, high: Any, colour: Any, alpha: float) -> Any:
    """Shade the range from `low` to `high`, and return the artist. A single time gets a bar."""
    if len(times) > 1:
        return ax.fill_between(times, low, high, color=colour, alpha=alpha, lw=0)
    return ax.vlines(times, low, high, color=colour, alpha=alpha + 0.1, lw=24)


def _annotate(ax: "Axes", text: str, point: tuple[Any, Any], dx: float, dy: float = 0) -> None:
    """Write small text beside `point`, offset by `dx` and `dy` typographic points."""
    alignment = "left" if dx > 0 else "right"
    ax.annotate(
        text, point, (dx, dy), textcoords="offset points", ha=alignment, va="center", size="small"
    )


def fan(result: xr.Dataset, ax: "Axes | None" = None, *, shortfall: bool = False) -> "Axes":
    """Draw a fan chart of production over time: bands between opposite quantiles, and the mean.

    Parameters
    ----------
    result : xarray.Dataset
        The result of `forecast`, `quantile` or `simulate`, with `reward_quantile` at several times.
        If it is a sweep, select one case first.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, a new figure is made.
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
    require_variable(result, "reward_quantile", "forecast() or quantile()")
    result = _restore_time_dimension(result)
    quantiles = result.reward_quantile
    baseline = require_variable(result, "ideal_output", "forecast()") if shortfall else 0
    values = single_case(quantiles - baseline, "probability", "time")
    values = values.sortby(["probability", "time"])
    ax = prepare_axes(ax)
    times = axis_positions(values, "time")
    percentages = [f"{100 * probability:g}%" for probability in values.probability.values]
    style: dict[str, Any] = {"marker": "o"} if len(times) < 3 else {}

    handles: list[Any] = []
    band_count, has_middle = divmod(len(values), 2)
    for k in range(band_count):  # The inner bands are darker.
        alpha = 0.2 + 0.3 * k / band_count
        band = _draw_band(ax, times, values[k], values[-1 - k], colour="C0", alpha=alpha)
        band.set_label(f"{percentages[k]} to {percentages[-1 - k]}")
        handles.append(band)
    if has_middle:
        label = "median" if percentages[band_count] == "50%" else percentages[band_count]
        handles += ax.plot(times, values[band_count], color="C0", label=label, **style)
    for name, label, line_format in (
        ("reward_mean", "mean", "C1--"),
        ("ideal_output", "with no stops", "k:"),
    ):
        if name in result:
            curve = single_case(result[name] - baseline, "time").sortby("time")
            handles += ax.plot(times, curve, line_format, label=label, **style)

    reward = reward_label(result)
    ax.set_ylabel(
        axis_label(quantiles, f"{reward} less that with no stops" if shortfall else reward)
    )
    # The original time coordinate has the attributes that hold the unit and the shifts.
    format_time_axis(ax, values.assign_coords(time=quantiles.time.sortby("time")))
    format_ticks(ax.yaxis, values)
    offset = 16 if len(times) == 1 else 4  # A single time is drawn as a wide bar.
    _label_final_quantiles(ax, times[-1], percentages, values.values[:, -1], offset)
    subject = f"Shortfall in {reward}" if shortfall else reward[:1].upper() + reward[1:]
    return add_title_and_legend(ax, _title_with_time(subject, quantiles), handles)


def _label_final_quantiles(
    ax: "Axes", time: Any, percentages: list[str], quantiles: Any, offset: float
) -> None:
    """Write the lowest, middle and highest quantile beside the last time, clear of each other."""
    labelled = sorted({0, len(quantiles) // 2, len(quantiles) - 1})
    middle = len(labelled) // 2
    bottom, top = ax.get_ylim()
    min_gap = 0.06 * (top - bottom)  # about the height of a line of text
    # The middle label stays at its quantile, and the outer ones move away from it if they must.
    for rank, k in enumerate(labelled):
        nearest_allowed = quantiles[labelled[middle]] + (rank - middle) * min_gap
        height = (max if rank > middle else min)(quantiles[k], nearest_allowed)
        text = f"{percentages[k]}: {format_amount(quantiles[k])}"
        _annotate(ax, text, (time, np.clip(height, bottom, top)), offset)


def _mark_quantiles(
    ax: "Axes", lines: list[Any], format_x: Callable[[float], str], *, is_survival: bool = False
) -> None:
    """Mark where each curve passes 10%, 50% and 90%, found by linear interpolation.

    The curves are distribution functions, or survival functions if `is_survival`.
    """
    if len(lines) > _MAX_MARKED_CURVES:
        return
    crossings: dict[float, list[float]] = {}  # for each height, the x at which curves reach it
    for line in lines:
        x, y = line.get_xydata().T
        if len(x) < _MIN_INTERPOLATION_POINTS:
            continue
        cdf = np.maximum.accumulate(1 - y if is_survival else y)
        for probability in _MARKED_PROBABILITIES:
            k = int(np.searchsorted(cdf, probability))
            if 0 < k < len(x):
                quantile = np.interp(probability, cdf[k - 1 : k + 1], x[k - 1 : k + 1])
                height = 1 - probability if is_survival else probability
                ax.scatter(quantile, height, s=18, color=line.get_color(), zorder=3)
                crossings.setdefault(height, []).append(quantile)
    # One note serves all the curves at a height. It goes on the side that has more room.
    for height, quantiles in crossings.items():
        left, right = ax.get_xlim()
        goes_left = min(quantiles) - left > right - max(quantiles)
        text = f"{height:.0%}: " + " · ".join(map(format_x, sorted(quantiles)))
        anchor, dx = (min(quantiles), -6) if goes_left else (max(quantiles), 6)
        # The note is shifted up or down, whichever takes it away from the curve.
        _annotate(ax, text, (anchor, height), dx, dy=8 if goes_left != is_survival else -8)


def _draw_amount_probabilities(result: xr.Dataset, name: str, ax: "Axes | None") -> "Axes":
    """Draw `reward_cdf` or `service_level` against the amount, or against time for one amount."""
    values, ax = require_variable(result, name, "distribution()"), prepare_axes(ax)
    is_survival = name == "service_level"
    has_one_amount = "amount" in values.coords and values["amount"].size == 1
    x = "time" if has_one_amount and values.sizes.get("time", 0) > 1 else "amount"
    handles = draw_lines(ax, values, x)
    ax.set_ylim(*_PROBABILITY_LIMITS)
    if x == "amount":
        ax.set_xlabel(axis_label(values.amount, reward_label(result)))
        _mark_quantiles(ax, handles, format_amount, is_survival=is_survival)
    title = escape_text(
        "Service level" if is_survival else f"Distribution of {reward_label(result)}"
    )
    if "time" in values.coords and values["time"].size == 1:
        title += f" by {time_label(values)}"
    return add_title_and_legend(ax, title, handles)


def distribution(result: xr.Dataset, ax: "Axes | None" = None) -> "Axes":
    """Draw the distribution function (CDF) of production, with a line for each time.

    Parameters
    ----------
    result : xarray.Dataset
        The result of `distribution`, or of `evaluate` or `simulate` with `amount`. It needs
        `reward_cdf`.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, a new figure is made.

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
    return _draw_amount_probabilities(result, "reward_cdf", ax)


def service_level(result: xr.Dataset, ax: "Axes | None" = None) -> "Axes":
    """Draw the probability of producing at least each amount, with a line for each time.

    Parameters
    ----------
    result : xarray.Dataset
        The result of `distribution`, or of `evaluate` or `simulate` with `amount`. It needs
        `service_level`.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, a new figure is made.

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
    return _draw_amount_probabilities(result, "service_level", ax)


def completion(result: xr.Dataset, ax: "Axes | None" = None) -> "Axes":
    """Draw the probability of having finished each lot by each time.

    If the result has no times, the figure shows its due dates. If it has no due dates either, the
    figure shows the mean completion time against the lot size.

    Parameters
    ----------
    result : xarray.Dataset
        The result of `completion`, or of `evaluate` or `simulate` with `lot`.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, a new figure is made.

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
    mean, ax = require_variable(result, "completion_mean", "completion()"), prepare_axes(ax)
    title = "When the lot is finished"
    if "completion_cdf" in result:
        cdf = _restore_time_dimension(result).completion_cdf
        handles = draw_lines(ax, cdf, "time")
        ax.set_ylim(*_PROBABILITY_LIMITS)
        _mark_quantiles(ax, handles, _format_day if "date" in cdf.coords else format_amount)
    elif "due_date" in result:
        x = "lot" if result.sizes.get("lot", 0) > 1 else "probability"
        handles = draw_lines(ax, result.due_date, x)
    else:
        title = "Mean time to finish a lot"
        handles = draw_lines(ax, mean, "lot")
    return add_title_and_legend(ax, title, handles)


def _format_day(date_number: float) -> str:
    """Format a Matplotlib date number as a day, such as "5 Mar"."""
    day = importlib.import_module("matplotlib.dates").num2date(date_number)
    return f"{day.day} {day:%b}"


def availability(result: xr.Dataset, ax: "Axes | None" = None) -> "Axes":
    """Draw availability over time.

    If time is its only dimension, interval availability and reliability are drawn too.

    Parameters
    ----------
    result : xarray.Dataset
        The result of `transient`, `evaluate` or `simulate`. It needs `availability`.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, a new figure is made.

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
    require_variable(result, "availability", "transient() or evaluate()")
    result, ax = _restore_time_dimension(result), prepare_axes(ax)
    values = result.availability
    if values.ndim == 1:
        handles = []
        for name in ("availability", "interval_availability", "reliability"):
            if name in result:
                handles += draw_lines(ax, result[name], "time", name.replace("_", " "))
        ax.set_ylabel("probability")
    else:
        handles = draw_lines(ax, values, "time")
        ax.set_ylabel("availability")
    return add_title_and_legend(ax, _title_with_time("Availability", values, "at"), handles)
