"""The long run: availability, rate, variance, time to failure."""

import numpy as np
import xarray as xr

from hierarchy.analyses.question import Question
from hierarchy.markov.longrun import LongRun, time_inside
from hierarchy.results import Entry


def steady_state(question: Question, *, probabilities: bool = False) -> xr.Dataset:
    """See `RewardModel.steady_state`."""
    process, reward, tolerance = question.process, question.reward, question.tolerance
    chain, rate = process.chain, reward.mean_rate()
    run = LongRun(chain, process.initial, tolerance)
    clock = np.ones(len(chain))
    mttf, accuracy = time_inside(chain, process.initial, process.working, clock, tolerance)
    figures = {
        "steady_availability": min(run.probability[process.working].sum(), 1.0),
        "steady_unavailability": min(run.probability[~process.working].sum(), 1.0),
        "steady_rate": run.probability @ rate,
        "variance_rate": run.variance_rate(reward),
        "mttf": mttf,
    }
    if ((chain.exit == 0) | (rate == 0))[run.recurrent].all():
        figures["reward_to_absorption"] = run.occupancy @ rate
    variables: dict[str, Entry] = {name: ((), float(value)) for name, value in figures.items()}
    axes = {}
    if probabilities:
        variables["steady_probability"] = ("state", run.probability.clip(0, 1))
        axes["state"] = np.arange(len(chain))
    return question.answer(variables, axes, run.accuracy | accuracy)
