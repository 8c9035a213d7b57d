"""One design's result, as a report reads it."""

import datetime
import math
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hierarchy.reporting.reports.content import SHARE, Column, Figure, spelt, with_unit

AXES = "time", "lot", "amount", "probability"
_WORDS = {0.9: "nine times in ten", 0.8: "four times in five", 0.95: "19 times in 20"}
_WORDS |= {0.99: "99 times in 100", 0.5: "one time in two", 0.1: "one time in ten"}


def how_often(chance: float) -> str:
    """In words."""
    return _WORDS.get(round(float(chance), 9), f"with a chance of {100 * chance:g}%")


def as_date(moment: Any) -> datetime.datetime | float:
    """To the minute, and not before it. One that never comes is infinite."""
    return (
        math.inf if pd.isna(moment) else pd.Timestamp(moment).round("s").ceil("min").to_pydatetime()
    )


class Case:
    """`last` is the result at its latest time. An axis that was selected is an axis again."""

    def __init__(self, result: xr.Dataset) -> None:
        for axis in (name for name in AXES if name in result.coords and name not in result.dims):
            result = result.expand_dims(axis)
        if "date" in result.variables and "time" in result.dims:
            result = result.assign_coords(date=("time", result["date"].values.reshape(-1)))
        for axis in (name for name in AXES if name in result.indexes):
            result = result.sortby(axis).drop_duplicates(axis)
        self.result = result
        self.last = result.isel(time=-1) if "time" in result.dims else result

    def __contains__(self, name: str) -> bool:
        return name in self.result.variables and bool(self.result[name].notnull().any())

    def unit(self, name: str) -> str:
        """Of a variable."""
        return str(self.result[name].attrs.get("units", "1"))

    @cached_property
    def made(self) -> str:
        """The word for what is earned."""
        reward = str(self.result.attrs.get("reward", "throughput"))
        return {"throughput": "output", "uptime": "up time"}.get(reward, reward)

    def figures(self, name: str, *along: str, **places: int) -> Any:
        """Along some axes, at these places of others, and at the last of any that are left."""

        def values(name: str) -> Any:
            variable: Any = self.result.variables[name]
            chosen = {dim: places.get(str(dim), -1) for dim in variable.dims if dim not in along}
            return variable.isel(chosen).set_dims({x: self.result.sizes[x] for x in along}).values

        found = values(name)
        errors = values(key) if (key := f"{name}_stderr") in self.result else np.zeros(found.shape)
        if found.dtype.kind == "M":
            figures = [Figure(as_date(each)) for each in found.flat]
        else:
            figures = [*map(Figure, found.ravel().tolist(), errors.ravel().tolist())]
        return figures if along else figures[0]

    def times(self) -> tuple[Column, list[Any]]:
        """As dates, if it has them."""
        if "date" in self:
            return Column("Until"), [each.value for each in self.figures("date", "time")]
        return Column("Until", self.unit("time")), self.result["time"].values.tolist()

    @cached_property
    def horizon(self) -> str:
        """The last time, after a word such as "output"."""
        if "time" not in self.result.dims:
            return "in the long run"
        column, times = self.times()
        if "date" not in self:
            return f"in {with_unit(times[-1], column.unit)}"
        return f"by {spelt(times[-1])}" + ", 00:00" * (times[-1].time() == datetime.time())

    def nearest(self, chance: float) -> tuple[int, float] | None:
        """The place and the value of the nearest probability on the same side of a half."""
        chances = self.result["probability"].values if "probability" in self.result.dims else ()
        near = [(abs(x - chance), k, float(x)) for k, x in enumerate(chances) if 0 < x < 1]
        near = [each for each in near if (each[2] - 0.5) * (chance - 0.5) >= 0]
        return min(near)[1:] if near else None

    def promise(self, place: int) -> Figure:
        """A quantile, rounded down as a promise is."""
        value, error = self.figures("reward_quantile", probability=place)
        is_large = 100 <= abs(value) < math.inf
        return Figure(math.floor(value + 1e-9 * abs(value)) if is_large else value, error)

    def due(self, lot: int, place: int) -> Figure:
        """A date if there are dates, and otherwise a time."""
        time = self.figures("due_date", lot=lot, probability=place)
        if "due_at" not in self.result.variables or math.isnan(time.value):
            return time
        return Figure(self.figures("due_at", lot=lot, probability=place).value, time.error)

    def column(self, heading: str, name: str, *, is_share: bool = False) -> Column:
        """For one of its variables."""
        return Column(heading, SHARE if is_share else self.unit(name))
