"""The long run: availability, rate, variance, time to failure."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from hierarchy.base.arrays import Array
from hierarchy.markov.accuracy import Accuracy
from hierarchy.markov.chains.reward import Reward
from hierarchy.markov.chains.timetabled import Timetabled
from hierarchy.markov.measures.cycle import CycleRun
from hierarchy.markov.measures.long_run import long_run
from hierarchy.rewards.analyses.transient import unstopped
from hierarchy.rewards.question import Question
from hierarchy.rewards.results import Entry, dataset


class _Steady(NamedTuple):
    """Rates are per unit of the chain's own time."""

    shares: tuple[float, float]  # of the hours on shift, working and not
    rate: float
    variance: float
    mttf: float
    total: float | None
    probability: Callable[[], Array]
    accuracy: Accuracy


def _at_constant_rates(question: Question) -> _Steady:
    process, reward = question.process, question.reward
    assert not isinstance(process.chain, Timetabled)
    run = long_run(process.chain, process.initial, question.tolerance)
    return _Steady(
        (run.probability[process.working].sum(), run.probability[~process.working].sum()),
        run.mean(reward.mean_rate()),
        run.variance_rate(reward),
        run.time_inside(process.working),
        run.total_until_absorbed(reward.mean_rate()),
        lambda: run.probability,
        run.accuracy,
    )


def _over_a_cycle(question: Question, chain: Timetabled) -> _Steady:
    process, timing = question.process, question.process.timing
    up, down = (timing.while_on_shift(1.0 * mask) for mask in (process.working, ~process.working))
    rewards = [question.reward, Reward(up), Reward(down)]
    run = CycleRun(chain, process.initial, rewards, question.tolerance)
    rate, *hours = run.means.tolist()
    return _Steady(
        (hours[0] / sum(hours), hours[1] / sum(hours)),
        rate + sum(each.amount / each.every for each in question.planned),
        run.variance_rate(0),
        run.total_inside(unstopped(process), rewards[1]),
        None if question.planned else run.total_until_absorbed(0),
        lambda: run.probability,
        run.accuracy,
    )


def steady_state(question: Question, *, probabilities: bool = False) -> xr.Dataset:
    """See `RewardModel.steady_state`."""
    process, chain = question.process, question.process.chain
    run = (
        _over_a_cycle(question, chain)
        if isinstance(chain, Timetabled)
        else _at_constant_rates(question)
    )
    rate, variance = (process.timing.mean_pace * each for each in (run.rate, run.variance))
    figures = {
        "steady_availability": min(run.shares[0], 1.0),
        "steady_unavailability": min(run.shares[1], 1.0),
        "steady_rate": rate,
        "variance_rate": variance,
        "mttf": run.mttf,
    }
    if rate:
        figures["limiting_dispersion"] = variance / abs(rate)
        figures["limiting_completion_dispersion"] = variance / abs(rate) / abs(rate)
    if run.total is not None:
        figures["reward_to_absorption"] = run.total
    variables: dict[str, Entry] = {name: ((), float(value)) for name, value in figures.items()}
    # pandas has no frame without an index, so the numbers come with a horizon.
    axes: dict[str, Any] = {"horizon": [np.inf]}
    if probabilities:
        variables["steady_probability"] = ("state", run.probability().clip(0, 1))
        axes = {"state": np.arange(len(process.chain))}
    return question.answer(variables, axes, run.accuracy)


def steady_table(probability: Array, axes: dict[str, Array], accuracy: Accuracy) -> xr.Dataset:
    """The long-run probabilities of a submodel whose states form a grid along `axes`."""
    return dataset({"probability": (tuple(axes), probability)}, axes, accuracy, time_unit="h")
