"""`time=math.inf` in both engines, against closed forms and against each other."""

import math

import numpy as np
import pytest
import xarray as xr

import hierarchy as hy
from tests.oracles import flows
from tests.oracles.engines import assert_agree, assert_near, coverage, names_in
from tests.oracles.flows import PRESSES, noisy

ENGINES = ["exact", "simulation"]
PRESSING = hy.Flow({"pressing": {"press": 5}})
SERIES = hy.Flow({"cut": {"saw": 3}, "bake": {"oven": 4}})
WEEK = hy.Shifts("Mon-Fri 6-22")


def saw_and_oven(saw=None, **options):
    parts = [
        hy.Component("saw", **{"mttf": 30, "mttr": 4, "count": 2} | (saw or {})),
        hy.Component("oven", mttf=50, mttr=3),
    ]
    return hy.Plant(parts, **{"crews": 1} | options)


PLANTS = {
    "constant rates": saw_and_oven(),
    "shifts": saw_and_oven(shifts=WEEK),
    "crews on their own shifts": saw_and_oven(shifts=WEEK, crews=hy.Shifts("Mon-Sat 8-16")),
    "maintenance": saw_and_oven({"maintenance": hy.Maintenance(every=48, duration=3)}),
    "ageing": saw_and_oven(
        {"mttf": hy.Weibull(2, 40), "maintenance": hy.Maintenance(every=48, duration=3)}
    ),
    "a stock": saw_and_oven({"stock": hy.Stock("blades", level=1, lead_time=9)}),
    "a spare": saw_and_oven({"spares": 1, "fails": "operation"}, crews=None),
}


@pytest.mark.parametrize("method", ENGINES)
@pytest.mark.parametrize(("shifts", "on_shift"), [(None, 1), (WEEK, 80 / 168)])
def test_the_machine_repairman_model(method, shifts, on_shift):
    plant = hy.Plant([hy.Component("press", mttf=10, mttr=3, count=4)], crews=2, shifts=shifts)
    weights = np.cumprod([1, *((4 - k) * 0.3 / min(k + 1, 2) for k in range(4))])
    probabilities, failed = weights / weights.sum(), np.arange(5)
    down = probabilities @ failed
    result = hy.forecast(plant, PRESSING, time=math.inf, method=method)
    assert set(result.dims) == {"component", "pool", "stage"}
    for name, (expected, units) in {
        "steady_rate": (5 * (4 - down) * on_shift, "parts/h"),
        "steady_availability": (1 - probabilities[-1], "1"),
        "ideal_output": (20 * on_shift, "parts/h"),
        "lost_output": (5 * down * on_shift, "parts/h"),
        "failure_count": ((4 - down) / 10 * on_shift, "1/h"),
        "downtime": (down * on_shift, "h/h"),
        "waiting_time": (probabilities @ np.maximum(failed - 2, 0) * on_shift, "h/h"),
        "crew_utilization": (probabilities @ np.minimum(failed, 2) / 2, "1"),
        "down": (down / 4, "1"),
    }.items():
        assert_near(result, name, expected)
        assert result[name].units == result[f"{name}_stderr"].units == units


@pytest.mark.parametrize("reward", ["throughput", "uptime", "failures.saw", "maintenances"])
@pytest.mark.parametrize("plant", PLANTS.values(), ids=PLANTS)
def test_the_engines_agree_with_each_other_and_with_steady_state(plant, reward):
    exact = hy.forecast(plant, SERIES, time=math.inf, reward=reward)
    simulated = hy.forecast(plant, SERIES, time=math.inf, reward=reward, runs=300)
    assert (exact.engine, simulated.engine, simulated.runs) == ("exact", "simulation", 300)
    assert_agree(exact, simulated)
    for name in names_in(exact):
        assert_near(simulated, name, exact[name].values, errors=4.5)
    steady = hy.compose(plant, SERIES).steady_state(reward=reward)
    for name in ("steady_rate", "steady_availability", "variance_rate"):
        assert exact[name].item() == pytest.approx(steady[name].item(), rel=1e-8)
        assert exact[name].units == steady[name].units


@pytest.mark.parametrize("method", ENGINES)
def test_processing_noise_adds_to_the_variance_rate(method):
    plain = hy.compose(PRESSES, noisy).steady_state()
    options = {"method": method, "processing_noise": True, "precision": 0.01}
    result = hy.forecast(PRESSES, noisy, time=math.inf, **options)
    assert_near(result, "variance_rate", plain.variance_rate.item() + 4 * plain.steady_rate.item())
    assert_near(result, "lost_output", 15 - plain.steady_rate.item())


@pytest.mark.parametrize("method", ENGINES)
def test_the_standard_errors_of_submodels_are_propagated(method):
    def configure(up):
        return {"throughput": 10, "stderr.throughput": 0.5} if up["press"] else None

    plant = hy.Plant([hy.Component("press", mttf=9, mttr=1)])
    result = hy.forecast(plant, configure, time=math.inf, method=method)
    assert result.steady_rate_stderr.item() == pytest.approx(0.45, rel=0.01)
    assert result.lost_output_stderr.item() == pytest.approx(0.05, rel=0.01)


def test_fixed_repairs_against_the_alternating_renewal_process():
    plant = hy.Plant([hy.Component("press", mttf=9, mttr=hy.Fixed(1))])
    result = hy.forecast(plant, PRESSING, time=math.inf, precision=1e-4)
    assert result.engine == "simulation"
    assert result.precision == pytest.approx(
        (result.steady_rate_stderr / result.steady_rate).item()
    )
    assert result.precision <= 1e-4
    assert_near(result, "steady_rate", 4.5)
    assert_near(result, "variance_rate", 5**2 * 9**2 / 10**3)
    assert_near(result, "failure_count", 0.1)


