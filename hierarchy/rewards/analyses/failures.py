"""Expected numbers of failures, and each cause's share of the stoppages."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from hierarchy.base.arrays import ratio
from hierarchy.markov.chains.reward import Reward
from hierarchy.markov.measures.transient import expected
from hierarchy.rewards.question import Question


def failures(
    question: Question,
    time: Any,
    axis: str,
    names: Sequence[str],
    stoppages: Sequence[Reward],
    own: Sequence[Reward] = (),
) -> xr.Dataset:
    """Criticality is equation (20) of Zeng and others; at time 0 it is the share of the rate."""
    process, times, count = question.process, question.times(time), len(names)
    rewards = [*stoppages, *own, Reward(np.zeros(len(process.chain)))]
    path = expected(
        process.chain, process.initial, rewards, question.clock(times), question.tolerance
    )
    totals = np.maximum(path.integrals, 0)
    shares = np.where(question.clock(times)[:, None] > 0, totals, path.values[:, :, 0])[:, :count]
    figures = {
        "stoppage_count": totals[:, :count],
        "failure_criticality": ratio(shares, shares.sum(axis=1, keepdims=True)),
    }
    if own:
        figures["failure_count"] = totals[:, count:-1]
    variables = {name: (("time", axis), values) for name, values in figures.items()}
    return question.answer(variables, {"time": times, axis: np.array(names, str)}, path.accuracy)
