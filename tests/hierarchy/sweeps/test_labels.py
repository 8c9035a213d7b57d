"""Names and dates survive a sweep, its store and a netCDF file."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hierarchy as hy


def sweep_with_and_without_store(study, grid, folder):
    """Return the result, after checking that storing, resuming and opening it change nothing."""
    result = hy.sweep(study, grid)
    for _ in range(2):
        xr.testing.assert_identical(hy.sweep(study, grid, store=folder), result)
    xr.testing.assert_identical(hy.open_sweep(folder), result)
    result.to_netcdf(folder / "result.nc", engine="h5netcdf")
    return result


def test_distinct_names_stay_distinct(tmp_path):
    def study(x):
        numbers = {"parts/h": 1, "parts_h": 2, "x": 3, "result_x": 4, "parts\\h": 5}
        return xr.Dataset(numbers | {"y": (("a/b", "a_b"), [[x, 7]])})

    result = sweep_with_and_without_store(study, {"x": [6]}, tmp_path)
    assert {name: x.values.flat[0] for name, x in result.items()} == {
        "parts_h_": 1,
        "parts_h": 2,
        "result_x_": 3,
        "result_x": 4,
        "parts_h__": 5,
        "y": 6,
    }
    assert result.y.dims == ("x", "a_b_", "a_b")
    assert hy.sweep(lambda x: 0, {"x": [1, "1"]}).x.values.tolist() == ["1", "'1'"]


DAYS = ["2027-03-01", "2027-03-02"]


@pytest.mark.parametrize(
    "days",
    [
        np.array(DAYS, "datetime64[ns]"),
        np.array(DAYS, "datetime64[D]"),
        pd.to_datetime(DAYS),
        [dt.date.fromisoformat(day) for day in DAYS],
        xr.DataArray(np.array(DAYS, "datetime64[ns]")),
    ],
    ids=range(5),
)
def test_dates_stay_dates(days, tmp_path):
    def study(day, wait):
        assert isinstance(day, dt.date)
        due = pd.Timestamp(day) + wait
        return xr.Dataset({"due": due, "parts": ("on", [1.0])}, {"on": [due]})

    result = sweep_with_and_without_store(
        study, {"day": days, "wait": np.array([8], "m8[h]").astype("m8[ns]")}, tmp_path
    )
    assert (result.day.values == np.array(DAYS, "datetime64[D]")).all()
    assert (result.due == result.day + result.wait).all()
    np.testing.assert_equal(result.parts.values[:, 0], [[1, np.nan], [np.nan, 1]])
    assert hy.tidy(result).date.dropna().tolist() == list(result.due.values.flat)
