"""Every kind of result can be exported and drawn, and users' names stay text."""

import functools

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure

import hierarchy as hy
import submodels as sm

NAME = "_$\\frac{ <b>Fräse</b> $"
TOOL = hy.Element("tool", {("new", "worn"): 0.1, ("worn", "new"): 1}, {"new": [2, 1], "worn": 0})
PLANT = hy.Plant(
    [hy.Component(NAME, mttf=10, mttr=2, count=2), hy.Component("x", mttf=99), TOOL], crews=1
)
FLOW = hy.Flow({NAME: {NAME: 5}, "finish": {"tool": 2, "x": 1}})
BUFFERED = hy.Flow(FLOW.stages, buffers={NAME: 3})


def configure(up):
    return {"throughput": 5 * up[NAME], "lead_time": 3 - up[NAME]}


@functools.cache
def results():
    """Return one result of every kind of analysis, by name."""
    model = hy.compose(PLANT, configure)
    queue = sm.HedgingQueue(
        machines=2, demand_rate=1, production_rate=1, failure_rate=0, hedging_point=3
    )
    line = sm.Line([sm.Machine.geometric(9, 2, output=2)], buffers=[]).reward_model()
    return {
        "evaluate": model.evaluate([0, 4, 8], amount=[20, 50], lot=[10, 30]),
        "probabilities": model.probabilities(1),
        "steady": model.steady_state(),
        "by state": model.accumulated(1, 3, by="final"),
        "quantile": model.quantile(8, 0.1),
        "bounds": model.bounds(8, 50),
        "due dates": model.completion([10, 20], probability=0.9),
        "excess": line.completion(5),
        "lead time": model.lead_time(8, 1.5),
        "failures": model.failures(8),
        "configurations": model.configurations(),
        "lz": hy.parallel(TOOL, TOOL).evaluate([1, 2], [1, 1]),
        "queue": queue.distribution(),
        "sensitivity": hy.sensitivity(PLANT, configure, time=8),
        "forecast": hy.forecast(PLANT, FLOW, time=[4, 0, 8], lot=9),
        "buffered": hy.forecast(PLANT, BUFFERED, time=8, amount=9, precision=0.1),
        "samples": hy.simulate(PLANT, FLOW, time=8, lot=9, runs=5, samples=True),
        "allocation": hy.allocate_buffers(PLANT, FLOW, 3, time=500),
        "sweep": hy.sweep(
            lambda a, b: model.accumulated(1 / a),
            {"a": [0, 1, 2], "b": [NAME, "y"]},
            on_error="record",
        ),
    }


KINDS = "evaluate,probabilities,steady,by state,quantile,bounds,due dates,excess,lead time,"
KINDS += "failures,configurations,lz,queue,sensitivity,sweep,forecast,buffered,samples,allocation"


@pytest.mark.filterwarnings("ignore:.*(Zarr|zarr)")
@pytest.mark.parametrize("kind", KINDS.split(","))
def test_a_result_round_trips_through_netcdf_and_zarr_and_can_be_tidied(kind, tmp_path):
    result = results()[kind]
    result.to_netcdf(tmp_path / "result.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "result.nc"), result)
    result.to_zarr(tmp_path / "result.zarr")
    xr.testing.assert_identical(xr.open_zarr(tmp_path / "result.zarr").load(), result)
    assert set(result.data_vars) <= set(result.to_dataframe())
    table = hy.tidy(result)
    for name, values in result.items():
        assert {"units", "long_name"} <= set(values.attrs)
        rows = table[table.variable == name]
        column = "text" if values.dtype.kind == "U" else "value"
        np.testing.assert_equal(rows[column].to_numpy(), values.values.ravel())
        if values.dims:
            assert rows[values.dims[-1]].iloc[-1] == values[values.dims[-1]].values[-1]
    assert result.performability_version == hy.__version__
    assert table.attrs["method"] == result.method != ""


@pytest.mark.parametrize(
    ("figure", "kind", "options", "label"),
    [
        ("production", "evaluate", {}, "time (h)"),
        ("distribution", "evaluate", {}, "production (parts)"),
        ("service_level", "evaluate", {}, "production (parts)"),
        ("completion", "evaluate", {}, "time (h)"),
        ("completion", "due dates", {}, "lot size (parts)"),
        ("availability", "evaluate", {}, "time (h)"),
        ("time_share", "evaluate", {}, "share of the time until 8 h"),
        ("tornado", "sensitivity", {}, "change in production (%)"),
        ("fan", "forecast", {}, "time (h)"),
        ("fan", "buffered", {}, "time (h)"),
        ("losses", "buffered", {}, "output lost (parts) until 8 h, and the running share"),
        ("stages", "forecast", {}, "share of the time until 8 h (%)"),
        ("sweep", "sweep", {}, "a"),
        ("sweep", "sweep", {"kind": "heatmap"}, "a"),
    ],
)
def test_each_figure_is_drawn_on_the_given_axes_and_labelled(
    figure, kind, options, label, tmp_path
):
    result, ax = results()[kind], Figure().subplots()
    result = result.max("time", keep_attrs=True) if options else result
    assert getattr(hy.plot, figure)(result, ax=ax, **options) is ax
    assert ax.get_xlabel() == label
    assert ax.get_ylabel()
    ax.figure.savefig(tmp_path / "figure.png")  # fails if a name is read as mathematics


def test_a_figure_shows_the_data_or_says_what_it_needs():
    result = results()["evaluate"]
    ax = hy.plot.production(result.isel(time=[2, 0, 1]), Figure().subplots())
    assert ax.lines[0].get_ydata() == pytest.approx(result.reward_mean.values)
    with pytest.raises(hy.ModelError, match="sensitivity"):
        hy.plot.tornado(result)
    with pytest.raises(hy.ModelError, match="ax must be one"):
        hy.plot.production(result, Figure().subplots(1, 2))


def test_the_figures_of_a_forecast_show_its_numbers():
    result = results()["forecast"]
    last = result.sel(time=8)
    bars = hy.plot.losses(result, Figure().subplots()).patches
    assert [bar.get_width() for bar in bars] == sorted(last.lost_output.values, reverse=True)
    bars = hy.plot.stages(result, Figure().subplots()).patches
    shares = np.concatenate([last.down, last.starved, last.blocked])
    assert [bar.get_width() for bar in bars] == pytest.approx(100 * shares)
    median = hy.plot.fan(result, Figure().subplots(), shortfall=True).lines[0].get_ydata()
    expected = result.reward_quantile.sel(probability=0.5) - result.ideal_output
    assert median == pytest.approx(expected.sortby("time").values)


def test_reprs_summarise_and_escape_html():
    plant = hy.Plant([hy.Component("m", mttf=10, count=2)], crews=1)
    assert repr(plant) == "Plant([Component('m', mttf=10.0, count=2)], crews=1)"
    model = hy.compose(PLANT, lambda up: {NAME: 1})
    assert "states: 12" in repr(model)
    for shown in (PLANT, model):
        assert "&lt;b&gt;Fräse" in shown._repr_html_()
        assert "<b>" not in shown._repr_html_()
