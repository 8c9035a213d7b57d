"""The settling ratio warns when the submodels are too slow for the decomposition to hold."""

import re
import warnings

import numpy as np
import pytest

import hierarchy as hy
import submodels as sm
from studies import decomposition_error, hedging_point
from studies.models import cellular
from tests.oracles.joint_loops import Loop, random_loop

pytestmark = pytest.mark.filterwarnings("error:The submodels settle")
# Two single servers with 300 pallets settle far more slowly than they fail and are repaired.
CROWDED = Loop([(1, 1, 50, 5), (1, 1, 50, 5)], 300)
PLANT = hy.Plant([hy.Component(name, mttf=50, mttr=5) for name in ("s0", "s1")])


def test_hundreds_of_pallets_under_short_stops_warn_once():
    model = CROWDED.composed()
    with pytest.warns(UserWarning, match="Flow with buffers") as caught:
        result = model.steady_state()
    assert len(caught) == 1
    assert caught[0].filename == __file__
    model.accumulated(100)
    model.with_reward("twice", {"throughput": 2}).quantile(100, 0.5, reward="twice")
    assert result.steady_rate < 0.92 * CROWDED.throughput()
    # The ratio is the lead time multiplied by the number of stops and restarts in an hour.
    assert result.settling_ratio == pytest.approx(301 * 2 * (10 / 11) ** 2 / 25, 0.01)


@pytest.mark.parametrize("method", ["exact", "simulation"])
@pytest.mark.parametrize("analysis", [hy.forecast, hy.sensitivity])
def test_both_engines_give_the_settling_ratio(analysis, method):
    options = {"precision": 0.01} if analysis is hy.forecast else {"runs": 50}
    with pytest.warns(UserWarning, match="settle too slowly") as caught:
        result = analysis(PLANT, CROWDED.network, time=2000, method=method, **options)
    assert len(caught) == 1
    assert result.settling_ratio == pytest.approx(301 * 2 * (10 / 11) ** 2 / 25, 0.03)


@pytest.mark.parametrize("crews", range(4))
def test_the_plants_of_the_papers_do_not_warn(crews):
    assert hy.compose(cellular.plant(crews), cellular.network).transient(96).settling_ratio < 0.13
    assert decomposition_error.decomposed_model().transient(8).settling_ratio < 0.1
    exact, decomposed = hedging_point.decomposition_error(10**crews)
    assert decomposed == pytest.approx(exact, 0.015)


@pytest.mark.parametrize("count", [25, pytest.param(300, marks=pytest.mark.slow)])
def test_the_warning_is_calibrated_on_exact_joint_models(count):
    errors, predictions = np.zeros((2, count))
    for seed in range(count):
        loop = random_loop(np.random.default_rng(seed))
        with warnings.catch_warnings(record=True, action="always") as caught:
            rate = loop.composed().steady_state().steady_rate.item()
        errors[seed] = abs(rate / loop.throughput() - 1)
        for warning in caught:
            predictions[seed] = int(re.search(r"by (\d+)%", str(warning.message))[1]) / 100
    assert errors[predictions == 0].max() < 0.025
    assert errors[predictions > 0].min() > 0.005
    assert 0.8 < np.median(errors[predictions > 0] / predictions[predictions > 0]) < 1.25


def test_a_unit_that_does_not_affect_the_throughput_leaves_the_ratio_unchanged():
    slow = [hy.Component(name, mttf=5e5, mttr=5e4) for name in ("s0", "s1")]

    def ratio(*more):
        model = hy.compose(
            hy.Plant([*slow, *more]), lambda up: CROWDED.network({x: up[x] for x in ("s0", "s1")})
        )
        return model.steady_state().settling_ratio

    assert ratio(hy.Component("lamp", mttf=1e5, mttr=1e5)) == pytest.approx(ratio(), 0.02)


def test_plain_measures_have_no_ratio_unless_they_state_a_time():
    def model(**measures):
        return hy.compose(PLANT, lambda up: {"throughput": min(up.values()), **measures})

    assert "settling_ratio" not in model(lead_time=300).steady_state().attrs
    with pytest.warns(UserWarning, match="settle too slowly"):
        model(settling_time=300).steady_state()


def test_the_settling_time_of_a_petri_net_is_the_sojourn_time_of_a_token():
    moves = [sm.Timed(x, rate=1, inputs={x: 1}, outputs={y: 1}) for x, y in ("ab", "ba")]
    net = sm.PetriNet({"a": 300, "b": 0}, moves, measures={"throughput": "X(a)"})
    with pytest.warns(UserWarning, match="ratio is 20"):
        hy.compose(PLANT, lambda up: net if all(up.values()) else None).transient(1)


@pytest.mark.parametrize(
    "options",
    [
        {"mttf": hy.Weibull(2, 20)},
        {"mttf": 50, "maintenance": hy.Maintenance(every=168, duration=1)},
    ],
)
def test_the_warning_is_also_given_with_ageing_and_on_a_timetable(options):
    plant = hy.Plant([hy.Component(name, mttr=5, **options) for name in ("s0", "s1")])
    with pytest.warns(UserWarning, match="settle too slowly"):
        hy.compose(plant, CROWDED.network).transient(100)


def test_a_sweep_keeps_the_largest_ratio():
    def study(speed):
        return decomposition_error.decomposed_model(speed).transient(8)

    assert hy.sweep(study, {"speed": [0.1, 1]}).settling_ratio == study(1).settling_ratio
