"""The standard errors of submodels propagate into the results that are built on them."""

import pickle
from functools import partial

import numpy as np
import pytest
import xarray as xr

import hierarchy as hy
import submodels as sm

PRESS = hy.Plant([hy.Component("press", mttf=9, mttr=1)])
PAIR = hy.Plant([hy.Component("press", mttf=9, mttr=1, count=2)])


def with_stderr(up, share=0.01):
    """Return measures whose throughput has a standard error of `share` times its value."""
    rate = 10 * up["press"]
    return {"throughput": rate, "stderr.throughput": share * rate, "lead_time": 2} if rate else None


MODEL = hy.compose(PRESS, with_stderr)


@pytest.mark.parametrize(
    ("analysis", "name"),
    [
        (lambda m: m.accumulated(iter([8, 40])), "reward_mean"),
        (lambda m: m.accumulated(8), "reward_std"),
        (lambda m: m.transient(8), "expected_rate"),
        (lambda m: m.steady_state(), "steady_rate"),
        (lambda m: m.quantile(8, [0.1, 0.9]), "reward_quantile"),
        (lambda m: m.completion(50), "completion_mean"),
        (lambda m: m.evaluate(8, amount=50, lot=50), "reward_mean"),
    ],
)
def test_a_relative_error_of_the_rate_carries_over_to_the_result(analysis, name):
    result, without_errors = (
        analysis(MODEL),
        analysis(hy.compose(PRESS, partial(with_stderr, share=0))),
    )
    assert (result[name] == without_errors[name]).all()
    assert result[f"{name}_stderr"].values == pytest.approx(0.01 * result[name].values, 0.011)
    assert result[name].error == pytest.approx(0.01, 0.011)
    assert result.error >= result[name].error
    assert without_errors.error < 1e-6
    assert not without_errors[f"{name}_stderr"].any()


def test_the_error_of_a_probability_follows_the_density():
    neighbours = MODEL.distribution(8, [60 / 1.01, 60, 60 / 0.99]).reward_cdf.values[0]
    assert MODEL.distribution(8, 60).error == pytest.approx(np.diff(neighbours).max(), 1e-4)


@pytest.mark.parametrize("amount", [79.9, 80.1])
def test_the_error_beside_an_atom_includes_the_mass_of_the_atom(amount):
    assert MODEL.distribution(8, amount).error >= np.exp(-8 / 9)


def test_what_does_not_depend_on_the_rate_stays_exact():
    assert MODEL.transient(8).availability.error < 1e-9
    assert MODEL.accumulated(8, reward="failures").error < 1e-9
    assert MODEL.failures(8).error < 1e-9


def test_the_standard_deviation_is_sensitive_to_errors_in_close_rates():
    def configure(up):
        return {"throughput": 9.9 + 0.1 * up["press"], "stderr.throughput": 0.01}

    result = hy.compose(PRESS, configure).accumulated(8)
    assert result.reward_std.error == pytest.approx(0.2, 1e-3)
    assert result.reward_mean.error == pytest.approx(0.001, 0.01)


def test_errors_of_opposite_sign_in_a_formula_do_not_cancel():
    measures = {"throughput": 10, "stderr.throughput": 0.1, "scrap": 2, "stderr.scrap": 0.1}
    model = hy.compose(PRESS, lambda up: measures).with_reward(
        "net", {"throughput": 1, "scrap": -1}
    )
    model = model.with_reward("net", {"net": 3, "failures": -1})
    assert model.steady_state(reward="net").steady_rate_stderr.item() == pytest.approx(0.6)


def test_the_error_of_a_variance_rate_counts_only_with_processing_noise():
    measures = {"throughput": 10, "variance_rate": 4, "stderr.variance_rate": 0.2}
    model = hy.compose(PRESS, lambda up: measures)
    assert model.accumulated(9, 2, True).reward_std_stderr.item() == pytest.approx(
        6 * (1.05**0.5 - 1)
    )
    assert model.accumulated(9).error < 1e-9


