"""The time that a lot takes: its moments, its distribution, and due dates."""

from typing import Any

import numpy as np
import xarray as xr

from hierarchy.base import checks
from hierarchy.base.arrays import ratio
from hierarchy.base.errors import ModelError
from hierarchy.markov.chains.timetabled import Timetabled
from hierarchy.markov.distributions.choice import METHODS
from hierarchy.markov.distributions.lots import Lots
from hierarchy.markov.distributions.stopped_lots import StoppedLots
from hierarchy.markov.distributions.timetabled_lots import TimetabledLots
from hierarchy.rewards import results
from hierarchy.rewards.question import Question, checked_order


def _lots(question: Question, lots: Any, method: str) -> Lots | StoppedLots | TimetabledLots:
    process, reward = question.process, question.reward
    if min(reward.rate.min(), reward.amounts().min(initial=0)) < 0:
        raise ModelError(
            f"The reward {question.name!r} can be negative, so a finished lot could be lost "
            "again. Use distribution() for the chance of being above an amount at a time."
        )
    checks.choice("The analysis", "method", method, METHODS)
    chain, initial, tolerance = process.chain, process.initial, question.tolerance_if_stated
    if not isinstance(chain, Timetabled):
        own, timing = Lots(chain, initial, reward, lots, method, tolerance), process.timing
        return StoppedLots(own, lots, timing.calendar.rota, tolerance) if timing.is_stopped else own
    if reward.impulses is not None or question.planned:
        raise ModelError(
            f"With maintenance, deliveries or crews' own shifts, completion() takes no counts, and "
            f"{question.name!r} has some. Use distribution(), or hy.simulate(..., lot=, reward=)."
        )
    return TimetabledLots(chain, initial, reward, lots, tolerance)


def completion(
    question: Question, lot: Any, time: Any, probability: Any, order: int, method: str
) -> xr.Dataset:
    """See `RewardModel.completion`."""
    lots, order = results.axis("lot", lot, least=0), checked_order(order)
    axes: dict[str, Any] = {"lot": lots, "order": np.arange(1, order + 1)}
    if time is not None:
        axes["time"] = question.times(time)
    if probability is not None:
        axes["probability"] = results.axis("probability", probability, least=0, most=1)
    batch = _lots(question, lots, method)
    solved = batch.solve(max(order, 2))
    moments, certain = solved.moments, solved.certain
    figures = {
        "completion_mean": moments.mean,
        "completion_std": np.sqrt(moments.variance),
        "completion_dispersion": ratio(moments.variance, moments.mean),
    }
    if order >= 3:
        figures["completion_skewness"] = moments.skewness
    variables: dict[str, results.Entry] = {
        name: ("lot", np.where(certain, values, np.inf)) for name, values in figures.items()
    }
    variables["completion_probability"] = ("lot", solved.probability)
    raw = np.where(certain, moments.raw[:, 1 : order + 1].T, np.inf)
    variables["completion_moment"] = (("order", "lot"), raw)
    if solved.excess is not None:
        axes["excess"], joint = solved.excess
        variables["excess_probability"] = (("lot", "excess"), joint[:, :, 0].clip(0, 1))
        by_order = np.moveaxis(joint[:, :, 1 : order + 1], 2, 0)
        variables["excess_moment"] = (("order", "lot", "excess"), by_order)
    if time is not None:
        variables["completion_cdf"] = (("lot", "time"), batch.cdf(axes["time"]))
    if probability is not None:
        variables["due_date"] = (
            ("lot", "probability"),
            batch.due_dates(solved, axes["probability"]),
        )
    return question.answer(variables, axes, moments.accuracy | batch.accuracy)
