"""Averages per part in a result, and the statement of how a result's measure is averaged.

An analysis integrates its reward over time, which does not suit a property of a part such as its
lead time L. If parts are made at the rate w, the average per part is the expected integral of w L
divided by that of w. The exact analyses and the simulator therefore run as usual, and then replace
the means in the result by such ratios. This module holds what they share. `base.measures` declares
which measures are averaged per part, and which are levels, such as a queue length.
"""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from hierarchy.base import checks, measures
from hierarchy.base.arrays import Array
from hierarchy.base.measures import MeasureKind
from hierarchy.markov.accuracy import Accuracy
from hierarchy.rewards import results

_ATTRIBUTE = "averaging"  # the attribute of a result that says how its measure is averaged
_PER_PART = "per part made, without the time for which the plant is down or off shift"
_OVER_TIME = "over calendar time, as 0 off shift and while the plant is down and states no value"

# These variables are averages per part, and have the unit of the measure itself.
_LONG_NAMES = {
    "steady_rate": "long-run average per part made",
    "reward_mean": "average per part made so far",
    "reward_moment": "average per part made so far",
    "expected_rate": "average per part being made",
}
# These variables describe the measure's integral over time, unless they have been replaced.
_OF_THE_INTEGRAL = (
    *("reward_std", "reward_cv", "reward_dispersion", "reward_skewness", "reward_moment"),
    *("reward_cdf", "service_level", "reward_quantile", "reward_samples", "reward_to_absorption"),
    *("cdf_lower", "cdf_upper", "cdf_normal", "completion_mean", "completion_cdf", "due_date"),
)


def per_part(totals: Array, parts: Array) -> Array:
    """Return the totals divided by the numbers of parts, and 0 where no part is made."""
    totals, parts = np.broadcast_arrays(totals, parts)
    return np.divide(totals, parts, out=np.zeros(totals.shape), where=parts > 0)


def with_averages(
    result: xr.Dataset,
    values: Mapping[str, Array],
    time_unit: str,
    accuracy: Accuracy,
) -> xr.Dataset:
    """Return the result with new `values` for those of the named variables that it has.

    A standard error is replaced if `values` has it. `accuracy` is that of the new values.
    """
    variables: dict[str, xr.Variable] = {}
    unit = measures.declaration(result.attrs["reward"]).unit(time_unit)
    for name in values.keys() & result.keys():
        if name.endswith("_stderr"):
            continue
        variable = result.variables[name].copy(data=np.asarray(values[name], float))
        own = Accuracy(variable.attrs["method"], variable.attrs["error"]) | accuracy
        variable.attrs |= {"method": own.method, "error": own.error}
        if name in _LONG_NAMES:
            variable.attrs |= {"units": unit, "long_name": _LONG_NAMES[name]}
        variables[name] = variable
        if (stderr := f"{name}_stderr") in result:
            errors = values.get(stderr, result.variables[stderr].values)
            variables[stderr] = results.stderr_variable(variable, errors)
    overall = Accuracy(result.attrs["method"], result.attrs["error"]) | accuracy
    return result.assign(variables).assign_attrs(results.provenance(overall))


def with_statement(result: xr.Dataset, measure: str, *, is_per_part: bool) -> xr.Dataset:
    """Return the result with the attribute `averaging`, if its measure is a level or per part.

    Warn if the measure is averaged per part, and the result also describes its integral over time.
    """
    if not is_per_part:
        is_level = measures.declaration(measure).kind in (MeasureKind.LEVEL, MeasureKind.PER_PART)
        return result.assign_attrs({_ATTRIBUTE: _OVER_TIME}) if is_level else result
    present = (name for name in _OF_THE_INTEGRAL if name in result)
    if names := [name for name in present if result[name].long_name != _LONG_NAMES.get(name)]:
        checks.warn(
            f"The measure {measure!r} belongs to a part, so its integral over time has no meaning. "
            f"These variables describe that integral: {', '.join(names)}. Use only reward_mean, "
            "expected_rate and steady_rate, which are averages per part made. For the probability "
            "of meeting a target, use the method lead_time() of a composed model."
        )
    return result.assign_attrs({_ATTRIBUTE: _PER_PART})


def warn_if_no_parts(measure: str, parts: Array) -> None:
    """Warn if an average per part has been given as 0 because its number of `parts` is 0."""
    if not np.all(parts > 0):
        checks.warn(
            f"The measure {measure!r} is averaged over the parts made, and is given as 0 where the "
            "plant has made none. Ask for a time by which it has made some, and for a finite one "
            "if it stops for good."
        )
