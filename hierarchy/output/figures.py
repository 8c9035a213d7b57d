"""The figures that `hy.plot` offers."""

import itertools
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from hierarchy.base import checks
from hierarchy.markov.errors import ModelError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LINES = 30


def _axes(ax: "Axes | None") -> "Axes":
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


def _text(value: Any) -> str:
    """A user's text or number, which matplotlib is not to read as mathematics."""
    return (f"{value:g}" if isinstance(value, float) else str(value)).replace("$", r"\$")


def _title(values: xr.DataArray, words: str | None = None) -> str:
    units = values.attrs.get("units", "1")
    words = words or values.attrs.get("long_name", values.name)
    return _text(words if units == "1" else f"{words} ({units})")


def _variable(result: xr.Dataset, name: str, source: str) -> xr.DataArray:
    if not isinstance(result, xr.Dataset) or name not in result:
        raise ModelError(f"This figure needs {name!r}. Pass it the result of {source}.")
    return result[name]


def _slices(values: xr.DataArray, *along: str) -> Iterator[tuple[str, dict[Any, int]]]:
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
                f"{_text(dim)} {_text(values[dim].values[k])}" + f" {_text(units)}" * (units != "1")
            )
        yield ", ".join(words), chosen


def _curves(ax: "Axes", values: xr.DataArray, x: str, prefix: str = "", **style: Any) -> list[Any]:
    slices, lines = list(_slices(values, x)), []
    is_text = values[x].dtype.kind not in "iuf"
    values = values if is_text else values.sortby(x)
    at = [_text(each) for each in values[x].values] if is_text else values[x].values
    for label, chosen in slices:
        words = ", ".join(filter(None, [prefix, label]))
        marker: dict[str, Any] = {"marker": "o"} if len(at) < 10 else {}
        lines += ax.plot(at, values.isel(chosen), label=words, **marker | style)
    ax.set(xlabel=_title(values[x]), ylabel=_title(values))
    return lines


def _legend(ax: "Axes", handles: list[Any], **options: Any) -> "Axes":
    if named := [
        each for each in handles if not each.get_label().startswith("_child") and each.get_label()
    ]:
        legend = ax.legend(named, ["-"] * len(named), **options)
        for text, handle in zip(legend.get_texts(), named, strict=True):
            text.set_text(handle.get_label())  # matplotlib hides labels that start with "_"
    return ax


def _what(result: xr.Dataset) -> str:
    reward = result.attrs.get("reward", "throughput")
    return {"throughput": "production", "uptime": "up time"}.get(reward, reward)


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
    mean, ax = _variable(result, "reward_mean", "accumulated() or evaluate()"), _axes(ax)
    handles = _curves(ax, mean, "time", "mean" if mean.ndim == 1 else "")
    if "reward_std" in result:
        ordered = result[["reward_mean", "reward_std"]].sortby("time")
        for line, (_, chosen) in zip(list(handles), _slices(mean, "time"), strict=True):
            centre, spread = (ordered[name].isel(chosen) for name in ("reward_mean", "reward_std"))
            band = ax.fill_between(
                ordered.time,
                centre - spread,
                centre + spread,
                color=line.get_color(),
                alpha=0.2,
                lw=0,
            )
        band.set_label("± one standard deviation")
        handles.append(band)
    ax.set_ylabel(_title(mean, _what(result)))
    return _legend(ax, handles)


def _over_amounts(result: xr.Dataset, name: str, ax: "Axes | None") -> "Axes":
    values, ax = _variable(result, name, "distribution()"), _axes(ax)
    handles = _curves(ax, values, "amount")
    ax.set(xlabel=_title(values.amount, _what(result)), ylim=(-0.02, 1.02))
    return _legend(ax, handles)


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
    mean, ax = _variable(result, "completion_mean", "completion()"), _axes(ax)
    if "completion_cdf" in result:
        return _legend(ax, _curves(ax, result.completion_cdf, "time"))
    if "due_date" not in result:
        return _legend(ax, _curves(ax, mean, "lot"))
    along = "lot" if result.sizes.get("lot", 0) > 1 else "probability"
    return _legend(ax, _curves(ax, result.due_date, along))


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
    values, ax = _variable(result, "availability", "transient() or evaluate()"), _axes(ax)
    names = ["availability", "interval_availability", "reliability"][: 3 if values.ndim == 1 else 1]
    handles = []
    for name in (name for name in names if name in result):
        handles += _curves(ax, result[name], "time", name.replace("_", " ") * (values.ndim == 1))
    ax.set(ylabel="probability" if values.ndim == 1 else "availability")
    return _legend(ax, handles)


