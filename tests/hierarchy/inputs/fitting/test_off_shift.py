"""A plant of fitted components has the stops and the down time of its log, on any calendar."""

import itertools
import re
import warnings

import attrs
import numpy as np
import pytest

import hierarchy as hy
from hierarchy import cli
from hierarchy.model.times import mean_of, without_factors
from tests.oracles import logs
from tests.oracles.logs import date, exponential, gamma, hyperexponential, lognormal, weibull

pytestmark = pytest.mark.filterwarnings("ignore:fit:UserWarning")

FLOW = hy.Flow({"stage": {"machine": 1}})
# Each calendar is its text, and the arguments of `logs.weekly_shifts` that follow the weeks.
CALENDARS = {
    "days": (logs.SHIFTS, range(5), 6, 8),
    "nights": ("Mon-Fri 22:00-06:00", range(5), 22, 8),
    "weekends": ("Sat, Sun 06:00-18:00", (5, 6), 6, 12),
    "closed days": ("Mon-Fri 06:00-22:00", range(5), 6, 16, (*range(21, 35), *range(2, 700, 9))),
    "always": ("24/7", range(7), 0, 24),
}
# Between them, these machines make `fit` choose every family.
MACHINES = {
    "exponential": (exponential(20), exponential(6)),
    "ageing": (weibull(10, 2.5), lognormal(3, 1.3)),
    "clustered": (gamma(10, 0.5), gamma(5, 9)),
    "jams and breakdowns": (lognormal(6, 1), hyperexponential(2)),
    "longer than a shift": (exponential(15), lognormal(14, 0.8)),
    "three kinds of repair": (exponential(3), lambda rng, n: rng.choice([0.2, 2, 9], n)),
}
HABITS = {
    "repairs go on": {"goes_on": 1},
    "half of the repairs go on": {"goes_on": 0.5},
    "repairs pause": {"goes_on": 0},
    "fails and is repaired at all hours": {"goes_on": 1, "wears_off_shift": True},
    "fails at all hours": {"goes_on": 0, "wears_off_shift": True},
}


@attrs.frozen
class Case:
    """A simulated log, with what it shows for each hour on shift."""

    log: object
    shifts: hy.Shifts
    hours: np.ndarray  # at which each shift starts and ends
    stops: float
    down: float

    @classmethod
    def of(cls, starts, ends, shifts, hours):
        began, ended = logs.hours_on_shift(hours, [starts, ends])
        span = ended[-1] - began[0]
        stops, down = np.count_nonzero(ended > began), (ended - began).sum()
        return cls(logs.frame(starts, ends), shifts, hours, stops / span, down / span)


def simulate_case(machine="exponential", calendar="days", habit="repairs go on", weeks=100):
    text, *pattern = CALENDARS[calendar]
    hours = logs.weekly_shifts(weeks, *pattern)
    closed = [date(24 * day) for days in pattern[3:] for day in days]
    starts, ends = logs.simulate_stops_on_calendar(
        np.random.default_rng(0), *MACHINES[machine], hours, **HABITS[habit]
    )
    return Case.of(starts, ends, hy.Shifts(text, closed=closed), hours)


def assert_reproduces(case, plant, flow=FLOW, rel=0.03):
    """Compare 40 weeks of a plant with a log. The plant's start, with no unit down, costs 1%."""
    time = 40 * 168
    up, stops = (
        hy.simulate(plant, flow, time=time, runs=1000, reward=reward).reward_mean.item()
        for reward in ("uptime", "failures")
    )
    hours = logs.hours_on_shift(case.hours, time)
    assert [stops / hours, 1 - up / hours] == pytest.approx([case.stops, case.down], rel=rel)


@pytest.mark.parametrize(
    ("machine", "habit", "calendar"),
    [
        (machine, habit, list(CALENDARS)[(row + column) % len(CALENDARS)])
        for (row, machine), (column, habit) in itertools.product(
            *map(enumerate, (MACHINES, HABITS))
        )
    ],
)
@pytest.mark.sampled(1)
def test_a_forecast_has_the_stops_and_the_down_time_of_the_log(machine, habit, calendar):
    case = simulate_case(machine, calendar, habit)
    fitted = hy.fit(case.log, observed=case.shifts)
    assert_reproduces(case, hy.Plant(fitted.components, shifts=case.shifts, start=logs.MONDAY))


@pytest.mark.slow
@pytest.mark.parametrize(("life", "repair"), [(0.5, 0.2), (2, 0.5), (6, 3), (4, 8)])
def test_good_and_bad_days_leave_the_stops_and_the_down_time_as_in_the_log(life, repair):
    rng, hours, stops, now = (
        np.random.default_rng(1),
        logs.weekly_shifts(150, range(5), 6, 8),
        [],
        0,
    )
    for start, end in hours:
        life_today, repair_today = rng.lognormal(np.log([life, repair]), [0.9, 0.5])
        now = max(now, start)
        while (failure := now + rng.exponential(life_today)) < end:
            now = failure + lognormal(repair_today, 1)(rng, 1)[0]
            stops.append((failure, now))
    case = Case.of(*np.transpose(stops), hy.Shifts(logs.SHIFTS), hours)
    fitted = hy.fit(case.log, observed=case.shifts)
    assert "every=24" in repr(fitted.components)
    assert_reproduces(case, hy.Plant(fitted.components, shifts=case.shifts))


