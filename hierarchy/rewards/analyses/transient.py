"""Availability, reliability and state probabilities over time."""

from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from hierarchy.base.arrays import Array
from hierarchy.markov.chains.reward import Reward
from hierarchy.markov.measures.transient import expected, observe, survival
from hierarchy.rewards.process import Process
from hierarchy.rewards.question import Question


def unstopped(process: Process) -> Array:
    """The mask of the states that are no stoppage: it works, or is off shift."""
    on_shift = process.timing.on_shift
    return process.working if on_shift is None else process.working | ~on_shift


def transient(question: Question, time: Any) -> xr.Dataset:
    """See `RewardModel.transient`."""
    process, times, tolerance = question.process, question.times(time), question.tolerance
    timing, clock, working = process.timing, question.clock(times), process.working.astype(float)
    rewards = [Reward(working), question.reward]
    rewards += [] if timing.on_shift is None else [Reward(timing.while_on_shift(working))]
    path = expected(process.chain, process.initial, rewards, clock, tolerance)
    reliability, accuracy = survival(
        process.chain, process.initial, unstopped(process), clock, tolerance
    )
    has_begun = (clock > 0) | (timing.pace(times) > 0)
    available, uptime = (
        path.values[:, :1, 0],
        path.integrals[:, :1] if len(rewards) == 2 else path.integrals[:, 2:],
    )
    variables = {
        "availability": ("time", available[:, 0].clip(0, 1)),
        "reliability": ("time", np.where(has_begun, reliability, 1.0)),
        "interval_availability": ("time", timing.shares(uptime, available, times)[:, 0].clip(0, 1)),
        "expected_rate": ("time", path.values[:, 1, 0] * timing.pace(times)),
    }
    return question.answer(variables, {"time": times}, path.accuracy | accuracy)


def probabilities(question: Question, time: Any) -> xr.Dataset:
    """See `RewardModel.probabilities`."""
    process, times = question.process, question.times(time)
    size = len(process.chain)
    every = sparse.eye_array(size, format="csr")
    path = observe(process.chain, process.initial, every, question.clock(times), question.tolerance)
    variables = {"probability": (("time", "state"), path.values[:, :, 0].clip(0, 1))}
    return question.answer(variables, {"time": times, "state": np.arange(size)}, path.accuracy)
