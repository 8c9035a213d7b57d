"""The tables and the exported dataset that release 0.2.0 wrote are read as they were then."""

from pathlib import Path

import pytest
import xarray as xr

import hierarchy as hy

FILES = Path(__file__).with_name("v0_2_0")


def test_the_example_workbook_gives_the_forecast_that_was_exported_from_it():
    plant, flow = hy.read_plant(FILES / "example-plant.xlsx")
    exported = xr.load_dataset(FILES / "example-forecast.nc").isel(time=-1)
    assert [each.name for each in plant.components] == exported.component.values[:-1].tolist()
    assert list(flow.stages) == exported.stage.values.tolist()
    fresh = hy.forecast(plant, flow, time=168, precision=0.01).isel(time=-1)
    assert fresh.ideal_output.item() == pytest.approx(exported.ideal_output.item(), rel=1e-12)
    errors = fresh.reward_mean_stderr.item() + exported.reward_mean_stderr.item()
    assert fresh.reward_mean.item() == pytest.approx(exported.reward_mean.item(), abs=3 * errors)


@pytest.mark.parametrize("name", ["fitted.csv", "fitted.xlsx"])
def test_a_fitted_table_keeps_its_distributions_and_their_uncertainty(name):
    plant, flow = hy.read_plant(FILES / name)
    assert plant.shifts == hy.Shifts("Mon-Fri 06:00-22:00")
    assert dict(flow.stages["Hardening"]) == {"Furnace": 62}
    life, repair = plant.components[0].mttf, plant.components[0].mttr
    assert (life.cv, life.time.family) == (0.234, "lognormal")
    assert (life.time.mean, *life.time.shape) == pytest.approx([60.1165686, 1.1297878])
    assert {(repair.cv, repair.every), (repair.time.cv, repair.time.every)} == {
        (0.485, None),
        (0.116, 24),
    }


def test_an_exported_forecast_still_makes_a_report(tmp_path):
    exported = xr.load_dataset(FILES / "example-forecast.nc")
    hy.report(exported, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "6,710" in page
    assert "Coolant plant" in page
