"""One interface to the transient solvers of every kind of chain.

`propagator(chain)` returns the object that solves Kolmogorov's equations for that chain, so its
callers need not know whether time is discrete, or whether the rates vary.

The package's docstring defines observers, scaled moments and centres.
"""

from abc import ABC, abstractmethod
from functools import partial
from typing import overload

import attrs
import numpy as np
from scipy import sparse

from hierarchy.base.arrays import Array, Sparse
from hierarchy.markov.chains.any_chain import AnyChain
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.chains.discrete import SlotChain
from hierarchy.markov.chains.reward import Reward
from hierarchy.markov.chains.timetabled import TimetabledChain
from hierarchy.markov.chains.varying import VaryingChain
from hierarchy.markov.evolution import ode, slot_recursion, squaring, timetable_propagators
from hierarchy.markov.evolution.equations import MomentEquations, TransientSolution
from hierarchy.markov.evolution.solver_selection import solve_transient


class Propagator(ABC):
    """The transient solver of one chain."""

    @abstractmethod
    def observe(
        self, initial: Array, observers: Sparse, times: Array, tolerance: float
    ) -> TransientSolution:
        """Return the expectation of each row of `observers` at each time, and its integral."""

    def expected_rewards(
        self, initial: Array, rewards: list[Reward], times: Array, tolerance: float
    ) -> TransientSolution:
        """Return the expected rate of each reward at each time, and its expected total."""
        rows = [sparse.csr_array(reward.mean_rate()[None]) for reward in rewards]
        return self.observe(initial, sparse.vstack(rows, "csr"), times, tolerance)


class MomentPropagator(Propagator):
    """A propagator that also solves the moment equations about a centre that the caller chooses.

    A centre is a rate that is subtracted from the reward's. A timetabled chain has no such
    propagator, because its solver moves the centre from piece to piece.
    """

    @abstractmethod
    def moments(
        self,
        start: Array,
        reward: Reward,
        observers: Sparse,
        times: Array,
        tolerance: float,
        *,
        forward: bool,
        centres: Array | float,
    ) -> TransientSolution:
        """Return the observed scaled moments of the reward less `centres`.

        `start` has the shape (states, order + 1). `centres` is one rate or, for a DTMC, may have
        one rate for each slot.
        """


@attrs.frozen
class _ConstantRatePropagator(MomentPropagator):
    chain: Chain

    def observe(
        self, initial: Array, observers: Sparse, times: Array, tolerance: float
    ) -> TransientSolution:
        start, observers, forward = _cheaper_direction(initial, observers)
        return solve_transient(
            MomentEquations(self.chain, forward), start, observers, times, tolerance
        )

    def moments(
        self,
        start: Array,
        reward: Reward,
        observers: Sparse,
        times: Array,
        tolerance: float,
        *,
        forward: bool,
        centres: Array | float,
    ) -> TransientSolution:
        system = MomentEquations(
            self.chain, forward, reward.minus_rate(float(centres)), start.shape[1] - 1
        )
        return solve_transient(system, start, observers, times, tolerance)


@attrs.frozen
class _SlotPropagator(MomentPropagator):
    chain: SlotChain

    def observe(
        self, initial: Array, observers: Sparse, times: Array, tolerance: float
    ) -> TransientSolution:
        chain = self.chain
        start, observers, forward = _cheaper_direction(initial, observers)
        if squaring.is_cheaper_than_stepping(chain, order=0, slots=times):
            no_reward = np.zeros(len(chain))
            return squaring.solve_discrete(
                chain, no_reward, start, observers, times, forward=forward
            )
        chain.check_work(times.max(), columns=1)
        return slot_recursion.solve(chain.stepper(forward=forward), start, observers, times)

    def moments(
        self,
        start: Array,
        reward: Reward,
        observers: Sparse,
        times: Array,
        tolerance: float,
        *,
        forward: bool,
        centres: Array | float,
    ) -> TransientSolution:
        """Square the transition matrix if there is one centre, and otherwise take every slot."""
        chain, order = self.chain, start.shape[1] - 1
        if np.ndim(centres) == 0:
            rate = reward.rate - centres
            return squaring.solve_discrete(chain, rate, start, observers, times, forward=forward)
        chain.check_work(times.max(), columns=order + 1)
        centres = np.asarray(centres)
        step = slot_recursion.moment_stepper(chain, reward.rate, centres, order, forward=forward)
        return slot_recursion.solve(step, start, observers, times)


@attrs.frozen
class _VaryingRatePropagator(MomentPropagator):
    chain: VaryingChain

    def observe(
        self, initial: Array, observers: Sparse, times: Array, tolerance: float
    ) -> TransientSolution:
        return ode.solve(self.chain, initial[:, None], lambda _, x: observers @ x, times, tolerance)

    def expected_rewards(
        self, initial: Array, rewards: list[Reward], times: Array, tolerance: float
    ) -> TransientSolution:
        def mean_rates(time: float, x: Array) -> Array:
            return np.array([reward.mean_rate(time) for reward in rewards]) @ x

        return ode.solve(self.chain, initial[:, None], mean_rates, times, tolerance)

    def moments(
        self,
        start: Array,
        reward: Reward,
        observers: Sparse,
        times: Array,
        tolerance: float,
        *,
        forward: bool,
        centres: Array | float,
    ) -> TransientSolution:
        solve = partial(ode.solve, self.chain, start, lambda _, x: observers @ x)
        centred = reward.minus_rate(float(centres))
        if forward:
            return solve(times, tolerance, centred)
        # Each horizon has backward equations of its own, whose value at time 0 is the answer.
        paths = [solve(np.array([0, time]), tolerance, centred, forward=False) for time in times]
        least_accurate = max(paths, key=lambda path: path.accuracy.error)
        return least_accurate._replace(values=np.array([path.values[0] for path in paths]))


@attrs.frozen
class _TimetablePropagator(Propagator):
    chain: TimetabledChain

    def observe(
        self, initial: Array, observers: Sparse, times: Array, tolerance: float
    ) -> TransientSolution:
        return timetable_propagators.observe(self.chain, initial, [observers], times, tolerance)

    def expected_rewards(
        self, initial: Array, rewards: list[Reward], times: Array, tolerance: float
    ) -> TransientSolution:
        observers = timetable_propagators.reward_observers(self.chain, rewards)
        return timetable_propagators.observe(self.chain, initial, observers, times, tolerance)


def _cheaper_direction(initial: Array, observers: Sparse) -> tuple[Array, Sparse, bool]:
    """Return the start, the observers and whether to run forward, for a homogeneous chain.

    A single expectation runs backward, from the observer as its start and with `initial` as its
    observer. That needs no transposed matrix, and observes only the possible initial states.
    """
    if observers.shape[0] > 1:
        return initial[:, None], observers, True
    return observers.toarray().T.copy(), sparse.csr_array(initial[None]), False


@overload
def propagator(chain: Chain | SlotChain | VaryingChain) -> MomentPropagator: ...
@overload
def propagator(chain: TimetabledChain) -> Propagator: ...
def propagator(chain: AnyChain) -> Propagator:
    """Return the transient solver of a chain of any kind."""
    if chain.has_constant_rates:
        return _ConstantRatePropagator(chain)
    if chain.is_discrete:
        return _SlotPropagator(chain)
    if chain.has_varying_rates:
        return _VaryingRatePropagator(chain)
    return _TimetablePropagator(chain)
