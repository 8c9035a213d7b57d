"""Phase-type fits match their moments, and phase-type plants match an unlumped chain."""

import numpy as np
import pytest
from scipy.linalg import expm

import hierarchy as hy
from tests.oracles.dense import raw_moments
from tests.oracles.plants import BruteForce, random_plant


def random_time(rng, mean):
    return [mean, mean, hy.PhaseType.erlang(2, mean), hy.PhaseType.fit(mean, 1.8)][rng.integers(4)]


@pytest.mark.parametrize("seed", range(40))
def test_phases_and_spares_match_an_unlumped_chain(seed):
    rng = np.random.default_rng(seed)
    extra = {
        "spares": lambda rng: int(rng.random() < 0.4),
        "standby": lambda rng: rng.choice([0, 0.4, 1]),
    }
    while True:
        plant, configure = random_plant(rng, random_time, units=3, **extra)
        if sum(part.units for part in plant.components) <= 4:
            break
    initial = {p.name: int(rng.integers(p.units)) for p in plant.components if seed % 2}
    brute = BruteForce(plant, configure, initial)
    result = hy.compose(plant, configure, initial=initial).transient(7.0)
    at_end = brute.initial @ expm(7 * brute.generator)
    assert result.expected_rate.item() == pytest.approx(at_end @ brute.reward, abs=1e-10)


def test_a_preempted_erlang_repair_resumes():
    parts = [
        hy.Component("unit0", mttf=5, mttr=hy.PhaseType.erlang(3, 4), count=2),
        hy.Component("urgent", mttf=3, mttr=1, priority=1),
    ]
    plant = hy.Plant(parts, crews=1, preemptive=True)

    def configure(up):
        return {"throughput": up["unit0"]}

    brute, model = BruteForce(plant, configure), hy.compose(plant, configure)
    expected = raw_moments(brute.generator, brute.initial, brute.reward, 20, 2)
    assert model.accumulated(20).reward_moment.values[:, 0] == pytest.approx(expected, rel=1e-10)
    assert model.n_states < len(brute.states)


@pytest.mark.parametrize("mttf", [hy.Weibull(1, 10, age=7), hy.PhaseType([1], [[-0.1]])])
def test_exponential_special_cases_give_identical_results(mttf):
    def evaluate(mttf, mttr):
        plant = hy.Plant([hy.Component("m", mttf=mttf, mttr=mttr, count=2)], crews=1)
        return hy.compose(plant, lambda up: {"throughput": up["m"]}).evaluate([3, 30], 20, 5)

    assert evaluate(mttf, hy.PhaseType.fit(2, 1)).identical(evaluate(10, 2))


@pytest.mark.parametrize("cv", [0.1, 0.3, 0.5, 0.7, 0.999, 1, 1.001, 3, 100])
def test_a_fit_matches_the_mean_and_cv(cv):
    time = hy.PhaseType.fit(7, cv)
    assert (time.mean, time.cv) == pytest.approx((7, cv), rel=1e-10)


@pytest.mark.parametrize("shape", [0.3, 1, 4])
def test_a_fit_to_durations_matches_three_moments(shape):
    durations = np.random.default_rng(0).gamma(shape, 30, 400)
    time = hy.PhaseType.from_durations(durations)
    assert [time.moment(k) for k in (1, 2, 3)] == pytest.approx(
        [np.mean(durations**k) for k in (1, 2, 3)]
    )


def test_a_fit_falls_back_to_two_moments_if_three_are_infeasible():
    time = hy.PhaseType.from_durations([0, 10, 10, 10])
    assert (time.mean, time.cv) == pytest.approx((7.5, 3**-0.5))


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: hy.PhaseType([1, 0], [[-1, 2], [0, -1]]), "row 0"),
        (lambda: hy.PhaseType([1, 0], [[-1, 1], [1, -1]]), "never ends"),
        (lambda: hy.PhaseType([0.5, 0], -np.eye(2)), "sum to one"),
        (lambda: hy.PhaseType.fit(1, 0), "cv must be positive"),
        (lambda: hy.PhaseType.fit(1, 1e-4), "phases"),
        (lambda: hy.PhaseType.from_durations([1, np.nan]), "finite"),
        (lambda: hy.PhaseType.from_durations([10, 10.1]), "max_phases"),
        (lambda: hy.Weibull(0, 1), "shape"),
        (lambda: hy.Component("m", mttf=1, mttr=hy.Weibull(2, 1)), "mttr cannot be a Weibull"),
        (lambda: hy.Component("m", mttf=1, standby=2), "0 .cold. to 1 .hot."),
    ],
)
def test_an_invalid_time_is_refused_with_its_cause(build, words):
    with pytest.raises(hy.ModelError, match=words):
        build()


def test_durations_that_hardly_vary_get_the_most_phases_allowed():
    with pytest.warns(UserWarning, match="need 61 phases"):
        assert hy.PhaseType.from_durations([10, 10, 13]) == hy.PhaseType.erlang(20, 11)
