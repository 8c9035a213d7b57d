"""The distribution of the accumulated reward Y(t), known as the performability distribution.

It gives service levels, quantiles and the probability of meeting a lead time. `bounds` brackets it
from the moments of Y(t) alone.

The solvers take `chain_times`, which are on a clock that may stop off shift. `scheduled_totals` is
the part of Y that is earned at fixed times, whatever the chain does.
"""

from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from hierarchy.base import checks
from hierarchy.base.errors import ModelError
from hierarchy.markov.accuracy import Accuracy
from hierarchy.markov.chains.reward import Reward
from hierarchy.markov.distributions.distribution_solver import METHODS, DistributionSolver
from hierarchy.markov.distributions.moment_bounds import moment_bounds
from hierarchy.markov.distributions.quantiles import quantiles
from hierarchy.markov.measures.moments import reward_moments
from hierarchy.rewards import results
from hierarchy.rewards.query import RewardQuery, checked_order
from hierarchy.rewards.timing import scheduled_totals

_ROUNDING = 1e-12  # Two numbers that differ by less than this share count as equal.


def distribution_solver(
    query: RewardQuery, method: str, reward: Reward | None = None
) -> DistributionSolver:
    """Return the distribution solver for the query's reward, or for another on the same chain."""
    checks.choice("The analysis", "method", method, METHODS)
    process, tolerance = query.process, query.tolerance_if_stated
    return DistributionSolver(
        process.chain, process.initial, reward or query.reward, method, tolerance
    )


def distribution(query: RewardQuery, time: Any, amount: Any, method: str) -> xr.Dataset:
    """Return the result of `RewardModel.distribution`."""
    times, amounts = query.times(time), results.axis("amount", amount)
    solver = distribution_solver(query, method)
    chain_times = query.chain_times(times)
    scheduled = scheduled_totals(query.scheduled_rewards, times)
    # P(Y <= amount) and P(Y < amount) differ where Y has an atom. The minimum below keeps numerical
    # error from reversing their order.
    at_most = solver.cdf_grid(chain_times, amounts, strict=False, deterministic=scheduled)
    below = solver.cdf_grid(chain_times, amounts, strict=True, deterministic=scheduled)
    variables = {
        "reward_cdf": (("time", "amount"), at_most),
        "service_level": (("time", "amount"), 1 - np.minimum(below, at_most)),
    }
    return query.dataset(variables, {"time": times, "amount": amounts}, solver.accuracy)


def quantile(query: RewardQuery, time: Any, probability: Any, method: str) -> xr.Dataset:
    """Return the result of `RewardModel.quantile`."""
    times = query.times(time)
    probabilities = results.axis("probability", probability, least=0, most=1)
    # The solver takes the (time, probability) grid as two flat arrays.
    flat_times = np.repeat(query.chain_times(times), len(probabilities))
    flat_probabilities = np.tile(probabilities, len(times))
    solver = distribution_solver(query, method)
    values = quantiles(solver, flat_times, flat_probabilities)
    values = values.clip(*query.process.chain.reward_bounds(query.reward, flat_times))
    values = (
        values.reshape(len(times), -1) + scheduled_totals(query.scheduled_rewards, times)[:, None]
    )
    variables = {"reward_quantile": (("time", "probability"), values)}
    return query.dataset(variables, {"time": times, "probability": probabilities}, solver.accuracy)


def lead_time(query: RewardQuery, time: Any, target: Any, method: str) -> xr.Dataset:
    """Return the result of `RewardModel.lead_time`.

    The parts made by the time t meet the target on average exactly when the accumulated lateness is
    at most 0, where lateness is the reward with the rate (lead time - target) * throughput. See
    section II of Viswanadham and Ram, "Composite performance-dependability analysis of cellular
    manufacturing systems".
    """
    process = query.process
    times, targets = query.times(time), results.time_axis("target", target, process.time_unit)
    if "lead_time" not in process.reward_names:
        raise ModelError(
            "lead_time() needs a reward called 'lead_time': the mean lead time in each state. "
            "The queueing networks give one; otherwise add it to the measures or rewards."
        )
    lead_times, throughput = process.reward("lead_time").mean_rate(), query.reward.mean_rate()
    columns, accuracy, chain_times = [], Accuracy(), query.chain_times(times)
    for limit in targets:
        is_on_target = np.isclose(lead_times, limit, rtol=_ROUNDING, atol=0)
        lateness = np.where(is_on_target, 0, lead_times - limit) * throughput
        solver = distribution_solver(query, method, Reward(lateness))
        on_time = solver.cdf_grid(chain_times, np.zeros(1), strict=False)[:, 0]
        # At time 0 nothing has been made, so the initial state decides.
        columns.append(np.where(chain_times > 0, on_time, process.initial @ (lateness <= 0)))
        accuracy |= solver.accuracy
    variables = {"lead_time_probability": (("time", "target"), np.transpose(columns))}
    return query.dataset(variables, {"time": times, "target": targets}, accuracy)


def bounds(query: RewardQuery, time: Any, amount: Any, order: int) -> xr.Dataset:
    """Return the result of `RewardModel.bounds`: the Chebyshev-Markov-Stieltjes inequalities."""
    process, order = query.process, max(2, checked_order(order))
    times, amounts = query.times(time), results.axis("amount", amount)
    moments = reward_moments(
        process.chain,
        process.initial,
        query.reward,
        query.chain_times(times),
        order,
        query.tolerance,
    )
    moments = moments._replace(mean=moments.mean + scheduled_totals(query.scheduled_rewards, times))
    lower, upper, normal = np.empty((3, len(times), len(amounts)))
    orders_used = np.full(len(times), 2)
    for k, (mean, central) in enumerate(zip(moments.mean, moments.central, strict=True)):
        if moments.variance[k] == 0:  # Y equals its mean, so its distribution function is a step.
            lower[k] = upper[k] = normal[k] = amounts >= mean - _ROUNDING * abs(mean)
            continue
        # The error of the central moment m[n] is taken as relative to |m[n]| + std |m[n - 1]|,
        # because an odd moment may vanish by symmetry while its error does not.
        std = np.sqrt(central[2])
        sizes = np.abs(central) + np.append(0, np.abs(central[:-1])) * std
        errors = moments.accuracy.error * sizes
        lower[k], upper[k], orders_used[k] = moment_bounds(central, errors, amounts - mean)
        normal[k] = special.ndtr((amounts - mean) / std)
    variables: dict[str, results.VariableData] = {
        "cdf_lower": (("time", "amount"), lower),
        "cdf_upper": (("time", "amount"), upper),
        "cdf_normal": (("time", "amount"), normal),
        "moments_used": ("time", orders_used),
    }
    accuracy = Accuracy("Gauss-Radau bounds") | moments.accuracy
    return query.dataset(variables, {"time": times, "amount": amounts}, accuracy)
