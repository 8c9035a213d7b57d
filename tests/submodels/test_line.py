"""Tests of `Line` and `Machine`, mainly against a DTMC enumerated a whole slot at a time."""

import datetime
import itertools

import numpy as np
import pytest

import hierarchy as hy
import submodels as sm
from tests.oracles.dense import enumerate_chain


def slot_transitions(line, state):
    """Return the parts delivered in a slot, and each next state with its probability."""
    modes, levels = state[0], [np.inf, *state[1], 0]
    rooms, steps = [*line.buffers, np.inf], []
    for k, (machine, mode) in enumerate(zip(line.machines, modes, strict=True)):
        moved = min(machine.output[mode], levels[k], rooms[k] - levels[k + 1])
        moved *= not machine.batch or moved == machine.output[mode]
        levels[k], levels[k + 1] = levels[k] - moved, levels[k + 1] + moved
        is_idle = machine.output[mode] and not moved
        steps.append([(mode, 1)] if is_idle else list(enumerate(machine.transitions[mode])))
    return levels[-1], [
        ((tuple(mode for mode, _ in each), tuple(levels[1:-1])), np.prod([p for _, p in each]))
        for each in itertools.product(*steps)
    ]


@pytest.mark.parametrize("seed", range(12))
def test_random_lines_match_the_assembled_chain(seed):
    rng = np.random.default_rng(seed)
    machines = [
        sm.Machine(rng.dirichlet(np.ones(n), n), [2, 0, 1][:n], batch=rng.random() < 0.3)
        for n in rng.integers(2, 4, 1 + seed % 3)
    ]
    line = sm.Line(machines, buffers=rng.integers(3, 5, len(machines) - 1))
    empty = (0,) * len(machines), (0,) * len(line.buffers)
    states, generator, _ = enumerate_chain(
        {empty: 1}, lambda state: slot_transitions(line, state)[1]
    )
    output = [slot_transitions(line, state)[0] for state in states]
    assembled = hy.DiscreteRewardModel(generator + np.eye(len(states)), {"throughput": output})
    assert line.reward_model().n_states == len(states)
    actual, expected = (
        m.evaluate([3, 25], amount=[4, 12], lot=9) for m in (line.reward_model(), assembled)
    )
    for name in expected.data_vars:
        assert actual[name].values == pytest.approx(expected[name].values, rel=1e-9, abs=1e-12), (
            name
        )
    assert line.solve()["throughput"] == pytest.approx(expected.steady_rate.item())


def test_a_machines_working_down_blocked_and_starved_shares_sum_to_one():
    measures = sm.Line([sm.Machine.geometric(20, 5)] * 3, buffers=[2, 4]).solve()
    for k in range(3):  # A machine fails only while it works, so it is down a quarter as long.
        lost = measures[f"blocked.{k}"] + measures[f"starved.{k}"]
        assert 1.25 * measures["throughput"] + lost == pytest.approx(1)
    assert measures["starved.0"] == measures["blocked.2"] == 0


@pytest.mark.parametrize(("mean", "cv"), [(10, 0), (10, 0.5), (10, 2), (1.5, 1), (7.3, 0.1)])
def test_repair_times_have_their_mean_and_cv(mean, cv):
    matrix = np.array(sm.Machine.geometric(50, mean, repair_cv=cv).transitions)
    start, visits = matrix[0, 1:] * 50, np.linalg.inv(np.eye(len(matrix) - 1) - matrix[1:, 1:])
    first, second = start @ visits.sum(1), start @ (2 * visits @ visits - visits).sum(1)
    assert (first, second - first**2) == pytest.approx((mean, (cv * mean) ** 2), abs=1e-9)


def test_a_line_serves_as_the_submodel_of_a_plant():
    line = sm.Line([sm.Machine.geometric(9, 1)], buffers=[], slot_time=1 / 60)
    plant = hy.Plant([hy.Component("power", mttf=30, mttr=10)])
    model = hy.compose(plant, lambda up: line if up["power"] else None)
    assert model.steady_state().steady_rate == pytest.approx(60 * 0.9 * 0.75)


@pytest.mark.parametrize("slot_time", ["1 min", "60 s", datetime.timedelta(minutes=1)])
@pytest.mark.parametrize(("time_unit", "slots_per_unit"), [("h", 60), ("min", 1)])
def test_a_slot_time_with_a_unit_is_converted(slot_time, time_unit, slots_per_unit):
    line = sm.Line([sm.Machine.geometric(9, 1)], buffers=[], slot_time=slot_time)
    assert line.solve()["throughput"] == pytest.approx(60 * 0.9)  # On its own it is per hour.
    plant = hy.Plant([hy.Component("power", mttf=3e4, mttr=1e4)], time_unit=time_unit)
    model = hy.compose(plant, lambda up: line if up["power"] else None)
    assert model.steady_state().steady_rate == pytest.approx(slots_per_unit * 0.9 * 0.75)


def test_bad_input_names_its_cause():
    batch = sm.Machine.geometric(9, 2, output=5, batch=True)
    with pytest.raises(hy.ModelError, match="stops for good"):
        sm.Line([batch] * 2, buffers=[3]).solve()
    with pytest.raises(hy.ModelError, match="2 machines need a list of 1 buffers"):
        sm.Line([batch] * 2, buffers=[5, 5])
    with pytest.raises(hy.ModelError, match="nearest cv"):
        sm.Machine.geometric(9, 2.5, repair_cv=0)
    with pytest.raises(hy.ModelError, match="slot_time must be .*'soon'"):
        sm.Line([batch], buffers=[], slot_time="soon")
