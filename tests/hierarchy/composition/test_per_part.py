"""The mean of a lead time is its average per part made, in every analysis and in both engines.

The reference is a cell of two mills with a crew each, whose number up is binomial at every time.
"""

import math

import numpy as np
import pytest
from scipy import integrate

import hierarchy as hy
import submodels as sm

pytestmark = pytest.mark.filterwarnings("error")
MTTF, MTTR = 90.0, 30.0
# With 0, 1 and 2 mills up, 4 pallets and a service time of 0.01:
RATES, LEAD_TIMES = np.array([0, 100, 200]), np.array([0, 0.04, 0.02])
TIMES = [0, 20, 400]


def mills(mttf=MTTF, mttr=MTTR, **options):
    return hy.Plant([hy.Component("mill", mttf=mttf, mttr=mttr, count=2)], **options)


def cell(up, population=4):
    if not up["mill"]:
        return None
    station = sm.Station("mill", service_time=0.01, servers=up["mill"])
    return sm.ClosedNetwork([station], population=population)


def shares(time, mttf=MTTF, mttr=MTTR):
    up = (mttf + mttr * math.exp(-time * (1 / mttf + 1 / mttr))) / (mttf + mttr)
    return np.array([(1 - up) ** 2, 2 * up * (1 - up), up**2])


def average(weights):
    return weights @ (RATES * LEAD_TIMES) / (weights @ RATES)


def average_by(time, mttf=MTTF, mttr=MTTR):
    if time in (0, math.inf):
        return average(shares(time, mttf, mttr))
    return average(integrate.quad_vec(lambda t: shares(t, mttf, mttr), 0, time, epsrel=1e-13)[0])


def elasticities(time, step=1e-4):
    up, down = math.exp(step), math.exp(-step)
    changes = [
        average_by(time, MTTF * up) / average_by(time, MTTF * down),
        average_by(time, mttr=MTTR * up) / average_by(time, mttr=MTTR * down),
    ]
    return np.log(changes) / (2 * step)


def variance_rate():
    """Return 2 p (f * g), where g solves Poisson's equation for the linearised ratio f."""
    p, fail, repair = shares(math.inf), 1 / MTTF, 1 / MTTR
    rates = np.array([[0, 2 * repair, 0], [fail, 0, repair], [0, 2 * fail, 0]])
    f = RATES * (LEAD_TIMES - average(p)) / (p @ RATES)
    return 2 * p @ (f * np.linalg.solve(p - rates + np.diag(rates.sum(axis=1)), f))


def meaningless():
    return pytest.warns(UserWarning, match="integral over time has no meaning")


def test_the_exact_means():
    model = hy.compose(mills(), cell)
    steady = model.steady_state(reward="lead_time")
    always = hy.forecast(mills(), cell, time=math.inf, reward="lead_time")
    for result in (steady, always):
        assert result.steady_rate.item() == pytest.approx(average_by(math.inf), 1e-10)
        assert result.variance_rate.item() == pytest.approx(variance_rate(), 1e-9)
        assert result.steady_rate.units == "h"
        assert result.averaging.startswith("per part")
    with meaningless():
        forecast = hy.forecast(mills(), cell, time=TIMES, reward="lead_time", probability=None)
    for result in (model.accumulated(TIMES, order=1, reward="lead_time"), forecast):
        assert result.reward_mean.values == pytest.approx([*map(average_by, TIMES)], 1e-9)
        assert result.reward_mean.units == "h"
    for result in (model.transient(TIMES, reward="lead_time"), forecast):
        assert result.expected_rate.values == pytest.approx([average(shares(t)) for t in TIMES])
    from_each = model.accumulated(20, order=1, by="initial", reward="lead_time").reward_mean
    assert from_each.values[0, 0] == pytest.approx(average_by(20))


