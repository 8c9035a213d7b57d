"""Tests of `ClosedNetwork` and `CellNetwork`, against their CTMCs and against closed forms."""

import math

import numpy as np
import pytest

import hierarchy as hy
import submodels as sm
from tests.oracles.dense import printed, stationary
from tests.oracles.networks import cells_chain, closed_chain


@pytest.mark.parametrize("seed", range(20))
def test_random_networks_match_their_chain(seed):
    rng = np.random.default_rng(seed)
    population = [[4], [2, 2], [1, 2, 1]][seed % 3]
    types = [f"type{r}" for r in range(len(population))]
    servers = rng.choice([1, 1, 2, 3, math.inf], 3)
    times = [
        rng.uniform(0.2, 2, len(types)) if n == math.inf else [rng.uniform(0.2, 2)] * len(types)
        for n in servers
    ]
    routing = rng.dirichlet(np.ones(3), (len(types), 3))
    network = sm.ClosedNetwork(
        [
            sm.Station(f"s{k}", service_time=dict(zip(types, times[k], strict=True)), servers=n)
            for k, n in enumerate(servers)
        ],
        population=dict(zip(types, population, strict=True)),
        routing=dict(zip(types, routing, strict=True)),
    )
    states, generator, _, services = closed_chain(times, servers, routing, population)
    probabilities, measures = stationary(generator), network.solve()
    for r, kind in enumerate(types):
        out = [
            sum(x for k, _, part_type, x in services(s) if (k, part_type) == (0, r)) for s in states
        ]
        assert measures[f"throughput.{kind}"] == pytest.approx(probabilities @ out, rel=1e-10)
    for k, n in enumerate(servers):
        queue = np.array([len(state[k]) for state in states])
        assert measures[f"queue.s{k}"] == pytest.approx(probabilities @ queue, rel=1e-10)
        if n < math.inf:
            assert measures[f"utilization.s{k}"] == pytest.approx(
                probabilities @ np.minimum(queue, n) / n
            )


@pytest.mark.parametrize("seed", range(20))
def test_random_cells_match_their_chain(seed):
    rng = np.random.default_rng(seed)

    def station(name):
        servers = rng.choice([1, 1, 2, math.inf])
        return sm.Station(name, service_time=rng.uniform(0.2, 2), servers=servers)

    cells = [
        sm.Cell(
            f"c{c}",
            [station(f"s{c}{k}") for k in range(rng.integers(1, 3))],
            capacity=int(rng.integers(1, 4)),
            share=rng.uniform(1, 3),
        )
        for c in range(1 + seed % 3)
    ]
    transport, population = station("transport"), int(rng.integers(1, 7))
    network = sm.CellNetwork(transport, cells, population=population)
    states, generator, _, inside, offered = cells_chain(transport, cells, population)
    probabilities, measures = stationary(generator), network.solve()
    offers, finished = probabilities * [offered(state) for state in states], 0
    for c, cell in enumerate(cells):
        full = np.array([inside(state, c) == cell.capacity for state in states])
        assert measures[f"blocking.c{c}"] == pytest.approx(offers @ full / offers.sum(), abs=1e-11)
        finished += offers @ ~full * cell.share / sum(each.share for each in cells)
    assert measures["throughput"] == pytest.approx(finished, rel=1e-10)
    queues = [measures[f"queue.{each.name}"] for cell in cells for each in cell.stations]
    assert queues == pytest.approx(probabilities @ np.array(states), rel=1e-10)
    assert sum(queues) + measures["queue.transport"] == pytest.approx(population)


def repair_shop(think_time, service, servers):
    """Return the stations of the machine repairman model: a delay and a multi-server queue."""
    return [
        sm.Station("delay", service_time=think_time, servers=math.inf),
        sm.Station("shop", service_time=service, servers=servers),
    ]


@pytest.mark.parametrize(
    ("jobs", "throughput"), [(10, "0.7142777036"), (30, "1.9027760243"), (90, "2.0000000000")]
)
def test_throughput_is_accurate_where_mean_value_analysis_is_unstable(jobs, throughput):
    network = sm.ClosedNetwork(repair_shop(10, 4, 8), population=jobs)
    assert network.solve()["throughput"] == printed(throughput)


@pytest.mark.parametrize("capacity", [None, 150])
@pytest.mark.parametrize("think_time", [1, 49, 1e4])
def test_5000_pallets_and_100_servers_do_not_overflow(think_time, capacity):
    """The reference is the birth-death solution of the machine repairman model, in mpmath."""
    import mpmath

    top = capacity or 5000
    weights = [mpmath.mpf(1)]
    for n in range(1, top + 1):
        weights.append(weights[-1] * (5001 - n) / think_time / min(n, 100))
    throughput = mpmath.fsum(w * min(n, 100) for n, w in enumerate(weights)) / mpmath.fsum(weights)
    queue = mpmath.fsum(w * n for n, w in enumerate(weights)) / mpmath.fsum(weights)
    delay, shop = repair_shop(think_time, 1, 100)
    if capacity:
        network = sm.CellNetwork(delay, [sm.Cell("c", [shop], capacity=top)], population=5000)
    else:
        network = sm.ClosedNetwork([delay, shop], population=5000)
    assert network.solve()["throughput"] == pytest.approx(float(throughput), rel=1e-10)
    assert network.solve()["queue.shop"] == pytest.approx(float(queue), rel=1e-10)


