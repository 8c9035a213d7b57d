"""The construction of result Datasets, and the validation of their axes.

Every analysis returns its arrays through `dataset`, which adds units, long names, the method and
the error. The tables below describe the variables that the analyses share.
"""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from hierarchy.base import checks, limits, units
from hierarchy.base.arrays import Array
from hierarchy.base.errors import ConvergenceError, ModelError
from hierarchy.markov.accuracy import ROUNDING, Accuracy
from hierarchy.model.calendar import Calendar
from hierarchy.version import __version__

INPUTS_ATTRIBUTE = "inputs"  # the attribute in which a forecast describes its plant, as JSON

# Each entry gives a variable's unit and long name. In a unit, T stands for the unit of time and Y
# for the unit of the accumulated reward.
_VARIABLES = {
    "time": ("T", "time"),
    "state": ("1", "state"),
    "order": ("1", "order of the moment"),
    "configuration": ("1", "working configuration"),
    "component": ("1", "component"),
    "availability": ("1", "probability of working"),
    "reliability": ("1", "probability of no failure so far"),
    "interval_availability": ("1", "expected share of time spent working"),
    "expected_rate": ("Y/T", "expected rate"),
    "probability": ("1", "probability"),
    "steady_availability": ("1", "long-run availability"),
    "steady_unavailability": ("1", "long-run unavailability"),
    "steady_rate": ("Y/T", "long-run rate"),
    "steady_probability": ("1", "long-run probability"),
    "variance_rate": ("Y^2/T", "long-run variance per unit of time"),
    "mttf": ("T", "mean time to first failure"),
    "reward_to_absorption": ("Y", "expected total until absorption"),
    "reward_mean": ("Y", "expected total"),
    "reward_std": ("Y", "standard deviation of the total"),
    "reward_cv": ("1", "coefficient of variation of the total"),
    "reward_dispersion": ("Y", "variance over mean of the total"),
    "reward_skewness": ("1", "skewness of the total"),
    "reward_moment": ("Y^order", "raw moment of the total"),
    "limiting_dispersion": ("Y", "long-run variance over mean of the total"),
    "limiting_completion_dispersion": ("T", "variance over mean of a large lot's completion time"),
    "amount": ("Y", "amount"),
    "reward_cdf": ("1", "probability of at most the amount"),
    "service_level": ("1", "probability of at least the amount"),
    "reward_quantile": ("Y", "quantile of the total"),
    "cdf_lower": ("1", "lower bound on the probability of at most the amount"),
    "cdf_upper": ("1", "upper bound on the probability of at most the amount"),
    "cdf_normal": ("1", "normal approximation to the probability of at most the amount"),
    "moments_used": ("1", "highest order of moment in the bounds"),
    "target": ("T", "target lead time"),
    "lead_time_probability": ("1", "probability that the mean lead time meets the target"),
    "lot": ("Y", "lot size"),
    "completion_probability": ("1", "probability of ever finishing the lot"),
    "completion_mean": ("T", "expected completion time"),
    "completion_std": ("T", "standard deviation of the completion time"),
    "completion_dispersion": ("T", "variance over mean of the completion time"),
    "completion_skewness": ("1", "skewness of the completion time"),
    "completion_moment": ("T^order", "raw moment of the completion time"),
    "completion_cdf": ("1", "probability of having finished the lot"),
    "due_date": ("T", "time by which the lot is finished with the probability"),
    "excess": ("Y", "amount beyond the lot"),
    "excess_probability": ("1", "probability of finishing with the excess"),
    "excess_moment": ("T^order", "part of the completion time's raw moment with the excess"),
    "failure_count": ("1", "expected number of failures"),
    "stoppage_count": ("1", "expected number of stoppages caused"),
    "failure_criticality": ("1", "share of the stoppages caused"),
    "level": ("Y/T", "level of performance"),
    "product": ("1", "product"),
    "performance": ("Y/T", "performance of the level"),
    "level_probability": ("1", "probability of the level"),
    "demand": ("Y/T", "demand"),
    "required": ("Y/T", "performance that the demand requires"),
    "expected_shortfall": ("Y/T", "expected shortfall from the demand"),
    "horizon": ("T", "horizon"),
    "parameter": ("1", "parameter"),
    "sensitivity": ("Y/T", "derivative with respect to the mean time"),
    "elasticity": ("1", "relative change per relative change of the mean time"),
    "mean_time": ("T", "mean time to failure or to repair"),
    "baseline": ("Y", "quantity whose sensitivity is given"),
    "failed": ("1", "whether the study failed"),
    "error_message": ("1", "why the study failed"),
    "machines": ("1", "machines up"),
    "inventory": ("parts", "inventory, or backlog if negative"),
    "up": ("1", "working units"),
    "element": ("1", "multi-state element"),
    "mode": ("1", "state of the element"),
    "working": ("1", "whether the plant works"),
    "time_share": ("1", "expected share of time in the configuration"),
}
# These variables belong to forecasts. A forecast holds none of the user's measures, so a measure
# may keep one of these names.
_FORECAST_VARIABLES = {
    "run": ("1", "run"),
    "reward_samples": ("Y", "total in the run"),
    "completion_samples": ("T", "completion time in the run"),
    "ideal_output": ("Y", "output if nothing ever stops"),
    "lost_output": ("Y", "expected output lost"),
    "lost_to_maintenance": ("Y", "expected output lost to maintenance"),
    "maintenance_count": ("1", "expected number of its units' maintenances"),
    "maintenance_time": ("T", "expected down time for maintenance"),
    "downtime": ("T", "expected down time of its units"),
    "waiting_time": ("T", "expected down time spent waiting"),
    "pool": ("1", "pool of crews"),
    "crew_utilization": ("1", "share of the time that a crew is busy"),
    "stage": ("1", "stage"),
    "starved": ("1", "share of the time starved"),
    "blocked": ("1", "share of the time blocked"),
    "down": ("1", "share of the time down"),
    "buffer_level": ("Y", "mean level of the buffer after the stage"),
    "buffer_size": ("Y", "room after the stage"),
    "even_size": ("Y", "room after the stage in an even split"),
    "output": ("Y", "output with these buffers"),
    "even_output": ("Y", "output with an even split"),
    "gain": ("Y", "output gained over an even split"),
}
# In a forecast of the long run, these totals become rates per unit of calendar time.
LONG_RUN_TERMS = {
    "ideal_output": ("Y/T", "rate of output if nothing ever stops"),
    "lost_output": ("Y/T", "long-run rate of lost output"),
    "lost_to_maintenance": ("Y/T", "long-run rate of output lost to maintenance"),
    "failure_count": ("1/T", "long-run rate of failures"),
    "maintenance_count": ("1/T", "long-run rate of its units' maintenances"),
    "maintenance_time": ("T/T", "down time for maintenance per unit of time"),
    "downtime": ("T/T", "down time of its units per unit of time"),
    "waiting_time": ("T/T", "down time spent waiting per unit of time"),
}
# Each entry gives a coordinate of dates, the times that it converts, its resolution and long name.
_DATE_COORDINATES = (
    ("date", "time", "us", "date"),
    ("due_at", "due_date", "s", "date by which the lot is finished with the probability"),
)
_STDERR_SUFFIX = ", standard error"  # of a long name

