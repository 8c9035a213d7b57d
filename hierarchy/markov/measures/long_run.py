"""The long run of any chain: irreducible, absorbing, or with several closed classes."""

from math import inf

import numpy as np

from hierarchy.markov.accuracy import ROUNDING, Accuracy
from hierarchy.markov.chains.any_chain import AnyChain
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.chains.discrete import SlotChain
from hierarchy.markov.chains.reward import Reward
from hierarchy.markov.chains.varying import VaryingChain
from hierarchy.markov.compute.compilation import Array
from hierarchy.markov.errors import ModelError
from hierarchy.markov.linear.solver import Solver


def variance_rate(reward: Reward, stationary: Array, excess: Array, bias: Array) -> float:
    """The limit of Var Y(t) / t, from the mean rate's excess over its long run g, and the bias h.

    It is the stationary mean of 2 (r - g) h plus the noise, plus the flow of a² + 2 a h(target)
    over the events that earn an amount a.
    """
    variance = 2 * stationary @ ((excess + (reward.rate - reward.mean_rate())) * bias)
    if reward.noise is not None:
        variance += stationary @ reward.noise
    if reward.impulses is not None:
        events = reward.impulses(0.0)
        flow = stationary[events.source] * events.rate
        variance += flow @ (events.amount * (events.amount + 2 * bias[events.target]))
    return max(float(variance), 0.0)


class LongRun:
    """Where a chain ends up, and what it earns there.

    `classes` labels the strongly connected components, `recurrent` masks the closed ones that can
    be reached, `occupancy` is the expected time in each state before one is entered, and
    `probability` is the limiting distribution.
    """

    def __init__(self, chain: Chain, initial: Array, tolerance: float) -> None:
        self.chain, self._initial, self._tolerance = chain, initial, tolerance
        self._solvers: list[Solver] = []
        self.classes, is_open = chain.classes()
        count = len(is_open)
        self.recurrent = np.ones(len(chain), bool)
        self.occupancy = np.zeros(len(chain))
        entering = initial
        if count > 1:
            reached = chain.reachable(initial > 0)
            self.recurrent = reached & ~is_open[self.classes]
            passing = reached & ~self.recurrent
            if passing.any():
                self.occupancy[passing] = self._solver(passing).occupancy(initial[passing])
                entering = initial + self.occupancy @ chain.rates
        weights = np.bincount(self.classes, entering * self.recurrent, count)
        self._weights = weights / weights.sum()
        self._within = self.recurrent.astype(float)  # each closed class's own distribution
        self._cycles: list[tuple[Array, Solver]] = []
        for label in np.flatnonzero(np.bincount(self.classes, self.recurrent, count) > 1):
            members = self.classes == label
            solver = self._solver(members)
            self._within[members] = solver.stationary()
            self._cycles.append((np.flatnonzero(members), solver))
        self.probability: Array = self._within * self._weights[self.classes]

    def _solver(self, members: Array) -> Solver:
        self._solvers.append(Solver(self.chain.within(members), self._tolerance))
        return self._solvers[-1]

    @property
    def accuracy(self) -> Accuracy:
        """How everything asked so far was computed."""
        accuracy = Accuracy()
        for solver in self._solvers:
            accuracy |= solver.accuracy
        return accuracy if accuracy.method else Accuracy("closed form", ROUNDING)

    def class_means(self, values: Array) -> Array:
        """For each recurrent state, the long-run mean of `values` in its class; 0 elsewhere."""
        return np.bincount(self.classes, self._within * values)[self.classes]

    def bias(self, excess: Array) -> Array:
        """Poisson's equation, solved in each closed class for an excess with mean 0 in each."""
        h = np.zeros(len(self.chain))
        for members, solver in self._cycles:
            h[members] = solver.bias(self._within[members], excess[members])
        return h

    def eventual(self, values: Array) -> Array:
        """For each state that can be reached, the long-run mean of `values` from there on."""
        means, passing = self.class_means(values), self.occupancy > 0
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
        rate = reward.mean_rate()
        if not self.has_one_rate(self.class_means(rate)):
            return inf
        excess = self.excess(rate)
        return variance_rate(reward, self.probability, excess, self.bias(excess))

    def excess(self, values: Array) -> Array:
        """Values less their class's mean, taken so that a rare loss is not rounded away."""
        shifted = values - values[self.probability.argmax()]
        return shifted - self.class_means(shifted)

    def total_until_absorbed(self, rate: Array) -> float | None:
        """The expected total before a closed class is entered, if entering one ends the story."""
        ends = (self.chain.exit == 0) | (rate == 0)
        return float(self.occupancy @ rate) if ends[self.recurrent].all() else None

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
        return float(occupancy.sum() if clock is None else occupancy @ clock[reached])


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

    def variance_rate(self, reward: Reward) -> float:
        """The limit of Var Y(n) / n: the stationary mean of (r - g) (2 h - (r - g))."""
        rate, size = self._chain.padded(reward.rate), len(self._chain)
        gain = self._run.class_means(rate) * self._turns
        if not self._run.has_one_rate(gain):
            return inf
        excess = reward.rate - gain[:size]
        h = self._run.bias(self._chain.padded(excess))[:size]
        return max(float(self.probability @ (excess * (2 * h - excess))), 0.0)

    def total_until_absorbed(self, rate: Array) -> float | None:
        """The expected total before a closed class is entered, if entering one ends the story."""
        return self._run.total_until_absorbed(self._chain.padded(rate))

    def time_inside(self, inside: Array) -> float:
        """The expected number of slots before the first that starts outside `inside`."""
        clock = self._chain.padded(np.ones(len(inside)))
        return self._run.time_inside(self._chain.padded(inside, True), clock)


def long_run(chain: AnyChain, initial: Array, tolerance: float) -> LongRun | SlotLongRun:
    """The long run of a chain of any kind."""
    if isinstance(chain, VaryingChain):
        raise ModelError(
            "This model ages: its rates vary with time, so it has no steady state. "
            "Ask for transient() or accumulated() at the horizon that matters."
        )
    if isinstance(chain, SlotChain):
        return SlotLongRun(chain, initial, tolerance)
    return LongRun(chain, initial, tolerance)
