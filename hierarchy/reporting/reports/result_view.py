"""Uniform access to the result of one design, whichever analysis it came from."""

import datetime
import math
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from hierarchy.reporting.reports.content import PERCENT, ReportColumn, ReportedValue
from hierarchy.reporting.reports.formatting import ceil_to_minute, format_value, format_with_unit

QUERY_DIMENSIONS = "time", "lot", "amount", "probability"


class ResultView:
    """The result of one design, normalised for the sections of a report.

    In `result`, each of the `QUERY_DIMENSIONS` that occurs is a sorted dimension without
    duplicates, even if the user had selected a single value of it. `last` is `result` at its latest
    time. `name in view` tells whether the variable exists and has any value other than NaN.
    """

    def __init__(self, result: xr.Dataset) -> None:
        for dim in QUERY_DIMENSIONS:
            if dim in result.coords and dim not in result.dims:
                result = result.expand_dims(dim)
        # The dates must lie along the time dimension, even if that has only just been restored.
        if "date" in result.variables and "time" in result.dims:
            result = result.assign_coords(date=("time", result["date"].values.reshape(-1)))
        for dim in QUERY_DIMENSIONS:
            if dim in result.indexes:
                result = result.sortby(dim).drop_duplicates(dim)
        self.result = result
        self.last = result.isel(time=-1) if "time" in result.dims else result

    def __contains__(self, name: str) -> bool:
        return name in self.result.variables and bool(self.result[name].notnull().any())

    def unit(self, name: str) -> str:
        """Return the unit of a variable."""
        return str(self.result[name].attrs.get("units", "1"))

    def column(self, heading: str, name: str, *, is_fraction: bool = False) -> ReportColumn:
        """Return a table column for the variable `name`."""
        return ReportColumn(heading, PERCENT if is_fraction else self.unit(name))

    @cached_property
    def reward_label(self) -> str:
        """The word that reports use for the result's reward, such as "output"."""
        reward = str(self.result.attrs.get("reward", "throughput"))
        return {"throughput": "output", "uptime": "up time"}.get(reward, reward)

    def values(self, name: str, *dims: str, **indices: int) -> list[ReportedValue]:
        """Return a variable's values along `dims` with their standard errors, as a flat list.

        Any other dimension is taken at its index in `indices`, or else at its last index.
        """

        def select(variable_name: str) -> Any:
            variable: Any = self.result.variables[variable_name]
            indexer = {dim: indices.get(str(dim), -1) for dim in variable.dims if dim not in dims}
            sizes = {dim: self.result.sizes[dim] for dim in dims}
            return variable.isel(indexer).set_dims(sizes).values.ravel()

        values = select(name)
        if values.dtype.kind == "M":  # The values are dates.
            return [ReportedValue(ceil_to_minute(date)) for date in values]
        error_name = f"{name}_stderr"
        errors = select(error_name) if error_name in self.result else np.zeros(values.shape)
        return list(map(ReportedValue, values.tolist(), errors.tolist()))

    def value(self, name: str, **indices: int) -> ReportedValue:
        """Return one value of a variable, at `indices` and the last index of other dimensions."""
        return self.values(name, **indices)[0]

    def time_column(self) -> tuple[ReportColumn, list[Any]]:
        """Return a table column for the times, and its cells, which are dates if there are any."""
        if "date" in self:
            return ReportColumn("Until"), [date.value for date in self.values("date", "time")]
        return self.column("Until", "time"), self.result["time"].values.tolist()

    @cached_property
    def horizon(self) -> str:
        """The last time as a phrase, such as "in 720 h" or "by Thu 1 Apr 2027, 00:00"."""
        if "time" not in self.result.dims:
            return "in the long run"
        column, times = self.time_column()
        if "date" not in self:
            return f"in {format_with_unit(times[-1], column.unit)}"
        phrase = f"by {format_value(times[-1])}"
        # A bare date could be taken to include that day.
        return f"{phrase}, 00:00" if times[-1].time() == datetime.time() else phrase

    def nearest_probability(self, target: float) -> tuple[int, float] | None:
        """Return the index and the value of the result's probability that is nearest to `target`.

        Only probabilities strictly between 0 and 1, and not on the other side of 0.5, qualify.
        Return None if there is none.
        """
        if "probability" not in self.result.dims:
            return None
        candidates = [
            (index, float(probability))
            for index, probability in enumerate(self.result["probability"].values)
            if 0 < probability < 1 and (probability - 0.5) * (target - 0.5) >= 0
        ]
        return min(candidates, key=lambda candidate: abs(candidate[1] - target), default=None)

    def promised_output(self, probability_index: int) -> ReportedValue:
        """Return a quantile of the output, rounded down to a whole number if it is 100 or more."""
        value, error = self.value("reward_quantile", probability=probability_index)
        if 100 <= abs(value) < math.inf:
            value = math.floor(value + 1e-9 * abs(value))  # Round-off must not cost a whole part.
        return ReportedValue(value, error)

    def due_date(self, lot_index: int, probability_index: int) -> ReportedValue:
        """Return a lot's due date: as a date if the result has dates, and otherwise as a time."""
        time = self.value("due_date", lot=lot_index, probability=probability_index)
        if "due_at" not in self.result.variables or math.isnan(time.value):
            return time
        date = self.value("due_at", lot=lot_index, probability=probability_index)
        return ReportedValue(date.value, time.error)
