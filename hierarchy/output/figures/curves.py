"""Curves over time and over amounts."""

from typing import TYPE_CHECKING, Any

import xarray as xr

from hierarchy.output.figures.canvas import (
    axes,
    draw_lines,
    one_case,
    places,
    slices,
    time_axis,
    title_of,
    variable_of,
    what_is_made,
    with_legend,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
    mean, ax = variable_of(result, "reward_mean", "accumulated() or evaluate()"), axes(ax)
    handles = draw_lines(ax, mean, "time", "mean" if mean.ndim == 1 else "")
    if "reward_std" in result:
        ordered = result[["reward_mean", "reward_std"]].sortby("time")
        for line, (_, chosen) in zip(list(handles), slices(mean, "time"), strict=True):
            centre, spread = (ordered[name].isel(chosen) for name in ("reward_mean", "reward_std"))
            band = ax.fill_between(
                places(ordered, "time"),
                centre - spread,
                centre + spread,
                color=line.get_color(),
                alpha=0.2,
                lw=0,
            )
        band.set_label("± one standard deviation")
        handles.append(band)
    ax.set_ylabel(title_of(mean, what_is_made(result)))
    return with_legend(ax, handles)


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
    quantiles = variable_of(result, "reward_quantile", "forecast() or quantile()")
    level = variable_of(result, "ideal_output", "forecast()") if shortfall else 0
    values = one_case(quantiles - level, "probability", "time").sortby(["probability", "time"])
    ax, times, count = axes(ax), places(values, "time"), len(values)
    shares = [f"{100 * chance:g}%" for chance in values.probability.values]
    handles: list[Any] = []
    marker: dict[str, Any] = {"marker": "o"} if len(times) < 3 else {}
    for k in range(count // 2):
        style: dict[str, Any] = {
            "color": "C0",
            "alpha": 0.2 + 0.3 * k / (count // 2),
            "label": f"{shares[k]} to {shares[-1 - k]}",
        }
        if len(times) > 1:
            handles.append(ax.fill_between(times, values[k], values[-1 - k], lw=0, **style))
        else:
            handles.append(ax.vlines(times, values[k], values[-1 - k], lw=12, **style))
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
    words = what_is_made(result) + " less that with no stops" * shortfall
    ax.set_ylabel(title_of(quantiles, words))
    time_axis(ax, values.assign_coords(time=quantiles.time.sortby("time")))
    return with_legend(ax, handles)


def _over_amounts(result: xr.Dataset, name: str, ax: "Axes | None") -> "Axes":
    values, ax = variable_of(result, name, "distribution()"), axes(ax)
    handles = draw_lines(ax, values, "amount")
    ax.set(xlabel=title_of(values.amount, what_is_made(result)), ylim=(-0.02, 1.02))
    return with_legend(ax, handles)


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
    if "completion_cdf" in result:
        return with_legend(ax, draw_lines(ax, result.completion_cdf, "time"))
    if "due_date" not in result:
        return with_legend(ax, draw_lines(ax, mean, "lot"))
    along = "lot" if result.sizes.get("lot", 0) > 1 else "probability"
    return with_legend(ax, draw_lines(ax, result.due_date, along))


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
    values, ax = variable_of(result, "availability", "transient() or evaluate()"), axes(ax)
    names = ["availability", "interval_availability", "reliability"][: 3 if values.ndim == 1 else 1]
    handles = []
    for name in (name for name in names if name in result):
        handles += draw_lines(ax, result[name], "time", name.replace("_", " ") * (values.ndim == 1))
    ax.set(ylabel="probability" if values.ndim == 1 else "availability")
    return with_legend(ax, handles)
