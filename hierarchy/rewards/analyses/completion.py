"""The completion time of a lot: the first passage of the accumulated reward to a given amount.

The analysis gives the moments of that time, its distribution, and its quantiles as due dates.
"""

from typing import Any

import numpy as np
import xarray as xr

from hierarchy.base import checks
from hierarchy.base.arrays import Array, ratio
from hierarchy.base.errors import ModelError
from hierarchy.markov.distributions.completion_on_shifts import ShiftCompletionSolver
from hierarchy.markov.distributions.completion_on_timetable import TimetableCompletionSolver
from hierarchy.markov.distributions.completion_solver import CompletionSolver
from hierarchy.markov.distributions.distribution_solver import METHODS
from hierarchy.markov.measures import spread
from hierarchy.rewards import results
from hierarchy.rewards.analyses.moment_errors import state_errors
from hierarchy.rewards.query import RewardQuery, checked_order


def completion(
    query: RewardQuery, lot: Any, time: Any, probability: Any, order: int, method: str
) -> xr.Dataset:
    """Return the result of `RewardModel.completion`."""
    lots, order = results.axis("lot", lot, least=0), checked_order(order)
    axes: dict[str, Any] = {"lot": lots, "order": np.arange(1, order + 1)}
    if time is not None:
        axes["time"] = query.times(time)
    if probability is not None:
        axes["probability"] = results.axis("probability", probability, least=0, most=1)
    solver = _completion_solver(query, lots, method)
    solution = solver.solve(max(order, 2))  # The result always has the standard deviation.
    moments, process = solution.moments, query.process
    # A variance within its error of 0 is set to 0 if the chain shows that the reward is not random.
    if spread.is_unresolved(moments).any():
        visited = process.chain.reachable(process.initial > 0)
        is_constant = spread.is_deterministic(process.chain, query.reward, visited)
        moments = spread.without_spread(moments, np.full(len(lots), is_constant))
    statistics = {
        "completion_mean": moments.mean,
        "completion_std": np.sqrt(moments.variance),
        "completion_dispersion": ratio(moments.variance, moments.mean),
    }
    if order >= 3:
        statistics["completion_skewness"] = moments.skewness
    # The moments are infinite for a lot that may never be finished.
    variables: dict[str, results.VariableData] = {
        name: ("lot", np.where(solution.certain, values, np.inf))
        for name, values in statistics.items()
    }
    variables["completion_probability"] = ("lot", solution.probability)
    raw_moments = np.where(solution.certain, moments.raw[:, 1 : order + 1].T, np.inf)
    variables["completion_moment"] = (("order", "lot"), raw_moments)
    if solution.excess is not None:
        # In discrete time, the last slot may overshoot the lot by an excess. `joint[i, j, k]` is
        # E[C^k; the excess is the j-th], for the completion time C of lot i.
        axes["excess"], joint = solution.excess
        variables["excess_probability"] = (("lot", "excess"), joint[:, :, 0].clip(0, 1))
        by_order = np.moveaxis(joint[:, :, 1 : order + 1], 2, 0)
        variables["excess_moment"] = (("order", "lot", "excess"), by_order)
    if time is not None:
        variables["completion_cdf"] = (("lot", "time"), solver.cdf(axes["time"]))
    if probability is not None:
        due_dates = solver.due_dates(solution, axes["probability"])
        variables["due_date"] = (("lot", "probability"), due_dates)
    result = query.dataset(variables, axes, moments.accuracy | solver.accuracy)
    state_errors(result, "completion", moments, query.tolerance_if_stated, solution.spread_error)
    return result


def _completion_solver(
    query: RewardQuery, lots: Array, method: str
) -> CompletionSolver | ShiftCompletionSolver | TimetableCompletionSolver:
    """Return the solver that suits the model's calendar, and refuse a reward that none can take."""
    process, reward = query.process, query.reward
    if min(reward.rate.min(), reward.amounts().min(initial=0)) < 0:
        raise ModelError(
            f"The reward {query.reward_name!r} can be negative, so a finished lot could be lost "
            "again. Use distribution() for the probability of being above an amount at a time."
        )
    checks.choice("The analysis", "method", method, METHODS)
    chain, initial, tolerance = process.chain, process.initial, query.tolerance_if_stated
    if not chain.is_timetabled:
        solver = CompletionSolver(chain, initial, reward, lots, method, tolerance)
        if process.timing.clock_stops:  # The chain's clock counts only the hours on shift.
            return ShiftCompletionSolver(
                solver, lots, process.timing.calendar.shift_calendar, tolerance
            )
        return solver
    # Scheduled rewards are impulses at fixed times, such as the count of maintenances.
    if reward.impulses is not None or query.scheduled_rewards:
        raise ModelError(
            "With maintenance, deliveries or crews' own shifts, completion() takes no counts, and "
            f"{query.reward_name!r} has some. Use distribution(), or "
            "hy.simulate(..., lot=, reward=)."
        )
    return TimetableCompletionSolver(chain, initial, reward, lots, tolerance)
