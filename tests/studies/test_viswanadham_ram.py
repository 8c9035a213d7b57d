"""Reference values for the two examples of Viswanadham and Ram, sections III and IV."""

import numpy as np
import pytest
import xarray as xr

import hierarchy as hy
import submodels as sm
from studies import flexible_cell
from studies.models import cellular
from tests.oracles.dense import printed

THROUGHPUT = [  # by the machines that work in cell 1 and in cell 2: both, first, second, none
    "14.4740767 13.3793785 10.9823700 7.8632535",
    "13.9341312 12.9612287 10.2876261 7.1767491",
    "11.4410805 10.0165288 7.6367304 3.7405243",
    "8.4579950 6.6290750 3.9985044",
]
WEEK = {  # for 0 to 3 crews
    "reward_mean": "544.6203 947.32341 1046.86124 1060.98917",
    "reward_std": "- 280.76781 227.71280 216.52470",
    "steady_availability": "0.0000000 0.7583696 0.8777426 0.8920632",
    "steady_rate": "0.0000000 7.8254060 10.0896130 10.3481224",
    "mttf": "- 126.96030 158.36956 162.93789",
    "reliability": "- 0.4868118 0.5575548 0.5660988",
}


def configurations():
    """Yield each of the 15 working configurations of the machines, with its throughput."""
    patterns = [(1, 1), (1, 0), (0, 1), (0, 0)]
    for first, row in zip(patterns, THROUGHPUT, strict=True):
        for second, value in zip(patterns, row.split(), strict=False):
            names = [part.name for part in cellular.EQUIPMENT]
            yield dict(zip(names, (1, 1, 1, *first, *second), strict=True)), value


@pytest.mark.parametrize(
    ("case", "states", "figures"),
    [
        ("no repair", 6, "108.5571 176.2397 46.5605 117.9519"),
        ("time-dependent", 6, "133.3220 377.0081 29.7716 69.4188"),
        ("operation-dependent", 5, "133.7589 379.9335 29.1415 66.7200"),
    ],
)
def test_the_moments_of_the_flexible_cells_output(case, states, figures):
    model = hy.compose(flexible_cell.CASES[case], flexible_cell.configure)
    result = model.accumulated([8, 24])
    assert model.n_states == states
    assert [*result.reward_mean.values, *result.reward_std.values] == [
        *map(printed, figures.split())
    ]


def test_the_cell_without_repair_in_closed_form():
    model = hy.compose(flexible_cell.CASES["no repair"], flexible_cell.configure)
    time, a = np.linspace(0, 24, 7), 1 / 16 + 1 / 24
    assert model.accumulated(time).reward_mean.values == pytest.approx(
        -20 * np.expm1(-a * time) / a
    )
    assert model.steady_state().reward_to_absorption == pytest.approx(20 / a)


@pytest.mark.parametrize(("up", "value"), list(configurations()))
def test_the_throughput_of_each_working_configuration(up, value):
    assert cellular.network(up).solve()["throughput"] == printed(value)


@pytest.mark.parametrize(("crews", "states"), list(enumerate([128, 449, 680, 589])))
def test_the_two_cell_plants_states_submodels_and_measures(crews, states, monkeypatch, tmp_path):
    solves, solve = [], sm.CellNetwork.solve
    monkeypatch.setattr(sm.CellNetwork, "solve", lambda self: solves.append(self) or solve(self))
    model = hy.compose(cellular.plant(crews), cellular.network)
    assert (model.n_states, model.n_submodels, len(solves)) == (states, 15, 15)
    result = model.evaluate([96, 16])
    for name, row in WEEK.items():
        if (value := row.split()[crews]) != "-":
            assert result.sel(time=96)[name].item() == printed(value)
    result.to_netcdf(tmp_path / "plant.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "plant.nc"), result)


def test_the_coefficient_of_variation_that_the_parameters_give():
    result = hy.compose(cellular.plant(3), cellular.network).accumulated([16, 32, 48])
    assert result.reward_cv.values.tolist() == [*map(printed, ["0.1741", "0.2028", "0.2103"])]


@pytest.mark.parametrize("up", [up for up, _ in configurations()])
def test_the_net_of_figure_8_agrees_with_the_product_form(up):
    exact = cellular.network(up).solve()["throughput"]
    assert cellular.parts_net(up).solve()["throughput"] == pytest.approx(exact, abs=1e-8)


def test_the_net_of_figure_8_has_4116_tangible_markings():
    assert cellular.parts_net(dict.fromkeys(cellular.TIMES, 1)).reward_model().n_states == 4116


@pytest.mark.parametrize(("crews", "states"), list(enumerate([128, 449, 680, 589])))
def test_the_net_of_figure_9_agrees_with_the_plant(crews, states):
    net = hy.compose(cellular.structure_net(crews), cellular.network)
    plant = hy.compose(cellular.plant(crews), cellular.network)
    assert (net.n_states, net.n_submodels) == (states, 15)
    from_net, from_plant = net.evaluate([16, 96]), plant.evaluate([16, 96])
    for name in WEEK:
        assert from_net[name].values == pytest.approx(from_plant[name].values, rel=1e-11)


@pytest.mark.parametrize(
    ("crews", "uptime", "production", "lead"),
    [
        (0, "0.3643061", "0.0663611", None),
        (1, "0.7896388", "0.5030127", "0.2816439"),
        (2, "0.8836324", "0.6690141", "0.3664832"),
        (3, "0.8992140", "0.6967437", "0.3754856"),
    ],
)
def test_the_service_levels_of_up_time_production_and_lead_time(crews, uptime, production, lead):
    model = hy.compose(cellular.plant(crews), cellular.network)
    assert model.distribution(96, 72, reward="uptime").service_level.item() == printed(uptime)
    assert model.evaluate(96, amount=1000).service_level.item() == printed(production)
    assert model.completion(1000, time=96).completion_cdf.item() == printed(production)
    inverted = model.distribution(96, 1000, method="inversion")
    assert inverted.service_level.item() == pytest.approx(
        float(production), abs=inverted.error + 5e-8
    )
    if lead:
        assert model.lead_time(96, 0.8).lead_time_probability.item() == printed(lead)