def test_renamed_and_reordered_networks_are_solved_once():
    def configure(up):
        stations = [sm.Station(name, service_time=1, servers=1 + up[name]) for name in "ab"]
        return sm.ClosedNetwork(stations, population=5)

    model = hy.compose(hy.Plant([hy.Component(name, mttf=5, mttr=1) for name in "ab"]), configure)
    assert model.n_submodels == 3
    table = model.configurations()
    for row, (a, b) in enumerate(table.up.values):
        assert table["queue.a"][row] == pytest.approx(
            configure({"a": a, "b": b}).solve()["queue.a"]
        )


def test_mirrored_cells_are_solved_once():
    def configure(up):
        cells = [
            sm.Cell(name, [sm.Station(name, service_time=1, servers=1 + up[name])], capacity=2)
            for name in "ab"
        ]
        return sm.CellNetwork(sm.Station("belt", service_time=0.2), cells, population=4)

    model = hy.compose(hy.Plant([hy.Component(name, mttf=5, mttr=1) for name in "ab"]), configure)
    assert model.n_submodels == 3
    table = model.configurations()
    for row, (a, b) in enumerate(table.up.values):
        alone = configure({"a": a, "b": b}).solve()
        assert {name: table[name][row].item() for name in alone} == pytest.approx(alone)


def test_a_routing_by_station_name_counts_rework_visits():
    stations = [sm.Station("load", service_time=1), sm.Station("mill", service_time=2)]
    routing = {"load": {"mill": 1}, "mill": {"mill": 0.2, "load": 0.8}}
    network = sm.ClosedNetwork(stations, population=1, routing=routing)
    assert network.solve()["lead_time"] == pytest.approx(1 + 2 / 0.8)


@pytest.mark.parametrize(("time_unit", "units_per_hour"), [("h", 1), ("min", 60)])
@pytest.mark.parametrize("kind", ["one type", "part types", "cells"])
def test_service_times_given_as_text_are_converted(kind, time_unit, units_per_hour):
    def network(load_time, mill_time):
        load = sm.Station("load", service_time=load_time)
        if kind == "part types":
            mill = sm.Station("mill", service_time={"a": mill_time, "b": mill_time})
            return sm.ClosedNetwork([load, mill], population={"a": 1, "b": 2})
        mill = sm.Station("mill", service_time=mill_time)
        if kind == "cells":
            return sm.CellNetwork(load, [sm.Cell("cell", [mill], capacity=2)], population=3)
        return sm.ClosedNetwork([load, mill], population=3)

    with_text, in_hours = network("90 s", "1 h 30 min"), network(0.025, 1.5).solve()
    assert with_text.solve() == pytest.approx(in_hours)
    plant = hy.Plant([hy.Component("power", mttf=3e6, mttr=1e6)], time_unit=time_unit)
    model = hy.compose(plant, lambda up: with_text if up["power"] else None)
    expected = 0.75 * in_hours["throughput"] / units_per_hour
    assert model.steady_state().steady_rate == pytest.approx(expected)


TWO_STATIONS = [sm.Station(name, service_time=1) for name in "ab"]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: sm.Station("a", service_time=0), "'a': service_time must be positive"),
        (lambda: sm.Station("a", service_time="3 moons"), "'a': service_time .*known unit"),
        (lambda: sm.Station("a", service_time=1, servers=0), "station that is down"),
        (lambda: sm.ClosedNetwork(TWO_STATIONS * 2, population=1), "duplicate"),
        (lambda: sm.ClosedNetwork(TWO_STATIONS, population=0), "at least one pallet"),
        (
            lambda: sm.ClosedNetwork(TWO_STATIONS, population=1, routing=[[0, 1], [0.5, 0]]),
            "'b'.*sum to one",
        ),
        (
            lambda: sm.ClosedNetwork(TWO_STATIONS, population=1, routing=[[0, 1], [0, 1]]),
            "never return",
        ),
        (
            lambda: sm.ClosedNetwork(TWO_STATIONS, population=1, routing={"a": {"c": 1}}),
            "station 'c'",
        ),
        (
            lambda: sm.ClosedNetwork(
                [sm.Station("a", service_time={"x": 1, "y": 2})], population={"x": 1, "y": 1}
            ),
            "'a'.*not product form",
        ),
        (
            lambda: sm.ClosedNetwork([sm.Station("a", service_time={"z": 1})], population={"x": 1}),
            "part type 'z'",
        ),
        (lambda: sm.Cell("c", TWO_STATIONS, capacity=0), "capacity"),
    ],
)
def test_bad_input_names_its_cause(build, message):
    with pytest.raises(hy.ModelError, match=message):
        build()
