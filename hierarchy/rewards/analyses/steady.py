"""Steady-state measures: availability, reward rate, asymptotic variance and time to failure.

A chain with constant rates has a stationary distribution. A chain on a timetable has a periodic
steady state, and its measures are averages over one cycle.

The chain's clock is calendar time for a chain on a timetable. For any other chain it counts only
the hours on shift, so the long-run rates are converted to calendar time at the end. In both cases
the time to failure counts only the hours on shift.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from hierarchy.base.arrays import Array
from hierarchy.markov.accuracy import Accuracy
from hierarchy.markov.chains.reward import Reward
from hierarchy.markov.chains.timetabled import TimetabledChain
from hierarchy.markov.measures.long_run import long_run
from hierarchy.markov.measures.periodic_long_run import PeriodicLongRun
from hierarchy.rewards.analyses.transient import non_stoppage_states
from hierarchy.rewards.query import RewardQuery
from hierarchy.rewards.results import VariableData, dataset


class _SteadyMeasures(NamedTuple):
    """The long-run measures of a reward. The two rates are per unit of the chain's clock."""

    availability: float  # a share of the hours on shift
    unavailability: float  # computed separately, so that a tiny value keeps its digits
    rate: float
    variance_rate: float
    mttf: float
    reward_to_absorption: float | None
    probability: Callable[[], Array]  # computes the probability of each state on demand
    accuracy: Accuracy


def steady_state(query: RewardQuery, *, probabilities: bool = False) -> xr.Dataset:
    """Return the result of `RewardModel.steady_state`."""
    process, chain = query.process, query.process.chain
    if chain.is_timetabled:
        steady = _periodic_measures(query, chain)
    else:
        steady = _stationary_measures(query)
    # The mean clock rate is the share of calendar time in which the chain's clock runs.
    rate = process.timing.mean_clock_rate * steady.rate
    variance_rate = process.timing.mean_clock_rate * steady.variance_rate
    scalars = {
        "steady_availability": min(steady.availability, 1.0),
        "steady_unavailability": min(steady.unavailability, 1.0),
        "steady_rate": rate,
        "variance_rate": variance_rate,
        "mttf": steady.mttf,
    }
    if rate:
        # These are the limits of variance over mean, for the reward and for a completion time.
        scalars["limiting_dispersion"] = variance_rate / abs(rate)
        scalars["limiting_completion_dispersion"] = variance_rate / abs(rate) / abs(rate)
    if steady.reward_to_absorption is not None:
        scalars["reward_to_absorption"] = steady.reward_to_absorption
    variables: dict[str, VariableData] = {
        name: ((), float(value)) for name, value in scalars.items()
    }
    # `to_dataframe` needs an index, so a result of scalars has the coordinate `horizon`.
    axes: dict[str, Any] = {"horizon": [np.inf]}
    if probabilities:
        variables["steady_probability"] = ("state", steady.probability().clip(0, 1))
        axes = {"state": np.arange(len(chain))}
    return query.dataset(variables, axes, steady.accuracy)


def _stationary_measures(query: RewardQuery) -> _SteadyMeasures:
    """Return the measures of a chain without a timetable, from its limiting distribution."""
    process, chain, reward = query.process, query.process.chain, query.reward
    assert not chain.is_timetabled
    solution = long_run(chain, process.initial, query.tolerance)
    return _SteadyMeasures(
        availability=solution.probability[process.working].sum(),
        unavailability=solution.probability[~process.working].sum(),
        rate=solution.mean(reward.mean_rate()),
        variance_rate=solution.variance_rate(reward),
        mttf=solution.mean_exit_time(process.working),
        reward_to_absorption=solution.total_until_absorbed(reward.mean_rate()),
        probability=lambda: solution.probability,
        accuracy=solution.accuracy,
    )


def _periodic_measures(query: RewardQuery, chain: TimetabledChain) -> _SteadyMeasures:
    """Return the measures of a chain on a timetable, as averages over its cycle."""
    process, timing = query.process, query.process.timing
    uptime = Reward(timing.while_on_shift(1.0 * process.working))
    downtime = Reward(timing.while_on_shift(1.0 * ~process.working))
    solution = PeriodicLongRun(
        chain, process.initial, [query.reward, uptime, downtime], query.tolerance
    )
    reward_index = 0  # the position of the query's reward in that list
    rate, up_share, down_share = solution.means.tolist()
    return _SteadyMeasures(
        availability=up_share / (up_share + down_share),
        unavailability=down_share / (up_share + down_share),
        # A scheduled reward earns a fixed amount at fixed intervals, whatever the chain does.
        rate=rate + sum(each.amount / each.every for each in query.scheduled_rewards),
        variance_rate=solution.variance_rate(reward_index),
        # Only a chain on a timetable has states off shift. Being down in those is no stoppage.
        mttf=solution.total_until_exit(non_stoppage_states(process), uptime),
        reward_to_absorption=(
            None if query.scheduled_rewards else solution.total_until_absorbed(reward_index)
        ),
        probability=lambda: solution.probability,
        accuracy=solution.accuracy,
    )


def stationary_dataset(
    probability: Array, axes: dict[str, Array], accuracy: Accuracy
) -> xr.Dataset:
    """Return a Dataset of the stationary probabilities of states that form a grid along `axes`."""
    return dataset({"probability": (tuple(axes), probability)}, axes, accuracy, time_unit="h")