@pytest.mark.parametrize("habit", HABITS)
@pytest.mark.sampled(1)
def test_with_pairs_the_exact_long_run_has_the_share_of_down_time_of_the_log(habit):
    case = simulate_case("ageing", habit=habit, weeks=30)
    pairs = [(date(start), date(end)) for start, end in case.hours]
    fitted = hy.fit(case.log, observed=pairs)
    row = fitted.table()
    long_run = hy.compose(hy.Plant(fitted.phase_type, shifts=case.shifts), FLOW).steady_state()
    # A spell that is cut by the log's start or end changes a mean by one part in their number.
    assert 1 - long_run.steady_availability.item() == pytest.approx(
        (row.down_hours / row.observed_hours).item(), rel=2 / row.stops.item()
    )


@pytest.mark.parametrize(
    ("observed", "means"),
    [
        (hy.Shifts(logs.SHIFTS), [24 / 4, 8 / 5]),
        ([(date(day + 6), date(day + 14)) for day in range(0, 96, 24)], [24 / 3, 8 / 4]),
    ],
    ids=["shifts", "pairs"],
)
def test_starts_and_ends_off_shift_are_counted_as_by_hand(observed, means):
    """Two stops run into a night, one runs out of a night, and one is wholly off shift.

    The first stop begins with the observation, so it ends no run. With pairs, one start and one end
    stay censored.
    """
    starts, ends = np.transpose([(6, 7), (12, 20), (28, 31), (37, 44), (46, 47), (83, 86)])
    fitted = hy.fit(logs.frame(starts, ends), observed=observed)
    (component,), row = fitted.phase_type, fitted.table()
    assert [mean_of(component.mttf), mean_of(component.mttr)] == pytest.approx(means)
    assert [row.mttf.item(), row.mttr.item()] == pytest.approx([24 / 3, 8 / 3])


def test_a_machine_that_is_watched_at_times_keeps_its_own_means():
    """Most spells outlast an hour's watch, so counting changes in the gaps would halve them."""
    rng = np.random.default_rng(1)
    log = logs.frame(*logs.simulate_stops(rng, exponential(3), exponential(1), 10_000))
    hours = date(np.arange(0, 10_000, 5.0))
    pairs = zip(hours, hours + np.timedelta64(1, "h"), strict=True)
    (component,) = hy.fit(log, observed=pairs).phase_type
    # About 500 failures are seen, so the standard error is 4.5%.
    assert [mean_of(component.mttf), mean_of(component.mttr)] == pytest.approx([3, 1], rel=0.14)


def test_a_machine_without_stops_gets_the_mean_hours_on_shift_of_the_other_stops():
    log = logs.frame([7, 20, 109], [9, 21, 177])  # The last stop lasts over a weekend.
    fitted = hy.fit(log, observed=logs.SHIFTS, same={"oven": ["oven"]})
    assert fitted.table().mttr.sel(component="oven").item() == pytest.approx((2 + 4) / 2)


def test_the_table_keeps_the_whole_repair_time_and_a_warning_gives_the_time_on_shift():
    case = simulate_case()
    with pytest.warns(UserWarning, match="'machine' begin or end off shift.*without crews") as seen:
        fitted = hy.fit(case.log, observed=case.shifts)
    assert fitted.table().mttr_lower < 6 < fitted.table().mttr_upper
    stated = float(re.search(r"mttr of (\S+) h", str(seen[0].message))[1])
    assert stated == pytest.approx(case.down / case.stops, rel=0.01)


def test_a_backtest_of_single_shifts_warns_that_it_understates_the_down_time():
    case = simulate_case(weeks=40)
    with pytest.warns(UserWarning, match="backtest: many stops of 'machine'.*week or more"):
        hy.backtest(case.log, observed=case.shifts)
    with warnings.catch_warnings(action="error"):
        hy.backtest(case.log, observed=case.shifts, horizon="1 week")


def test_repairs_that_pause_give_no_warning():
    case = simulate_case(habit="repairs pause", weeks=30)
    with warnings.catch_warnings(action="error"):
        hy.fit(case.log, observed=case.shifts)


@pytest.mark.slow
def test_whole_repair_times_and_crews_at_all_hours_reproduce_the_log_too():
    case = simulate_case(weeks=400)
    (on_shift,), (whole,) = (hy.fit(case.log, observed=x).components for x in (case.shifts, None))
    assert mean_of(without_factors(whole.mttr)) > 1.5 * mean_of(without_factors(on_shift.mttr))
    machine = hy.Component("machine", mttf=on_shift.mttf, mttr=whole.mttr)
    plant = hy.Plant([machine], shifts=case.shifts, crews=hy.Shifts("24/7"))
    # This model agrees only within the sampling error of 700 stops, which is about 2.5%.
    assert_reproduces(case, plant, rel=0.075)


@pytest.mark.slow
def test_the_table_that_the_command_writes_reproduces_the_log(tmp_path, capsys):
    case = simulate_case("ageing")
    log, table = tmp_path / "stops.csv", tmp_path / "fitted.csv"
    case.log.to_csv(log, index=False)
    assert not cli.main(["fit", str(log), "--shifts", logs.SHIFTS, "-o", str(table)])
    table.write_text(table.read_text("utf-8").replace('"machine","",""', "machine,cut,1"), "utf-8")
    assert_reproduces(case, *hy.read_plant(table))


@pytest.mark.slow
@pytest.mark.parametrize("habit", ["repairs go on", "fails and is repaired at all hours"])
def test_a_backtest_of_weeks_is_calibrated(habit):
    case = simulate_case(habit=habit, weeks=300)
    weeks = hy.backtest(case.log, observed=case.shifts, horizon="1 week")
    assert (abs(weeks.coverage - weeks.level) < 3 * weeks.coverage_stderr).all()
    errors = (weeks.uptime - weeks.uptime_mean).values
    assert abs(errors.mean()) < 3 * errors.std() / np.sqrt(errors.size)
