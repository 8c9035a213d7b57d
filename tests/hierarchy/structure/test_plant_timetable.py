"""Shifts, crews' hours, maintenance and stocks, in both engines."""

import attrs
import numpy as np
import pytest
from scipy import integrate, stats

import hierarchy as hy
from tests.oracles.engines import assert_agree
from tests.oracles.timetables import DAY_CREW, FLOW, HourByHour, cell, random_case

WEDNESDAYS = hy.Maintenance(every=168, duration=4, first=58)
MAKE = hy.Flow({"make": {"m": 1}})


def assert_near(result, name, value):
    assert result[name].item() == pytest.approx(value, abs=4 * result[f"{name}_stderr"].item())


@pytest.mark.parametrize(
    ("plant", "time", "mean", "deviation"),
    [
        (cell(1), 168, 1194.291, 159.9886),
        (cell(DAY_CREW), 168, 863.0657, 234.5992),
        (cell(DAY_CREW), 672, 3271.924, 498.7098),
        (cell(DAY_CREW, WEDNESDAYS), 168, 821.1975, 222.2135),
        (cell(hy.Shifts({"Mon-Fri 6-14": 2, "Mon-Fri 14-22": 1})), 168, 1229.158, 136.3971),
        (cell(hy.Shifts("24/7")), 168, 1253.334, 132.0479),
    ],
)
def test_the_cell_on_shifts(plant, time, mean, deviation):
    exact, sampled = (
        hy.compose(plant, FLOW).accumulated(time),
        hy.simulate(plant, FLOW, time=time, runs=20_000),
    )
    for name, value in (("reward_mean", mean), ("reward_std", deviation)):
        assert exact[name].item() == pytest.approx(value, rel=5e-7)
        assert_near(sampled, name, value)


def test_the_day_crews_long_run_ignores_closed_days():
    closed = hy.Shifts(DAY_CREW.hours, closed=["2027-03-02"])
    plain, other = (
        hy.compose(cell(c, start="2027-03-01"), FLOW).steady_state() for c in (DAY_CREW, closed)
    )
    assert plain.steady_rate.item() == pytest.approx(4.779477, abs=5e-7)
    assert other.to_array().values == pytest.approx(plain.to_array().values, rel=1e-9)
    assert_near(
        hy.sensitivity(cell(DAY_CREW), FLOW, method="simulation", runs=50), "baseline", 4.779477
    )


@pytest.mark.parametrize(
    ("level", "rate", "mean", "deviation"),
    [
        (0, 2.4344682856, 1867.890425, 289.524847),
        (1, 2.9677804294, 2243.708640, 275.331079),
        (2, 3.3667616374, 2501.536318, 220.748724),
    ],
)
def test_a_stock_of_parts(level, rate, mean, deviation):
    stock = hy.Stock("part", level=level, lead_time=120)
    plant = hy.Plant([hy.Component("m", mttf=200, mttr=8, count=4, stock=stock)], crews=1)
    exact, sampled = (
        hy.compose(plant, MAKE).evaluate(720),
        hy.simulate(plant, MAKE, time=720, runs=20_000),
    )
    assert exact.steady_rate.item() == pytest.approx(rate, abs=1e-10)
    for name, value in (("reward_mean", mean), ("reward_std", deviation)):
        assert exact[name].item() == pytest.approx(value, abs=1e-6)
        assert_near(sampled, name, value)


def simulated_cost(plant, time):
    """Per hour, with its error."""
    failures, renewals = (
        hy.simulate(plant, MAKE, time=time, runs=300, reward=name, samples=True).reward_samples
        for name in ("failures", "maintenances.m")
    )
    costs = (5 * failures + renewals).values / time
    return pytest.approx(costs.mean(), abs=4 * costs.std() / 300**0.5)


@pytest.mark.parametrize("duration", [0, 1e-6])
def test_the_best_interval_by_the_calendar(duration):
    def plant(every):
        plan = hy.Maintenance(every=every, duration=duration)
        return hy.Plant(
            [hy.Component("m", mttf=hy.Weibull(2.5, 1000), mttr=1e-6, maintenance=plan)]
        )

    def cost(every):
        model = hy.compose(plant(every), MAKE).with_reward(
            "cost", {"failures": 5, "maintenances": 1}
        )
        return model.steady_state(reward="cost").steady_rate.item()

    best = cost(446.658)
    assert best == pytest.approx(0.00373141, abs=5e-9)
    assert best < min(cost(444), cost(449))
    assert simulated_cost(plant(446.658), 446_658) == 0.00373141


