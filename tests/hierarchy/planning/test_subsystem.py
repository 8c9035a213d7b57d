"""`Subsystem`, against closed forms and against the joint chain of its levels."""

from functools import partial

import attrs
import pytest

import hierarchy as hy
import submodels as sm


def machine(name, mttf, mttr, **options):
    return hy.Plant([hy.Component(name, mttf=mttf, mttr=mttr)], **options)


def two_state_moments(rate, mttf, mttr):
    """Return the mean rate and the variance rate of one machine with exponential times."""
    return rate * mttf / (mttf + mttr), 2 * (rate * mttf * mttr) ** 2 / (mttf + mttr) ** 3


def while_up(submodel, up):
    return submodel if all(up.values()) else None


FEED = hy.Flow({"feed": {"feeder": 100}})
JAMS = hy.Subsystem(machine("feeder", 0.19, 0.01), FEED)


def test_three_levels_against_their_closed_form():
    breakdowns = hy.Subsystem(machine("press", 18, 2), partial(while_up, JAMS))
    rate, variance = two_state_moments(100, 0.19, 0.01)
    rate, slow = two_state_moments(rate, 18, 2)
    assert breakdowns.solve()["throughput"] == pytest.approx(rate)
    assert breakdowns.variance_rate() == pytest.approx(variance := slow + 0.9 * variance)
    model = hy.compose(machine("frame", 4000, 200), partial(while_up, breakdowns))
    plain, noisy = (model.accumulated(500, 2, noise) for noise in (False, True))
    hours = model.accumulated(500, reward="uptime").reward_mean.item()
    assert plain.reward_mean.item() == pytest.approx(rate * hours)
    assert (noisy.reward_std**2 - plain.reward_std**2).item() == pytest.approx(variance * hours)


def test_availability_refers_to_the_top_level():
    configure = partial(while_up, hy.Subsystem(machine("feeder", 0.9, 0.1), FEED))
    plant = machine("press", 300, 100)
    assert hy.Subsystem(plant, configure).solve()["availability"] == pytest.approx(0.75)
    found = hy.sensitivity(plant, configure, time=1e7, reward="availability")
    assert found.baseline.item() == pytest.approx(0.75, abs=1e-4)


def test_jams_under_breakdowns_against_the_joint_chain():
    parts = hy.Component("feeder", mttf=0.19, mttr=0.01), hy.Component("press", mttf=900, mttr=1)
    joint = hy.compose(hy.Plant(parts), lambda up: {"throughput": 100 * min(up.values())})
    nested = hy.compose(hy.Plant(parts[1:]), partial(while_up, JAMS))
    exact, noisy = joint.accumulated(40), nested.accumulated(40, processing_noise=True)
    assert noisy.reward_mean.item() == pytest.approx(exact.reward_mean.item(), 1e-4)
    assert noisy.reward_std.item() == pytest.approx(exact.reward_std.item(), 1e-3)
    assert nested.accumulated(40).reward_std < 0.9 * exact.reward_std


def test_measures_are_time_averages_and_lead_time_is_averaged_over_parts():
    def network(up):
        mills = up["mill"] and sm.Station("mill", service_time=0.1, servers=up["mill"])
        return sm.ClosedNetwork([mills], population=2) if mills else None

    inner = hy.Subsystem(hy.Plant([hy.Component("mill", mttf=90, mttr=10, count=2)]), network)
    measures = inner.solve()
    assert [measures[x] for x in ("throughput", "availability", "queue.mill", "lead_time")] == (
        pytest.approx([18, 0.99, 1.98, 1.98 / 18])
    )
    assert measures["settling_time"] == pytest.approx(9 + 0.1)
    assert inner.variance_rate() == pytest.approx(2 * two_state_moments(10, 90, 10)[1] + 18)


def assert_near(measures, name, value):
    assert abs(measures[name] - value) <= 4 * measures[f"stderr.{name}"], name


def test_fixed_repairs_are_simulated_and_match_the_closed_form():
    measures = hy.Subsystem(machine("feeder", 9, hy.Fixed(1)), FEED).solve()
    assert_near(measures, "throughput", 90)
    assert_near(measures, "availability", 0.9)
    assert_near(measures, "variance_rate", 100**2 * 81 / 10**3)
    assert 0 < measures["stderr.throughput"] <= 0.002 * 90
    assert measures["stderr.variance_rate"] < 0.05 * measures["variance_rate"]


