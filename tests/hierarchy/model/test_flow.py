"""A flow without buffers gives the right output and loads, and an invalid flow is refused."""

import itertools
import pickle

import numpy as np
import pytest

import hierarchy as hy
from tests.oracles import flows

STAGES = {"saw": {"saw1": 30, "saw2": 25}, "oven": {"oven": 50}}
PLANT = hy.Plant([hy.Component(name, mttf=9, mttr=1) for name in ("saw1", "saw2", "oven")])


@pytest.mark.parametrize("seed", range(20))
def test_the_output_matches_a_recursive_reference(seed):
    rng, names = np.random.default_rng(seed), list("abcdef")
    flow = flows.random_flow(rng, names)
    plant = hy.Plant([hy.Component(n, mttf=9, mttr=1, count=1 + (n < "c")) for n in names])
    table = hy.compose(plant, flow).configurations()
    ups = [dict(zip(names, row, strict=True)) for row in table.up.values.tolist()]
    assert table.throughput.values == pytest.approx([flows.output(flow, up) for up in ups])
    assert [flow(up)["throughput"] for up in ups[:9]] == table.throughput.values[:9].tolist()


def test_units_share_a_load_in_proportion_to_their_capacities():
    branches = [hy.Flow({"a": {"a": 10}, "b": {"b": 40}}), hy.Flow({"c": {"c": 15}})]
    flow = hy.Flow({"make": branches, "pack": {"p": 20}}, needs={"air": 1})
    measures = flow({"a": 1, "b": 1, "c": 2, "p": 1, "air": 1})
    loads = {name: measures[f"utilization.{name}"] for name in ("a", "b", "c", "p", "air")}
    assert loads == pytest.approx({"a": 0.5, "b": 0.125, "c": 0.5, "p": 1, "air": 1})


def test_a_line_that_fails_by_operation_has_buzacotts_efficiency():
    lives, repairs = np.array([30, 50, 20.0]), np.array([2, 5, 1.0])
    plant, flow = flows.line([1, 2, 4], lives, repairs, 0, "operation")
    efficiency = 1 / (1 + (repairs / lives / [1, 2, 4]).sum())
    assert hy.compose(plant, flow).steady_state().steady_rate == pytest.approx(efficiency)


def test_a_flow_is_a_hashable_value_that_pickles_and_prints():
    flow = hy.Flow(STAGES, buffers={"saw": 4}, needs={"air": 1}, demand=45)
    same = hy.Flow(dict(STAGES), buffers={"saw": 4.0}, needs={"air": 1}, demand=45.0)
    assert len({flow, same, pickle.loads(pickle.dumps(flow))}) == 1
    assert eval(repr(flow), vars(hy)) == flow
    assert hy.Flow(STAGES) != hy.Flow(dict(reversed(STAGES.items())))


@pytest.mark.parametrize(
    ("stages", "options", "words"),
    [
        ({}, {}, "no stages"),
        ({"saw": {"saw1": -3}}, {}, "'saw'.*'saw1'.*-3"),
        ({"saw": {"saw1": float("nan")}}, {}, "'saw1'"),
        ({"saw": 30}, {}, "'saw' must map components"),
        ({"a": {"saw1": 1}, "b": {"saw1": 1}}, {}, "'saw1'"),
        ({"a": [hy.Flow(STAGES, buffers={"saw": 1})]}, {}, "branch cannot have buffers"),
        (STAGES, {"buffers": {"oven": 5}}, "'oven' is the last"),
        (STAGES, {"buffers": {"swa": 5}}, "unknown stage 'swa'"),
        (STAGES, {"buffers": {"saw": -5}}, "-5"),
        (STAGES, {"demand": -1}, "demand"),
        (STAGES, {"needs": {"air": 0.5}}, "'air'"),
    ],
)
def test_an_invalid_flow_is_refused_with_its_cause(stages, options, words):
    with pytest.raises(hy.ModelError, match=words):
        hy.Flow(stages, **options)


CALLS = [
    hy.compose,
    hy.sensitivity,
    lambda *model: hy.simulate(*model, time=1, runs=2),
    lambda *model: hy.forecast(*model, time=1),
    lambda *model: hy.forecast(*model, time=1, method="simulation", precision=0.1),
    lambda *model: hy.allocate_buffers(*model, 0, time=1000),
]


@pytest.mark.parametrize("call", CALLS)
def test_every_analysis_checks_the_flow_against_the_plant(call):
    for flow, words in [
        (hy.Flow(STAGES | {"pack": {"pakcer": 1}}), "unknown component 'pakcer'"),
        (hy.Flow(STAGES, needs={"oven": 2}), "needs 2 of 'oven'"),
    ]:
        with pytest.raises(hy.ModelError, match=words):
            call(PLANT, flow)
    with pytest.warns(UserWarning, match="never mentions 'saw2'") as caught:
        call(PLANT, hy.Flow(STAGES | {"saw": {"saw1": 30}}))
    assert [warning.filename for warning in caught] == [__file__]


def test_the_exact_engine_refuses_buffers_and_names_forecast():
    flow = hy.Flow(STAGES, buffers={"saw": 4})
    for call, options in itertools.zip_longest(
        [hy.forecast, hy.sensitivity, hy.compose],
        2 * [{"time": 1, "method": "exact"}],
        fillvalue={},
    ):
        with pytest.raises(hy.ModelError, match="buffers.*hy.forecast"):
            call(PLANT, flow, **options)
