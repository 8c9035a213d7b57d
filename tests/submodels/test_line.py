import itertools

import numpy as np
import pytest

import hierarchy as hy
import submodels as sm
from tests.oracles.dense import enumerate_chain


def slot(line, state):
    """The whole slot at once: the parts delivered, and each next state with its chance."""
    modes, levels = state[0], [np.inf, *state[1], 0]
    rooms, steps = [*line.buffers, np.inf], []
    for k, (machine, mode) in enumerate(zip(line.machines, modes, strict=True)):
        moved = min(machine.output[mode], levels[k], rooms[k] - levels[k + 1])
        moved *= not machine.batch or moved == machine.output[mode]
        levels[k], levels[k + 1] = levels[k] - moved, levels[k + 1] + moved
        stuck = machine.output[mode] and not moved
        steps.append([(mode, 1)] if stuck else list(enumerate(machine.transitions[mode])))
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
    states, generator, _ = enumerate_chain({empty: 1}, lambda state: slot(line, state)[1])
    output = [slot(line, state)[0] for state in states]
    whole = hy.DiscreteRewardModel(generator + np.eye(len(states)), {"throughput": output})
    assert line.reward_model().n_states == len(states)
    ours, theirs = (
        m.evaluate([3, 25], amount=[4, 12], lot=9) for m in (line.reward_model(), whole)
    )
    for name in theirs.data_vars:
        assert ours[name].values == pytest.approx(theirs[name].values, rel=1e-9, abs=1e-12), name
    assert line.solve()["throughput"] == pytest.approx(theirs.steady_rate.item())


def test_a_machines_time_is_accounted_for():
    measures = sm.Line([sm.Machine.geometric(20, 5)] * 3, buffers=[2, 4]).solve()
    for k in range(3):  # it fails only as it works, so it is down a quarter as long
        lost = measures[f"blocked.{k}"] + measures[f"starved.{k}"]
        assert 1.25 * measures["throughput"] + lost == pytest.approx(1)
    assert measures["starved.0"] == measures["blocked.2"] == 0


@pytest.mark.parametrize(("mean", "cv"), [(10, 0), (10, 0.5), (10, 2), (1.5, 1), (7.3, 0.1)])
def test_repair_times_have_their_mean_and_cv(mean, cv):
    matrix = np.array(sm.Machine.geometric(50, mean, repair_cv=cv).transitions)
    start, visits = matrix[0, 1:] * 50, np.linalg.inv(np.eye(len(matrix) - 1) - matrix[1:, 1:])
    first, second = start @ visits.sum(1), start @ (2 * visits @ visits - visits).sum(1)
    assert (first, second - first**2) == pytest.approx((mean, (cv * mean) ** 2), abs=1e-9)


def test_a_line_under_a_plant():
    line = sm.Line([sm.Machine.geometric(9, 1)], buffers=[], slot_time=1 / 60)
    plant = hy.Plant([hy.Component("power", mttf=30, mttr=10)])
    model = hy.compose(plant, lambda up: line if up["power"] else None)
    assert model.steady_state().steady_rate == pytest.approx(60 * 0.9 * 0.75)


def test_bad_input_names_its_cause():
    batch = sm.Machine.geometric(9, 2, output=5, batch=True)
    with pytest.raises(hy.ModelError, match="stops for good"):
        sm.Line([batch] * 2, buffers=[3]).solve()
    with pytest.raises(hy.ModelError, match="2 machines need a list of 1 buffers"):
        sm.Line([batch] * 2, buffers=[5, 5])
    with pytest.raises(hy.ModelError, match="nearest cv"):
        sm.Machine.geometric(9, 2.5, repair_cv=0)