@pytest.mark.slow
def test_the_standard_error_of_a_buffered_line_reaches_the_level_above():
    parts = [hy.Component(name, mttf=0.9, mttr=0.1) for name in "ab"]
    flow = hy.Flow({"first": {"a": 60}, "second": {"b": 60}}, buffers={"first": 10})
    line = hy.Subsystem(hy.Plant(parts), flow)
    measures = line.solve()
    long = hy.simulate(hy.Plant(parts), flow, time=2000, runs=2000, seed=5)
    assert measures["throughput"] == pytest.approx(long.reward_mean.item() / 2000, 1e-3)
    assert line.variance_rate() == pytest.approx(long.reward_std.item() ** 2 / 2000, 0.15)
    assert_near(measures, "buffer.first", 5)
    assert attrs.evolve(line, seed=1).solve() != measures == line.solve()
    result = hy.forecast(
        machine("power", 900, 100), partial(while_up, line), time=100, probability=None
    )
    share = measures["stderr.throughput"] / measures["throughput"]
    assert result.reward_mean_stderr.item() == pytest.approx(share * result.reward_mean.item())


@pytest.mark.parametrize("mttr", [1, hy.Fixed(1)])
def test_the_errors_and_the_noise_of_nested_submodels_pass_through(mttr):
    stated = {"throughput": 10, "stderr.throughput": 0.5, "variance_rate": 5000}
    inner = hy.Subsystem(machine("press", 9, mttr), partial(while_up, stated))
    assert inner.solve()["stderr.throughput"] == pytest.approx(0.45, 0.01)
    assert inner.variance_rate() == pytest.approx(4500 + (16.2 if mttr == 1 else 8.1), 0.002)


def test_the_error_of_a_rate_reaches_the_variance_rate():
    inner = hy.Subsystem(
        machine("press", 9, 1), partial(while_up, {"throughput": 10, "stderr.throughput": 0.5})
    )
    assert inner.solve()["stderr.variance_rate"] == pytest.approx(0.1 * 16.2)


def test_a_simulation_with_very_different_time_scales_is_refused_at_once():
    parts = (
        hy.Component("feeder", mttf=0.9, mttr=hy.Fixed(0.1)),
        hy.Component("b", mttf=9e6, mttr=1e6),
    )
    with pytest.raises(hy.TooLargeError, match="level above"):
        hy.Subsystem(hy.Plant(parts), attrs.evolve(FEED, needs={"b": 1})).solve()


def test_poor_time_scale_separation_below_warns_at_the_top():
    slow = {"throughput": 10, "settling_time": 50}
    inner = hy.Subsystem(machine("press", 9, 1), partial(while_up, slow))
    with pytest.warns(UserWarning, match="within a Subsystem") as caught:
        result = hy.compose(machine("frame", 1e6, 1e5), partial(while_up, inner)).steady_state()
    assert result.settling_ratio == pytest.approx(50 * 2 / 10 / 1.1, 0.01)
    assert len(caught) == 1


def test_equal_subsystems_are_solved_once_and_can_be_sent_to_workers(tmp_path):
    plant = hy.Plant([hy.Component("press", mttf=90, mttr=10, count=3)])

    def configure(up):
        flow = hy.Flow({"feed": {"feeder": 100 * min(up["press"], 2)}})
        return hy.Subsystem(machine("feeder", 0.19, 0.01), flow) if up["press"] else None

    model = hy.compose(plant, configure, n_jobs=2, cache=tmp_path)
    assert model.n_submodels == 2
    assert model.steady_state().steady_rate.item() == pytest.approx(95 * (2 - 0.027 - 0.002))


def test_the_structure_may_have_shifts_or_be_a_petri_net():
    week = hy.Shifts("Mon-Fri 6-14")
    for crews in (1, hy.Shifts("Mon-Fri 6-10")):
        plant = machine("feeder", 9, 1, shifts=week, crews=crews)
        rate = hy.compose(plant, FEED).steady_state().steady_rate.item()
        assert hy.Subsystem(plant, FEED).solve()["throughput"] == pytest.approx(rate)
    transitions = [
        sm.Timed(x, rate=r, inputs={x: 1}, outputs={y: 1})
        for x, y, r in (("a", "b", 1), ("b", "a", 3))
    ]
    inner = hy.Subsystem(
        sm.PetriNet({"a": 1, "b": 0}, transitions), lambda up: {"throughput": up["a"]}
    )
    assert inner.solve()["throughput"] == pytest.approx(0.75)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: hy.Subsystem([], FEED), "hy.Plant"),
        (lambda: hy.Subsystem(JAMS.structure, 3), "configure"),
        (lambda: attrs.evolve(JAMS, precision=2), "precision"),
        (hy.Subsystem(machine("feeder", hy.Weibull(2, 9), 1), FEED).solve, "steady|long run"),
        (
            hy.Subsystem(machine("feeder", hy.Uncertain(9, cv=0.2), 1), FEED).variance_rate,
            "Uncertain",
        ),
        (lambda: hy.compose(machine("a", 9, 1, time_unit="min"), lambda up: JAMS), "time_unit='h'"),
    ],
    ids=range(6),
)
def test_bad_input_names_its_cause(call, words):
    with pytest.raises(hy.ModelError, match=words):
        call()
