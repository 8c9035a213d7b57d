"""The long run: availability, rate, variance, time to failure."""

from typing import Any

import numpy as np
import xarray as xr

from hierarchy.markov.accuracy import Accuracy
from hierarchy.markov.compute.compilation import Array
from hierarchy.markov.measures.long_run import long_run
from hierarchy.output.results import Entry, dataset
from hierarchy.rewards.question import Question


def steady_state(question: Question, *, probabilities: bool = False) -> xr.Dataset:
    """See `RewardModel.steady_state`."""
    process, reward = question.process, question.reward
    run = long_run(process.chain, process.initial, question.tolerance)
    rate = run.mean(reward.mean_rate())
    variance = run.variance_rate(reward)
    figures = {
        "steady_availability": min(run.probability[process.working].sum(), 1.0),
        "steady_unavailability": min(run.probability[~process.working].sum(), 1.0),
        "steady_rate": rate,
        "variance_rate": variance,
        "mttf": run.time_inside(process.working),
    }
    if rate:
        figures["limiting_dispersion"] = variance / abs(rate)
        figures["limiting_completion_dispersion"] = variance / abs(rate) / abs(rate)
    if (total := run.total_until_absorbed(reward.mean_rate())) is not None:
        figures["reward_to_absorption"] = total
    variables: dict[str, Entry] = {name: ((), float(value)) for name, value in figures.items()}
    # pandas has no frame without an index, so the numbers come with a horizon.
    axes: dict[str, Any] = {"horizon": [np.inf]}
    if probabilities:
        variables["steady_probability"] = ("state", run.probability.clip(0, 1))
        axes = {"state": np.arange(len(process.chain))}
    return question.answer(variables, axes, run.accuracy)


def steady_table(probability: Array, axes: dict[str, Array], accuracy: Accuracy) -> xr.Dataset:
    """The long-run probabilities of a submodel whose states form a grid along `axes`."""
    return dataset({"probability": (tuple(axes), probability)}, axes, accuracy, time_unit="h")
