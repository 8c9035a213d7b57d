"""The long-run variance of a reward per unit of time, in one closed class."""

from math import inf
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hierarchy.base.arrays import Array, Sparse
from hierarchy.markov.accuracy import Accuracy
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.chains.reward import Reward
from hierarchy.markov.linear.lumping import lumped, lumps
from hierarchy.markov.linear.method import inner
from hierarchy.markov.linear.solver import Solver
from hierarchy.markov.measures.estimates import Estimate

_CANCELLATION = 200  # the loss of accuracy in a variance at which a smaller chain is looked for
_LEAST_WEIGHT = 1e-250  # so that a lump whose probability underflows keeps its rates


class Earnings(NamedTuple):
    """A reward, as its variance sees it."""

    rate: Array  # the mean rate in each state, with its events
    events: Sparse  # between each two states, the events' rates times their amounts
    scatter: Array  # in each state, the noise plus the events' rates times their squared amounts

    @classmethod
    def of(cls, reward: Reward) -> "Earnings":
        """Those of a reward that does not vary with time."""
        size = len(reward.rate)
        scatter = np.zeros(size) if reward.noise is None else reward.noise
        if reward.impulses is None:
            return cls(reward.rate, sparse.csr_array((size, size)), scatter)
        events = reward.impulses(0.0)
        squares = np.bincount(events.source, events.rate * events.amount**2, size)
        return cls(reward.mean_rate(), events.matrix(events.amount, size), scatter + squares)

    def within(self, members: Array) -> "Earnings":
        """Those of the states with these indices, which no event leaves."""
        if len(members) == len(self.rate):
            return self
        return Earnings(self.rate[members], self.events[members][:, members], self.scatter[members])


def excess_over_mean(probability: Array, values: Array) -> Array:
    """Values less their mean, taken so that a rare loss is not rounded away."""
    shifted = values - values[probability.argmax()]
    return shifted - inner(probability, shifted)


def variance_rate(solver: Solver, earnings: Earnings) -> Estimate:
    """The limit of Var Y(t) / t, in the irreducible chain of `solver`.

    Let y be the limit of E[Y(t) - g t; state], centred, where g is the long-run rate. The variance
    grows by the mean scatter, plus twice y times the rate's excess over g.
    """
    probability = solver.stationary()
    excess = excess_over_mean(probability, earnings.rate)
    between_events = excess - earnings.events.sum(axis=1)
    earning = earnings.events + sparse.diags_array(between_events)
    scatter, pace = inner(probability, earnings.scatter), inner(probability, solver.chain.exit)
    covariance, doubt = _covariance(solver, earning.tocsr(), excess, scatter)
    return Estimate(
        max(scatter + 2 * covariance, 0.0),
        solver.accuracy.error * scatter + 2 * doubt,
        scatter + (inner(probability, excess**2) / pace if pace else 0.0),
    )


def variance_per_slot(solver: Solver, rate: Array, turns: int) -> Estimate:
    """The limit of Var Y(n) / n, for the embedded chain of slots that each take so many `turns`.

    `rate` is for the states that start a slot, which come first. Their own variance is in the
    covariance twice over, and belongs there once.
    """
    starting = solver.stationary()[: len(rate)] * turns
    excess = np.zeros(len(solver.chain))
    excess[: len(rate)] = excess_over_mean(starting, rate)
    covariance, doubt = _covariance(solver, sparse.diags_array(excess, format="csr"), excess, 0.0)
    own = inner(starting, excess[: len(rate)] ** 2)
    variance = max(2 * turns * covariance - own, 0.0)
    return Estimate(variance, 2 * turns * doubt + solver.accuracy.error * own, own)


def _covariance(
    solver: Solver, earning: Sparse, excess: Array, scatter: float
) -> tuple[float, float]:
    """The deviation y times the excess, and its absolute error. It will be added to `scatter`."""
    covariance, doubt = _solved(solver, earning, excess)
    is_sharp = doubt <= _CANCELLATION * solver.accuracy.error * (abs(covariance) + scatter)
    if (is_sharp and covariance < inf) or (lump := lumps(solver.chain, excess)) is None:
        return covariance, doubt
    weights = solver.stationary() + _LEAST_WEIGHT
    smaller = Solver(Chain.of(lumped(solver.chain.rates, lump, weights)), solver.tolerance)
    smaller.accuracy = solver.accuracy  # its rates and earnings rest on these weights
    member = np.unique(lump, return_index=True)[1]
    covariance, doubt = _solved(smaller, lumped(earning, lump, weights), excess[member])
    solver.accuracy |= Accuracy("lumping") | smaller.accuracy
    return covariance, doubt


def _solved(solver: Solver, earning: Sparse, excess: Array) -> tuple[float, float]:
    probability, y = solver.stationary(), solver.deviation(earning)
    if not np.isfinite(y).all():
        return inf, 0.0
    # Each entry of y has an error in proportion to itself, and one to the mean size of all. An
    # error in the long-run rate acts through the likeliest state, where the solution is pinned.
    pin, error = probability.argmax(), solver.accuracy.error
    mean_size = error * np.abs(y).sum() + error * abs(y[pin]) / probability[pin]
    with np.errstate(over="ignore"):
        return inner(y, excess), inner(error * np.abs(y) + mean_size * probability, np.abs(excess))