def test_the_best_interval_by_age():
    plan, life = hy.Maintenance(after=493.047, duration=0), stats.weibull_min(2.5, scale=1000)
    plant = hy.Plant([hy.Component("m", mttf=life, mttr=1e-6, maintenance=plan)])
    assert simulated_cost(plant, 3e6) == 0.00346204
    with pytest.raises(hy.ModelError, match="'m': maintenance by age.*hy.forecast"):
        hy.compose(
            attrs.evolve(plant, components=[attrs.evolve(plant.components[0], mttf=9)]), MAKE
        )


@pytest.mark.parametrize(("fails", "rate"), [("time", 1), ("operation", 0.5)])
def test_maintenance_by_age_in_a_renewal_cycle(fails, rate):
    plan, life = hy.Maintenance(after=8, duration=1), stats.weibull_min(2, scale=10)
    plant = hy.Plant([hy.Component("m", mttf=life, mttr=3, maintenance=plan, fails=fails)], crews=1)
    result = hy.forecast(plant, attrs.evolve(MAKE, demand=rate), time=2e5, probability=None)
    cycles = 2e5 / (integrate.quad(life.sf, 0, 8)[0] / rate + life.sf(8) + 3 * life.cdf(8))
    assert_near(result, "maintenance_count", cycles * life.sf(8))
    assert_near(result, "lost_to_maintenance", cycles * life.sf(8) * rate)
    assert_near(result, "downtime", cycles * (life.sf(8) + 3 * life.cdf(8)))


def test_maintenance_by_age_waits_for_a_crew():
    """It falls due at 20:00 and takes ten hours, and the crew works from 06:00 to 14:00."""
    unit = hy.Component("m", mttf=1e300, maintenance=hy.Maintenance(after=20, duration=10))
    result = hy.forecast(hy.Plant([unit], crews=DAY_CREW), MAKE, time=60, precision=0.1)
    names = "reward_mean", "waiting_time", "maintenance_time", "crew_utilization", "failure_count"
    assert [result[name].item() for name in names] == pytest.approx([24, 26, 36, 10 / 22, 0])


@pytest.mark.sampled(8)
@pytest.mark.parametrize("seed", range(120))
def test_small_plants_against_a_dense_reference(seed):
    rng = np.random.default_rng(seed)
    cases = (random_case(rng) for _ in range(100))
    case = next(each for each in cases if sum(part.units for part in each.plant.components) == 3)
    result = hy.compose(case.plant, case.flow).accumulated(190)
    expected = HourByHour(case).moments(190)
    assert (result.reward_mean.item(), result.reward_std.item()) == pytest.approx(
        expected, 1e-8, 1e-5
    )


@pytest.mark.filterwarnings("ignore:The limit `work` stopped")
@pytest.mark.sampled(3)
@pytest.mark.parametrize("seed", [0, *range(4, 120), 1, 2, 3])
def test_the_engines_agree_on_random_plants(seed):
    plant, flow, _, _ = random_case(np.random.default_rng(seed), 2 + seed % 2, rich=True)
    options = {
        "time": [61, 0, 30],
        "amount": 17.3,
        "probability": 0.3,
        "precision": 0.005,
        "seed": seed,
    }
    options |= {"initial": {"unit0": 1}} if seed % 5 == 0 and "Group" not in repr(plant) else {}
    options |= {"probability": None} if "Weibull" in repr(plant) and seed % 4 != 2 else {}
    options |= {"lot": 26.1} if seed % 3 == 0 and "Weibull" not in repr(plant) else {}
    configure = (
        flow if seed % 4 or "Group" in repr(plant) or "Element" in repr(plant) else flow.__call__
    )
    exact = hy.forecast(plant, configure, method="exact", **options)
    with hy.limits(work=3e9 if configure is flow else 3e10):
        assert_agree(exact, hy.forecast(plant, configure, method="simulation", **options))


