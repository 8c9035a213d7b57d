"""The choice of engine, the precision, the reproducibility and the checks of `forecast`."""

import datetime
import re

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import hierarchy as hy
from tests.oracles import flows
from tests.oracles.flows import PRESSES, noisy

SMALL = flows.line([5, 6], [40, 60], [4, 3], 0)
BUFFERED = flows.line([5, 6, 5.5], [40, 60, 50], [4, 3, 2], 10)


def distinct_units(count, crews=2):
    """Return a plant of so many different machines, and a flow of three stages."""
    units = [hy.Component(f"m{k}", mttf=200 + 9 * k, mttr=4 + k / 5) for k in range(count)]
    stages = {f"s{j}": {unit.name: 1 for unit in units[j::3]} for j in range(3)}
    return hy.Plant(units, crews=crews), hy.Flow(stages)


def test_auto_chooses_the_cheaper_engine():
    fixed = hy.Plant([hy.Component(n, mttf=40, mttr=hy.Fixed(4)) for n in ("m0", "m1")]), SMALL[1]
    for model, engine in [
        (SMALL, "exact"),
        (distinct_units(4), "exact"),
        (distinct_units(12), "simulation"),
        (distinct_units(60), "simulation"),
        (BUFFERED, "simulation"),
        (fixed, "simulation"),
    ]:
        result = hy.forecast(*model, time=720)
        assert result.engine == engine
        assert bool(result.reward_mean_stderr.any()) == (engine == "simulation")
    assert hy.forecast(*distinct_units(8), time=720, precision=1e-6).engine == "exact"


def test_auto_falls_back_on_the_engine_that_can_take_the_plant():
    with hy.limits(states=3):
        assert hy.forecast(*distinct_units(4), time=720).engine == "simulation"
        with pytest.raises(hy.TooLargeError, match="hy.forecast"):
            hy.forecast(*distinct_units(4), time=720, method="exact")
    tool = hy.Element("tool", {(0, 1): lambda t: 0.1 + 0.01 * t, (1, 0): 1}, [1, 0])
    assert hy.forecast(hy.Plant([tool]), hy.Flow({"cut": {"tool": 2}}), time=5).engine == "exact"


def test_the_exact_engine_matches_the_analyses_of_the_composed_model():
    plant, options = PRESSES, {"processing_noise": True}
    result = hy.forecast(plant, noisy, time=8, lot=50, method="exact", **options)
    model = hy.compose(plant, noisy)
    for part in (
        model.quantile(8, [0.1, 0.5, 0.9], **options),
        model.completion(50, 8, [0.1, 0.5, 0.9], **options),
        model.failures(8)[["failure_count"]],
    ):
        xr.testing.assert_allclose(result[list(part)], part)


def test_every_error_is_within_the_precision_on_a_grid():
    times = [400, 0, 50, 400, 100]
    result = hy.forecast(*BUFFERED, time=times, lot=[900, 100], precision=0.004)
    assert result.time.values.tolist() == times
    for name in ("reward_mean", "reward_quantile", "due_date", "completion_mean"):
        assert (result[f"{name}_stderr"] <= 0.004 * result[name]).all()
    assert 0.003 < result.precision <= 0.004
    lost = result.lost_output.sum("component")
    assert lost.values == pytest.approx((result.ideal_output - result.reward_mean).values)


@pytest.mark.parametrize("model", [SMALL, BUFFERED])
def test_a_lot_needs_no_time_and_a_time_may_be_a_timedelta(model):
    alone = hy.forecast(*model, lot=500, precision=0.01)
    both = hy.forecast(*model, time=datetime.timedelta(days=2), lot=500, precision=0.01)
    assert "time" not in alone.dims
    assert both.time.item() == 48
    assert alone.due_date.values == pytest.approx(both.due_date.values, rel=0.04)


def test_a_limit_on_work_warns_with_the_precision_that_was_reached():
    with hy.limits(work=1e8), pytest.warns(UserWarning, match="`work` stopped") as caught:
        result = hy.forecast(*BUFFERED, time=100, precision=1e-5)
    stated = float(re.search(r"precision of ([\d.e-]+), short of 1e-05", str(caught[0].message))[1])
    assert result.precision == pytest.approx(stated, rel=0.06)
    assert result.precision == (result.reward_quantile_stderr / result.reward_quantile).max()


