"""The systems of Angius, Horváth and Colledani, section 3."""

from typing import Any

import xarray as xr

import hierarchy as hy
import submodels as sm

PLAIN = sm.Machine.geometric(mttf=100, mttr=10)


def parallel_machines(crews: int) -> hy.RewardModel:
    """3.1: three machines that fail at rate 1 and are repaired at rate 2."""
    plant = hy.Plant([hy.Component("machine", mttf=1, mttr=0.5, count=3)], crews=crews)
    return hy.compose(plant, lambda up: {"throughput": up["machine"]})


def degrading(buffer: int) -> sm.Line:
    """3.2: two machines whose output falls from 10 to 1 before five stages of repair."""
    machine = sm.Machine.degrading(range(10, 0, -1), wear=0.1, repair_stages=5, repair=0.5)
    return sm.Line([machine] * 2, buffers=[buffer])


def varied_repairs(cv: float | None) -> sm.Line:
    """3.2.1: two machines whose repairs have a given cv, or are geometric."""
    return sm.Line([sm.Machine.geometric(100, 10, repair_cv=cv)] * 2, buffers=[5])


def batches(size: int, *, upstream: bool) -> sm.Line:
    """3.3: one of two machines works in whole batches."""
    batch = sm.Machine.geometric(100, 10, output=size, batch=True)
    return sm.Line([batch, PLAIN] if upstream else [PLAIN, batch], buffers=[20])


def plain(*buffers: int) -> sm.Line:
    """3.4: equal machines that are either up or down."""
    return sm.Line([PLAIN] * (len(buffers) + 1), buffers=buffers)


def moments(model: hy.RewardModel, times: Any, lots: Any, order: int = 2) -> xr.Dataset:
    """What each experiment plots: the moments of production, and of the completion time."""
    produced, taken = model.accumulated(times, order), model.completion(lots, order=order)
    return produced.assign(taken.drop_dims("excess", errors="ignore").data_vars)
