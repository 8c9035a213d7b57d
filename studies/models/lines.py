"""The systems of Angius, Horváth and Colledani, section 3."""

from typing import Any

import xarray as xr

import hierarchy as hy
import submodels as sm

TWO_STATE_MACHINE = sm.Machine.geometric(mttf=100, mttr=10)


def parallel_machines(crews: int) -> hy.RewardModel:
    """Return the model of section 3.1: three machines with failure rate 1 and repair rate 2."""
    plant = hy.Plant([hy.Component("machine", mttf=1, mttr=0.5, count=3)], crews=crews)
    return hy.compose(plant, lambda up: {"throughput": up["machine"]})


def degrading(buffer: int) -> sm.Line:
    """Return the line of section 3.2, whose two machines wear from an output of 10 down to 1."""
    machine = sm.Machine.degrading(range(10, 0, -1), wear=0.1, repair_stages=5, repair=0.5)
    return sm.Line([machine] * 2, buffers=[buffer])


def varied_repairs(cv: float | None) -> sm.Line:
    """Return the line of section 3.2.1. Its repair times have this `cv`, or else are geometric."""
    return sm.Line([sm.Machine.geometric(100, 10, repair_cv=cv)] * 2, buffers=[5])


def batches(size: int, *, upstream: bool) -> sm.Line:
    """Return the line of section 3.3, in which one of two machines works in whole batches."""
    batch = sm.Machine.geometric(100, 10, output=size, batch=True)
    return sm.Line(
        [batch, TWO_STATE_MACHINE] if upstream else [TWO_STATE_MACHINE, batch], buffers=[20]
    )


def two_state_line(*buffers: int) -> sm.Line:
    """Return a line of section 3.4, whose identical machines are either up or down."""
    return sm.Line([TWO_STATE_MACHINE] * (len(buffers) + 1), buffers=buffers)


def moments(model: hy.RewardModel, times: Any, lots: Any, order: int = 2) -> xr.Dataset:
    """Return the moments of the output and of the completion time, which each study plots."""
    produced, completion = model.accumulated(times, order), model.completion(lots, order=order)
    return produced.assign(completion.drop_dims("excess", errors="ignore").data_vars)
