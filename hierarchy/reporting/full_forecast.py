"""The analyses behind the command-line report: two forecasts and a sensitivity, in one Dataset."""

import math
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from hierarchy.base import checks, limits
from hierarchy.base.errors import ConvergenceError, TooLargeError
from hierarchy.base.units import seconds_in
from hierarchy.model.flow import Flow
from hierarchy.planning.forecasts.forecast import forecast
from hierarchy.planning.sensitivities.sensitivity import sensitivity
from hierarchy.reporting.reports.report import add_elasticities
from hierarchy.structure.plant import Plant

_MIN_CURVE_POINTS, _MAX_CURVE_POINTS = 6, 60
_ROUND_STEPS = (  # in seconds, from a minute to four weeks
    *(60 * minutes for minutes in (1, 10, 30)),
    *(3600 * hours for hours in (1, 4, 8, 12)),
    *(86_400 * days for days in (1, 7, 28)),
)
_CURVE_PRECISION = 0.01  # A figure would not show a smaller error.
_SENSITIVITY_COMPONENTS = 6  # Only this many machines, those that lose most, get elasticities.
_SENSITIVITY_WORK_LIMIT = 2e10  # multiplications; beyond this the elasticities are left out


def full_forecast(
    plant: Plant, flow: Flow, time: float | None, lot: Any, *, for_report: bool, **options: Any
) -> xr.Dataset:
    """Return the forecast at `time`. The `options` are passed to `forecast`.

    With `for_report`, it also computes the cumulative output at up to 60 earlier times, and the
    elasticities of the machines that lose most output. If `time` is None, a report uses the lots'
    latest finite due date as its time.
    """
    run_forecast = partial(forecast, plant, flow, **options)
    if time is None:
        result = run_forecast(lot=lot)
        due_dates = result.due_date.values
        time = due_dates[due_dates < np.inf].max(initial=0)
        if not (for_report and time > 0):
            return result
    result = run_forecast(time=time, lot=lot)
    if not for_report or not time:
        return result
    precision = max(options.get("precision", 0), _CURVE_PRECISION)
    earlier = run_forecast(time=_earlier_times(time, plant.time_unit), precision=precision)
    result = _concatenate_times(earlier, result)

    losses = result.lost_output.isel(time=-1).sel(component=[x.name for x in plant.components])
    names = losses.sortby(-losses).component.values[:_SENSITIVITY_COMPONENTS].tolist()
    shared = {name: options[name] for name in ("seed", "n_jobs", "progress") if name in options}
    with suppress(TooLargeError, ConvergenceError), limits.limits(work=_SENSITIVITY_WORK_LIMIT):
        return add_elasticities(
            result, sensitivity(plant, flow, time=time, components=names, **shared)
        )
    checks.warn("The changes that would gain most take too long to find, and are left out.")
    return result


def _earlier_times(time: float, unit: str) -> Any:
    """Return evenly spaced times in [0, `time`), with a round step if one fits."""
    round_steps = [seconds / seconds_in(unit) for seconds in _ROUND_STEPS]
    step = next((step for step in round_steps if time / step <= _MAX_CURVE_POINTS), None)
    if step is None or time / step < _MIN_CURVE_POINTS:
        step = time / _MAX_CURVE_POINTS
    return step * np.arange(math.ceil(time / step - 1e-9))  # The 1e-9 allows for rounding.


def _concatenate_times(earlier: xr.Dataset, last: xr.Dataset) -> xr.Dataset:
    """Join the forecast at the earlier times to the forecast at the last time.

    Variables that only `last` has, such as a lot's probability of completion, lose the dimension
    `time` and keep their values at the last time.
    """
    shared = [name for name in earlier.data_vars if name in last]
    final = last[shared].isel(time=0, drop=True)
    # The earlier forecast may have fewer replications. At times after which nothing more can be
    # made, as after the last shift, it takes the final values so that the curve stays flat.
    # `ideal_output` is the output of a plant that never stops.
    can_make_more = earlier.ideal_output < final.ideal_output
    rewards = [name for name in shared if str(name).startswith("reward_")]
    earlier = earlier.assign(
        {name: earlier[name].where(can_make_more, final[name]) for name in rewards}
    )
    joined = xr.concat(
        [earlier[shared], last[shared]],
        dim="time",
        data_vars="minimal",
        coords="minimal",
        compat="override",
        join="exact",
    )
    rest = last.drop_vars(shared).isel(time=0, drop=True)
    return joined.assign(rest.data_vars).assign_attrs(last.attrs)
