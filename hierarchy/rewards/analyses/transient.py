"""Transient measures: availability, reliability and the state probabilities over time."""

from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from hierarchy.base.arrays import Array
from hierarchy.markov.chains.reward import Reward
from hierarchy.markov.measures.transient import (
    expected_rewards,
    survival_probability,
    transient_expectations,
)
from hierarchy.rewards.query import RewardQuery
from hierarchy.rewards.reward_process import RewardProcess


def non_stoppage_states(process: RewardProcess) -> Array:
    """Return the mask of the states in which the system either works or is off shift."""
    on_shift = process.timing.on_shift
    return process.working if on_shift is None else process.working | ~on_shift


def transient(query: RewardQuery, time: Any) -> xr.Dataset:
    """Return the result of `RewardModel.transient`.

    `times` are calendar times, and `chain_times` are the same instants on the chain's clock, which
    may stop off shift (see `rewards.timing`).
    """
    process, times, tolerance = query.process, query.times(time), query.tolerance
    timing, chain_times = process.timing, query.chain_times(times)
    working = process.working.astype(float)
    rewards, uptime_column = [Reward(working), query.reward], 0
    if timing.on_shift is not None:  # Uptime counts only the hours on shift.
        rewards.append(Reward(timing.while_on_shift(working)))
        uptime_column = 2
    solution = expected_rewards(process.chain, process.initial, rewards, chain_times, tolerance)
    reliability, accuracy = survival_probability(
        process.chain, process.initial, non_stoppage_states(process), chain_times, tolerance
    )
    # `values` has the shape (times, rewards, 1), and `integrals` has the shape (times, rewards).
    availability, rate = solution.values[:, 0, 0], solution.values[:, 1, 0]
    uptime = solution.integrals[:, [uptime_column]]
    # Before the first shift the average is 0 / 0, and the availability stands in for it.
    interval_availability = timing.time_averages(uptime, availability[:, None], times)[:, 0]
    # `clock_rate` is 0 off shift if the chain's time counts only hours on shift, and otherwise 1.
    # Before the first shift there can have been no stoppage, even if the system starts down.
    has_begun = (chain_times > 0) | (timing.clock_rate(times) > 0)
    variables = {
        "availability": ("time", availability.clip(0, 1)),
        "reliability": ("time", np.where(has_begun, reliability, 1.0)),
        "interval_availability": ("time", interval_availability.clip(0, 1)),
        "expected_rate": ("time", rate * timing.clock_rate(times)),
    }
    return query.dataset(variables, {"time": times}, solution.accuracy | accuracy)


def probabilities(query: RewardQuery, time: Any) -> xr.Dataset:
    """Return the result of `RewardModel.probabilities`."""
    process, times = query.process, query.times(time)
    size = len(process.chain)
    identity = sparse.eye_array(size, format="csr")
    solution = transient_expectations(
        process.chain, process.initial, identity, query.chain_times(times), query.tolerance
    )
    variables = {"probability": (("time", "state"), solution.values[:, :, 0].clip(0, 1))}
    return query.dataset(variables, {"time": times, "state": np.arange(size)}, solution.accuracy)
