"""Forecasts for the very moments at which shifts and maintenances begin and end."""

import math

import pytest

import hierarchy as hy
from tests.oracles.engines import assert_agree

SHIFTS = hy.Shifts("Mon-Fri 6-14")
EDGES = [0, 3, 6, 8, 9, 11, 14, 24, 27, 30]
FLOW = hy.Flow({"s": {"a": 6}, "t": {"b": 6}}, needs={"n": 1})


def plant_with(first_maintenance=None, duration=3, **options):
    plans = []
    if first_maintenance is not None:
        plans = [hy.Maintenance(every=24, duration=duration, first=first_maintenance)]
    b = hy.Component("b", mttf=60, mttr=4, count=2, maintenance=plans)
    others = hy.Component("a", mttf=25, mttr=9), hy.Component("n", mttf=40, mttr=3)
    return hy.Plant([others[0], b, others[1]], **options)


PLANTS = {
    "maintenance ends as the shift begins": plant_with(3, crews=1, shifts=SHIFTS),
    "maintenance begins with the shift": plant_with(6, crews=1, shifts=SHIFTS),
    "maintenance spans the shift's start": plant_with(0, 8, crews=1, shifts=SHIFTS),
    "maintenance ends with the shift": plant_with(11, crews=1, shifts=SHIFTS),
    "maintenance at time 0": plant_with(0, crews=1),
    "the shifts only stop the clock": plant_with(crews=2, shifts=SHIFTS),
    "a crew works before the shift": plant_with(crews=hy.Shifts("Mon-Fri 0-9"), shifts=SHIFTS),
    "a crew comes late": plant_with(crews=hy.Shifts("Mon-Fri 9-24"), shifts=SHIFTS),
    "only the crew has shifts": plant_with(crews=SHIFTS),
}


@pytest.mark.parametrize("initial", [{"a": 1, "b": 1}, None, {"n": 1}])
@pytest.mark.parametrize("name", PLANTS)
@pytest.mark.sampled(2)
def test_the_engines_agree_at_every_edge(name, initial):
    options = {"time": EDGES, "probability": None, "initial": initial}
    exact = hy.forecast(PLANTS[name], FLOW, method="exact", **options)
    assert_agree(exact, hy.forecast(PLANTS[name], FLOW, runs=4000, **options))


@pytest.mark.parametrize(
    ("engine", "room"), [({"method": "exact"}, 0), ({"runs": 2}, 0), ({"runs": 2}, math.inf)]
)
def test_the_shares_at_the_start_of_the_first_shift_are_those_of_that_moment(engine, room):
    """One of two units of the second stage is down, and the first stage feeds half of the other."""
    plant = plant_with(20, crews=0, shifts=SHIFTS)
    flow = hy.Flow({"s": {"a": 3}, "t": {"b": 6}}, needs={"n": 1}, buffers={"s": room})
    options = {"time": [5, 6], "initial": {"b": 1}, "probability": None}
    result = hy.forecast(plant, flow, **engine, **options)
    assert result.down.values.tolist() == [[0, 0], [0, pytest.approx(0.5)]]
    assert result.starved.values.tolist() == [[0, 0], [0, pytest.approx(0.25)]]
    assert not result.blocked.any()
