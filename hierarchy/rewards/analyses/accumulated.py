"""The moments of the accumulated reward Y(t), such as the total output by the time t."""

from typing import Any

import numpy as np
import xarray as xr

from hierarchy.base import checks
from hierarchy.base.arrays import Array, ratio
from hierarchy.markov.measures import spread
from hierarchy.markov.measures.moments import reward_moments, reward_moments_by_state
from hierarchy.rewards.analyses.moment_errors import state_errors
from hierarchy.rewards.query import RewardQuery, checked_order
from hierarchy.rewards.results import VariableData
from hierarchy.rewards.timing import scheduled_totals


def accumulated(query: RewardQuery, time: Any, order: int, by: str | None = None) -> xr.Dataset:
    """Return the result of `RewardModel.accumulated`."""
    process, times, order = query.process, query.times(time), checked_order(order)
    chain_times = query.chain_times(times)  # The chain's clock may stop off shift.
    scheduled = scheduled_totals(query.scheduled_rewards, times)
    problem = process.chain, process.initial, query.reward, chain_times, order, query.tolerance
    axes = {"time": times, "order": np.arange(1, order + 1)}
    dims: tuple[str, ...] = ("time",)
    arrays = {}
    if by is None:
        moments = reward_moments(*problem)
    else:
        checks.choice("accumulated", "by", by, ("initial", "final"))
        probability, moments = reward_moments_by_state(*problem, forward=by == "final")
        dims, axes["state"] = ("time", "state"), np.arange(len(process.chain))
        if by == "final":
            arrays["probability"] = probability
    if order >= 2 and (unresolved := spread.is_unresolved(moments)).any():
        is_constant = _is_constant(query, unresolved, by)
        if by == "initial" and process.chain.is_discrete:
            is_constant[chain_times == 1] = True  # The initial state fixes the first slot's reward.
        moments = spread.without_spread(moments, is_constant)
    # A scheduled reward is earned at fixed times, so it shifts the mean and leaves the central
    # moments unchanged. The transposes put time on the last axis, for broadcasting.
    moments = moments._replace(mean=(moments.mean.T + scheduled).T)
    arrays["reward_mean"] = moments.mean
    if order >= 2:
        arrays["reward_std"] = np.sqrt(moments.variance)
        arrays["reward_cv"] = ratio(arrays["reward_std"], np.abs(moments.mean))
        arrays["reward_dispersion"] = ratio(moments.variance, np.abs(moments.mean))
    if order >= 3:
        arrays["reward_skewness"] = moments.skewness
    variables: dict[str, VariableData] = {name: (dims, values) for name, values in arrays.items()}
    # The last axis of `raw` is the order, from 0.
    variables["reward_moment"] = (("order", *dims), np.moveaxis(moments.raw[..., 1:], -1, 0))
    result = query.dataset(variables, axes, moments.accuracy)
    state_errors(result, "reward", moments, query.tolerance_if_stated)
    return result


def _is_constant(query: RewardQuery, unresolved: Array, by: str | None) -> Array:
    """Return which of the totals with an `unresolved` variance are known not to vary.

    A variance is unresolved if it is within its error of 0. The total is known to be constant if
    all the states that its paths can visit earn alike. With `by`, the states of one reward rate are
    tested together, which takes one search of the chain for each rate.
    """
    chain, reward = query.process.chain, query.reward
    possible = chain.reachable(query.process.initial > 0)
    if by is None:
        return unresolved & spread.is_deterministic(chain, reward, possible)
    candidates, is_constant = unresolved.any(axis=0), np.zeros(len(chain), bool)
    for rate in np.unique(reward.rate[candidates]):
        states = candidates & (reward.rate == rate)
        if by == "initial":
            visited = chain.reachable(states)
        else:
            visited = possible & chain.reachable(states, backward=True)
        is_constant[states] = spread.is_deterministic(chain, reward, visited)
    return unresolved & is_constant
