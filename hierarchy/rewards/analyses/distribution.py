"""The distribution of production: service levels, quantiles, lead time, and bounds."""

from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from hierarchy.base import checks
from hierarchy.base.errors import ModelError
from hierarchy.markov.accuracy import Accuracy
from hierarchy.markov.chains.any_chain import extremes
from hierarchy.markov.chains.reward import Reward
from hierarchy.markov.distributions.choice import METHODS, Laws
from hierarchy.markov.distributions.moment_bounds import moment_bounds
from hierarchy.markov.distributions.quantiles import quantiles
from hierarchy.markov.measures.moments import accumulate
from hierarchy.rewards import results
from hierarchy.rewards.question import Question, checked_order
from hierarchy.rewards.timing import sure_totals


def laws(question: Question, method: str, reward: Reward | None = None) -> Laws:
    """The distribution of the question's reward, or of another on the same chain."""
    checks.choice("The analysis", "method", method, METHODS)
    process, tolerance = question.process, question.tolerance_if_stated
    return Laws(process.chain, process.initial, reward or question.reward, method, tolerance)


def distribution(question: Question, time: Any, amount: Any, method: str) -> xr.Dataset:
    """See `RewardModel.distribution`."""
    times, amounts = question.times(time), results.axis("amount", amount)
    law = laws(question, method)
    clock, sure = question.clock(times), sure_totals(question.planned, times)
    at_most, below = (law.grid(clock, amounts, strict=each, head=sure) for each in (False, True))
    variables = {
        "reward_cdf": (("time", "amount"), at_most),
        "service_level": (("time", "amount"), 1 - np.minimum(below, at_most)),
    }
    return question.answer(variables, {"time": times, "amount": amounts}, law.accuracy)


def quantile(question: Question, time: Any, probability: Any, method: str) -> xr.Dataset:
    """See `RewardModel.quantile`."""
    times, chances = question.times(time), results.axis("probability", probability, least=0, most=1)
    at, level = np.repeat(question.clock(times), len(chances)), np.tile(chances, len(times))
    law = laws(question, method)
    values = quantiles(law, at, level).clip(*extremes(question.process.chain, question.reward, at))
    values = values.reshape(len(times), -1) + sure_totals(question.planned, times)[:, None]
    variables = {"reward_quantile": (("time", "probability"), values)}
    return question.answer(variables, {"time": times, "probability": chances}, law.accuracy)


def lead_time(question: Question, time: Any, target: Any, method: str) -> xr.Dataset:
    """See `RewardModel.lead_time`; the method is in section II of Viswanadham and Ram."""
    process = question.process
    times, targets = question.times(time), results.time_axis("target", target, process.time_unit)
    if "lead_time" not in process.reward_names:
        raise ModelError(
            "lead_time() needs a reward called 'lead_time': the mean lead time in each state. "
            "The queueing networks give one; otherwise add it to the measures or rewards."
        )
    lead, flow = process.reward("lead_time").mean_rate(), question.reward.mean_rate()
    columns, accuracy, clock = [], Accuracy(), question.clock(times)
    for each in targets:
        lateness = np.where(np.isclose(lead, each, rtol=1e-12, atol=0), 0, lead - each) * flow
        law = laws(question, method, Reward(lateness))
        on_time = law.grid(clock, np.zeros(1), strict=False)[:, 0]
        columns.append(np.where(clock > 0, on_time, process.initial @ (lateness <= 0)))
        accuracy |= law.accuracy
    variables = {"lead_time_probability": (("time", "target"), np.transpose(columns))}
    return question.answer(variables, {"time": times, "target": targets}, accuracy)


def bounds(question: Question, time: Any, amount: Any, order: int) -> xr.Dataset:
    """See `RewardModel.bounds`."""
    process, order = question.process, max(2, checked_order(order))
    times, amounts = question.times(time), results.axis("amount", amount)
    moments = accumulate(
        process.chain,
        process.initial,
        question.reward,
        question.clock(times),
        order,
        question.tolerance,
    )
    moments = moments._replace(mean=moments.mean + sure_totals(question.planned, times))
    lower, upper, normal = np.empty((3, len(times), len(amounts)))
    used = np.full(len(times), 2)
    for k, (mean, central) in enumerate(zip(moments.mean, moments.central, strict=True)):
        if moments.variance[k] == 0:
            lower[k] = upper[k] = normal[k] = amounts >= mean - 1e-12 * abs(mean)
            continue
        # An odd moment may vanish by symmetry, so its even neighbour sets the size of its error.
        sizes = np.abs(central) + np.append(0, np.abs(central[:-1])) * np.sqrt(central[2])
        errors = moments.accuracy.error * sizes
        lower[k], upper[k], used[k] = moment_bounds(central, errors, amounts - mean)
        normal[k] = special.ndtr((amounts - mean) / np.sqrt(central[2]))
    curves = {"cdf_lower": lower, "cdf_upper": upper, "cdf_normal": normal}
    variables: dict[str, results.Entry] = {n: (("time", "amount"), x) for n, x in curves.items()}
    variables["moments_used"] = ("time", used)
    accuracy = Accuracy("Gauss-Radau bounds") | moments.accuracy
    return question.answer(variables, {"time": times, "amount": amounts}, accuracy)
