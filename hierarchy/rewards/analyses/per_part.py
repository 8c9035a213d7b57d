"""The exact averages per part of a measure such as the lead time; see `rewards.averaging`.

The measure has the value L in each state, in which parts are made at the rate w. Each average is a
ratio of two expected rewards, with the rates w L and w.
"""

from typing import NamedTuple

import attrs
import numpy as np
import xarray as xr

from hierarchy.base.arrays import Array, ratio
from hierarchy.markov.accuracy import Accuracy
from hierarchy.markov.chains.reward import Reward
from hierarchy.markov.measures.transient import expected_rewards
from hierarchy.rewards import averaging
from hierarchy.rewards.analyses.accumulated import accumulated
from hierarchy.rewards.analyses.steady import steady_state
from hierarchy.rewards.query import RewardQuery
from hierarchy.rewards.reward_process import PrecomputedReward


class PerPartQuery(NamedTuple):
    """The query for a measure, and the rate at which each state makes the parts that have it."""

    query: RewardQuery
    weights: Array

    def parts(self) -> RewardQuery:
        """Return the query for the number of parts, whose rate is w."""
        return self._with_rate(self.weights)

    def total(self, centre: float = 0.0) -> RewardQuery:
        """Return the query for the sum of L - `centre` over the parts."""
        return self._with_rate(self.weights * (self.query.reward.rate - centre))

    def _with_rate(self, rate: Array) -> RewardQuery:
        rewards = {self.query.reward_name: PrecomputedReward(Reward(rate))}
        return attrs.evolve(self.query, process=attrs.evolve(self.query.process, rewards=rewards))


class _Averages(NamedTuple):
    """Some variables by name, and the number or rate of parts over which they average."""

    values: dict[str, Array]
    parts: Array
    accuracy: Accuracy


def averaged_per_part(
    result: xr.Dataset, measure: PerPartQuery, by: str | None, *, may_warn: bool
) -> xr.Dataset:
    """Return the result of an analysis with its means replaced by averages per part.

    `by` is as for `accumulated`. With `may_warn`, a mean over no parts gives a warning.
    """
    found, name = [], measure.query.reward_name
    if "reward_mean" in result:
        found.append(so_far := _averages_so_far(measure, result["time"].values, by))
        if result.sizes["order"] == 1:  # The only moment is the mean.
            so_far.values["reward_moment"] = so_far.values["reward_mean"][None]
    if "steady_rate" in result:
        found.append(_long_run_averages(measure))
    if may_warn and found and by is None:
        averaging.warn_if_no_parts(name, np.hstack([each.parts for each in found]))
    if "expected_rate" in result:
        found.append(_instantaneous_averages(measure, result["time"].values))
    for values, _, accuracy in found:
        result = averaging.with_averages(result, values, measure.query.process.time_unit, accuracy)
    return result


def _accuracy_of_ratio(numerator: xr.Dataset, denominator: xr.Dataset) -> Accuracy:
    """Return the accuracy of a ratio of two results, whose relative errors add up."""
    error = numerator.attrs["error"] + denominator.attrs["error"]
    return Accuracy(numerator.attrs["method"], error) | Accuracy(denominator.attrs["method"])


def _instantaneous_averages(measure: PerPartQuery, times: Array) -> _Averages:
    """Return the average over the parts that are being made at each time."""
    query, process = measure.query, measure.query.process
    rewards = [measure.total().reward, measure.parts().reward]
    solution = expected_rewards(
        process.chain, process.initial, rewards, query.chain_times(times), query.tolerance
    )
    totals, parts = solution.values[:, :, 0].T * process.timing.clock_rate(times)
    # The solution's error is a share of each reward's largest rate. It therefore weighs more in the
    # ratio at a time when the plant is unlikely to be working.
    magnification = sum(
        averaging.per_part(np.abs(reward.rate).max(), np.abs(means)).max()
        for reward, means in zip(rewards, (totals, parts), strict=True)
    )
    accuracy = Accuracy(solution.accuracy.method, min(solution.accuracy.error * magnification, 1))
    return _Averages({"expected_rate": averaging.per_part(totals, parts)}, parts, accuracy)


def _averages_so_far(measure: PerPartQuery, times: Array, by: str | None) -> _Averages:
    """Return the average over the parts made by each time. Without `by`, time 0 has its limit."""
    total, count = (accumulated(each, times, 1, by) for each in (measure.total(), measure.parts()))
    parts = count.reward_mean.values
    means = averaging.per_part(total.reward_mean.values, parts)
    if by is None and (is_first := parts <= 0).any():
        first = _instantaneous_averages(measure, times[is_first])
        means[is_first], parts[is_first] = first.values["expected_rate"], first.parts
    return _Averages({"reward_mean": means}, parts, _accuracy_of_ratio(total, count))


def _long_run_averages(measure: PerPartQuery) -> _Averages:
    """Return the long-run average A, and the limit of t times the variance of the average by t.

    By the delta method, that limit is the variance rate of w (L - A) over the squared mean of w.
    """
    total, count = steady_state(measure.total()), steady_state(measure.parts())
    parts = count.steady_rate.values
    mean = averaging.per_part(total.steady_rate.values, parts)
    centred = steady_state(measure.total(centre=mean.item()))
    variance_rate = averaging.per_part(centred.variance_rate.values, parts**2)
    values = {
        "steady_rate": mean,
        "variance_rate": variance_rate,
        "limiting_dispersion": ratio(variance_rate, np.abs(mean)),
        "limiting_completion_dispersion": ratio(variance_rate, mean**2),
    }
    accuracy = _accuracy_of_ratio(total, count) | _accuracy_of_ratio(centred, count)
    return _Averages(values, parts, accuracy)
