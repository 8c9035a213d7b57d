"""The statistics of completion times on calendars are accurate, and within their stated errors."""

import numpy as np
import pytest

import hierarchy as hy
from hierarchy.markov.distributions.transforms import dense_squaring
from tests.oracles import completion_times, one_machine
from tests.oracles.timetables import WEEKDAYS

# Neither maintenance affects a lot, but each forces the use of a timetable.
DISTANT = hy.Maintenance(every=672, duration=3, first=168_000)
INSTANT = hy.Maintenance(every=168, duration=0)


def in_parallel(machines, maintenance=(), **options):
    """Return the model of machines (mttf, mttr, rate), of which the first has the maintenance."""
    parts = [
        hy.Component(f"m{k}", mttf=mttf, mttr=mttr, maintenance=() if k else maintenance)
        for k, (mttf, mttr, _) in enumerate(machines)
    ]
    rates = {f"m{k}": rate for k, (*_, rate) in enumerate(machines)}
    return hy.compose(hy.Plant(parts, **options), hy.Flow({"make": rates}))


def check(result, moments, largest_error):
    """Check each statistic against its own stated error, and that the errors are small."""
    mean, variance, third, *fourth = moments
    for name, value in {"mean": mean, "std": variance**0.5, "dispersion": variance / mean}.items():
        found = result[f"completion_{name}"]
        assert abs(found.item() / value - 1) <= found.error <= largest_error, name
    if len(result.order) >= 3:
        found, skewness = result.completion_skewness, third / variance**1.5
        assert abs(found.item() - skewness) <= found.error <= largest_error * max(abs(skewness), 1)
    if len(result.order) >= 4:
        raw = fourth[0] + 4 * third * mean + 6 * variance * mean**2 + mean**4
        assert abs(result.completion_moment.sel(order=4).item() / raw - 1) <= result.error
    assert result.error <= largest_error


@pytest.mark.parametrize(
    ("machines", "lot", "order"),
    [
        ([(20, 2, 7.3), (100, 8, 2.92)], 2044, 3),
        ([(0.2, 0.02, 60)], 42_000, 4),  # Short stops leave a deviation of 0.2% of the mean.
        ([(5000, 0.05, 1)], 40, 2),
    ],
)
def test_a_distant_maintenance_leaves_the_moments_unchanged(machines, lot, order):
    result = in_parallel(machines, DISTANT).completion(lot, order=order)
    check(result, completion_times.without_calendar(machines, lot), 1e-6)


