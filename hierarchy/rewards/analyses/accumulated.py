"""The moments of what has been produced by a given time."""

from typing import Any

import numpy as np
import xarray as xr

from hierarchy.base import checks
from hierarchy.base.arrays import ratio
from hierarchy.markov.measures.moments import accumulate, accumulate_by_state
from hierarchy.rewards.question import Question, checked_order
from hierarchy.rewards.results import Entry
from hierarchy.rewards.timing import sure_totals


def accumulated(question: Question, time: Any, order: int, by: str | None = None) -> xr.Dataset:
    """See `RewardModel.accumulated`."""
    process, times, order = question.process, question.times(time), checked_order(order)
    clock, sure = question.clock(times), sure_totals(question.planned, times)
    arguments = process.chain, process.initial, question.reward, clock, order, question.tolerance
    axes = {"time": times, "order": np.arange(1, order + 1)}
    dims: tuple[str, ...] = ("time",)
    figures = {}
    if by is None:
        moments = accumulate(*arguments)
    else:
        checks.choice("accumulated", "by", by, ("initial", "final"))
        weights, moments = accumulate_by_state(*arguments, forward=by == "final")
        dims, axes["state"] = ("time", "state"), np.arange(len(process.chain))
        figures = {"probability": weights} if by == "final" else {}
    moments = moments._replace(mean=(moments.mean.T + sure).T)
    figures["reward_mean"] = moments.mean
    if order >= 2:
        deviation = np.sqrt(moments.variance)
        figures["reward_std"] = deviation
        figures["reward_cv"] = ratio(deviation, np.abs(moments.mean))
        figures["reward_dispersion"] = ratio(moments.variance, np.abs(moments.mean))
    if order >= 3:
        figures["reward_skewness"] = moments.skewness
    variables: dict[str, Entry] = {name: (dims, values) for name, values in figures.items()}
    variables["reward_moment"] = (("order", *dims), np.moveaxis(moments.raw[..., 1:], -1, 0))
    return question.answer(variables, axes, moments.accuracy)
