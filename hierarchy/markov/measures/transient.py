"""State probabilities and expected rewards over time."""

import numpy as np
from scipy import sparse

from hierarchy.base import limits
from hierarchy.base.arrays import Array, Sparse
from hierarchy.markov.accuracy import Accuracy
from hierarchy.markov.chains.any_chain import AnyChain
from hierarchy.markov.chains.discrete import SlotChain
from hierarchy.markov.chains.reward import Reward
from hierarchy.markov.chains.timetabled import Timetabled
from hierarchy.markov.chains.varying import VaryingChain
from hierarchy.markov.evolution import carriers, ode, squaring
from hierarchy.markov.evolution.equations import Path, System
from hierarchy.markov.evolution.evolve import evolve
from hierarchy.markov.evolution.slot_recursion import follow


def observe(
    chain: AnyChain, initial: Array, observers: Sparse, times: Array, tolerance: float
) -> Path:
    """The expectation of each row of `observers` at each time, and its integral."""
    check_size(times, observers, 0)
    if isinstance(chain, Timetabled):
        return carriers.observe(chain, initial, [observers], times, tolerance)
    if isinstance(chain, VaryingChain):
        return ode.solve(chain, initial[:, None], lambda _, x: observers @ x, times, tolerance)
    start, forward = initial[:, None], observers.shape[0] > 1
    if not forward:  # backward needs no transposed matrix, and observes fewer states
        start, observers = observers.toarray().T.copy(), sparse.csr_array(initial[None])
    if isinstance(chain, SlotChain):
        if squaring.suits(chain, 0, times):
            nothing = np.zeros(len(chain))
            return squaring.in_slots(chain, nothing, start, observers, times, forward=forward)
        chain.check_work(times.max(), 1)
        return follow(chain.stepper(forward=forward), start, observers, times)
    return evolve(System(chain, forward), start, observers, times, tolerance)


def check_size(times: Array, observers: Sparse, order: int) -> None:
    """Refuse a result that would not fit in memory."""
    size = 8 * len(times) * observers.shape[0] * (order + 2)
    limits.check("memory", size, "The result", "Ask for fewer time points.")


def expected(
    chain: AnyChain, initial: Array, rewards: list[Reward], times: Array, tolerance: float
) -> Path:
    """The expected rate of each reward at each time, and its expected total until then."""
    if isinstance(chain, Timetabled):
        return carriers.observe(chain, initial, carriers.by_label(chain, rewards), times, tolerance)
    if isinstance(chain, VaryingChain):

        def rates(time: float, x: Array) -> Array:
            return np.array([reward.mean_rate(time) for reward in rewards]) @ x

        return ode.solve(chain, initial[:, None], rates, times, tolerance)
    observers = sparse.vstack([sparse.csr_array(r.mean_rate()[None]) for r in rewards], "csr")
    return observe(chain, initial, observers, times, tolerance)


def survival(
    chain: AnyChain, initial: Array, inside: Array, times: Array, tolerance: float
) -> tuple[Array, Accuracy]:
    """The probability of not having left the mask `inside` by each time."""
    if not initial[inside].any():
        return np.zeros(len(times)), Accuracy()
    ones = sparse.csr_array(np.ones((1, int(inside.sum()))))
    path = observe(chain.within(inside), initial[inside], ones, times, tolerance)
    return path.values[:, 0, 0].clip(0, 1), path.accuracy