VariableData = tuple[str | tuple[str, ...], Any]  # a variable's dimensions and values
Descriptions = Mapping[str, tuple[str, str]]  # the unit and long name of each variable


def describe(
    name: str, time_unit: str, amount_unit: str, terms: Descriptions | None = None
) -> dict[str, str]:
    """Return the attributes `units` and `long_name` of one of the library's own variables.

    `terms` describes variables of one particular result, and overrides this module's tables.
    """
    plain = name.removesuffix("_stderr")
    pattern, long_name = (
        (terms or {}).get(plain) or _VARIABLES.get(plain) or _FORECAST_VARIABLES[plain]
    )
    if name.endswith("_stderr"):
        long_name += _STDERR_SUFFIX
    if pattern == "Y/T":
        return {"units": units.rate_unit(amount_unit, time_unit), "long_name": long_name}
    if "Y^" in pattern and re.search(r"[*^]", amount_unit):
        amount_unit = f"({amount_unit})"  # The power applies to the whole of a product.
    unit = pattern.translate({ord("T"): time_unit, ord("Y"): amount_unit})
    unit = re.sub(r"^1\^\w+", "1", unit)  # A power of a dimensionless unit is dimensionless.
    return {"units": unit, "long_name": long_name}


def is_library_variable(name: str) -> bool:
    """Return whether the library has a variable of this name."""
    plain = name.removesuffix("_stderr")
    return plain in _VARIABLES or plain in _FORECAST_VARIABLES


def storable_name(name: str) -> str:
    """Return the name with `_` in place of each character that netCDF or Zarr forbids."""
    return "".join(c if c.isprintable() and c not in "/\\" else "_" for c in name).rstrip()


def measure_variable_name(name: str) -> str:
    """Return the name of a user's measure in a Dataset.

    The name gains the prefix `measure_` if netCDF cannot hold it or a Dataset has another use for
    it.
    """
    safe = storable_name(name)
    # "machines" and "inventory" are axes of a `HedgingQueue`'s own result, which has no measures.
    needs_prefix = (
        (safe in _VARIABLES and safe not in ("machines", "inventory"))
        or hasattr(xr.Dataset, safe)
        or not safe[:1].isalnum()
    )
    return f"measure_{safe}" if needs_prefix else safe


def provenance(accuracy: Accuracy) -> dict[str, Any]:
    """Return the attributes that state a result's method, its error and the library's version."""
    return {
        "method": accuracy.method or "closed form",
        "error": max(float(accuracy.error), ROUNDING),
        "performability_version": __version__,
    }


