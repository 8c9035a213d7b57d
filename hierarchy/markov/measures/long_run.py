"""The long run of any chain: irreducible, absorbing, or with several closed classes."""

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
from hierarchy.markov.linear.method import inner
from hierarchy.markov.linear.solver import Solver
from hierarchy.markov.measures.estimates import Estimate, weighted_sum
from hierarchy.markov.measures.variance import Earnings, variance_per_slot, variance_rate


class LongRun:
    """Where a chain ends up, and what it earns there.

    `classes` labels the strongly connected components, `recurrent` masks the closed ones that can
    be reached, `cycles` has the states and the solver of each that has several states, and
    `probability` is the limiting distribution. Each figure asked for adds its error to `accuracy`.
    """

    def __init__(self, chain: Chain, initial: Array, tolerance: float) -> None:
        self.chain, self._initial, self._tolerance = chain, initial, tolerance
        self._solvers: list[Solver] = []
        self._worst = 0.0  # relative error of a figure
        self.classes, is_open = chain.classes()
        count = len(is_open)
        self.recurrent = np.ones(len(chain), bool)
        self._passing = ~self.recurrent
        if count > 1:
            reached = chain.reachable(initial > 0)
            self.recurrent = reached & ~is_open[self.classes]
            self._passing = reached & ~self.recurrent
        self._within = self.recurrent.astype(float)  # each closed class's own distribution
        self.cycles: list[tuple[Array, Solver]] = []
        for label in np.flatnonzero(np.bincount(self.classes, self.recurrent, count) > 1):
            members = self.classes == label
            solver = self._solver(members)
            self._within[members] = solver.stationary()
            self.cycles.append((np.flatnonzero(members), solver))
        self._error = max([ROUNDING, *(solver.accuracy.error for solver in self._solvers)])
        self._weights = (np.bincount(self.classes, self.recurrent, count) > 0).astype(float)
        if self._weights.sum() > 1:
            self._weigh_classes()
        self.probability: Array = self._within * self._weights[self.classes]

    def _solver(self, members: Array) -> Solver:
        self._solvers.append(Solver(self.chain.within(members), self._tolerance))
        return self._solvers[-1]

    def _weigh_classes(self) -> None:
        """Find the chance of ending in each closed class."""
        occupancy, error = self._passage
        entering = np.where(self.recurrent, self._initial + occupancy @ self.chain.rates, 0)
        weights = np.bincount(self.classes, entering, len(self._weights))
        self._weights = weights / weights.sum()
        self._error += 2 * error

    @cached_property
    def _passage(self) -> tuple[Array, float]:
        """The occupancy, and its relative error."""
        occupancy = np.zeros(len(self.chain))
        if not self._passing.any():
            return occupancy, 0.0
        solver = self._solver(self._passing)
        occupancy[self._passing] = solver.occupancy(self._initial[self._passing])
        return occupancy, solver.accuracy.error

    @property
    def occupancy(self) -> Array:
        """The expected time in each state before a closed class is entered."""
        return self._passage[0]

    @property
    def accuracy(self) -> Accuracy:
        """How everything asked so far was computed."""
        accuracy = Accuracy("", max(self._error, self._worst))
        for solver in self._solvers:
            accuracy |= solver.accuracy
        return accuracy if accuracy.method else Accuracy("closed form", accuracy.error)

    @property
    def solved_to(self) -> float:
        """The greatest relative error of the solutions so far."""
        return max([self._error, *(solver.accuracy.error for solver in self._solvers)])

    def stated(self, estimate: Estimate) -> float:
        """The value of a figure, whose error is now part of `accuracy`."""
        self._worst = max(estimate.error, self._worst)
        return estimate.value

    def mean(self, values: Array) -> float:
        """The long-run mean."""
        return self.stated(weighted_sum(self.probability, values, self._error))

    def class_means(self, values: Array) -> Array:
        """For each recurrent state, the long-run mean of `values` in its class; 0 elsewhere."""
        return np.bincount(self.classes, self._within * values)[self.classes]

    def bias(self, excess: Array) -> Array:
        """Poisson's equation, solved in each closed class for an excess with mean 0 in each."""
        h = np.zeros(len(self.chain))
        for members, solver in self.cycles:
            h[members] = solver.bias(excess[members])
        return h

    def eventual(self, values: Array) -> Array:
        """For each state that can be reached, the long-run mean of `values` from there on."""
        means, passing = self.class_means(values), self._passing
        if self.has_one_rate(means):
            return np.full(len(means), means[self.recurrent][0])
        if passing.any():
            means[passing] = self._solver(passing).solve((self.chain.rates @ means)[passing])
        return means

    def has_one_rate(self, gain: Array) -> bool:
        """Whether all closed classes earn alike, given each state's class mean."""
        gains = gain[self.recurrent]
        return bool(np.ptp(gains) <= self._tolerance * np.abs(gains).max())

    def variance_rate(self, reward: Reward) -> float:
        """The limit of Var Y(t) / t. It is infinite if closed classes earn at different rates."""
        earnings = Earnings.of(reward)
        if not self.has_one_rate(self.class_means(earnings.rate)):
            return inf
        parts = [variance_rate(each, earnings.within(members)) for members, each in self.cycles]
        alone = np.ones(len(self.chain), bool)  # in a class of one state, only scatter is left
        for members, _ in self.cycles:
            alone[members] = False
        scatter = inner(self.probability[alone], earnings.scatter[alone])
        return self.stated(self.over_classes(parts, scatter))

    def over_classes(self, parts: list[Estimate], rest: float = 0.0) -> Estimate:
        """The mean of a figure that has a part for each of `cycles`, plus a positive `rest`."""
        total = np.array([rest, 0.0, rest])
        for (members, _), part in zip(self.cycles, parts, strict=True):
            if weight := self._weights[self.classes[members[0]]]:
                total += weight * np.array(part)
        value, doubt, scale = total.tolist()
        return Estimate(value, doubt + self._error * value, scale)

    def excess(self, values: Array) -> Array:
        """Values less their class's mean, taken so that a rare loss is not rounded away."""
        shifted = values - values[self.probability.argmax()]
        return shifted - self.class_means(shifted)

    def total_until_absorbed(self, rate: Array) -> float | None:
        """The expected total before a closed class is entered, if entering one ends the story."""
        ends = (self.chain.exit == 0) | (rate == 0)
        if not ends[self.recurrent].all():
            return None
        occupancy, error = self._passage
        return self.stated(weighted_sum(occupancy, rate, error))

    def time_inside(self, inside: Array, clock: Array | None = None) -> float:
        """The expected time, or integral of `clock`, until the chain first leaves `inside`."""
        if not self._initial[inside].any():
            return 0.0
        reached = inside.copy()
        reached[inside] = self.chain.within(inside).reachable(self._initial[inside] > 0)
        solver = self._solver(reached)
        leaks = solver.chain.leak > 0
        if not leaks.any() or not solver.chain.reachable(leaks, backward=True).all():
            return inf
        occupancy = solver.occupancy(self._initial[reached])
        ticks = np.ones(len(occupancy)) if clock is None else clock[reached]
        return self.stated(weighted_sum(occupancy, ticks, solver.accuracy.error))