@pytest.mark.parametrize("time", [None, 20])
def test_the_exact_sensitivities(time):
    result = hy.sensitivity(mills(), cell, time=time, reward="lead_time")
    assert result.baseline.item() == pytest.approx(average_by(time or math.inf), 1e-9)
    assert result.elasticity.values[0] == pytest.approx(elasticities(time or math.inf), 1e-6)
    assert (result.baseline.units, result.sensitivity.units) == ("h", "h/h")


def test_shifts_give_no_weight_to_the_hours_off():
    plant = mills(shifts=hy.Shifts("Mon-Fri 06:00-14:00"))
    model = hy.compose(plant, cell)
    assert model.steady_state(reward="lead_time").steady_rate == pytest.approx(average_by(math.inf))
    week = model.accumulated(168, order=1, reward="lead_time")
    assert week.reward_mean.item() == pytest.approx(average_by(40))


def test_a_part_type_is_weighted_by_its_own_output():
    def typed(up):  # Shafts are made only while both mills are up.
        return cell(up, {"gear": 1, "shaft": 3 * (up["mill"] == 2)})

    # A gear alone takes 0.01. With three shafts and two mills, each part takes 0.02.
    p, model = shares(math.inf), hy.compose(mills(), typed)
    expected = {"lead_time.gear": (p[1] + p[2]) / (100 * p[1] + 50 * p[2]), "lead_time.shaft": 0.02}
    nested = hy.Subsystem(mills(), typed).solve()
    for name, value in expected.items():
        assert model.steady_state(reward=name).steady_rate.item() == pytest.approx(value)
        assert nested[name] == pytest.approx(value)


def test_a_configuration_without_a_lead_time_has_no_weight():
    model = hy.compose(mills(), lambda up: cell(up) if up["mill"] == 2 else {"throughput": 50})
    assert model.steady_state(reward="lead_time").steady_rate.item() == pytest.approx(0.02)


def test_a_question_without_meaning_is_answered_with_a_warning():
    model = hy.compose(mills(), cell)
    with meaningless():  # The integral over 10 h is at most 0.04 * 10.
        result = model.distribution(10, 0.41, reward="lead_time")
    assert (result.reward_cdf.item(), result.amount.units) == (pytest.approx(1), "h^2")
    with pytest.warns(UserWarning, match="adds it up over time"):
        priced = model.with_reward("lead_time", {"lead_time": 60})
    over_time = 60 * shares(math.inf) @ LEAD_TIMES
    assert priced.steady_state(reward="lead_time").steady_rate.item() == pytest.approx(over_time)
    with pytest.warns(UserWarning, match="made none"):
        dead = hy.forecast(mills(mttr=None), cell, time=math.inf, reward="lead_time")
    assert dead.steady_rate.item() == 0


def test_the_error_of_a_submodel_reaches_the_average_in_both_engines():
    def sampled(up):
        lead_time = LEAD_TIMES[up["mill"]]
        errors = {"stderr.lead_time": 0.1 * lead_time}
        return {"throughput": RATES[up["mill"]], "lead_time": lead_time} | errors

    exact = hy.compose(mills(), sampled).accumulated(TIMES, order=1, reward="lead_time")
    with meaningless():  # The sampling error alone has to reach the precision.
        simulated = hy.simulate(mills(), sampled, time=TIMES, precision=0.02, reward="lead_time")
    assert exact.reward_mean_stderr.values == pytest.approx(0.1 * exact.reward_mean.values)
    assert simulated.reward_mean_stderr.values == pytest.approx(exact.reward_mean_stderr, 0.05)
    assert simulated.precision <= 0.02


def test_a_constant_lead_time_is_simulated_without_error():
    plant = hy.Plant([hy.Component("mill", mttf=100, mttr=hy.Fixed(900))])
    with meaningless():
        result = hy.simulate(plant, cell, time=2000, runs=50, reward="lead_time")
    assert result.reward_mean.item() == pytest.approx(0.04, 1e-12)
    assert result.reward_mean_stderr.item() < 1e-12


