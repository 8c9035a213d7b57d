"""`backtest`, a rolling-origin evaluation of the forecasts from a fitted log.

Each period is forecast by simulation from the log before it. Calibration is measured by the
probability integral transform (PIT): the rank of the actual up time in the forecast distribution.
That distribution has atoms, so the non-randomised PIT of Czado, Gneiting and Held is used.

A period that is forecast is called a window in the code, to tell it from the observed periods, in
which the log was kept.
"""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from hierarchy.base import checks, limits, units
from hierarchy.base.arrays import Array
from hierarchy.base.errors import ModelError
from hierarchy.inputs.fitting import diagnostics
from hierarchy.inputs.fitting.estimate import ComponentEstimate, estimate_component
from hierarchy.inputs.fitting.frailty import BLOCK_DAYS
from hierarchy.inputs.fitting.history import ComponentHistory, ObservedLog
from hierarchy.inputs.fitting.periods import ObservedPeriods
from hierarchy.inputs.logs.timestamps import DAY, HOUR, to_datetimes
from hierarchy.inputs.sheets import TableSource
from hierarchy.markov.accuracy import Accuracy
from hierarchy.model.flow import Flow
from hierarchy.parallel import dispatch
from hierarchy.rewards import results
from hierarchy.simulation.simulate import simulate
from hierarchy.structure.plant import Plant

_OWNER = "backtest"
_LEVELS = np.array([0.5, 0.8, 0.95])  # of the central prediction intervals
_TRAINING_PERIODS = 10  # periods, or observed days, that are used only for fitting
_WEEK = 7 * DAY  # A shorter forecast is biased if many repairs go on after the shift.
_REFIT_GROWTH = 1.1  # the factor by which the observed hours grow before the fit is renewed
_EVENT_BUDGET = 2e6  # the failures and repairs in one simulation, which set its replications
_MIN_RUNS, _MAX_RUNS = 500, 4000  # replications of one simulation
_TIE_TOLERANCE = 1e-7  # as a share of the clock's reading, within which two up times are equal
_MIN_RANK_RANGE = 1e-12  # below which the actual up time is not an atom of the forecast
# The unit and the long name of each variable of the result. "T" stands for the unit of time.
_DESCRIPTIONS = {
    "period": ("1", "number of the forecast period"),
    "level": ("1", "probability that the interval claims"),
    "observed_hours": ("T", "hours observed, of all its machines"),
    "uptime": ("T", "hours up that the log shows"),
    "uptime_mean": ("T", "forecast of the hours up"),
    "uptime_lower": ("T", "lower end of the forecast's interval"),
    "uptime_upper": ("T", "upper end of the forecast's interval"),
    "uptime_rank": ("1", "forecast chance of fewer hours up than the log shows; a tie counts half"),
    "coverage": ("1", "share of the periods inside the interval"),
    "component_coverage": ("1", "share of the component's periods inside the interval"),
    "below": ("1", "share of the periods below the interval"),
}


class _ForecastWindows(NamedTuple):
    """The periods to forecast, as instants and as readings of the clock of observed hours."""

    starts: Array
    ends: Array
    clock_starts: Array
    clock_ends: Array

    @property
    def hours(self) -> Array:
        """The observed hours in each window."""
        return self.clock_ends - self.clock_starts

    def select(self, mask: Array) -> "_ForecastWindows":
        """Return the windows for which `mask` is true."""
        return _ForecastWindows(*(field[mask] for field in self))


class _BacktestTask(NamedTuple):
    """The work for one component, which may go to another process."""

    history: ComponentHistory
    windows: _ForecastWindows
    fallback_repairs: list[float]  # the log's mean stop, as known at the start of each window


