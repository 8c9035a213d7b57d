"""Plants on a calendar of shifts, crews' hours and maintenance, in both engines."""

import numpy as np
import pytest

import hierarchy as hy
from tests.oracles.engines import assert_agree
from tests.oracles.timetables import DAY_CREW, FLOW, HourByHour, cell, random_case

WEDNESDAYS = hy.Maintenance(every=168, duration=4, first=58)


def assert_near(result, name, value):
    """Assert that a variable is within four standard errors of `value`."""
    assert result[name].item() == pytest.approx(value, abs=4 * result[f"{name}_stderr"].item())


@pytest.mark.parametrize(
    ("plant", "time", "mean", "std"),
    [
        (cell(1), 168, 1194.291, 159.9886),
        (cell(DAY_CREW), 168, 863.0657, 234.5992),
        (cell(DAY_CREW), 672, 3271.924, 498.7098),
        (cell(DAY_CREW, WEDNESDAYS), 168, 821.1975, 222.2135),
        (cell(hy.Shifts({"Mon-Fri 6-14": 2, "Mon-Fri 14-22": 1})), 168, 1229.158, 136.3971),
        (cell(hy.Shifts("24/7")), 168, 1253.334, 132.0479),
    ],
)
def test_a_cell_on_shifts_has_its_reference_moments(plant, time, mean, std):
    exact = hy.compose(plant, FLOW).accumulated(time)
    simulated = hy.simulate(plant, FLOW, time=time, runs=20_000)
    for name, value in (("reward_mean", mean), ("reward_std", std)):
        assert exact[name].item() == pytest.approx(value, rel=5e-7)
        assert_near(simulated, name, value)


def test_the_long_run_ignores_a_crews_closed_days():
    with_holiday = hy.Shifts(DAY_CREW.hours, closed=["2027-03-02"])
    plain, closed = (
        hy.compose(cell(crews, start="2027-03-01"), FLOW).steady_state()
        for crews in (DAY_CREW, with_holiday)
    )
    assert plain.steady_rate.item() == pytest.approx(4.779477, abs=5e-7)
    assert closed.to_array().values == pytest.approx(plain.to_array().values, rel=1e-9)
    simulated = hy.sensitivity(cell(DAY_CREW), FLOW, method="simulation", runs=50)
    assert_near(simulated, "baseline", 4.779477)


@pytest.mark.sampled(8)
@pytest.mark.parametrize("seed", range(120))
def test_plants_of_three_units_agree_with_dense_matrix_exponentials(seed):
    rng = np.random.default_rng(seed)
    cases = (random_case(rng) for _ in range(100))
    case = next(each for each in cases if sum(part.units for part in each.plant.components) == 3)
    result = hy.compose(case.plant, case.flow).accumulated(190)
    expected = HourByHour(case).moments(190)
    assert (result.reward_mean.item(), result.reward_std.item()) == pytest.approx(
        expected, rel=1e-8, abs=1e-5
    )


@pytest.mark.filterwarnings("ignore:The limit `work` stopped")
@pytest.mark.parametrize("seed", [0, *range(4, 120), 1, 2, 3])
@pytest.mark.sampled(2)
def test_the_engines_agree_on_random_plants(seed):
    plant, flow, _, _ = random_case(np.random.default_rng(seed), 2 + seed % 2, rich=True)
    has_group, has_element, has_ageing = (x in repr(plant) for x in ("Group", "Element", "Weibull"))
    options = {
        "time": [61, 0, 30],
        "amount": 17.3,
        "probability": 0.3,
        "precision": 0.005,
        "seed": seed,
    }
    if seed % 5 == 0 and not has_group:
        options["initial"] = {"unit0": 1}
    if has_ageing and seed % 4 != 2:
        options["probability"] = None
    if seed % 3 == 0 and not has_ageing:
        options["lot"] = 26.1
    # As a plain function, the flow is simulated by the table of configurations.
    configure = flow if seed % 4 or has_group or has_element else flow.__call__
    exact = hy.forecast(plant, configure, method="exact", **options)
    with hy.limits(work=3e9 if configure is flow else 3e10):
        assert_agree(exact, hy.forecast(plant, configure, method="simulation", **options))


def test_buffer_levels_do_not_change_between_shifts():
    """The first 110 hours of the calendar have 72 hours on shift."""
    flow = hy.Flow({"carry": {"agv": 25}, "cut": {"machine": 10}}, buffers={"carry": 30})
    # This maintenance costs no output, but it makes the simulator process calendar events.
    sundays = hy.Maintenance(every=168, duration=5, first=150)
    continuous = hy.forecast(cell(None, shifts=None), flow, time=72, precision=0.003)
    for maintenance in ((), sundays):
        on_shifts = hy.forecast(cell(None, maintenance), flow, time=110, precision=0.003)
        for name in ("reward_mean", "lost_output", "downtime", "starved", "buffer_level"):
            expected = pytest.approx(continuous[name].values, rel=1e-6, abs=1e-9)
            assert on_shifts[name].values == expected
