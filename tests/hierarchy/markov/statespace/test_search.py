"""The pipelined search finds the same states as the serial one, in the same order."""

import math

import pytest
from numpy.testing import assert_array_equal

import hierarchy as hy
import submodels as sm
from hierarchy.markov.statespace import search
from hierarchy.structure.plant import generated_chain
from studies.models import kanban, scaling
from submodels.petri.reachability import reachability_graph


@pytest.fixture
def in_each_mode(monkeypatch):
    """Return a function that runs `work` with a serial search, then with three pipelined ones."""

    def results(work):
        found = []
        for min_edges, threads in [(2**40, 1), (1, 1), (1, 2), (300, 2)]:
            monkeypatch.setattr(search, "_MIN_PARALLEL_EDGES", min(min_edges, 2**18))
            monkeypatch.setattr(search, "_EDGE_COST", 10**6)  # Any chunk is min_edges threads.
            with hy.limits(threads=threads):
                found.append(work())
        return found

    return results


def growing_net(rate=1):
    """Return a net whose places outgrow their fields, and whose later markings have more edges.

    Some of its edges join the same two markings.
    """
    moves = [sm.Timed(f"to {p}", rate=rate, outputs={p: 1}, guard=f"#{p} < 70") for p in "ab"]
    moves += [
        sm.Timed(f"drop {k}", rate=k, inputs={"a": 1 + k % 30}, guard="#a + #b > 90")
        for k in range(1, 40)
    ]
    return sm.PetriNet({"a": 0, "b": 0}, moves)


@pytest.mark.parametrize(("net", "size"), [(kanban.net(2), 4600), (growing_net(), 71 * 71)])
def test_a_petri_net_has_the_same_graph(in_each_mode, net, size):
    serial, *others = in_each_mode(lambda: reachability_graph(net))
    assert len(serial) == size
    for graph in others:
        assert_array_equal(graph.states.rows(), serial.states.rows())
        for name in ("indptr", "targets", "rates", "labels"):
            assert_array_equal(getattr(graph, name), getattr(serial, name))


def test_a_plant_of_identical_cells_has_the_same_states(in_each_mode):
    serial, *others = in_each_mode(lambda: generated_chain(scaling.grouped(4), None, None))
    for found in others:
        assert_array_equal(found.states.rows(), serial.states.rows())
        assert_array_equal(found.chain.configuration, serial.chain.configuration)


def test_a_plant_whose_calendar_adds_states_has_the_same_reward(in_each_mode):
    parts = [hy.Component(f"m{k}", mttf=30 + k, mttr=2 + k) for k in range(4)]
    plant = hy.Plant(parts, crews=hy.Shifts("Mon-Fri 6-14"))
    flow = hy.Flow({"all": {part.name: 1 for part in parts}})
    serial, *others = in_each_mode(lambda: hy.compose(plant, flow).accumulated(200, order=1))
    assert others[0].identical(others[1])
    for found in others:
        assert math.isclose(found.reward_mean.item(), serial.reward_mean.item(), rel_tol=1e-12)


def test_a_plant_with_load_dependent_failures_has_the_same_reward(in_each_mode):
    cell = hy.Group(
        "cell", [hy.Component("m", mttf=30, mttr=2, count=2, fails="operation")], count=3
    )
    plant = hy.Plant([cell], crews=1)

    def configure(up):
        units = sum(each["m"] for each in up["cell"])
        return {"throughput": min(units, 4), "utilization.m": min(4 / units, 1)} if units else None

    serial, *others = in_each_mode(lambda: hy.compose(plant, configure).accumulated(100))
    assert all(found.identical(serial) for found in others)


def test_an_error_names_the_same_marking(in_each_mode):
    def message():
        with pytest.raises(hy.ModelError, match="in the marking") as caught:
            reachability_graph(growing_net("1 - If[#a + #b > 50, #a, 0]"))
        return str(caught.value)

    assert len(set(in_each_mode(message))) == 1
