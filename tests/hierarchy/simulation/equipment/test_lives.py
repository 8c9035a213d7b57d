"""Simulated lives and repairs follow their distributions."""

import pytest
from scipy import stats

import hierarchy as hy
from hierarchy.model.fitted import Fitted

FLOW = hy.Flow({"make": {"m": 1}})


def assert_near(result, name, expected):
    """Assert that a variable is within four standard errors of `expected`."""
    assert (abs(result[name] - expected) <= 4 * result[f"{name}_stderr"] + 1e-9).all()


@pytest.mark.parametrize(
    "life",
    [
        stats.lognorm(1.5, scale=3),
        stats.gamma(0.2, scale=9),
        stats.uniform(2, 5),
        stats.pareto(1.3),
        stats.rv_histogram(([1, 0, 3], [1, 2, 5, 6]), density=False),
        stats.poisson(3, loc=1),
    ],
)
def test_reliability_is_the_survival_function_of_the_life(life):
    plant = hy.Plant([hy.Component("m", mttf=life)])
    times = life.ppf([0.01, 0.3, 0.8, 0.999]) * 1.001  # just after any atoms
    result = hy.simulate(plant, FLOW, time=times, runs=200_000)
    assert_near(result, "reliability", life.sf(times))


def test_the_limiting_availability_depends_only_on_the_means():
    life, repair = stats.weibull_min(2, scale=10), stats.lognorm(0.7, scale=2)
    plant = hy.Plant([hy.Component("m", mttf=life, mttr=repair)])
    result = hy.simulate(
        plant, lambda up: {"throughput": up["m"]}, time=[8, 300], runs=20_000, seed=1
    )
    assert result.reliability[0] == pytest.approx(
        life.sf(8), abs=4 * result.reliability_stderr[0].item()
    )
    limit = life.mean() / (life.mean() + repair.mean())
    assert result.availability[1] == pytest.approx(
        limit, abs=4 * result.availability_stderr[1].item()
    )
    with pytest.raises(hy.ModelError, match="only simulate"):
        hy.compose(plant, dict)


def test_a_fitted_life_starts_from_its_equilibrium_distribution():
    """Failures then come at their long-run rate from time 0."""
    machine = hy.Component("m", mttf=Fitted("weibull", 50, (0.5,)), mttr=hy.Fixed(1e-9))
    result = hy.simulate(
        hy.Plant([machine]), FLOW, time=[2, 20], reward="failures", runs=40_000, seed=1
    )
    assert_near(result, "reward_mean", [2 / 50, 20 / 50])


def test_a_fitted_repair_in_progress_starts_from_its_equilibrium_distribution():
    """The mean residual time is the mean times (1 + cv²) / 2."""
    machine = hy.Component("m", mttf=1e12, mttr=Fitted("gamma", 3, (4,)))
    result = hy.simulate(hy.Plant([machine]), FLOW, time=100, initial={"m": 1}, runs=40_000, seed=1)
    assert_near(result, "reward_mean", 100 - 3 * 1.25 / 2)
