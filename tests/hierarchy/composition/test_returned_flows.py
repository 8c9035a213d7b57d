"""A `Flow` that a `configure` function returns is compared with the same `Flow` passed directly."""

import numpy as np
import pytest
import xarray as xr

import hierarchy as hy
import submodels as sm

MILL = hy.Element(
    "mill",
    {("good", "worn"): 0.02, ("worn", "down"): 0.05, ("down", "good"): 0.2},
    {"good": 1, "worn": 0.7, "down": 0},
)
CELL = hy.Group("cell", [hy.Component("saw", mttf=40, mttr=4, fails="operation")], count=2)
PLANT = hy.Plant([CELL, MILL, hy.Component("power", mttf=200, mttr=3)], crews=1)
FLOW = hy.Flow({"cut": {"cell.saw": 30}, "mill": {"mill": 50}}, needs={"power": 1}, demand=45)
BUFFERED = hy.Flow(FLOW.stages, buffers={"cut": 20}, needs={"power": 1})


def returning_the_flow(up):
    return FLOW


def assert_same(returned, direct, names, rtol=1e-9):
    for name in names:
        np.testing.assert_allclose(returned[name], direct[name], rtol=rtol, atol=1e-12)


def test_compose_gives_the_same_measures_with_groups_and_elements():
    returned, direct = hy.compose(PLANT, returning_the_flow), hy.compose(PLANT, FLOW)
    xr.testing.assert_identical(returned.configurations(), direct.configurations())
    xr.testing.assert_identical(returned.steady_state(), direct.steady_state())
    assert returned.n_submodels == 0


def test_simulate_gives_the_same_mean():
    returned, direct = (
        hy.simulate(PLANT, configure, time=200, runs=4000, n_jobs=1)
        for configure in (returning_the_flow, FLOW)
    )
    stderr = np.hypot(returned.reward_mean_stderr.item(), direct.reward_mean_stderr.item())
    assert returned.reward_mean.item() == pytest.approx(direct.reward_mean.item(), abs=4 * stderr)


def test_an_exact_forecast_gives_the_same_output_and_total_loss():
    returned, direct = (
        hy.forecast(PLANT, configure, time=200, probability=None, method="exact")
        for configure in (returning_the_flow, FLOW)
    )
    assert_same(returned, direct, ["reward_mean", "reward_std", "ideal_output", "failure_count"])
    assert returned.lost_output.sum().item() == pytest.approx(direct.lost_output.sum().item())


def test_a_simulated_forecast_agrees_with_the_exact_one():
    options = {"time": 200, "probability": None, "n_jobs": 1}
    returned = hy.forecast(
        PLANT, returning_the_flow, method="simulation", precision=0.003, **options
    )
    direct = hy.forecast(PLANT, FLOW, method="exact", **options)
    assert returned.ideal_output.item() == pytest.approx(direct.ideal_output.item())
    assert returned.reward_mean.item() == pytest.approx(
        direct.reward_mean.item(), abs=4 * returned.reward_mean_stderr.item()
    )


def test_sensitivity_gives_the_same_derivatives():
    returned, direct = (
        hy.sensitivity(PLANT, configure, time=200) for configure in (returning_the_flow, FLOW)
    )
    assert_same(returned, direct, ["baseline", "sensitivity", "elasticity"])


def test_a_subsystem_gives_the_same_measures():
    returned, direct = (hy.Subsystem(PLANT, each).solve() for each in (returning_the_flow, FLOW))
    assert returned == pytest.approx(direct, rel=1e-12)


def test_configurations_may_return_different_flows_or_none():
    on_battery = hy.Flow(FLOW.stages, demand=10)

    def configure(up):
        if up["mill"] == "down":
            return None
        return hy.Flow(FLOW.stages, demand=45) if up["power"] else on_battery

    table = hy.compose(PLANT, configure).configurations()
    saws = table.up.sel(component=["cell[0].saw", "cell[1].saw"]).sum("component").values
    mill = np.array([50 * MILL.performance[state] for state in table["mode"].values[:, 0]])
    demand = np.where(table.up.sel(component="power"), 45, 10)
    assert table.throughput.values.tolist() == np.min([30 * saws, mill, demand], axis=0).tolist()


@pytest.mark.parametrize(
    "analysis",
    [
        hy.compose,
        lambda *model: hy.simulate(*model, time=10, runs=10, n_jobs=1),
        lambda *model: hy.forecast(*model, time=10, n_jobs=1),
        lambda *model: hy.sensitivity(*model, time=10),
        lambda *model: hy.Subsystem(*model).solve(),
    ],
    ids=["compose", "simulate", "forecast", "sensitivity", "Subsystem"],
)
@pytest.mark.parametrize(
    ("flow", "message"),
    [
        (BUFFERED, "Flow with buffers.*Pass that Flow directly"),
        (hy.Flow({"mill": {"mil": 50}}), "Flow.*component.*'mil'.*'mill'"),
    ],
    ids=["buffers", "unknown component"],
)
def test_an_unusable_flow_is_refused(analysis, flow, message):
    with pytest.raises(hy.ModelError, match=f"configure failed for configuration.*{message}"):
        analysis(PLANT, lambda up: flow)


def test_a_flow_may_read_the_marking_of_a_petri_net():
    net = sm.PetriNet(
        {"saw": 2, "broken": 0},
        [
            sm.Timed("fail", rate=0.1, inputs={"saw": 1}, outputs={"broken": 1}),
            sm.Timed("repair", rate=1, inputs={"broken": 1}, outputs={"saw": 1}),
        ],
    )
    flow = hy.Flow({"cut": {"saw": 30}})
    returned, direct = hy.compose(net, lambda up: flow), hy.compose(net, flow)
    xr.testing.assert_identical(returned.configurations(), direct.configurations())
    with pytest.raises(hy.ModelError, match=r"configure failed.*Flow.*'sav'"):
        hy.compose(net, lambda up: hy.Flow({"cut": {"sav": 30}}))
