"""Simulated sensitivities, against the exact engine and against closed forms."""

import attrs
import numpy as np
import pytest
from scipy import stats

import hierarchy as hy
from tests.oracles import flows, renewal


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.sampled(4)
def test_simulated_differences_agree_with_the_adjoint_method(seed):
    plant, flow = flows.random_plant(np.random.default_rng(seed), 3)
    options = {
        "time": None if seed % 2 and "Weibull" not in repr(plant) else [20, 0, 5],
        "reward": "availability" if seed % 3 == 0 else "throughput",
    }
    exact = hy.sensitivity(plant, flow, **options)
    runs = 20_000 if options["time"] else 200
    sampled = hy.sensitivity(plant, flow, method="simulation", runs=runs, **options)
    assert (exact.engine, sampled.engine) == ("exact", "simulation")
    assert set(exact.variables) == set(sampled.variables)
    for name in ("sensitivity", "elasticity", "baseline"):
        allowed = 4.5 * sampled[f"{name}_stderr"] + 2e-4
        if name != "elasticity" or exact.baseline.any():
            assert (abs(sampled[name] - exact[name]) <= allowed).all(), name
        assert sampled[name].units == exact[name].units


def test_the_stated_error_includes_the_truncation_error():
    """With fixed times there is no sampling error, and the share of time up is 9 / (9 + 1)."""
    plant = hy.Plant([hy.Component("m", mttf=hy.Fixed(9), mttr=hy.Fixed(1))])
    result = hy.sensitivity(plant, lambda up: {"throughput": up["m"]}, time=1e6, runs=2)
    miss = abs(result.elasticity - [0.1, -0.1])
    assert (miss <= result.elasticity_stderr).all()
    assert result.elasticity_stderr.max() < 3e-4


@pytest.mark.slow
def test_general_distributions_against_the_alternating_renewal_process():
    life, repair = stats.weibull_min(2, scale=10), stats.lognorm(0.7, scale=2)
    plant = hy.Plant([hy.Component("m", mttf=life, mttr=repair)])
    result = hy.sensitivity(plant, hy.Flow({"make": {"m": 3}}))
    down = repair.mean() / (life.mean() + repair.mean())
    assert result.mean_time.values[0] == pytest.approx([life.mean(), repair.mean()])
    assert (abs(result.elasticity - [down, -down]) < 4 * result.elasticity_stderr).all()
    assert result.elasticity_stderr.max() < 0.021 * down


def test_a_buffered_line_against_li_and_meerkovs_closed_form():
    def rate(times):
        return renewal.two_machine_rate(*times.T, 20)

    times = np.array([[100.0, 10], [60, 8]])
    assert rate(times) == pytest.approx(0.8523512144)
    steps = 1e-6 * np.eye(4).reshape(4, 2, 2)
    slopes = np.reshape([(rate(times + s) - rate(times - s)) / 2e-6 for s in steps], (2, 2))
    result = hy.sensitivity(*flows.line([1, 1], *times.T, 20))
    assert (abs(result.sensitivity - slopes) < 4 * result.sensitivity_stderr).all()


def test_a_step_that_would_move_the_bottleneck_is_reduced():
    """With an ample buffer the rate is the lesser availability, so the better machine is idle."""
    plant, flow = flows.line([1, 1], [hy.Fixed(10), hy.Fixed(9.7)], [hy.Fixed(1)] * 2, 1e6)
    result = hy.sensitivity(plant, flow, time=2e5, runs=2)
    expected = np.array([[0, 0], [1, -1]]) / 10.7
    assert result.elasticity.values == pytest.approx(expected, abs=5e-4)


@pytest.mark.slow
@pytest.mark.parametrize("room", [100, 300])
def test_elasticities_near_a_tie_between_bottlenecks(room):
    times = np.array([[10, 1], [9.5, 1]])
    exact = renewal.elasticities(lambda x: renewal.two_machine_rate(*x.T, room), times)
    result = hy.sensitivity(*flows.line([1, 1], *times.T, room))
    assert (abs(result.elasticity - exact) < 3 * result.elasticity_stderr).all()
    assert result.elasticity_stderr.max() < 0.05 * exact.max()


def test_a_failure_that_no_run_has_seen_has_an_error():
    model = flows.line([1, 1], [5, 1e7], [0.1, 300], 0)
    exact, result = (
        hy.sensitivity(*model, time=500, components=["m1"], **options)
        for options in ({}, {"method": "simulation", "runs": 200})
    )
    assert not result.elasticity.any()
    assert (abs(exact.elasticity) > 0).all()
    assert (abs(exact.elasticity) < result.elasticity_stderr).all()


def test_a_plant_too_large_for_a_chain_is_simulated():
    repairs = np.where(np.arange(30) == 17, 6.0, 1)
    plant, flow = flows.line([1] * 30, [100] * 30, repairs, 0)
    result = hy.sensitivity(plant, flow, runs=40).sel(parameter="mttr")
    assert result.engine == "simulation"
    assert result.elasticity.idxmin() == "m17"
    scores = (result.elasticity + repairs / (100 + repairs)) / result.elasticity_stderr
    assert abs(scores).max() < 4.5


def test_what_has_no_answer_is_refused():
    plant, flow = flows.line([1, 1], [hy.Weibull(2, 9), 9], [1, 1], 5)
    with pytest.raises(hy.ModelError, match="ages.*time="):
        hy.sensitivity(plant, flow)
    with pytest.raises(hy.ModelError, match="runs"):
        hy.sensitivity(plant, flow, time=5, runs=1)
    with pytest.raises(hy.ModelError, match="'failures'"):
        hy.sensitivity(plant, flow, time=5, reward="failures")
    with hy.limits(states=2), pytest.raises(hy.TooLargeError):
        hy.sensitivity(plant, attrs.evolve(flow, buffers=None), time=5, tolerance=1e-6)


@pytest.mark.parametrize("method", ["exact", "simulation"])
def test_a_users_own_availability_is_the_reward_in_both_engines(method):
    plant = hy.Plant([hy.Component("press", mttf=30, mttr=10)])

    def configure(up):
        return {"throughput": 5, "availability": 0.4} if up["press"] else None

    found = hy.sensitivity(plant, configure, reward="availability", method=method, n_jobs=1)
    assert found.baseline.item() == pytest.approx(0.4 * 0.75, rel=0.01)