@pytest.mark.parametrize("maintenance", [(), hy.Maintenance(every=672, duration=3)])
def test_a_time_that_hardly_varies_has_a_skewness_on_shifts(maintenance):
    result = in_parallel([(200, 0.1, 1)], maintenance, shifts=WEEKDAYS).completion(8, order=3)
    check(result, completion_times.one_machine(8, 200, 0.1), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("lot", [77, 79, 80, 80.3, 81])
def test_a_lot_that_ends_near_the_weekend_has_accurate_moments(lot):
    result = in_parallel([(200, 0.1, 1)], INSTANT, shifts=WEEKDAYS).completion(lot, order=3)
    check(result, completion_times.one_machine(lot, 200, 0.1), 1e-4)


@pytest.mark.slow
def test_shifts_that_begin_at_time_0_and_have_a_holiday_give_accurate_moments():
    shifts = hy.Shifts("Mon-Fri 06:00-22:00", closed=["2027-03-02"])
    model = in_parallel([(200, 0.1, 1)], shifts=shifts, start="2027-03-01 06:00")

    def calendar_time(hours):
        return completion_times.weekday_time(hours + 16 * (hours > 16)) - 6

    expected = completion_times.one_machine(72, 200, 0.1, calendar_time)
    check(model.completion(72, order=3), expected, 1e-6)


@pytest.mark.slow
def test_a_stated_tolerance_holds_for_the_skewness():
    machines = [(20, 2, 7.3), (100, 8, 2.92)]
    result = in_parallel(machines, DISTANT).completion(2044, order=3, tolerance=1e-8)
    check(result, completion_times.without_calendar(machines, 2044), 1e-8)


@pytest.mark.slow
def test_the_sparse_steps_of_a_large_chain_keep_the_accuracy(monkeypatch):
    monkeypatch.setattr(dense_squaring, "cost", lambda *_: np.inf)
    machines = [(40, 0.4, 4)]
    result = in_parallel(machines, DISTANT).completion(540, order=3)
    check(result, completion_times.without_calendar(machines, 540), 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("mttf", "mttr", "hours"), [(200, 0.1, 8), (1e4, 50, 2), (50, 5, 0.1)])
def test_moments_with_noise_match_the_closed_form(mttf, mttr, hours):
    """The working time that the lot takes has the Birnbaum-Saunders distribution."""
    plant = hy.Plant([hy.Component("m", mttf=mttf, mttr=mttr, maintenance=DISTANT)])
    model = hy.compose(
        plant, lambda up: dict.fromkeys(["throughput", "variance_rate"], 60 * up["m"])
    )
    small = 1 / (60 * hours)
    work = 1 + small / 2, small * (1 + 5 * small / 4), small**2 * (3 + 11 * small / 2)
    expected = one_machine.completion_cumulants(work * hours ** np.arange(1.0, 4), mttf, mttr)
    check(model.completion(60 * hours, order=3, processing_noise=True), expected, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("lot", "finish"), [(8, 14), (16, 22), (100, 202)])
def test_a_time_that_failures_cannot_change_has_no_spread(lot, finish):
    plant = hy.Plant([hy.Component("m", mttf=50, mttr=2, maintenance=INSTANT)], shifts=WEEKDAYS)
    result = hy.compose(plant, lambda up: {"throughput": 1}).completion(lot, order=3)
    assert result.completion_mean.item() == pytest.approx(finish, rel=1e-9)
    assert result.completion_std.item() == result.completion_skewness.item() == 0
    assert result.error < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_a_random_machine_on_shifts_matches_quadrature(seed):
    rng = np.random.default_rng([1, seed])
    mttf = 10 ** rng.uniform(-0.5, 4)
    mttr = min(10 ** rng.uniform(-2, 1.3), mttf / 2)
    hours = rng.choice([8, 16, 80, round(10 ** rng.uniform(0, 2.5), 1)])
    model = in_parallel([(mttf, mttr, 3)], [(), INSTANT, DISTANT][seed % 3], shifts=WEEKDAYS)
    result = model.completion(3 * hours, order=int(rng.integers(2, 5)))
    check(result, completion_times.one_machine(hours, mttf, mttr), 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_random_machines_with_a_distant_maintenance_match_the_matrix_exponential(seed):
    rng = np.random.default_rng([2, seed])
    lives = 10 ** rng.uniform(-0.5, 4, 1 + seed % 2)
    machines = [(life, min(10 ** rng.uniform(-2, 2), life), rng.uniform(1, 10)) for life in lives]
    lot = 10 ** rng.uniform(1, 4)
    result = in_parallel(machines, DISTANT).completion(lot, order=int(rng.integers(3, 5)))
    expected = completion_times.without_calendar(machines, lot)
    # Rounding limits the skewness in proportion to the cube of the mean over the deviation.
    rounding = np.finfo(float).eps * expected[0] ** 3 / expected[1] ** 1.5
    check(result, expected, max(1e-4, rounding))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_random_machines_with_day_crews_and_an_early_maintenance_match_a_lattice(seed):
    rng = np.random.default_rng([3, seed])
    machines = [
        (10 ** rng.uniform(1, 2.5), rng.uniform(0.7, 2), int(rng.integers(1, 3)))
        for _ in range(1 + seed % 2)
    ]
    lot, first = 6 * int(rng.integers(1, 6)), int(rng.integers(7, 30))

    def hour_state(hour):
        day, clock = divmod(hour % 168, 24)
        runs, is_maintained = day < 5 and 6 <= clock < 22, 0 <= hour % 168 - first < 3
        return (runs and not is_maintained, runs)[: len(machines)], runs and clock < 14

    expected, errors = completion_times.parallel_machines(machines, lot, hour_state)
    assert (errors <= 1e-8 * np.abs(expected)).all()
    maintenance = hy.Maintenance(every=168, duration=3, first=first)
    crews = hy.Shifts({"Mon-Fri 06:00-14:00": 2})
    model = in_parallel(machines, maintenance, shifts=WEEKDAYS, crews=crews)
    check(model.completion(lot, order=4), expected, 1e-5)
