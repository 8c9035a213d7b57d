"""The expected numbers of failures and stoppages, and the failure criticality of each cause."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from hierarchy.base.arrays import ratio
from hierarchy.markov.chains.reward import Reward
from hierarchy.markov.measures.transient import expected_rewards
from hierarchy.rewards.query import RewardQuery


def failures(
    query: RewardQuery,
    time: Any,
    dimension: str,
    causes: Sequence[str],
    stoppage_counts: Sequence[Reward],
    failure_counts: Sequence[Reward] = (),
) -> xr.Dataset:
    """Return the expected counts by each time, with the `causes` along `dimension`.

    A stoppage is a transition that takes the whole system down, which a failure need not do.
    `stoppage_counts` and `failure_counts` hold one counting reward for each cause. A cause's
    criticality is its share of the expected stoppages, as in equation (20) of Zeng and others,
    whom `hierarchy.multistate` cites. At time 0 the share is taken of the rate of stoppages.
    """
    process, times, n_causes = query.process, query.times(time), len(causes)
    chain_times = query.chain_times(times)
    # The final zero reward keeps the list from being empty when there are no causes.
    rewards = [*stoppage_counts, *failure_counts, Reward(np.zeros(len(process.chain)))]
    solution = expected_rewards(
        process.chain, process.initial, rewards, chain_times, query.tolerance
    )
    # Both of these have the shape (times, rewards).
    totals, rates = np.maximum(solution.integrals, 0), solution.values[:, :, 0]
    weights = np.where(chain_times[:, None] > 0, totals, rates)[:, :n_causes]
    arrays = {
        "stoppage_count": totals[:, :n_causes],
        "failure_criticality": ratio(weights, weights.sum(axis=1, keepdims=True)),
    }
    if failure_counts:
        arrays["failure_count"] = totals[:, n_causes:-1]
    variables = {name: (("time", dimension), values) for name, values in arrays.items()}
    axes = {"time": times, dimension: np.array(causes, str)}
    return query.dataset(variables, axes, solution.accuracy)