def test_the_progress_bar_counts_runs(capsys):
    hy.forecast(*BUFFERED, time=100, precision=0.01, progress=True)
    assert "runs" in capsys.readouterr().err


def test_one_seed_gives_one_result_on_any_threads():
    one, three = (hy.forecast(*BUFFERED, time=[100, 900], lot=70, n_jobs=n) for n in (1, 3))
    xr.testing.assert_identical(one, three)
    assert not one.equals(hy.forecast(*BUFFERED, time=[100, 900], lot=70, seed=1))


@pytest.mark.slow
def test_a_thousand_distinct_units_against_their_closed_forms():
    lives, repairs = 500.0 + np.arange(1000), 2 + np.arange(1000) / 200
    units = [
        hy.Component(f"m{k}", mttf=lives[k], mttr=stats.expon(scale=repairs[k]))
        for k in range(1000)
    ]
    flow = hy.Flow({"all": {unit.name: 1 for unit in units}})
    result = hy.forecast(hy.Plant(units), flow, time=720).squeeze("time")
    decay = 1 / lives + 1 / repairs
    down = (720 - (1 - np.exp(-720 * decay)) / decay) / lives / decay
    scores = ((result.downtime - down) / result.downtime_stderr).values
    assert abs(scores.mean()) < 0.15
    assert scores.std() == pytest.approx(1, abs=0.1)
    assert result.lost_output.values == pytest.approx(result.downtime.values)


@pytest.mark.parametrize("model", [SMALL, BUFFERED])
def test_a_result_survives_netcdf(model, tmp_path):
    result = hy.forecast(*model, time=[10, 20], lot=30, amount=40, precision=0.02)
    result.to_netcdf(tmp_path / "forecast.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "forecast.nc"), result)


def test_a_sweep_over_both_engines():
    def study(size):
        return hy.forecast(*flows.line([5, 6], [40, 60], [4, 3], size), time=500, precision=0.003)

    result = hy.sweep(study, {"size": [0, 10, 40]}).squeeze("time")
    assert (result.reward_mean.diff("size") > 0).all()
    lost = result.lost_output.sum("component")
    assert lost.values == pytest.approx((result.ideal_output - result.reward_mean).values)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "needs time="),
        ({"time": -1}, "time must be at least 0"),
        ({"time": 1, "precision": 0}, "precision"),
        ({"time": 1, "precision": 5}, "precision"),
        ({"time": 1, "probability": 90}, "between 0 and 1"),
        ({"time": 1, "method": "fast"}, "'exact' or 'simulation'"),
        ({"time": 1, "seed": 0.5}, "seed"),
        ({"time": 1, "n_jobs": 0}, "n_jobs"),
        ({"time": 1, "initial": {"m7": 1}}, "unknown component 'm7'"),
        ({"time": 1, "processing_noise": True}, "needs submodels"),
    ],
)
@pytest.mark.parametrize("model", [SMALL, BUFFERED])
def test_bad_input_names_its_cause(model, options, words):
    with pytest.raises(hy.ModelError, match=words):
        hy.forecast(*model, **options)


def test_the_standard_errors_of_a_rarely_failing_component_are_not_too_small():
    parts = [hy.Component("often", mttf=20, mttr=3), hy.Component("seldom", mttf=20_000, mttr=3)]
    model = hy.Plant(parts, crews=2), hy.Flow({"a": {"often": 5}, "b": {"seldom": 5}})

    def seldom(**options):
        return hy.forecast(*model, time=40, probability=None, **options).sel(component="seldom")

    exact = seldom(method="exact")
    sampled = [seldom(method="simulation", precision=0.005, seed=k, n_jobs=1) for k in range(30)]
    for name in ("lost_output", "downtime", "failure_count"):
        pairs = [
            ((run[name] - exact[name]).item(), run[f"{name}_stderr"].item()) for run in sampled
        ]
        scores = [abs(miss) / error for miss, error in pairs if error]
        assert len(scores) > 15
        assert 0.3 < max(scores) < 3, name