@pytest.mark.parametrize(
    "reward", ["failures", "repairs.machine", "stoppages", "maintenances", "uptime"]
)
def test_the_engines_agree_on_counts(reward):
    plant = cell(DAY_CREW, WEDNESDAYS)
    exact = hy.compose(plant, FLOW).evaluate([58, 100], amount=[0.5, 9], reward=reward)
    sampled = hy.simulate(plant, FLOW, time=[58, 100], amount=[0.5, 9], reward=reward, runs=20_000)
    for name in ("reward_mean", "reward_std", "reward_cdf"):
        assert (abs(sampled[name] - exact[name]) <= 4 * sampled[f"{name}_stderr"] + 3e-4).all(), (
            name
        )


def test_a_plant_without_maintenance_has_none_to_count():
    model = hy.compose(cell(1), FLOW).with_reward("cost", {"maintenances.agv": 9, "throughput": 1})
    assert model.accumulated(168, reward="cost").reward_mean.item() == pytest.approx(1194.291)
    assert not hy.simulate(cell(1), FLOW, time=168, runs=9, reward="maintenances").reward_mean
    with pytest.raises(hy.ModelError, match="unknown reward 'maintenances.avg'"):
        model.accumulated(1, reward="maintenances.avg")


def test_a_measure_comes_before_a_count_of_its_name():
    result = hy.simulate(cell(1), lambda up: {"failures": 2}, time=168, runs=2, reward="failures")
    assert result.reward_mean.item() == 160


def test_buffers_stand_still_between_shifts():
    flow = hy.Flow({"carry": {"agv": 25}, "cut": {"machine": 10}}, buffers={"carry": 30})
    idle = hy.Maintenance(every=168, duration=5, first=150)  # on Sundays, so that a timetable runs
    plain = hy.forecast(cell(None, shifts=None), flow, time=72, precision=0.003)
    for plan in ((), idle):
        dated = hy.forecast(cell(None, plan), flow, time=110, precision=0.003)
        for name in ("reward_mean", "lost_output", "downtime", "starved", "buffer_level"):
            assert dated[name].values == pytest.approx(plain[name].values, rel=1e-6, abs=1e-9)


def test_a_lot_that_waits_long_for_a_part_is_not_given_up():
    stock = hy.Stock("part", level=0, lead_time=hy.Fixed(168 * 400))
    plant = hy.Plant(
        [hy.Component("m", mttf=hy.Fixed(8), mttr=hy.Fixed(1), stock=stock)], crews=DAY_CREW
    )
    result = hy.simulate(plant, MAKE, time=1, lot=10, runs=2)
    assert result.completion_mean.item() == pytest.approx(168 * 400 + 11)
    dying = hy.Plant([hy.Component("m", mttf=10, maintenance=WEDNESDAYS)], crews=DAY_CREW)
    assert_near(
        hy.simulate(dying, MAKE, time=1, lot=5, runs=200), "completion_probability", np.exp(-0.5)
    )


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: hy.Maintenance(duration=1), "either every="),
        (lambda: hy.Maintenance(every=5, after=5, duration=1), "either every="),
        (lambda: hy.Maintenance(every=5, duration=5), "no time to work"),
        (lambda: hy.Maintenance(every=5, duration=-1), "duration"),
        (lambda: hy.Maintenance(after=5, duration=1, first=2), "first="),
        (lambda: hy.Stock("s", level=-1, lead_time=1), "'s'.*level"),
        (lambda: hy.Stock("s", level=1, lead_time=hy.Weibull(2, 1)), "lead_time"),
        (lambda: hy.Component("m", mttf=1, maintenance=168), "'m'.*Maintenance"),
        (lambda: hy.Component("m", mttf=1, stock=hy.Stock("s", level=1, lead_time=1)), "mttr"),
        (
            lambda: hy.Plant(
                [
                    hy.Component(f"m{k}", mttf=1, mttr=1, stock=hy.Stock("s", level=k, lead_time=1))
                    for k in (1, 2)
                ]
            ),
            "name one stock",
        ),
    ],
)
def test_bad_upkeep_names_its_cause(make, words):
    with pytest.raises(hy.ModelError, match=words):
        make()