def test_the_error_of_a_utilization_propagates_to_the_availability():
    plant = hy.Plant([hy.Component("press", mttf=9, mttr=1, fails="operation")])
    measures = {"throughput": 10, "utilization.press": 0.5, "stderr.utilization.press": 0.01}
    result = hy.compose(plant, lambda up: measures if up["press"] else None).steady_state()
    assert result.steady_availability_stderr.item() == pytest.approx(9 / 9.5 - 9 / 9.51)


@pytest.mark.parametrize("method", ["exact", "simulation"])
def test_a_forecast_adds_submodel_errors_to_its_own_in_quadrature(method):
    options = {"time": 100, "lot": 900, "amount": 1800, "method": method, "precision": 0.002}
    result, without_errors = (
        hy.forecast(PAIR, partial(with_stderr, share=x), **options) for x in (0.01, 0)
    )
    assert set(result.variables) == set(without_errors.variables)
    for name in ("reward_mean", "reward_quantile", "due_date", "ideal_output", "completion_mean"):
        expected = np.hypot(without_errors[f"{name}_stderr"], 0.01 * without_errors[name])
        assert result[f"{name}_stderr"].values == pytest.approx(expected.values, 0.08), name
    for name in ("lost_output", "service_level", "reward_std"):
        assert (result[f"{name}_stderr"] > without_errors[f"{name}_stderr"] + 1e-3).all(), name
    xr.testing.assert_allclose(result.downtime_stderr, without_errors.downtime_stderr, atol=1e-9)
    assert result.error > without_errors.error + 0.01


def test_the_result_is_independent_of_the_number_of_workers():
    one, two = (hy.simulate(PAIR, with_stderr, time=50, runs=300, n_jobs=n) for n in (1, 2))
    assert one.identical(two)
    assert one.reward_mean_stderr > 0.01 * one.reward_mean


@pytest.mark.parametrize("method", ["exact", "simulation"])
def test_submodel_errors_propagate_to_sensitivities(method):
    result = hy.sensitivity(PRESS, with_stderr, method=method, runs=40)
    assert 0.0099 < (result.baseline_stderr / result.baseline).item() < 0.011
    assert (result.sensitivity_stderr >= 0.0099 * abs(result.sensitivity)).all()


def test_the_model_pickles_and_its_results_export(tmp_path):
    model = pickle.loads(pickle.dumps(hy.compose(PRESS, lambda up: with_stderr(up))))
    (result := model.evaluate([4, 8], amount=50)).to_netcdf(tmp_path / "result.nc")
    assert xr.load_dataset(tmp_path / "result.nc").identical(result)


@pytest.mark.slow
def test_standard_errors_from_a_simulated_shop_are_calibrated():
    plant = hy.Plant([hy.Component("mill", mttf=900, mttr=100, count=2)])

    def network(up):
        if not up["mill"]:
            return None
        mills = sm.Station("mill", service_time=2, servers=up["mill"])
        return sm.ClosedNetwork([sm.Station("load", service_time=1), mills], population=3)

    def shop(up, seed):
        route = [{"load": 1}, {"mill": 2}]
        return sm.Shop({**up, "load": 1}, route, pallets=3, cv=1, precision=0.01, seed=seed)

    exact = hy.compose(plant, network).accumulated(500, 1).reward_mean.item()
    runs = [hy.compose(plant, partial(shop, seed=seed)).accumulated(500, 1) for seed in range(60)]
    z_scores = np.array([((x.reward_mean - exact) / x.reward_mean_stderr).item() for x in runs])
    assert 0.7 < np.sqrt(np.mean(z_scores**2)) < 1.25


def test_the_error_of_a_share_is_absolute():
    def loaded(up):
        return {
            "throughput": up["press"],
            "utilization.press": 0.5,
            "stderr.utilization.press": 0.05,
        }

    press = hy.Component("press", mttf=49.5, mttr=1, fails="operation")
    result = hy.forecast(hy.Plant([press], crews=1), loaded, time=np.inf)
    # The crew is busy for the share u / (u + 49.5) of the time, at the utilisation u.
    change = 0.55 / 50.05 - 0.5 / 50
    assert result.crew_utilization_stderr.item() == pytest.approx(change)
    assert result.crew_utilization.error == pytest.approx(change)
