"""The asymptotic variance rate of accumulated reward, the limit of Var Y(t) / t.

It is computed within one closed class, from one solution of Poisson's equation. Where its terms
cancel badly, it is computed again after merging the states that the reward cannot tell apart; see
`linear.lumping`.
"""

from math import inf
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hierarchy.base.arrays import Array, Sparse
from hierarchy.markov.accuracy import Accuracy
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.chains.reward import Reward
from hierarchy.markov.linear.lumping import find_lumps, lump_matrix
from hierarchy.markov.linear.method import pairwise_dot
from hierarchy.markov.linear.solver import LinearSolver
from hierarchy.markov.measures.estimates import ValueWithError

_MAX_CANCELLATION = 200  # If cancellation magnifies the error by more than this, lumping is tried.
# This is added to each state's weight in its lump, so that a lump keeps its rates even if its
# probability underflows.
_MIN_WEIGHT = 1e-250


class RewardMomentRates(NamedTuple):
    """The rates at which a reward's first and second moments accrue in each state."""

    mean: Array  # the reward rate, plus the events' rates times their amounts
    impulses: Sparse  # for each pair of states, the events' rates times their amounts
    local_variance: Array  # the Brownian noise, plus the events' rates times their squared amounts

    @classmethod
    def of(cls, reward: Reward) -> "RewardMomentRates":
        """Return the rates of a reward that does not vary with time."""
        size = len(reward.rate)
        noise = np.zeros(size) if reward.noise is None else reward.noise
        if reward.impulses is None:
            return cls(reward.rate, sparse.csr_array((size, size)), noise)
        events = reward.impulses(0.0)
        squares = np.bincount(events.source, events.rate * events.amount**2, size)
        return cls(reward.mean_rate(), events.matrix(events.amount, size), noise + squares)

    def restricted_to(self, members: Array) -> "RewardMomentRates":
        """Return the rates on the states with these indices, which no event may leave."""
        if len(members) == len(self.mean):
            return self
        impulses = self.impulses[members][:, members]
        return RewardMomentRates(self.mean[members], impulses, self.local_variance[members])


def _centre(probability: Array, values: Array) -> Array:
    """Return the values less their mean.

    The likeliest state's value is subtracted first, so that rare states still affect the mean.
    """
    shifted = values - values[probability.argmax()]
    return shifted - pairwise_dot(probability, shifted)


def variance_rate(solver: LinearSolver, rates: RewardMomentRates) -> ValueWithError:
    """Return the limit of Var Y(t) / t on the irreducible CTMC of `solver`.

    Let g be the long-run reward rate, and y the centred limit of E[Y(t) - g t; state]. The variance
    rate is the mean local variance, plus twice the inner product of y with the reward rates less g.
    With p the stationary distribution, y solves y (-Q) = p M. The reward matrix M holds the
    impulses, plus a diagonal of the reward rates between events less g.
    """
    probability = solver.stationary()
    centred = _centre(probability, rates.mean)
    between_events = centred - rates.impulses.sum(axis=1)
    reward_matrix = (rates.impulses + sparse.diags_array(between_events)).tocsr()
    local = pairwise_dot(probability, rates.local_variance)
    jump_rate = pairwise_dot(probability, solver.chain.exit_rates)
    covariance, error = _covariance_with_lumping(solver, reward_matrix, centred, local)
    # The scale is roughly what the variance rate would be if the sojourns were independent.
    return ValueWithError(
        value=max(local + 2 * covariance, 0.0),
        absolute_error=solver.accuracy.error * local + 2 * error,
        scale=local + (pairwise_dot(probability, centred**2) / jump_rate if jump_rate else 0.0),
    )


def variance_per_slot(solver: LinearSolver, rate: Array, steps_per_slot: int) -> ValueWithError:
    """Return the limit of Var Y(n) / n on a DTMC, from the `solver` of its embedded CTMC.

    A slot is one step of the DTMC, and takes `steps_per_slot` transitions of the CTMC. `rate` is
    the reward of the states that start a slot, which come first. Twice the covariance counts the
    variance of a single slot twice, so that variance is subtracted once.
    """
    at_slot_start = solver.stationary()[: len(rate)] * steps_per_slot
    centred = np.zeros(len(solver.chain))
    centred[: len(rate)] = _centre(at_slot_start, rate)
    reward_matrix = sparse.diags_array(centred, format="csr")
    covariance, error = _covariance_with_lumping(solver, reward_matrix, centred, local=0.0)
    of_one_slot = pairwise_dot(at_slot_start, centred[: len(rate)] ** 2)
    return ValueWithError(
        value=max(2 * steps_per_slot * covariance - of_one_slot, 0.0),
        absolute_error=2 * steps_per_slot * error + solver.accuracy.error * of_one_slot,
        scale=of_one_slot,
    )


def _covariance_with_lumping(
    solver: LinearSolver, reward_matrix: Sparse, centred: Array, local: float
) -> tuple[float, float]:
    """Return `_covariance`, from a lumped chain if the full one is inaccurate and can be lumped.

    The error is judged beside the local variance `local`, to which the result will be added.
    """
    covariance, error = _covariance(solver, reward_matrix, centred)
    is_accurate = error <= _MAX_CANCELLATION * solver.accuracy.error * (abs(covariance) + local)
    if (is_accurate and covariance < inf) or (lump := find_lumps(solver.chain, centred)) is None:
        return covariance, error
    weights = solver.stationary() + _MIN_WEIGHT
    smaller = LinearSolver(
        Chain.from_matrix(lump_matrix(solver.chain.rates, lump, weights)), solver.tolerance
    )
    smaller.accuracy = solver.accuracy  # The lumped rates and rewards inherit the weights' error.
    representatives = np.unique(lump, return_index=True)[1]
    lumped_rewards = lump_matrix(reward_matrix, lump, weights)
    covariance, error = _covariance(smaller, lumped_rewards, centred[representatives])
    solver.accuracy |= Accuracy("lumping") | smaller.accuracy
    return covariance, error


def _covariance(solver: LinearSolver, reward_matrix: Sparse, centred: Array) -> tuple[float, float]:
    """Return the inner product of `variance_rate`'s y with `centred`, and its absolute error."""
    probability, y = solver.stationary(), solver.solve_forward_poisson(reward_matrix)
    if not np.isfinite(y).all():
        return inf, 0.0
    # Each entry of y has one error in proportion to itself, and one in proportion to the mean size
    # of all. An error in the long-run rate acts through the likeliest state, which elimination
    # takes as its reference state; see `linear.direct`.
    pinned, error = probability.argmax(), solver.accuracy.error
    common_error = error * np.abs(y).sum() + error * abs(y[pinned]) / probability[pinned]
    with np.errstate(over="ignore"):
        y_errors = error * np.abs(y) + common_error * probability
        return pairwise_dot(y, centred), pairwise_dot(y_errors, np.abs(centred))
