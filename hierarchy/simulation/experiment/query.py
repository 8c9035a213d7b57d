"""The query: the times, amounts, lots and probabilities for which a user asks."""

from typing import Any, NamedTuple, Self

import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.model.calendar import Calendar
from hierarchy.rewards import results


class ForecastQuery(NamedTuple):
    """The axes of a result, checked and in the user's order."""

    axes: dict[str, Array]

    @classmethod
    def checked(
        cls, calendar: Calendar, time: Any, amount: Any, lot: Any, probability: Any
    ) -> Self:
        """Return the query for the user's arguments. An axis that is None is left out."""
        axes = {"time": results.calendar_time_axis(calendar, time), "order": np.arange(1, 3)}
        if amount is not None:
            axes["amount"] = results.axis("amount", amount)
        if lot is not None:
            axes["lot"] = results.axis("lot", lot, least=0)
        if probability is not None:
            axes["probability"] = results.axis("probability", probability, least=0, most=1)
        return cls(axes)

    def distinct(self, axis: str) -> Array:
        """Return the distinct values of an axis in rising order, or none if it is left out."""
        return np.unique(self.axes.get(axis, np.empty(0)))
