"""The moments of what has been produced by a given time."""

from typing import Any

import numpy as np
import xarray as xr

from hierarchy.analyses.question import Question, checked_order
from hierarchy.markov.moments import accumulate
from hierarchy.results import Entry, ratio


def accumulated(question: Question, time: Any, order: int) -> xr.Dataset:
    """See `RewardModel.accumulated`."""
    process, times, order = question.process, question.times(time), checked_order(order)
    moments = accumulate(
        process.chain, process.initial, question.reward, times, order, question.tolerance
    )
    figures = {"reward_mean": moments.mean}
    if order >= 2:
        deviation = np.sqrt(moments.variance)
        figures["reward_std"] = deviation
        figures["reward_cv"] = ratio(deviation, np.abs(moments.mean))
        figures["reward_dispersion"] = ratio(moments.variance, np.abs(moments.mean))
    if order >= 3:
        figures["reward_skewness"] = moments.skewness
    variables: dict[str, Entry] = {name: ("time", values) for name, values in figures.items()}
    variables["reward_moment"] = (("order", "time"), moments.raw[:, 1:].T)
    axes = {"time": times, "order": np.arange(1, order + 1)}
    return question.answer(variables, axes, moments.accuracy)