def assert_calibrated(results, name, exact):
    """Check that the errors, in units of the stated standard error, have about the size 1."""
    scores = np.array([(each[name].values - exact) / each[f"{name}_stderr"] for each in results])
    sizes = np.sqrt((scores**2).mean(axis=0))
    # The root mean square of n standard normal scores has the standard deviation 1 / sqrt(2 n).
    assert np.abs(sizes - 1).max() < 3.5 / math.sqrt(2 * len(results)), sizes


@pytest.mark.slow
def test_the_standard_errors_up_to_a_time_are_true():
    options = {"time": TIMES[1:], "runs": 300, "reward": "lead_time", "n_jobs": 1}
    with meaningless():
        results = [hy.simulate(mills(), cell, seed=seed, **options) for seed in range(60)]
    assert_calibrated(results, "reward_mean", [*map(average_by, TIMES[1:])])
    assert_calibrated(results, "expected_rate", [average(shares(t)) for t in TIMES[1:]])


@pytest.mark.slow
def test_the_standard_errors_in_the_long_run_are_true():
    options = {"time": math.inf, "runs": 100, "reward": "lead_time", "n_jobs": 1}
    results = [hy.simulate(mills(), cell, seed=seed, **options) for seed in range(15)]
    assert_calibrated(results, "steady_rate", average_by(math.inf))
    assert_calibrated(results, "variance_rate", variance_rate())


@pytest.mark.slow
@pytest.mark.parametrize("time", [None, [20, 400]])
def test_the_simulated_sensitivities(time):
    options = {"method": "simulation", "runs": 4000 if time else 200, "n_jobs": 1}
    result = hy.sensitivity(mills(), cell, time=time, reward="lead_time", **options)
    for k, horizon in enumerate(time or [math.inf]):
        at = result.isel(time=k) if time else result
        assert abs(at.baseline - average_by(horizon)) < 4 * at.baseline_stderr
        assert (abs(at.elasticity - elasticities(horizon)) < 4 * at.elasticity_stderr).all()
        assert (at.elasticity_stderr < 0.2 * abs(elasticities(horizon))).all()


def test_a_simulated_subsystem_has_the_lead_time():
    # With a crew for each mill, the long run depends only on the mean of the repair time.
    measures = hy.Subsystem(mills(mttr=hy.Fixed(MTTR)), cell).solve()
    assert abs(measures["lead_time"] - average_by(math.inf)) < 4 * measures["stderr.lead_time"]
    assert measures["stderr.lead_time"] <= 0.002 * measures["lead_time"]


@pytest.mark.slow
def test_the_engines_agree_on_a_timetable():
    weekly = hy.Maintenance(every=168, duration=8)
    units = [hy.Component("mill", mttf=MTTF, mttr=MTTR, count=2, maintenance=weekly)]
    plant = hy.Plant(units, crews=hy.Shifts("Mon-Fri 06:00-14:00"), shifts="Mon-Sat 06:00-22:00")
    options = {"reward": "lead_time", "probability": None, "n_jobs": 1}
    exact = hy.forecast(plant, cell, time=math.inf, method="exact", **options)
    sampled = hy.forecast(plant, cell, time=math.inf, runs=200, **options)
    assert abs(sampled.steady_rate - exact.steady_rate) < 4 * sampled.steady_rate_stderr
    derived = hy.sensitivity(plant, cell, reward="lead_time")
    assert derived.baseline.item() == pytest.approx(exact.steady_rate.item())
    with meaningless():
        exact = hy.forecast(plant, cell, time=[60, 400], method="exact", **options)
        sampled = hy.forecast(
            plant, cell, time=[60, 400], method="simulation", precision=0.005, **options
        )
    for name in ("reward_mean", "expected_rate"):
        assert (abs(sampled[name] - exact[name]) <= 4 * sampled[f"{name}_stderr"]).all()
    assert (sampled.reward_mean_stderr <= 0.005 * sampled.reward_mean).all()
