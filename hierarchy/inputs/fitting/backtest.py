"""`backtest`."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from hierarchy.base import checks, limits, units
from hierarchy.base.arrays import Array
from hierarchy.base.errors import ModelError
from hierarchy.inputs.fitting import diagnostics, estimate
from hierarchy.inputs.fitting.estimate import Estimate
from hierarchy.inputs.fitting.frailty import SPANS
from hierarchy.inputs.fitting.history import History, Log
from hierarchy.inputs.fitting.periods import Periods, as_dates
from hierarchy.inputs.layout import Source
from hierarchy.inputs.logs.timestamps import DAY, HOUR
from hierarchy.markov.accuracy import Accuracy
from hierarchy.model.flow import Flow
from hierarchy.parallel import dispatch
from hierarchy.rewards import results
from hierarchy.simulation.simulate import simulate
from hierarchy.structure.plant import Plant

_OWNER = "backtest"
_LEVELS = np.array([0.5, 0.8, 0.95])
_WARM_UP = 10  # periods, or observed days, that only teach
_GROWTH = 1.1  # of the observed hours, after which the fit is renewed
_EVENTS, _RUNS = 2e6, (500, 4000)  # of one simulation
_TIED = 1e-7  # of a period's hours, within which two up times are the same
_TERMS = {
    "period": ("1", "number of the forecast period"),
    "level": ("1", "probability that the interval claims"),
    "observed_hours": ("T", "hours observed, of all its machines"),
    "uptime": ("T", "hours up that the log shows"),
    "uptime_mean": ("T", "forecast of the hours up"),
    "uptime_lower": ("T", "lower end of the forecast's interval"),
    "uptime_upper": ("T", "upper end of the forecast's interval"),
    "uptime_rank": ("1", "forecast chance of fewer hours up than the log shows"),
    "coverage": ("1", "share of the periods inside the interval"),
    "component_coverage": ("1", "share of the component's periods inside the interval"),
    "below": ("1", "share of the periods below the interval"),
}


class _Windows(NamedTuple):
    """The periods to forecast: their moments, and the clock at their start and end."""

    starts: Array
    ends: Array
    since: Array
    until: Array

    @property
    def hours(self) -> Array:
        return self.until - self.since


class _Task(NamedTuple):
    history: History
    windows: _Windows
    usual_repairs: list[float]  # as known at the start of each window


def backtest(
    log: Source,
    *,
    horizon: units.Duration | None = None,
    observed: Any = None,
    same: Mapping[str, Iterable[str]] | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """How often forecasts from `fit` would have come true, on the log itself.

    Each period's up time is forecast for each component, from the stops before it alone and from
    who was down when it began. The first ten periods, or ten observed days, only teach. The fit is
    renewed whenever the observed hours have grown by a tenth.

    Parameters
    ----------
    log : pandas.DataFrame, str or path-like
        From `read_log`, or a file that it reads without options.
    horizon : float or timedelta, optional
        The calendar hours of each period, from the first midnight on. By default each observed
        period is one forecast; or if there is only one, each day.
    observed : Shifts, or pairs of a start and an end, optional
        As for `fit`.
    same : mapping of str to sequence of str, optional
        As for `fit`. A pool's up time is the sum of its machines'.
    n_jobs : int, optional
        The processes that share the components, as in joblib.
    progress : bool, optional
        Whether to show a bar. By default one shows on a terminal, after a second.

    Returns
    -------
    xarray.Dataset
        - By `period`, which has a `start` and an `end`, and by `component`: `observed_hours`;
          `uptime`, which happened; its forecast `uptime_mean`; and `uptime_rank`, the chance that
          the forecast gave to less. By `level` too: `uptime_lower` and `uptime_upper`.
        - By `level` (0.5, 0.8 and 0.95): `coverage`, the share of all periods that fell inside the
          central interval, with `coverage_stderr`; `component_coverage`; and `below`, the share
          that fell under it. An up time that has a chance of its own, as that of a period without
          any stop, counts by the part of that chance which the level includes.

    Raises
    ------
    ModelError
        If the log is too short to leave a period to forecast.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> import hierarchy as hy
    >>> hours = np.random.default_rng(1).exponential([3, 0.5], (500, 2)).cumsum().reshape(-1, 2)
    >>> table = pd.DataFrame(hours, columns=["start (h)", "end (h)"])
    >>> log = hy.read_log(table, origin="2027-03-01")
    >>> result = hy.backtest(log, horizon=24)
    >>> result.sizes["period"], bool(0.7 < result.coverage.sel(level=0.8) < 0.9)
    (66, True)
    """
    own, n_jobs = Log.of(_OWNER, log, observed, same), dispatch.checked_jobs(n_jobs)
    for note in diagnostics.of_the_rows(own):
        checks.warn(f"{_OWNER}: {note}")
    windows = _windows(own.periods, horizon)
    usual = [own.usual_repair(start) for start in windows.starts]
    tasks = [_Task(history, windows, usual) for history in own.histories]
    found: dict[int, Array] = {}
    dispatch.dispatch(
        _forecasts,
        tasks,
        found.__setitem__,
        n_jobs=n_jobs,
        progress=progress,
        description="components",
    )
    return _dataset(own, windows, np.stack([found[k] for k in range(len(tasks))], axis=-1))


def _windows(periods: Periods, horizon: units.Duration | None) -> _Windows:
    starts, ends = periods.starts, periods.ends
    if horizon is not None or len(starts) == 1:
        step = (
            round(HOUR * units.duration(_OWNER, "horizon", 24 if horizon is None else horizon)) or 1
        )
        midnight = starts[0] // DAY * DAY
        count = math.ceil((ends[-1] - midnight) / step)
        limits.check("time_points", count, "The backtest", "Use a longer horizon.")
        edges = (midnight + step * np.arange(count + 1.0)).clip(starts[0], ends[-1])
        starts, ends = edges[:-1], edges[1:]
    windows = _Windows(starts, ends, periods.clock(starts), periods.clock(ends))
    windows = _Windows(*(each[windows.hours * HOUR > 2] for each in windows))
    days_before = periods.days[1].searchsorted(windows.since)
    is_tested = np.maximum(np.arange(len(days_before)), days_before) >= _WARM_UP
    if not is_tested.any():
        raise ModelError(
            f"{_OWNER}: the log has only {len(is_tested)} periods, and the first {_WARM_UP} "
            "periods or observed days only teach. Pass a shorter horizon=, or a longer log."
        )
    return _Windows(*(each[is_tested] for each in windows))


def _uptimes(history: History, windows: _Windows) -> Array:
    """Until a reading, they are the hours since each run's beginning less those since its end."""
    runs, edges = history.spells()[0], np.array([windows.since, windows.until])

    def since(moments: Array) -> Array:
        passed = (moments := np.sort(moments)).searchsorted(edges)
        return passed * edges - np.append(0, np.cumsum(moments))[passed]

    return np.diff(since(runs.begin) - since(runs.end), axis=0)[0].clip(
        0, history.count * windows.hours
    )