def dataset(
    variables: Mapping[str, VariableData],
    axes: Mapping[str, Any],
    accuracy: Accuracy,
    *,
    time_unit: str,
    amount_unit: str = "1",
    reward: str | None = None,
    calendar: Calendar | None = None,
    terms: Descriptions | None = None,
) -> xr.Dataset:
    """Return a result with units and long names, and with dates if the calendar has a start.

    `axes` maps each dimension to its coordinates. `terms` is as for `describe`.
    """
    _check_no_nan(variables, accuracy)
    attributes = provenance(accuracy)
    method_and_error = {"method": attributes["method"], "error": attributes["error"]}
    result = xr.Dataset(
        {
            name: (dims, values, describe(name, time_unit, amount_unit, terms) | method_and_error)
            for name, (dims, values) in variables.items()
        },
        {
            name: (name, values, describe(name, time_unit, amount_unit, terms))
            for name, values in axes.items()
        },
        attributes | ({} if reward is None else {"reward": reward}),
    )
    if calendar is not None:
        _add_calendar(result, calendar)
    return result


def _check_no_nan(variables: Mapping[str, VariableData], accuracy: Accuracy) -> None:
    """Raise `ConvergenceError` on a NaN, as the last guard against a numerical breakdown."""
    entries = {name: values for name, (_, values) in variables.items()} | {"error": accuracy.error}
    for name, values in entries.items():
        numbers = np.asarray(values)
        if numbers.dtype.kind == "f" and np.isnan(numbers).any():
            raise ConvergenceError(
                f"The result's {name} is not a number: the model is beyond the range of the "
                f"method, {accuracy.method or 'closed form'}. Choose units that bring its rates "
                "and rewards nearer to 1, or ask for fewer moments."
            )


def _add_calendar(result: xr.Dataset, calendar: Calendar) -> None:
    """Record the shifts on the time axis, and add coordinates of dates if there is a start."""
    if calendar.shifts is not None and "time" in result.coords:
        result["time"].attrs["shifts"] = calendar.as_text()
    if not calendar.start:
        return
    for name, source, resolution, long_name in _DATE_COORDINATES:
        if source in result.variables:
            dates = calendar.dates(result[source].values, resolution)
            result.coords[name] = result[source].dims, dates, {"long_name": long_name}


def merge(parts: Iterable[xr.Dataset]) -> xr.Dataset:
    """Merge results that share their axes. Each variable keeps its own method and error.

    The coordinate `horizon` is dropped, since it only gives an index to a result of scalars.
    """
    variables: dict[Any, Any] = {}
    axes: dict[Any, Any] = {}
    attributes: dict[Any, Any] = {}
    accuracy = Accuracy()
    for part in parts:
        variables |= {name: part.variables[name] for name in part.data_vars}
        axes |= {name: part.variables[name] for name in part.coords if name != "horizon"}
        attributes |= part.attrs
        accuracy |= Accuracy(part.attrs["method"], part.attrs["error"])
    return xr.Dataset(variables, axes, attributes | provenance(accuracy))


def with_zero_standard_errors(result: xr.Dataset) -> xr.Dataset:
    """Add standard errors of 0 to an exact result, so that it has a simulated one's variables."""
    errors = {
        f"{name}_stderr": stderr_variable(variable, np.zeros(variable.shape))
        for name, variable in result.items()
    }
    return result.assign(errors)


def stderr_variable(variable: xr.DataArray | xr.Variable, errors: Array) -> xr.Variable:
    """Return the variable that holds the standard errors of another."""
    attributes = variable.attrs | {"long_name": variable.attrs["long_name"] + _STDERR_SUFFIX}
    return xr.Variable(variable.dims, errors, attributes)


def materialised(values: Any) -> Any:
    """Convert an iterable that cannot be indexed to a list, and return anything else as it is."""
    is_lazy = isinstance(values, Iterable) and not hasattr(values, "__getitem__")
    return list(values) if is_lazy else values


def axis(name: str, values: Any, *, least: float = -np.inf, most: float = np.inf) -> Array:
    """Validate one number or a sequence of numbers, and return a flat array in the order given."""
    values = materialised(values)
    if isinstance(values, range):  # A huge range must be refused before it becomes an array.
        limits.check("time_points", len(values), f"The {name} axis", "Use a coarser grid.")
    points = np.atleast_1d(checks.array("The analysis", name, values))
    if points.ndim != 1 or not len(points):
        raise ModelError(
            f"{name} must be one number or a flat list of numbers, got shape {points.shape}."
        )
    limits.check("time_points", len(points), f"The {name} axis", "Use a coarser grid.")
    if (outside := (points < least) | (points > most)).any():
        span = f"at least {least:g}" if most == np.inf else f"between {least:g} and {most:g}"
        raise ModelError(f"{name} must be {span}, got {points[outside][0]:g}. Correct that entry.")
    return points


def time_axis(name: str, values: Any, unit: str) -> Array:
    """Return an `axis` of times in `unit`, from numbers, timedeltas or text such as "90 min"."""
    return axis(
        name, units.durations_in(materialised(values), unit, f"The analysis: {name}"), least=0
    )


def calendar_time_axis(calendar: Calendar, values: Any) -> Array:
    """Return a `time_axis` in the calendar's unit. The values may also be dates."""
    return time_axis("time", calendar.dates_as_times(materialised(values)), calendar.unit)
