"""The one route from arrays to a Dataset, and the axes that results share."""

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

INPUTS = "inputs"  # the attribute in which a forecast describes its plant, as JSON

# Each variable's unit and long name. T is the unit of time, and Y that of the accumulated reward.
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
# Those of forecasts. They hold no measures, so a user's measure may keep one of these names.
_OF_WHOLE_PLANTS = {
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
_DATES = (  # each coordinate, the times that it is made from, its precision, and its long name
    ("date", "time", "us", "date"),
    ("due_at", "due_date", "s", "date by which the lot is finished with the probability"),
)
_STANDARD_ERROR = ", standard error"

Entry = tuple[str | tuple[str, ...], Any]  # dimensions and values
Terms = Mapping[str, tuple[str, str]]  # a result's own variables, which come before those above


def describe(
    name: str, time_unit: str, amount_unit: str, terms: Terms | None = None
) -> dict[str, str]:
    """The `units` and `long_name` of one of the library's own variables."""
    plain = name.removesuffix("_stderr")
    pattern, long_name = (
        (terms or {}).get(plain) or _VARIABLES.get(plain) or _OF_WHOLE_PLANTS[plain]
    )
    long_name += _STANDARD_ERROR * name.endswith("_stderr")
    if pattern == "Y/T" and amount_unit == time_unit:
        pattern = "1"
    units = pattern.translate({ord("T"): time_unit, ord("Y"): amount_unit})
    return {"units": re.sub(r"^1\^\w+", "1", units), "long_name": long_name}


def is_ours(name: str) -> bool:
    """Whether the library has a variable of this name."""
    return (plain := name.removesuffix("_stderr")) in _VARIABLES or plain in _OF_WHOLE_PLANTS


def storable(name: str) -> str:
    """A name with `_` for each character that netCDF or Zarr cannot have in one."""
    return "".join(c if c.isprintable() and c not in "/\\" else "_" for c in name).rstrip()


def free_name(name: str) -> str:
    """A user's name, changed only if netCDF cannot hold it or a Dataset has another use for it."""
    safe = storable(name)
    taken = (
        (safe in _VARIABLES and safe not in ("machines", "inventory"))
        or hasattr(xr.Dataset, safe)
        or not safe[:1].isalnum()
    )
    return f"measure_{safe}" if taken else safe


def provenance(accuracy: Accuracy) -> dict[str, Any]:
    """The attributes that say what made a result, and how large its error can be."""
    return {
        "method": accuracy.method or "closed form",
        "error": max(float(accuracy.error), ROUNDING),
        "performability_version": __version__,
    }


def _refuse_nan(variables: Mapping[str, Entry], accuracy: Accuracy) -> None:
    """The last guard against arithmetic that has broken down unnoticed."""
    entries = {name: values for name, (_, values) in variables.items()} | {"error": accuracy.error}
    for name, values in entries.items():
        numbers = np.asarray(values)
        if numbers.dtype.kind == "f" and np.isnan(numbers).any():
            raise ConvergenceError(
                f"The result's {name} is not a number: the model is beyond the range of the "
                f"method, {accuracy.method or 'closed form'}. Choose units that bring its rates "
                "and rewards nearer to 1, or ask for fewer moments."
            )


def dataset(
    variables: Mapping[str, Entry],
    axes: Mapping[str, Any],
    accuracy: Accuracy,
    *,
    time_unit: str,
    amount_unit: str = "1",
    reward: str | None = None,
    calendar: Calendar | None = None,
    terms: Terms | None = None,
) -> xr.Dataset:
    """A result, with units and long names on everything, and with dates if there is a start."""
    _refuse_nan(variables, accuracy)
    stated = provenance(accuracy)
    own = {"method": stated["method"], "error": stated["error"]}
    result = xr.Dataset(
        {
            name: (dims, values, describe(name, time_unit, amount_unit, terms) | own)
            for name, (dims, values) in variables.items()
        },
        {
            name: (name, at, describe(name, time_unit, amount_unit, terms))
            for name, at in axes.items()
        },
        stated | ({} if reward is None else {"reward": reward}),
    )
    return result if calendar is None else _dated(result, calendar)


def _dated(result: xr.Dataset, calendar: Calendar) -> xr.Dataset:
    if calendar.shifts is not None and "time" in result.coords:
        result["time"].attrs["shifts"] = calendar.as_text()
    for name, source, grain, words in _DATES if calendar.start else ():
        if source in result.variables:
            dates = calendar.dates(result[source].values, grain)
            result.coords[name] = result[source].dims, dates, {"long_name": words}
    return result


def merged(parts: Iterable[xr.Dataset]) -> xr.Dataset:
    """Results on the same axes, as one. Each variable keeps its own method and error."""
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


def with_no_sampling_error(result: xr.Dataset) -> xr.Dataset:
    """An exact result with the variables of a simulated one."""
    errors = {f"{name}_stderr": stderr_of(x, np.zeros(x.shape)) for name, x in result.items()}
    return result.assign(errors)


def stderr_of(variable: xr.DataArray | xr.Variable, errors: Array) -> xr.Variable:
    """The variable that holds another's standard errors."""
    described = variable.attrs | {"long_name": variable.attrs["long_name"] + _STANDARD_ERROR}
    return xr.Variable(variable.dims, errors, described)


def _listed(values: Any) -> Any:
    """A list, if they can only be iterated."""
    is_lazy = isinstance(values, Iterable) and not hasattr(values, "__getitem__")
    return list(values) if is_lazy else values


def axis(name: str, values: Any, *, least: float = -np.inf, most: float = np.inf) -> Array:
    """One number or a sequence of them, in the order given."""
    values = _listed(values)
    if isinstance(values, range):  # before it is spelt out
        limits.check("time_points", len(values), f"The {name} axis", "Use a coarser grid.")
    points = np.atleast_1d(checks.array("The analysis", name, values))
    if points.ndim != 1 or not len(points):
        raise ModelError(
            f"{name} must be one number or a flat list of some, got shape {points.shape}."
        )
    limits.check("time_points", len(points), f"The {name} axis", "Use a coarser grid.")
    if (outside := (points < least) | (points > most)).any():
        span = f"at least {least:g}" if most == np.inf else f"between {least:g} and {most:g}"
        raise ModelError(f"{name} must be {span}, got {points[outside][0]:g}. Correct that entry.")
    return points


def time_axis(name: str, values: Any, unit: str) -> Array:
    """An `axis` of times, which may be timedeltas."""
    return axis(name, units.numbers(_listed(values), unit), least=0)


def times_on(calendar: Calendar, values: Any) -> Array:
    """A `time_axis`, which may also have dates."""
    return time_axis("time", calendar.numbers(_listed(values)), calendar.unit)