def test_simulate_gives_the_numbers_of_forecast_on_any_threads():
    model, options = flows.line([5, 6], [40, 60], [4, 3], 10), {"time": math.inf, "runs": 250}
    one, three = (hy.forecast(*model, n_jobs=n_jobs, **options) for n_jobs in (1, 3))
    xr.testing.assert_identical(one, three)
    plain = hy.simulate(*model, **options)
    assert names_in(plain) == ["steady_rate", "steady_availability", "variance_rate"]
    assert plain.to_dataframe().iloc[0].to_dict() == {name: one[name].item() for name in plain}
    lost = one.ideal_output - one.steady_rate
    assert one.lost_output.sum().item() == pytest.approx(lost.item())


@pytest.mark.parametrize("method", ENGINES)
def test_closed_days_are_ignored(method):
    closed = hy.Shifts("Mon-Fri 6-22", closed=["2027-03-02"])
    results = [
        hy.forecast(
            saw_and_oven(shifts=shifts, start="2027-03-01"), SERIES, time=[np.inf], method=method
        )
        for shifts in (closed, WEEK)
    ]
    xr.testing.assert_equal(*results)


@pytest.mark.slow
def test_auto_simulates_a_large_plant_and_a_calendar_without_a_period():
    parts = [hy.Component(f"m{k}", mttf=200 + k, mttr=4) for k in range(30)]
    flow = hy.Flow({"all": {part.name: 1 for part in parts}})
    result = hy.forecast(hy.Plant(parts), flow, time=math.inf)
    assert result.engine == "simulation"
    assert_near(result, "downtime", 4 / (204 + np.arange(30)))
    plans = [hy.Maintenance(every=every, duration=1) for every in (10, 10 * math.pi)]
    result = hy.forecast(saw_and_oven({"maintenance": plans}), SERIES, time=math.inf, precision=0.1)
    assert result.engine == "simulation"


def test_a_limit_on_work_stops_it_with_a_warning():
    with hy.limits(work=1e9), pytest.warns(UserWarning, match="`work` stopped"):
        result = hy.forecast(PRESSES, PRESSING, time=math.inf, method="simulation", precision=1e-6)
    assert result.precision > 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("name", ["constant rates", "maintenance"])
def test_two_standard_errors_cover_the_exact_value_95_times_in_100(name):
    exact = hy.forecast(PLANTS[name], SERIES, time=math.inf)
    shares = coverage(
        exact,
        [hy.forecast(PLANTS[name], SERIES, time=math.inf, runs=60, seed=k) for k in range(120)],
    )
    assert {"steady_availability", "lost_output", "crew_utilization", "starved"} < set(shares)
    shares = np.concatenate([np.ravel(each) for each in shares.values()])
    assert shares.min() > 0.87  # This is four binomial standard deviations below 0.95.
    assert shares.mean() == pytest.approx(0.95, abs=0.025)


@pytest.mark.slow
def test_the_error_of_a_bounded_total_is_true():
    """A finite buffer holds a bounded amount, so the long-run rate into it is exactly 0."""
    model = flows.line([5, 6], [40, 60], [4, 3], 10)
    results = [hy.forecast(*model, time=math.inf, runs=60, seed=k) for k in range(40)]
    stored = xr.concat(results, "seed").sel(component="in buffers")
    scores = stored.lost_output / stored.lost_output_stderr
    assert np.sqrt((scores**2).mean().item()) == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize("method", ENGINES)
def test_the_result_survives_netcdf(method, tmp_path):
    result = hy.forecast(PLANTS["maintenance"], SERIES, time=math.inf, method=method)
    result.to_netcdf(tmp_path / "result.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "result.nc"), result)


@pytest.mark.parametrize("method", ["auto", *ENGINES])
@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"time": [720, math.inf]}, "call of its own"),
        ({"time": np.array([math.inf, 1])}, "call of its own"),
        ({"time": ["4 weeks", math.inf]}, "call of its own"),
        ({"lot": 5}, "Leave lot= out, or pass a finite time"),
        ({"amount": 5}, "Leave amount= out"),
        ({"probability": 0.9}, "Leave probability= out"),
        ({"samples": True}, "Leave samples= out"),
        ({"reward": "profit"}, "unknown reward 'profit'"),
        ({"time": -math.inf}, "time"),
    ],
)
def test_what_does_not_go_with_the_long_run_is_refused(method, options, words):
    with pytest.raises(hy.ModelError, match=words):
        hy.forecast(PRESSES, PRESSING, **{"time": math.inf, "method": method} | options)


@pytest.mark.parametrize("method", ["auto", *ENGINES])
def test_a_plant_that_ages_for_ever_has_no_long_run(method):
    with pytest.raises(hy.ModelError, match=r"has no long run.*time="):
        hy.forecast(saw_and_oven({"mttf": hy.Weibull(2, 40)}), SERIES, time=math.inf, method=method)


def test_a_report_states_the_long_run_as_rates(tmp_path):
    model = PLANTS["maintenance"], SERIES
    result, changes = hy.forecast(*model, time=math.inf), hy.sensitivity(*model)
    hy.report(result, tmp_path / "report.xlsx", changes=changes)
    hy.report(result, tmp_path / "report.html", changes=changes)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "Rate of output" in page
    assert "parts/h in the long run" in page
    assert "What would gain most" in page