def backtest(
    log: TableSource,
    *,
    horizon: units.Duration | None = None,
    observed: Any = None,
    same: Mapping[str, Iterable[str]] | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Measure how often forecasts from `fit` would have come true, on the log itself.

    Each component's up time in each period is forecast from the earlier stops alone, given which
    machines were down when the period began. The first ten periods or ten observed days, whichever
    end sooner, are used only for fitting. The fit is renewed whenever the observed hours have grown
    by a tenth.

    The forecasts use the components that `fit` returns. If repairs often go on after the shift,
    these understate the down time of a single shift, and a warning asks for a `horizon` of a week.

    Parameters
    ----------
    log : pandas.DataFrame, str or path-like
        The result of `read_log`, or a file that it reads without options.
    horizon : float, str or timedelta, optional
        The calendar hours of each period, from the first midnight on. By default each observed
        period is one forecast. If there is only one observed period, each day is.
    observed : Shifts, or pairs of a start and an end, optional
        The times in which the log was kept, as for `fit`.
    same : mapping of str to sequence of str, optional
        The pools of identical machines, as for `fit`. A pool's up time is the sum of its machines'.
    n_jobs : int, optional
        The number of processes that share the components, as in joblib.
    progress : bool, optional
        Whether to show a progress bar. By default one appears on a terminal, after a second.

    Returns
    -------
    xarray.Dataset
        - By `period`, which has a `start` and an `end`, and by `component`: `observed_hours`;
          the actual `uptime`; its forecast `uptime_mean`; and `uptime_rank`, the forecast
          probability of a lower up time plus half that of an equal one. By `level` too:
          `uptime_lower` and `uptime_upper`.
        - By `level` (0.5, 0.8 and 0.95): `coverage`, the share of all periods that fell inside the
          central interval, with `coverage_stderr`; `component_coverage`; and `below`, the share
          that fell under it. An up time with a positive probability, such as that of a period
          without any stop, counts by the part of that probability which the level includes.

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
    observed_log = ObservedLog.from_arguments(_OWNER, log, observed, same)
    n_jobs = dispatch.check_n_jobs(n_jobs)
    windows = _choose_windows(observed_log.periods, horizon)
    notes = diagnostics.row_warnings(observed_log)
    if np.median(windows.ends - windows.starts) < _WEEK:
        notes += diagnostics.short_forecast_warnings(observed_log)
    for note in notes:
        checks.warn(f"{_OWNER}: {note}")
    fallbacks = [observed_log.mean_stop_hours(start) for start in windows.starts]
    tasks = [_BacktestTask(history, windows, fallbacks) for history in observed_log.histories]
    by_task: dict[int, Array] = {}
    dispatch.dispatch(
        _forecast_windows,
        tasks,
        by_task.__setitem__,
        n_jobs=n_jobs,
        progress=progress,
        description="components",
    )
    statistics = np.stack([by_task[k] for k in range(len(tasks))], axis=-1)
    return _as_dataset(observed_log, windows, statistics)


def _choose_windows(periods: ObservedPeriods, horizon: units.Duration | None) -> _ForecastWindows:
    """Return the windows that have observed hours and come after the training periods."""
    starts, ends = periods.starts, periods.ends
    if horizon is not None or len(starts) == 1:
        hours = units.duration(_OWNER, "horizon", 24 if horizon is None else horizon)
        step = round(HOUR * hours) or 1  # in microseconds, like all instants, and never 0
        midnight = starts[0] // DAY * DAY
        count = math.ceil((ends[-1] - midnight) / step)
        limits.check("time_points", count, "The backtest", "Use a longer horizon.")
        edges = (midnight + step * np.arange(count + 1.0)).clip(starts[0], ends[-1])
        starts, ends = edges[:-1], edges[1:]
    windows = _ForecastWindows(starts, ends, periods.clock(starts), periods.clock(ends))
    # `ObservedPeriods` extends the log's span by a microsecond, which must not become a window.
    # The threshold of two microseconds allows for rounding.
    windows = windows.select(windows.hours * HOUR > 2)
    days_before = periods.day_starts.searchsorted(windows.clock_starts)
    windows_before = np.arange(len(days_before))
    is_tested = np.maximum(windows_before, days_before) >= _TRAINING_PERIODS
    if not is_tested.any():
        raise ModelError(
            f"{_OWNER}: the log has only {len(is_tested)} periods, and the first "
            f"{_TRAINING_PERIODS} periods or observed days are used only for fitting. Pass a "
            "shorter horizon=, or a longer log."
        )
    return windows.select(is_tested)


def _actual_uptimes(history: ComponentHistory, windows: _ForecastWindows) -> Array:
    """Return the hours up in each window, summed over the component's machines."""
    runs, _ = history.runs_and_repairs()  # Here a run is an interval in which a machine is up.
    edges = np.array([windows.clock_starts, windows.clock_ends])

    def total_hours_since(readings: Array) -> Array:
        """Return, for each edge, the sum of the hours since each of `readings` before it."""
        readings = np.sort(readings)
        passed = readings.searchsorted(edges)
        return passed * edges - np.append(0, np.cumsum(readings))[passed]

    up_by_start, up_by_end = total_hours_since(runs.start) - total_hours_since(runs.end)
    return (up_by_end - up_by_start).clip(0, history.count * windows.hours)


def _factor_hours(periods: ObservedPeriods, windows: _ForecastWindows, k: int) -> tuple[float, ...]:
    """Return the observed hours for which the factor of each time scale holds in window `k`.

    A factor is the random multiplier on a mean time for one day, week or month. The hours are
    infinite for one that holds throughout the window. They are rounded to two digits, so that
    similar windows can share a simulation.
    """
    is_inside = (periods.day_starts > windows.clock_starts[k]) & (
        periods.day_starts < windows.clock_ends[k]
    )
    calendar_days = (windows.ends[k] - windows.starts[k]) / DAY
    # These are the numbers of daily, weekly and monthly factors that the window spans.
    draws = np.append(1 + np.count_nonzero(is_inside), calendar_days / BLOCK_DAYS[1:])
    return tuple(float(f"{windows.hours[k] / n:.2g}") if n > 1 else math.inf for n in draws)


def _simulate_uptimes(
    estimate: ComponentEstimate, factor_hours: tuple[float, ...], down: int, horizons: Array
) -> Array:
    """Return the up time by replication and horizon, starting with `down` machines down."""
    cycle = estimate.life.mean + estimate.repair.mean
    # Each machine has two events in each cycle, a failure and a repair.
    events_per_run = 2 * estimate.machines * (1 + horizons.max() / cycle)
    result = simulate(
        Plant([estimate.component(np.array(factor_hours))]),
        Flow({"all": {estimate.name: 1}}),
        time=horizons,
        runs=int(np.clip(_EVENT_BUDGET / events_per_run, _MIN_RUNS, _MAX_RUNS)),
        initial={estimate.name: down},
        samples=True,
        progress=False,
    )
    return result["reward_samples"].transpose("run", "time").values


def _forecast_windows(task: _BacktestTask) -> Array:
    """Return an array with a column for each window, and a row for each of these statistics.

    They are the actual up time, the forecast mean, the forecast probabilities of less than and of
    at most the actual up time, the lower limit for each level, and the upper limit for each level.
    """
    history, windows, fallback_repairs = task
    actual = _actual_uptimes(history, windows)
    statistics = np.empty((4 + 2 * len(_LEVELS), len(actual)))
    probabilities = np.append(1 - _LEVELS, 1 + _LEVELS) / 2
    first = 0
    while first < len(actual):
        known = history.until(windows.starts[first])
        estimate = estimate_component(known, fallback_repairs[first], on_shift=True)
        refit_at = _REFIT_GROWTH * windows.clock_starts[first]
        stop = int(windows.clock_starts.searchsorted(refit_at, "right"))
        # Windows with the same factors and the same initial state share one simulation.
        groups: dict[tuple[tuple[float, ...], int], list[int]] = {}
        for k in range(first, stop):
            down = history.count_down_at(windows.starts[k])
            groups.setdefault((_factor_hours(history.periods, windows, k), down), []).append(k)
        for (factor_hours, down), group in groups.items():
            samples = _simulate_uptimes(estimate, factor_hours, down, windows.hours[group])
            tolerance = _TIE_TOLERANCE * windows.clock_ends[group]
            statistics[:, group] = [
                actual[group],
                samples.mean(axis=0),
                (samples < actual[group] - tolerance).mean(axis=0),
                (samples < actual[group] + tolerance).mean(axis=0),
                *np.quantile(samples, probabilities, axis=0),
            ]
        first = stop
    return statistics


def _pit_cdf(probabilities: Array, low_ranks: Array, high_ranks: Array) -> Array:
    """Return the non-randomised PIT's distribution function at `probabilities`, on a new last axis.

    For an actual up time y, the PIT is uniform between the ranks P(Y < y) and P(Y <= y).
    """
    low, high = low_ranks[..., None], high_ranks[..., None]
    return ((probabilities - low) / np.maximum(high - low, _MIN_RANK_RANGE)).clip(0, 1)


def _as_dataset(log: ObservedLog, windows: _ForecastWindows, statistics: Array) -> xr.Dataset:
    """Return the result from the `statistics` of `_forecast_windows`, stacked by component."""
    actual, means, low_ranks, high_ranks = statistics[:4]
    lower, upper = np.split(np.moveaxis(statistics[4:], 0, -1), 2, axis=-1)
    below = _pit_cdf((1 - _LEVELS) / 2, low_ranks, high_ranks)
    inside = _pit_cdf((1 + _LEVELS) / 2, low_ranks, high_ranks) - below
    # The components may be correlated within a period, so the periods are the independent samples.
    by_period = inside.mean(axis=1)
    sample_error = by_period.std(axis=0) / math.sqrt(max(len(by_period) - 1, 1))
    # That error is 0 if every period is covered, so the binomial error is a floor. The floor is
    # scaled by the share of the actual up times that are not atoms of their forecasts.
    untied_share = (high_ranks - low_ranks < _MIN_RANK_RANGE).mean()
    binomial_error = np.sqrt(_LEVELS * (1 - _LEVELS) / actual.size) * untied_share
    dims = "period", "component", "level"
    counts = [history.count for history in log.histories]
    rank_error = 0.5 / math.sqrt(_MIN_RUNS)  # the largest standard error of a simulated probability
    result = results.dataset(
        {
            "observed_hours": (dims[:2], np.outer(windows.hours, counts)),
            "uptime": (dims[:2], actual),
            "uptime_mean": (dims[:2], means),
            "uptime_lower": (dims, lower),
            "uptime_upper": (dims, upper),
            "uptime_rank": (dims[:2], (low_ranks + high_ranks) / 2),
            "coverage": ("level", by_period.mean(axis=0)),
            "coverage_stderr": ("level", np.maximum(sample_error, binomial_error)),
            "component_coverage": (dims[1:], inside.mean(axis=0)),
            "below": ("level", below.mean(axis=(0, 1))),
        },
        {
            "period": np.arange(len(actual)),
            "component": np.array([history.name for history in log.histories], str),
            "level": _LEVELS,
        },
        Accuracy("Monte Carlo simulation of each period's fit", rank_error),
        time_unit="h",
        terms=_DESCRIPTIONS,
    )
    ends = windows.ends // 1000 * 1000  # without the extra microsecond of the log's span
    for name, instants in (("start", windows.starts), ("end", ends)):
        datetimes = to_datetimes(instants).astype("datetime64[ns]")
        result.coords[name] = "period", datetimes, {"long_name": f"{name} of the period"}
    return result
