"""The warm-up follows the slowest time scale, and the bias that remains is in the stated error."""

import math

import pytest
from scipy import stats

import hierarchy as hy
from tests.oracles import flows
from tests.oracles.engines import assert_near
from tests.oracles.renewal import availability_with_age_limit, series, two_machine_rate


def long_run(model, **options):
    return hy.forecast(*model, time=math.inf, method="simulation", **options)


@pytest.mark.parametrize(
    "repair",
    [
        hy.PhaseType.hyperexponential([0.999, 0.001], [0.5, 500.5]),
        pytest.param(stats.lognorm(2.5, scale=math.exp(-3.125)), marks=pytest.mark.slow),
    ],
)
def test_repairs_with_a_long_tail_against_renewal_theory(repair):
    """Both repair times have the mean 1."""
    found = long_run(series([hy.Component("press", mttf=9, mttr=repair)]), runs=100)
    assert_near(found, "steady_rate", 0.9, errors=3)
    assert found.steady_rate_stderr < 0.01


def test_a_periodic_unit_is_not_measured_at_one_phase():
    found = long_run(series([hy.Component("a", mttf=hy.Fixed(8), mttr=hy.Fixed(0.5))]), runs=200)
    assert_near(found, "steady_rate", 8 / 8.5, errors=3)
    assert found.steady_rate_stderr < 1e-5


@pytest.mark.parametrize("names", ["a", "ab"])
def test_units_under_maintenance_by_age_drift_out_of_phase(names):
    """Two such units first stop together, and in the long run stop independently."""
    life, plan = stats.weibull_min(4, scale=400), hy.Maintenance(after=100, duration=8)
    parts = [hy.Component(name, mttf=life, mttr=20, maintenance=plan) for name in names]
    found = long_run(series(parts), runs=32)
    expected = availability_with_age_limit(life, 20, 100, 8) ** len(names)
    assert_near(found, "steady_rate", expected, errors=3)
    assert found.steady_rate_stderr < 1e-3


@pytest.mark.slow
def test_fixed_cycles_that_differ_slightly_pass_through_every_relative_phase():
    parts = [hy.Component(f"m{x}", mttf=hy.Fixed(x), mttr=hy.Fixed(1)) for x in (9, 9.003)]
    found = long_run(series(parts), runs=32)
    assert_near(found, "steady_rate", 0.9 * 9.003 / 10.003, errors=3)
    assert found.steady_rate_stderr < 1e-3


def test_an_overloaded_crew_builds_up_its_queue():
    """The crew is never idle, so machines fail as often as it repairs them."""
    plant = hy.Plant([hy.Component("loom", mttf=300, mttr=1, count=600)], crews=1)
    found = long_run((plant, hy.Flow({"weave": {"loom": 1}})), runs=32)
    assert_near(found, "steady_rate", 300, errors=3)


@pytest.mark.parametrize("lives", [(10, 9.9), (10, 8)])
def test_a_large_buffer_settles_before_the_measured_window(lives):
    found = long_run(flows.line([1, 1], lives, [1, 1], 100), runs=150)
    rate = two_machine_rate(lives, [1, 1], 100)
    assert_near(found, "steady_rate", rate, errors=3)
    assert_near(found.sel(stage="m0"), "blocked", 10 / 11 - rate, errors=3)
    assert found.blocked_stderr.max() < 3e-4


@pytest.mark.parametrize("room", [1e9, math.inf])
def test_a_buffer_that_never_stops_filling_is_reported(room):
    with pytest.warns(UserWarning, match="buffer after 'm0' was still filling"):
        found = long_run(flows.line([1, 1], [10, 5], [1, 1], room), runs=400)
    assert_near(found, "steady_rate", 5 / 6, errors=3)
    assert found.steady_rate_stderr < 1e-3
    assert_near(found.sel(stage="m0"), "blocked", (10 / 11 - 5 / 6) * (room < math.inf), errors=2)
    assert found.buffer_level_stderr[0] > 0.99 * room or found.buffer_level_stderr[0] == room


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The buffer after")
def test_the_bias_of_a_balanced_line_with_an_unlimited_buffer_is_in_its_error():
    found = hy.Subsystem(*flows.line([1, 1], [100, 100], [10, 10], math.inf)).solve()
    assert abs(found["throughput"] - 1 / 1.1) < 2 * found["stderr.throughput"] < 2 * 0.002 / 1.1


def test_runs_that_end_in_different_states_have_no_variance_rate():
    rates = {("new", "good"): 1, ("new", "poor"): 1}
    element = hy.Element("kiln", rates, {"new": 2, "good": 2, "poor": 1})
    found = long_run((hy.Plant([element]), hy.Flow({"fire": {"kiln": 1}})), runs=100)
    assert_near(found, "steady_rate", 1.5, errors=3)
    assert found.variance_rate == math.inf
