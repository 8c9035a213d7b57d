"""Processing noise and the submodels' variance rates are checked against exact joint chains."""

import math
from dataclasses import dataclass

import numpy as np
import pytest
from scipy import stats

import hierarchy as hy
import submodels as sm
from studies import decomposition_error as study
from studies.models import cellular
from tests.oracles.dense import printed
from tests.oracles.networks import closed_chain

PLANT = hy.Plant([hy.Component("m", mttf=10, mttr=2)])


@pytest.mark.parametrize(
    ("hours", "figures"),
    [
        (1, "18.19467 4.59880 18.19495 2.49871 4.56994"),
        (8, "127.43788 29.69602 127.41676 27.87852 29.69218"),
        (24, "360.96476 67.38398 360.87620 65.13523 67.38339"),
    ],
)
def test_the_decomposition_study_gives_its_reference_moments(hours, figures):
    result = study.compare_moments(1, [hours]).squeeze("time")
    mean, std = result.reward_mean.values, result.reward_std.values
    assert [mean[0], std[0], mean[1], *std[1:]] == [*map(printed, figures.split())]


@pytest.mark.parametrize(("servers", "rate"), [(2, "15.2042682"), (1, "9.7744061")])
def test_closed_networks_give_the_reference_variance_rates(servers, rate):
    stations = [
        sm.Station("agv", service_time=1 / 40),
        sm.Station("m", service_time=0.1, servers=servers),
    ]
    assert sm.ClosedNetwork(stations, population=4).variance_rate() == printed(rate)


def test_noise_brings_the_decomposition_closer_to_the_exact_joint_model():
    exact, model, amounts = study.exact_model(), study.decomposed_model(), [100, 120, 140, 150, 160]
    exact_levels = exact.distribution(8, amounts).service_level
    plain, noisy = (
        abs(model.distribution(8, amounts, processing_noise=n).service_level - exact_levels)
        for n in (False, True)
    )
    assert (noisy < plain).all()
    for analysis in (
        lambda m, **noise: m.quantile(8, 0.9, **noise).reward_quantile.item(),
        lambda m, **noise: m.completion(100, **noise).completion_std.item(),
    ):
        assert (
            abs(analysis(model, processing_noise=True) - analysis(exact))
            < abs(analysis(model) - analysis(exact)) / 2
        )


def test_one_state_with_noise_is_normal():
    model = hy.RewardModel([[0]], {"throughput": [5], "variance_rate": [2]})
    result = model.distribution(8, [30, 41], processing_noise=True)
    assert result.reward_cdf.values[0] == pytest.approx(stats.norm.cdf([30, 41], 40, 4), abs=1e-7)


def test_the_variance_rate_of_a_routed_network_matches_its_markov_chain():
    routing, times, servers = (
        [[0, 0.3, 0.7], [0.5, 0, 0.5], [1, 0, 0]],
        [0.3, 1, 0.5],
        [1, 2, math.inf],
    )
    stations = [sm.Station(f"s{k}", service_time=times[k], servers=servers[k]) for k in range(3)]
    states, generator, _, _ = closed_chain([[t] for t in times], servers, [routing], [3])
    at_first_station = np.array([len(state[0]) for state in states])
    chain = hy.RewardModel(
        generator, {}, impulses={"throughput": 1.0 * (at_first_station < at_first_station[:, None])}
    )
    network = sm.ClosedNetwork(stations, population=3, routing=routing)
    assert network.variance_rate() == pytest.approx(chain.steady_state().variance_rate.item())


@pytest.mark.parametrize("visits", [(1, 0.5, 0.5), (0.3, 2, 1), (4, 2, 1), (0.2, 0.3, 0.9)])
def test_the_assumed_route_has_the_stated_visits(visits):
    from submodels.queueing.net_builder import assumed_routing

    route = assumed_routing(np.array(visits, float))
    assert route.sum(axis=1) == pytest.approx(1)
    assert route[-1, :-1] @ np.linalg.inv(np.eye(3) - route[:-1, :-1]) == pytest.approx(visits)


def test_two_equal_part_types_have_the_variance_rate_of_one():
    stations = [sm.Station("a", service_time=1), sm.Station("b", service_time=2, servers=2)]
    one, two = (sm.ClosedNetwork(stations, population=n) for n in (3, {"x": 1, "y": 2}))
    assert two.variance_rate() == pytest.approx(one.variance_rate())


def test_the_cell_network_has_the_variance_rate_of_the_published_petri_net():
    up = dict.fromkeys(cellular.TIMES, 1) | {"machine21": 0}
    assert cellular.network(up, 4).variance_rate() == pytest.approx(
        cellular.parts_net(up, 4).variance_rate()
    )


def test_the_variance_rates_of_a_hedging_queue_and_of_a_line():
    queue = sm.HedgingQueue(
        machines=2,
        demand_rate=2,
        production_rate=1,
        failure_rate=0.2,
        repair_rate=1,
        hedging_point=4,
    )
    slope = np.diff(queue.reward_model().accumulated([300, 301]).reward_std.values ** 2)[0]
    assert queue.variance_rate() == pytest.approx(slope)
    line = sm.Line([sm.Machine.geometric(10, 5)], buffers=[], slot_time=0.5)
    assert line.variance_rate() == pytest.approx(2 * 0.1 * 0.2 * (2 - 0.3) / 0.3**3)


def test_a_user_defined_variance_rate_is_computed_once_and_on_demand():
    calls = []

    @dataclass(frozen=True)
    class Plain:
        def solve(self):
            return {"throughput": 4}

    class Poisson(Plain):
        def variance_rate(self):
            calls.append(1)
            return 4

    model = hy.compose(PLANT, lambda up: Poisson() if up["m"] else None)
    plain = model.evaluate(8)
    assert not calls
    for _ in range(2):
        noisy = model.accumulated(8, processing_noise=True)
    assert noisy.reward_std.item() ** 2 == pytest.approx(
        (plain.reward_std**2 + plain.reward_mean).item()
    )
    assert len(calls) == 1
    for returned in (Plain(), {"throughput": 4}):
        with pytest.raises(hy.ModelError, match="variance_rate"):
            hy.compose(PLANT, lambda up, a=returned: a).accumulated(8, processing_noise=True)
