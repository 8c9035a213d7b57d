"""One seed gives one result, however the runs are spread over workers."""

import joblib
import pytest
import xarray as xr

import hierarchy as hy
from studies.models import cellular
from tests.oracles import flows


def test_the_result_depends_on_the_seed_and_not_on_the_number_of_jobs():
    def run(seed=7, **options):
        options |= {"time": [96, 8], "lot": 500, "runs": 1100, "seed": seed}
        return hy.simulate(cellular.plant(2), cellular.network, **options)

    with joblib.parallel_config(backend="threading"):
        xr.testing.assert_identical(run(n_jobs=3), run(n_jobs=1))
    assert not run().equals(run(8))


def test_dask_gives_the_same_result():
    distributed = pytest.importorskip("distributed")
    plant, flow = flows.line([5, 6], [40, 60], [4, 3], 10)
    options = {"time": 200, "lot": 300, "precision": 0.004, "method": "simulation"}
    configures = flow, lambda up: {"throughput": up["m0"] + up["m1"]}
    local = [hy.forecast(plant, configure, **options) for configure in configures]
    cluster = {"processes": False, "dashboard_address": None, "threads_per_worker": 2}
    with distributed.Client(**cluster), joblib.parallel_config(backend="dask"):
        for configure, expected in zip(configures, local, strict=True):
            xr.testing.assert_identical(hy.forecast(plant, configure, **options), expected)
