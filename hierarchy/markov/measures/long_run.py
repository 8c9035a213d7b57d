"""The long run of a CTMC or a DTMC: its limiting distribution, reward rates and mean times.

The chain may be irreducible, absorbing, or have several closed classes. Each closed class has its
own stationary distribution, which is weighted by the probability of ending in that class.

Y(t) is the reward that has accumulated until time t. `linear.solver` solves the linear systems.
"""

from functools import cached_property
from math import inf

import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.base.errors import ModelError
from hierarchy.markov.accuracy import ROUNDING, Accuracy
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.chains.discrete import SlotChain
from hierarchy.markov.chains.reward import Reward
from hierarchy.markov.chains.varying import VaryingChain
from hierarchy.markov.linear.method import pairwise_dot
from hierarchy.markov.linear.solver import LinearSolver
from hierarchy.markov.measures.estimates import ValueWithError, weighted_sum
from hierarchy.markov.measures.variance import RewardMomentRates, variance_per_slot, variance_rate


class LongRun:
    """The long run of a CTMC. Each result that is asked for adds its error to `accuracy`.

    `probability` is the limiting distribution. `recurrent` masks the states of the closed classes
    that can be reached. `class_solvers` has the states and the solver of each such class that has
    more than one state.
    """

    def __init__(self, chain: Chain, initial: Array, tolerance: float) -> None:
        self.chain, self._initial, self._tolerance = chain, initial, tolerance
        self._solvers: list[LinearSolver] = []
        self._result_error = 0.0  # the largest relative error of a result so far
        self._class_of_state, is_open = chain.communicating_classes()
        n_classes = len(is_open)
        self.recurrent = np.ones(len(chain), bool)
        self._transient = ~self.recurrent
        if n_classes > 1:
            reachable = chain.reachable(initial > 0)
            self.recurrent = reachable & ~is_open[self._class_of_state]
            self._transient = reachable & ~self.recurrent

        sizes = np.bincount(self._class_of_state, self.recurrent, n_classes)
        self._stationary = self.recurrent.astype(float)  # It sums to 1 in each closed class.
        self.class_solvers: list[tuple[Array, LinearSolver]] = []
        for class_index in np.flatnonzero(sizes > 1):
            members = self._class_of_state == class_index
            solver = self._new_solver(members)
            self._stationary[members] = solver.stationary()
            self.class_solvers.append((np.flatnonzero(members), solver))
        self._probability_error = max([ROUNDING, *(s.accuracy.error for s in self._solvers)])

        self._class_weights = (sizes > 0).astype(float)
        if self._class_weights.sum() > 1:
            self._weigh_classes()
        self.probability: Array = self._stationary * self._class_weights[self._class_of_state]

    def _new_solver(self, members: Array) -> LinearSolver:
        """Return a solver on the mask `members`, whose error will count in `accuracy`."""
        self._solvers.append(LinearSolver(self.chain.restricted_to(members), self._tolerance))
        return self._solvers[-1]

    def _weigh_classes(self) -> None:
        """Find the probability of ending in each closed class."""
        occupancy, error = self._occupancy_and_error
        entering = np.where(self.recurrent, self._initial + occupancy @ self.chain.rates, 0)
        weights = np.bincount(self._class_of_state, entering, len(self._class_weights))
        self._class_weights = weights / weights.sum()
        self._probability_error += 2 * error  # The error enters each weight and their sum.

    @cached_property
    def _occupancy_and_error(self) -> tuple[Array, float]:
        occupancy = np.zeros(len(self.chain))
        if not self._transient.any():
            return occupancy, 0.0
        solver = self._new_solver(self._transient)
        occupancy[self._transient] = solver.occupancy(self._initial[self._transient])
        return occupancy, solver.accuracy.error

    @property
    def occupancy(self) -> Array:
        """The expected time in each state before a closed class is entered."""
        return self._occupancy_and_error[0]

    @property
    def accuracy(self) -> Accuracy:
        """The methods, and the largest relative error of the results so far."""
        accuracy = Accuracy("", max(self._probability_error, self._result_error))
        for solver in self._solvers:
            accuracy |= solver.accuracy
        return accuracy if accuracy.method else Accuracy("closed form", accuracy.error)

    @property
    def solver_error(self) -> float:
        """The largest relative error of the linear solutions so far."""
        return max([self._probability_error, *(solver.accuracy.error for solver in self._solvers)])

    def record_error(self, result: ValueWithError) -> float:
        """Add the error of a result to `accuracy`, and return its value."""
        self._result_error = max(result.relative_error, self._result_error)
        return result.value

    def mean(self, values: Array) -> float:
        """Return the long-run mean of a function of the state."""
        return self.record_error(weighted_sum(self.probability, values, self._probability_error))

    def class_means(self, values: Array) -> Array:
        """Return the long-run mean of `values` in each recurrent state's class, and 0 elsewhere."""
        return np.bincount(self._class_of_state, self._stationary * values)[self._class_of_state]

    def classes_agree(self, class_means: Array) -> bool:
        """Return whether all the closed classes have the same mean, to within the tolerance."""
        means = class_means[self.recurrent]
        return bool(np.ptp(means) <= self._tolerance * np.abs(means).max())

    def centre(self, values: Array) -> Array:
        """Return the values less the mean of their class.

        The likeliest state's value is subtracted first, so that rare states still affect the mean.
        """
        shifted = values - values[self.probability.argmax()]
        return shifted - self.class_means(shifted)

    def bias(self, centred: Array) -> Array:
        """Solve Poisson's equation -Q h = centred for the h of mean 0 in each closed class."""
        bias = np.zeros(len(self.chain))
        for members, solver in self.class_solvers:
            bias[members] = solver.bias(centred[members])
        return bias

    def gain_by_state(self, values: Array) -> Array:
        """Return the long-run mean of `values` for a start in each reachable state."""
        means, transient = self.class_means(values), self._transient
        if self.classes_agree(means):
            return np.full(len(means), means[self.recurrent][0])
        if transient.any():
            # A transient state's gain g solves Q g = 0, given the gains of the closed classes.
            source = (self.chain.rates @ means)[transient]
            means[transient] = self._new_solver(transient).solve(source)
        return means

    def variance_rate(self, reward: Reward) -> float:
        """Return the limit of Var Y(t) / t. It is infinite if the classes' means differ."""
        rates = RewardMomentRates.of(reward)
        if not self.classes_agree(self.class_means(rates.mean)):
            return inf
        by_class = [
            variance_rate(solver, rates.restricted_to(members))
            for members, solver in self.class_solvers
        ]
        # In a class of one state, only Brownian noise and impulse rewards give any variance.
        is_single = np.ones(len(self.chain), bool)
        for members, _ in self.class_solvers:
            is_single[members] = False
        local = pairwise_dot(self.probability[is_single], rates.local_variance[is_single])
        return self.record_error(self.average_over_classes(by_class, local))

    def average_over_classes(
        self, by_class: list[ValueWithError], rest: float = 0.0
    ) -> ValueWithError:
        """Return the weighted sum of one value for each of `class_solvers`, plus `rest` >= 0."""
        total = np.array([rest, 0.0, rest])  # the value, error and scale of a `ValueWithError`
        for (members, _), part in zip(self.class_solvers, by_class, strict=True):
            if weight := self._class_weights[self._class_of_state[members[0]]]:
                total += weight * np.array(part)
        value, error, scale = total.tolist()
        return ValueWithError(value, error + self._probability_error * value, scale)

    def total_until_absorbed(self, rate: Array) -> float | None:
        """Return the expected reward before a closed class is entered.

        The result is None unless every recurrent state is absorbing or earns nothing.
        """
        is_final = (self.chain.exit_rates == 0) | (rate == 0)
        if not is_final[self.recurrent].all():
            return None
        occupancy, error = self._occupancy_and_error
        return self.record_error(weighted_sum(occupancy, rate, error))

    def mean_exit_time(self, inside: Array, rate: Array | None = None) -> float:
        """Return the mean time until the chain first leaves the mask `inside`, such as the MTTF.

        With `rate`, return the expected reward at that rate over the same time instead.
        """
        if not self._initial[inside].any():
            return 0.0
        reachable = inside.copy()
        reachable[inside] = self.chain.restricted_to(inside).reachable(self._initial[inside] > 0)
        solver = self._new_solver(reachable)
        exits = solver.chain.leak > 0
        if not exits.any() or not solver.chain.reachable(exits, backward=True).all():
            return inf
        occupancy = solver.occupancy(self._initial[reachable])
        values = np.ones(len(occupancy)) if rate is None else rate[reachable]
        return self.record_error(weighted_sum(occupancy, values, solver.accuracy.error))


