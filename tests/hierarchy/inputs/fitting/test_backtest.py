"""`backtest` uses no future data, counts up time as the log does, and is calibrated."""

from datetime import timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import pyplot

import hierarchy as hy
from tests.oracles import logs
from tests.oracles.logs import date, exponential, hyperexponential, lognormal, weibull

BOTTLING = Path(__file__).parents[5] / "shared" / "data" / "bottling-line.xlsx"
FORECASTS = ["uptime_mean", "uptime_lower", "uptime_upper"]


@pytest.fixture(scope="module")
def backtested():
    rng = np.random.default_rng(0)
    log, observed = logs.simulate_log(rng, exponential(6), lognormal(2, 1), 8 * 16, "on shift")
    return log, observed, hy.backtest(log, observed=observed).squeeze("component")


def test_the_actual_up_time_is_that_of_the_log(backtested):
    log, observed, result = backtested
    down = [(log.end.fillna(b).clip(a, b) - log.start.clip(a, b)).sum() for a, b in observed[10:]]
    assert result.start.values.tolist() == [start.value for start, _ in observed[10:]]
    assert result.uptime.values == pytest.approx([8 - x / pd.Timedelta(hours=1) for x in down])


def test_a_forecast_does_not_depend_on_later_stops(backtested):
    log, observed, result = backtested
    cutoff = observed[13][0]
    past = log[log.start < cutoff]
    past = past.assign(end=past.end.where(past.end <= cutoff))  # Open stops stay open.
    other = pd.concat([past, logs.frame([500], [520], name="new")])
    changed = hy.backtest(other, observed=observed).sel(component="machine")
    xr.testing.assert_equal(
        changed[FORECASTS].isel(period=slice(4)), result[FORECASTS].isel(period=slice(4))
    )
    assert not np.array_equal(changed.uptime_mean, result.uptime_mean)


def test_a_machine_that_starts_down_has_a_lower_forecast():
    starts = np.arange(20.0, 400, 48)
    result = hy.backtest(logs.frame(starts, starts + 12), observed=[(date(0), date(24 * 14))])
    means = result.uptime_mean.values.ravel()
    assert means[1::2].max() < means[::2].min() - 3


def test_a_horizon_groups_the_shifts_and_a_pool_adds_up(tmp_path):
    rng = np.random.default_rng(1)
    simulated = [
        logs.simulate_log(rng, exponential(9), exponential(1), 160, "on shift") for _ in "ab"
    ]
    log = pd.concat(
        each.assign(machine=name) for (each, _), name in zip(simulated, "ab", strict=True)
    )
    options = {"horizon": timedelta(weeks=1), "observed": simulated[0][1][:20]}
    apart, pooled = (
        hy.backtest(log, **options),
        hy.backtest(log, same={"both": ["a", "b"]}, **options),
    )
    assert pooled.observed_hours.values.tolist() == [[80], [80]]
    assert pooled.uptime.values.ravel() == pytest.approx(apart.uptime.sum("component").values)
    pooled.to_netcdf(tmp_path / "backtest.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "backtest.nc"), pooled)


def test_the_figure_shows_the_actual_availability(backtested):
    result = backtested[2]
    assert hy.plot.backtest(result).lines[0].get_ydata() == pytest.approx(
        100 * result.uptime.values / 8
    )
    pyplot.close("all")


def test_too_short_a_log_is_refused():
    with pytest.raises(hy.ModelError, match="only 3 periods"):
        hy.backtest(logs.frame([1, 60], [2, 61]))


MACHINES = {
    "rare stops": (weibull(30, 1.5), lognormal(3, 1), (0, 0)),
    "exponential": (exponential(2), exponential(0.3), (0, 0)),
    "long tails": (lognormal(0.3, 1.3), hyperexponential(0.1), (0, 0)),
    "good and bad days": (exponential(0.5), lognormal(0.1, 1), (0.5, 0.4)),
}


@pytest.mark.parametrize(
    ("kind", "calendar", "horizon", "seeds"),
    [("rare stops", "on shift", None, 2)]
    + [pytest.param(kind, "on shift", None, 8, marks=pytest.mark.slow) for kind in MACHINES]
    + [
        pytest.param("rare stops", "observed on shift", None, 8, marks=pytest.mark.slow),
        pytest.param("good and bad days", "on shift", 168, 8, marks=pytest.mark.slow),
    ],
)
def test_the_coverage_is_nominal_at_all_three_levels(kind, calendar, horizon, seeds):
    life, repair, cvs = MACHINES[kind]
    coverages, periods = [], 0
    for seed in range(seeds):
        rng, hours = np.random.default_rng(seed), 8 * (200 if horizon else 90)
        log, observed = logs.simulate_log(rng, life, repair, hours, calendar, day=8, cvs=cvs)
        result = hy.backtest(log, observed=observed, horizon=horizon)
        coverages, periods = [*coverages, result.coverage.values], periods + result.sizes["period"]
    levels = result.level.values
    print(kind, calendar, horizon, periods, np.mean(coverages, axis=0).round(3))
    assert (
        abs(np.mean(coverages, axis=0) - levels) < 3 * np.sqrt(levels * (1 - levels) / periods)
    ).all()


@pytest.mark.slow
@pytest.mark.skipif(not BOTTLING.exists(), reason="the workbook is not part of the project")
def test_the_forecasts_for_the_bottling_line_are_calibrated():
    simulate_log = hy.read_log(BOTTLING, sheet="daily_operation_summary", columns={"machine": None})
    result = hy.backtest(hy.read_log(BOTTLING), observed=simulate_log)
    assert 0.7 <= result.coverage.sel(level=0.8) <= 0.9
