"""All that a report has to say of a plant, from a few forecasts and one sensitivity."""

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
from hierarchy.reporting.reports.report import with_changes
from hierarchy.structure.plant import Plant

_POINTS = 60  # of the curve, at most
_STEPS = 60, 600, 1800, 3600, 4 * 3600, 8 * 3600, 43_200, 86_400, 7 * 86_400, 28 * 86_400  # seconds
_ROUGH = (
    0.01  # the precision of the curve before its last time, which the eye cannot tell from finer
)
_CANDIDATES = 6  # the machines that lose most, whose changes are tried
_WORK = 2e10  # multiplications, for those changes


def outlook(
    plant: Plant, flow: Flow, time: float | None, lot: Any, *, is_full: bool, **options: Any
) -> xr.Dataset:
    """The forecast at `time`. If `is_full`, also its way there, and what would gain most.

    Without a time, it goes as far as the latest due date.
    """
    ask = partial(forecast, plant, flow, **options)
    if time is None:
        dates = (result := ask(lot=lot)).due_date.values
        if not is_full or not (time := dates[dates < np.inf].max(initial=0)) > 0:
            return result
    result = ask(time=time, lot=lot)
    if not is_full or not time:
        return result
    rough = max(options.get("precision", 0), _ROUGH)
    result = _after(ask(time=_earlier(time, plant.time_unit), precision=rough), result)
    losses = result.lost_output.isel(time=-1).sel(component=[x.name for x in plant.components])
    names = losses.sortby(-losses).component.values[:_CANDIDATES].tolist()
    own = {name: options[name] for name in ("seed", "n_jobs", "progress") if name in options}
    with suppress(TooLargeError, ConvergenceError), limits.limits(work=_WORK):
        return with_changes(result, sensitivity(plant, flow, time=time, components=names, **own))
    checks.warn("The changes that would gain most take too long to find, and are left out.")
    return result


def _earlier(time: float, unit: str) -> Any:
    """Round times from 0 on."""
    steps = [step / seconds_in(unit) for step in _STEPS]
    step = next((x for x in steps if time / x <= _POINTS), time / _POINTS)
    step = step if time / step >= _POINTS / 10 else time / _POINTS
    return step * np.arange(math.ceil(time / step - 1e-9))


def _after(earlier: xr.Dataset, last: xr.Dataset) -> xr.Dataset:
    """One result over all the times. The chance of having finished a lot stays that at the last."""
    shared = [name for name in earlier.data_vars if name in last]
    # Its runs are fewer. So where nothing more can be made, it takes the last time's figures.
    final = last[shared].isel(time=0, drop=True)
    is_early = earlier.ideal_output < final.ideal_output
    earlier = earlier.assign(
        {x: earlier[x].where(is_early, final[x]) for x in shared if str(x).startswith("reward_")}
    )
    joined = xr.concat(
        [earlier[shared], last[shared]], "time", "minimal", "minimal", "override", join="exact"
    )
    rest = last.drop_vars(shared).isel(time=0, drop=True)
    return joined.assign(rest.data_vars).assign_attrs(last.attrs)