class SlotLongRun:
    """The same for a chain in discrete time. For a periodic one, it is the average over time."""

    def __init__(self, chain: SlotChain, initial: Array, tolerance: float) -> None:
        self._chain, self._run = chain, LongRun(chain.embedded, chain.padded(initial), tolerance)
        self._turns = len(chain.factors)  # only one step in so many starts a slot
        self.probability: Array = self._run.probability[: len(chain)] * self._turns

    @property
    def accuracy(self) -> Accuracy:
        """How everything asked so far was computed."""
        return self._run.accuracy

    def mean(self, values: Array) -> float:
        """The long-run mean."""
        return self._run.mean(self._chain.padded(values)) * self._turns

    def variance_rate(self, reward: Reward) -> float:
        """The limit of Var Y(n) / n. It is infinite if closed classes earn at different rates."""
        run = self._run
        if not run.has_one_rate(run.class_means(self._chain.padded(reward.rate))):
            return inf
        parts = [
            variance_per_slot(solver, reward.rate[members[members < len(self._chain)]], self._turns)
            for members, solver in run.cycles
        ]
        return run.stated(run.over_classes(parts))

    def total_until_absorbed(self, rate: Array) -> float | None:
        """The expected total before a closed class is entered, if entering one ends the story."""
        return self._run.total_until_absorbed(self._chain.padded(rate))

    def time_inside(self, inside: Array) -> float:
        """The expected number of slots before the first that starts outside `inside`."""
        clock = self._chain.padded(np.ones(len(inside)))
        return self._run.time_inside(self._chain.padded(inside, True), clock)


def long_run(
    chain: Chain | SlotChain | VaryingChain, initial: Array, tolerance: float
) -> LongRun | SlotLongRun:
    """The long run of a chain of any kind."""
    if isinstance(chain, VaryingChain):
        raise ModelError(
            "This model ages: its rates vary with time, so it has no steady state. "
            "Ask for transient() or accumulated() at the horizon that matters."
        )
    if isinstance(chain, SlotChain):
        return SlotLongRun(chain, initial, tolerance)
    return LongRun(chain, initial, tolerance)
