"""A search that is shared among threads finds what a plain one does, in the same order."""

import math

import pytest
from numpy.testing import assert_array_equal

import hierarchy as hy
import submodels as sm
from hierarchy.markov.statespace import search
from hierarchy.structure.plant import unfolded
from studies.models import kanban, scaling
from submodels.petri.reachability import reachability


@pytest.fixture
def every_way(monkeypatch):
    def results(work):
        found = []
        for worth, threads in [(2**40, 1), (1, 1), (1, 2), (300, 2)]:
            monkeypatch.setattr(search, "_WORTH_SHARING", min(worth, 2**18))
            monkeypatch.setattr(search, "_EDGE", 10**6)  # so that the least spell takes threads
            with hy.limits(threads=threads):
                found.append(work())
        return found

    return results


def growing(rate=1):
    """Its places outgrow their fields, some edges merge, and later markings have many more."""
    moves = [sm.Timed(f"to {p}", rate=rate, outputs={p: 1}, guard=f"#{p} < 70") for p in "ab"]
    moves += [
        sm.Timed(f"drop {k}", rate=k, inputs={"a": 1 + k % 30}, guard="#a + #b > 90")
        for k in range(1, 40)
    ]
    return sm.PetriNet({"a": 0, "b": 0}, moves)


@pytest.mark.parametrize(("net", "size"), [(kanban.net(2), 4600), (growing(), 71 * 71)])
def test_nets(every_way, net, size):
    plain, *others = every_way(lambda: reachability(net))
    assert len(plain) == size
    for graph in others:
        assert_array_equal(graph.states.rows(), plain.states.rows())
        for name in ("indptr", "targets", "rates", "labels"):
            assert_array_equal(getattr(graph, name), getattr(plain, name))


def test_a_plant_of_identical_cells(every_way):
    plain, *others = every_way(lambda: unfolded(scaling.grouped(4), None, None))
    for found in others:
        assert_array_equal(found.states.rows(), plain.states.rows())
        assert_array_equal(found.chain.configuration, plain.chain.configuration)


def test_a_plant_whose_calendar_adds_states(every_way):
    parts = [hy.Component(f"m{k}", mttf=30 + k, mttr=2 + k) for k in range(4)]
    plant = hy.Plant(parts, crews=hy.Shifts("Mon-Fri 6-14"))
    flow = hy.Flow({"all": {part.name: 1 for part in parts}})
    plain, *others = every_way(lambda: hy.compose(plant, flow).accumulated(200, order=1))
    assert others[0].identical(others[1])
    for found in others:
        assert math.isclose(found.reward_mean.item(), plain.reward_mean.item(), rel_tol=1e-12)


def test_cells_that_wear_by_their_load(every_way):
    cell = hy.Group(
        "cell", [hy.Component("m", mttf=30, mttr=2, count=2, fails="operation")], count=3
    )
    plant = hy.Plant([cell], crews=1)

    def configure(up):
        units = sum(each["m"] for each in up["cell"])
        return {"throughput": min(units, 4), "utilization.m": min(4 / units, 1)} if units else None

    plain, *others = every_way(lambda: hy.compose(plant, configure).accumulated(100))
    assert all(found.identical(plain) for found in others)


def test_the_first_fault_is_the_one_that_is_named(every_way):
    def message():
        with pytest.raises(hy.ModelError, match="in the marking") as caught:
            reachability(growing("1 - If[#a + #b > 50, #a, 0]"))
        return str(caught.value)

    assert len(set(every_way(message))) == 1