class SlotLongRun:
    """The long run of a DTMC, from that of the CTMC which makes the same transitions at rate 1.

    That CTMC is `SlotChain.embedded`. It may take several transitions for one slot of the DTMC,
    through intermediate states that are numbered after the DTMC's own. Its probabilities are
    therefore multiplied by the transitions per slot, and `padded` extends a vector to the extra
    states. For a periodic chain, `probability` and the means are averages over time.
    """

    def __init__(self, chain: SlotChain, initial: Array, tolerance: float) -> None:
        self._chain = chain
        self._embedded = LongRun(chain.embedded, chain.padded(initial), tolerance)
        self._steps_per_slot = chain.edges_per_step
        self.probability: Array = self._embedded.probability[: len(chain)] * self._steps_per_slot

    @property
    def accuracy(self) -> Accuracy:
        """The methods, and the largest relative error of the results so far."""
        return self._embedded.accuracy

    def mean(self, values: Array) -> float:
        """Return the long-run mean of a function of the state."""
        return self._embedded.mean(self._chain.padded(values)) * self._steps_per_slot

    def variance_rate(self, reward: Reward) -> float:
        """Return the limit of Var Y(n) / n. It is infinite if the classes' means differ."""
        embedded, size = self._embedded, len(self._chain)
        if not embedded.classes_agree(embedded.class_means(self._chain.padded(reward.rate))):
            return inf
        by_class = [
            variance_per_slot(solver, reward.rate[members[members < size]], self._steps_per_slot)
            for members, solver in embedded.class_solvers
        ]
        return embedded.record_error(embedded.average_over_classes(by_class))

    def total_until_absorbed(self, rate: Array) -> float | None:
        """Return the expected reward before a closed class is entered, as `LongRun` does."""
        return self._embedded.total_until_absorbed(self._chain.padded(rate))

    def mean_exit_time(self, inside: Array) -> float:
        """Return the expected number of slots before the first that starts outside `inside`."""
        starts_slot = self._chain.padded(np.ones(len(inside)))
        return self._embedded.mean_exit_time(self._chain.padded(inside, fill=True), starts_slot)


def long_run(
    chain: Chain | SlotChain | VaryingChain, initial: Array, tolerance: float
) -> LongRun | SlotLongRun:
    """Return the long run of a CTMC or a DTMC, or raise ModelError if the rates vary."""
    if chain.has_varying_rates:
        raise ModelError(
            "This model ages: its rates vary with time, so it has no steady state. "
            "Ask for transient() or accumulated() at the horizon that matters, or give forecast "
            "or sensitivity a finite time=."
        )
    if chain.is_discrete:
        return SlotLongRun(chain, initial, tolerance)
    return LongRun(chain, initial, tolerance)
