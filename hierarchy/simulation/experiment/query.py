"""The query: what a user asks of `forecast` or `simulate`, and how many runs may answer it."""

import math
from typing import Any, NamedTuple, Self

import numpy as np

from hierarchy.base import checks
from hierarchy.base.arrays import Array
from hierarchy.base.errors import ModelError
from hierarchy.model.calendar import Calendar
from hierarchy.rewards import results


class ForecastQuery(NamedTuple):
    """The axes of a result, checked and in the user's order. The long run has no axes."""

    axes: dict[str, Array]
    has_samples: bool = False  # whether the result also has the totals of each run

    @classmethod
    def checked(
        cls,
        calendar: Calendar,
        time: Any,
        amount: Any,
        lot: Any,
        probability: Any,
        *,
        has_samples: bool = False,
    ) -> Self:
        """Return the query for the user's arguments. An axis that is None is left out."""
        if is_infinite(time := results.materialised(time)):
            optional = {"amount": amount, "lot": lot, "probability": probability}
            given = [name for name, value in optional.items() if value is not None]
            if refused := given + ["samples"] * bool(has_samples):
                raise ModelError(
                    f"time=math.inf asks for long-run rates, to which {refused[0]}= does not "
                    f"apply. Leave {refused[0]}= out, or pass a finite time."
                )
            return cls({})
        axes = {"time": results.calendar_time_axis(calendar, time), "order": np.arange(1, 3)}
        if amount is not None:
            axes["amount"] = results.axis("amount", amount)
        if lot is not None:
            axes["lot"] = results.axis("lot", lot, least=0)
        if probability is not None:
            axes["probability"] = results.axis("probability", probability, least=0, most=1)
        return cls(axes, bool(has_samples))

    @property
    def is_long_run(self) -> bool:
        """Whether the user asked for `time=math.inf`."""
        return "time" not in self.axes

    def distinct(self, axis: str) -> Array:
        """Return the distinct values of an axis in rising order, or none if it is left out."""
        return np.unique(self.axes.get(axis, np.empty(0)))


def is_infinite(time: Any) -> bool:
    """Return whether the user's `time` is infinity. A mix with finite times is refused."""
    if hasattr(time, "__array__"):
        time = list(np.ravel(time))
    entries = time if isinstance(time, list | tuple) else [time]
    infinite = sum(isinstance(each, float | np.floating) and each == math.inf for each in entries)
    if 0 < infinite < len(entries):
        raise ModelError(
            "time mixes math.inf with finite times, but the long run has rates in place of "
            "totals. Ask for time=math.inf in a call of its own."
        )
    return bool(infinite)


class SampleSize(NamedTuple):
    """Either a fixed number of runs, or the relative precision at which to stop adding them."""

    runs: int | None
    precision: float | None

    @classmethod
    def checked(cls, caller: str, runs: Any, precision: Any) -> Self:
        """Return the size for the user's arguments, of which exactly one must be None."""
        if (runs is None) == (precision is None):
            raise ModelError(f"{caller} takes either runs= or precision=, such as precision=0.001.")
        if runs is None:
            return cls(None, checks.precision("", precision))
        remedy = "A standard error takes at least two."
        return cls(checks.whole(caller, "runs", runs, 2, remedy), None)
