"""Availability, reliability and state probabilities over time."""

from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from hierarchy.markov.chains.reward import Reward
from hierarchy.markov.compute.compilation import Array
from hierarchy.markov.evolution.equations import Path
from hierarchy.markov.measures.transient import expected, observe, survival
from hierarchy.rewards.question import Question


def time_average(path: Path, times: Array) -> Array:
    """Probabilities averaged from 0 to each time; at 0, the probabilities themselves."""
    elapsed = times[:, None]
    average = np.divide(path.integrals, elapsed, out=path.values[:, :, 0].copy(), where=elapsed > 0)
    return average.clip(0, 1)


def transient(question: Question, time: Any) -> xr.Dataset:
    """See `RewardModel.transient`."""
    process, times, tolerance = question.process, question.times(time), question.tolerance
    rewards = [Reward(process.working.astype(float)), question.reward]
    path = expected(process.chain, process.initial, rewards, times, tolerance)
    reliability, accuracy = survival(
        process.chain, process.initial, process.working, times, tolerance
    )
    variables = {
        "availability": ("time", path.values[:, 0, 0].clip(0, 1)),
        "reliability": ("time", reliability),
        "interval_availability": ("time", time_average(path, times)[:, 0]),
        "expected_rate": ("time", path.values[:, 1, 0]),
    }
    return question.answer(variables, {"time": times}, path.accuracy | accuracy)


def probabilities(question: Question, time: Any) -> xr.Dataset:
    """See `RewardModel.probabilities`."""
    process, times = question.process, question.times(time)
    size = len(process.chain)
    every = sparse.eye_array(size, format="csr")
    path = observe(process.chain, process.initial, every, times, question.tolerance)
    variables = {"probability": (("time", "state"), path.values[:, :, 0].clip(0, 1))}
    return question.answer(variables, {"time": times, "state": np.arange(size)}, path.accuracy)