def _only(values: xr.DataArray, *dims: str) -> xr.DataArray:
    if extra := [dim for dim in values.dims if dim not in dims and values.sizes[dim] > 1]:
        raise ModelError(f"This figure shows one case. Select a value of {extra[0]!r} first.")
    return values.squeeze([dim for dim in values.dims if dim not in dims]).transpose(*dims)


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
    _variable(result, "time_share", "a composed model's evaluate()")
    last = result.isel(time=int(np.argmax(result.time.values))) if "time" in result.dims else result
    shares, ax = _only(last.time_share, "configuration").fillna(0).values, _axes(ax)
    order = np.argsort(-shares, kind="stable")
    shown, rest = order[: checks.whole("time_share", "top", top, 1)], order[top:]
    labels = [_text(_describe(last, k)) for k in shown] + [f"{len(rest)} others"] * bool(len(rest))
    working = _only(last.working, "configuration").values
    colours = ["C0" if working[k] else "C3" for k in shown] + ["0.6"]
    bars = ax.barh(
        range(len(labels)), [*shares[shown], shares[rest].sum()][: len(labels)], color=colours
    )
    ax.set_yticks(range(len(labels)), labels)
    ax.invert_yaxis()
    ax.set_xlabel(
        _text(f"share of the time until {last.time.item():g} {last.time.attrs.get('units', '')}")
    )
    ax.set_ylabel("configuration")
    kinds = {bool(working[k]): bar for k, bar in zip(shown, bars, strict=False)}
    for works, bar in kinds.items():
        bar.set_label("working" if works else "down")
    return _legend(ax, list(kinds.values()), loc="lower right")


def _describe(result: xr.Dataset, k: int) -> str:
    """A configuration, by how it differs from the best that occurs."""
    words = []
    if "up" in result:
        up = _only(result.up, "configuration", "component")
        for name, own, most in zip(
            up.component.values, up.values[k], up.max("configuration").values, strict=True
        ):
            words += [f"{name} down" if own == 0 else f"{name} {own:g} of {most:g}"] * bool(
                own < most
            )
    if "mode" in result:
        modes = _only(result["mode"], "configuration", "element")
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
    values = _only(_variable(result, "elasticity", "sensitivity()"), "component", "parameter")
    order = np.argsort(-np.abs(values.values).max(axis=1), kind="stable")
    values, ax = values[order[: checks.whole("tornado", "top", top, 1)]], _axes(ax)
    rows, handles = np.arange(len(values)), []
    for k, name in enumerate(values.parameter.values):
        handles.append(
            ax.barh(rows + 0.4 * k - 0.2, values[:, k], 0.4, label=f"{name.upper()} 1% longer")
        )
    ax.set_yticks(rows, [_text(name) for name in values.component.values])
    ax.invert_yaxis()
    ax.axvline(0, color="black", lw=0.8)
    ax.set(xlabel=_text(f"change in {_what(result)} (%)"), ylabel="component")
    return _legend(ax, handles)


def sweep(
    result: xr.Dataset,
    variable: str | None = None,
    ax: "Axes | None" = None,
    *,
    x: str | None = None,
    kind: str = "lines",
) -> "Axes":
    """Draw one variable of a sweep against a parameter, or as a heat map over two.

    Parameters
    ----------
    result : xarray.Dataset
        From `sweep` or `open_sweep`.
    variable : str, optional
        What to draw; by default `reward_mean` if it is there, and otherwise the first variable.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, in a new figure.
    x : str, optional
        The dimension along the horizontal axis; by default, the first with several values.
    kind : {"lines", "heatmap"}, default "lines"
        A line for each value of the other dimensions; or a heat map, which needs exactly one other
        with several values.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.

    Examples
    --------
    >>> import hierarchy as hy
    >>> result = hy.sweep(lambda crews, wage: crews * wage, {"crews": [1, 2, 3], "wage": [40, 50]})
    >>> [line.get_label() for line in hy.plot.sweep(result, x="crews").lines]
    ['wage 40', 'wage 50']
    """
    checks.choice("plot.sweep", "kind", kind, ("lines", "heatmap"))
    name = variable or ("reward_mean" if "reward_mean" in result else next(iter(result.data_vars)))
    if name not in result.data_vars:
        raise checks.unknown("plot.sweep", "variable", name, result.data_vars)
    values = result[name]
    x = x or str(next((dim for dim in values.dims if values.sizes[dim] > 1), (*values.dims, "")[0]))
    if x not in values.dims:
        raise checks.unknown("plot.sweep", "dimension", x, values.dims)
    values = values.squeeze([dim for dim in values.dims if dim != x and values.sizes[dim] == 1])
    if kind == "lines":
        ax = _axes(ax)
        handles = _curves(ax, values, x)
        if values[x].dtype.kind in "iu":
            ax.locator_params(axis="x", integer=True)
        return _legend(ax, handles)
    if values.ndim != 2:
        raise ModelError(
            f"A heat map needs two dimensions, but {name!r} has {values.dims}. Select first."
        )
    values, ax = values.transpose(..., x), _axes(ax)
    ax.grid(False)
    ax.figure.colorbar(ax.imshow(values, origin="lower", aspect="auto"), label=_title(values))
    for axis, dim in zip((ax.yaxis, ax.xaxis), values.dims, strict=True):
        places = range(0, values.sizes[dim], values.sizes[dim] // 12 + 1)
        axis.set_ticks(places, [_text(values[dim].values[k]) for k in places])
        axis.set_label_text(_title(values[dim]))
    return ax