def _every(periods: Periods, windows: _Windows, k: int) -> tuple[float, ...]:
    """The observed hours for which each span's factor holds in a window; infinite for all of it."""
    edges = periods.days[1]
    days = 1 + np.count_nonzero((edges > windows.since[k]) & (edges < windows.until[k]))
    blocks = np.append(days, (windows.ends[k] - windows.starts[k]) / DAY / SPANS[1:])
    return tuple(float(f"{windows.hours[k] / n:.2g}") if n > 1 else math.inf for n in blocks)


def _samples(found: Estimate, every: tuple[float, ...], down: int, hours: Array) -> Array:
    """Of the up time, by run and then for each of these hours."""
    events = 2 * found.machines * (1 + hours.max() / (found.life.mean + found.repair.mean))
    result = simulate(
        Plant([found.component(np.array(every))]),
        Flow({"all": {found.name: 1}}),
        time=hours,
        runs=int(np.clip(_EVENTS / events, *_RUNS)),
        initial={found.name: down},
        samples=True,
        progress=False,
    )
    return result["reward_samples"].transpose("run", "time").values


def _forecasts(task: _Task) -> Array:
    """By figure and window: the up time, its mean, two ranks, and the ends of the intervals."""
    history, windows, usual_repairs = task
    happened, first = _uptimes(history, windows), 0
    figures = np.empty((4 + 2 * len(_LEVELS), len(happened)))
    chances = np.append(1 - _LEVELS, 1 + _LEVELS) / 2
    while first < len(happened):
        found = estimate.of(history.until(windows.starts[first]), usual_repairs[first])
        last = int(windows.since.searchsorted(_GROWTH * windows.since[first], "right"))
        alike: dict[tuple[tuple[float, ...], int], list[int]] = {}
        for k in range(first, last):
            key = _every(history.periods, windows, k), history.down_at(windows.starts[k])
            alike.setdefault(key, []).append(k)
        for key, own in alike.items():
            samples, tied = _samples(found, *key, windows.hours[own]), _TIED * windows.until[own]
            ranks = [(samples < happened[own] + side * tied).mean(axis=0) for side in (-1, 1)]
            ends = np.quantile(samples, chances, axis=0)
            figures[:, own] = [happened[own], samples.mean(axis=0), *ranks, *ends]
        first = last
    return figures


def _share_under(chances: Array, low: Array, high: Array) -> Array:
    """Of each range of ranks, by level (Czado, Gneiting and Held)."""
    low, high = low[..., None], high[..., None]
    return ((chances - low) / np.maximum(high - low, 1e-12)).clip(0, 1)


def _dataset(log: Log, windows: _Windows, figures: Array) -> xr.Dataset:
    (happened, means, low, high), ends = figures[:4], np.moveaxis(figures[4:], 0, -1)
    below = _share_under((1 - _LEVELS) / 2, low, high)
    inside = _share_under((1 + _LEVELS) / 2, low, high) - below
    by_period = inside.mean(axis=1)  # the components of one period may share its luck
    error = by_period.std(axis=0) / math.sqrt(max(len(by_period) - 1, 1))
    least = np.sqrt(_LEVELS * (1 - _LEVELS) / happened.size) * (high - low < 1e-12).mean()
    dims = "period", "component", "level"
    counts = [history.count for history in log.histories]
    result = results.dataset(
        {
            "observed_hours": (dims[:2], np.outer(windows.hours, counts)),
            "uptime": (dims[:2], happened),
            "uptime_mean": (dims[:2], means),
            "uptime_lower": (dims, ends[..., : len(_LEVELS)]),
            "uptime_upper": (dims, ends[..., len(_LEVELS) :]),
            "uptime_rank": (dims[:2], (low + high) / 2),
            "coverage": ("level", by_period.mean(axis=0)),
            "coverage_stderr": ("level", np.maximum(error, least)),
            "component_coverage": (dims[1:], inside.mean(axis=0)),
            "below": ("level", below.mean(axis=(0, 1))),
        },
        {
            "period": np.arange(len(happened)),
            "component": np.array([history.name for history in log.histories], str),
            "level": _LEVELS,
        },
        Accuracy("Monte Carlo simulation of each period's fit", 0.5 / math.sqrt(_RUNS[0])),
        time_unit="h",
        terms=_TERMS,
    )
    for name, moments in (("start", windows.starts), ("end", windows.ends // 1000 * 1000)):
        result.coords[name] = "period", as_dates(moments), {"long_name": f"{name} of the period"}
    return result
