"""Block replacement, age replacement and stocks of spare parts, in the engines that take them."""

import attrs
import pytest
from scipy import integrate, stats

import hierarchy as hy
from tests.oracles.timetables import DAY_CREW

FLOW = hy.Flow({"make": {"m": 1}})


def assert_near(result, name, value):
    """Assert that a variable is within four standard errors of `value`."""
    assert result[name].item() == pytest.approx(value, abs=4 * result[f"{name}_stderr"].item())


def simulated_cost_rate(plant, time):
    """Return a matcher for the cost per hour, if a failure costs 5 and a maintenance costs 1."""
    failures, renewals = (
        hy.simulate(plant, FLOW, time=time, runs=300, reward=name, samples=True).reward_samples
        for name in ("failures", "maintenances.m")
    )
    costs = (5 * failures + renewals).values / time
    return pytest.approx(costs.mean(), abs=4 * costs.std() / 300**0.5)


@pytest.mark.parametrize("duration", [0, 1e-6])
@pytest.mark.sampled(1)
def test_the_optimal_interval_of_periodic_replacement_with_minimal_repair(duration):
    """The cost rate is (1 + 5 (T / 1000)^2.5) / T, which is least at T = 446.658."""

    def plant(every):
        plan = hy.Maintenance(every=every, duration=duration)
        machine = hy.Component("m", mttf=hy.Weibull(2.5, 1000), mttr=1e-6, maintenance=plan)
        return hy.Plant([machine])

    def cost_rate(every):
        model = hy.compose(plant(every), FLOW)
        model = model.with_reward("cost", {"failures": 5, "maintenances": 1})
        return model.steady_state(reward="cost").steady_rate.item()

    best = cost_rate(446.658)
    assert best == pytest.approx(0.00373141, abs=5e-9)
    assert best < min(cost_rate(444), cost_rate(449))
    assert simulated_cost_rate(plant(446.658), 446_658) == 0.00373141


def test_the_cost_rate_of_age_replacement_at_its_optimal_age():
    plan, life = hy.Maintenance(after=493.047, duration=0), stats.weibull_min(2.5, scale=1000)
    plant = hy.Plant([hy.Component("m", mttf=life, mttr=1e-6, maintenance=plan)])
    assert simulated_cost_rate(plant, 3e6) == 0.00346204


def test_the_exact_engine_refuses_maintenance_by_age():
    plan = hy.Maintenance(after=493.047, duration=0)
    plant = hy.Plant([hy.Component("m", mttf=9, mttr=1e-6, maintenance=plan)])
    with pytest.raises(hy.ModelError, match="'m': maintenance by age.*hy.forecast"):
        hy.compose(plant, FLOW)


@pytest.mark.parametrize(("fails", "rate"), [("time", 1), ("operation", 0.5)])
def test_maintenance_by_age_follows_the_renewal_reward_theorem(fails, rate):
    plan, life = hy.Maintenance(after=8, duration=1), stats.weibull_min(2, scale=10)
    plant = hy.Plant([hy.Component("m", mttf=life, mttr=3, maintenance=plan, fails=fails)], crews=1)
    result = hy.forecast(plant, attrs.evolve(FLOW, demand=rate), time=2e5, probability=None)
    mean_uptime = integrate.quad(life.sf, 0, 8)[0] / rate
    mean_downtime = life.sf(8) + 3 * life.cdf(8)
    cycles = 2e5 / (mean_uptime + mean_downtime)
    assert_near(result, "maintenance_count", cycles * life.sf(8))
    assert_near(result, "lost_to_maintenance", cycles * life.sf(8) * rate)
    assert_near(result, "downtime", cycles * mean_downtime)


def test_maintenance_by_age_waits_for_a_crew():
    """It falls due at 20:00 and takes ten hours, and the crew works from 06:00 to 14:00."""
    unit = hy.Component("m", mttf=1e300, maintenance=hy.Maintenance(after=20, duration=10))
    result = hy.forecast(hy.Plant([unit], crews=DAY_CREW), FLOW, time=60, precision=0.1)
    names = "reward_mean", "waiting_time", "maintenance_time", "crew_utilization", "failure_count"
    assert [result[name].item() for name in names] == pytest.approx([24, 26, 36, 10 / 22, 0])


@pytest.mark.parametrize(
    ("level", "rate", "mean", "std"),
    [
        (0, 2.4344682856, 1867.890425, 289.524847),
        (1, 2.9677804294, 2243.708640, 275.331079),
        (2, 3.3667616374, 2501.536318, 220.748724),
    ],
)
def test_machines_with_a_base_stock_have_their_reference_values(level, rate, mean, std):
    stock = hy.Stock("part", level=level, lead_time=120)
    plant = hy.Plant([hy.Component("m", mttf=200, mttr=8, count=4, stock=stock)], crews=1)
    exact = hy.compose(plant, FLOW).evaluate(720)
    simulated = hy.simulate(plant, FLOW, time=720, runs=20_000)
    assert exact.steady_rate.item() == pytest.approx(rate, abs=1e-10)
    for name, value in (("reward_mean", mean), ("reward_std", std)):
        assert exact[name].item() == pytest.approx(value, abs=1e-6)
        assert_near(simulated, name, value)


def plant_with_two_levels_for_one_stock():
    stocks = [hy.Stock("s", level=level, lead_time=1) for level in (1, 2)]
    return hy.Plant([hy.Component(f"m{s.level}", mttf=1, mttr=1, stock=s) for s in stocks])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: hy.Maintenance(duration=1), "either every="),
        (lambda: hy.Maintenance(every=5, after=5, duration=1), "either every="),
        (lambda: hy.Maintenance(every=5, duration=5), "no time to work"),
        (lambda: hy.Maintenance(every=5, duration=-1), "duration"),
        (lambda: hy.Maintenance(every=5, duration=hy.Fixed(1)), "Give a number.*Only after="),
        (lambda: hy.Maintenance(after=5, duration=1, first=2), "first="),
        (lambda: hy.Stock("s", level=-1, lead_time=1), "'s'.*level"),
        (lambda: hy.Stock("s", level=1, lead_time=hy.Weibull(2, 1)), "lead_time"),
        (lambda: hy.Component("m", mttf=1, maintenance=168), "'m'.*Maintenance"),
        (lambda: hy.Component("m", mttf=1, stock=hy.Stock("s", level=1, lead_time=1)), "mttr"),
        (plant_with_two_levels_for_one_stock, "name one stock"),
    ],
)
def test_a_bad_maintenance_or_stock_names_its_cause(make, message):
    with pytest.raises(hy.ModelError, match=message):
        make()
