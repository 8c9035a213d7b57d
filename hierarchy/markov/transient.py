"""State probabilities and expected rewards over time."""

import numpy as np
from scipy import sparse

from hierarchy.markov import limits
from hierarchy.markov.accuracy import Accuracy
from hierarchy.markov.chain import Chain, Reward
from hierarchy.markov.compiled import Array, Sparse
from hierarchy.markov.system import Path, System
from hierarchy.markov.uniformisation import uniformise


def evolve(system: System, start: Array, observers: Sparse, times: Array, tolerance: float) -> Path:
    """Solve the system from `start`, and observe it at each of `times`."""
    size = 8 * len(times) * observers.shape[0] * (system.order + 2)
    limits.check("memory", size, "The result", "Ask for fewer time points.")
    pace = system.pace or 1 / max(float(times.max()), 1e-300)
    return uniformise(system.stepper(1 / pace, 1.0), pace, start, observers, times, tolerance)


def observe(
    chain: Chain, initial: Array, observers: Sparse, times: Array, tolerance: float
) -> Path:
    """The expectation of each row of `observers` at each time, and its integral."""
    if observers.shape[0] == 1:  # backward needs no transposed matrix, and observes fewer states
        start, observers = observers.toarray().T.copy(), sparse.csr_array(initial[None])
        return evolve(System(chain, forward=False), start, observers, times, tolerance)
    return evolve(System(chain, forward=True), initial[:, None], observers, times, tolerance)


def expected(
    chain: Chain, initial: Array, rewards: list[Reward], times: Array, tolerance: float
) -> Path:
    """The expected rate of each reward at each time, and its expected total until then."""
    observers = sparse.vstack([sparse.csr_array(r.mean_rate()[None]) for r in rewards], "csr")
    return observe(chain, initial, observers, times, tolerance)


def survival(
    chain: Chain, initial: Array, inside: Array, times: Array, tolerance: float
) -> tuple[Array, Accuracy]:
    """The probability of not having left the mask `inside` by each time."""
    if not initial[inside].any():
        return np.zeros(len(times)), Accuracy()
    ones = sparse.csr_array(np.ones((1, int(inside.sum()))))
    path = observe(chain.within(inside), initial[inside], ones, times, tolerance)
    return path.values[:, 0, 0].clip(0, 1), path.accuracy
