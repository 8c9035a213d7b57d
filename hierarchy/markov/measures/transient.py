"""Transient analysis: state probabilities, expected rewards and survival probabilities."""

import numpy as np
from scipy import sparse

from hierarchy.base import limits
from hierarchy.base.arrays import Array, Sparse
from hierarchy.markov.accuracy import Accuracy
from hierarchy.markov.chains.any_chain import AnyChain
from hierarchy.markov.chains.reward import Reward
from hierarchy.markov.evolution.equations import TransientSolution
from hierarchy.markov.evolution.propagators import propagator


def check_result_size(times: Array, n_observers: int, order: int) -> None:
    """Raise TooLargeError if moments up to `order` would not fit in memory for all the times."""
    # Each time and observer takes order + 1 doubles for the moments, and one for the integral.
    size = 8 * len(times) * n_observers * (order + 2)
    limits.check("memory", size, "The result", "Ask for fewer time points.")


def transient_expectations(
    chain: AnyChain, initial: Array, observers: Sparse, times: Array, tolerance: float
) -> TransientSolution:
    """Return the expectation of each row of `observers` at each time, and its integral.

    An observer is a function of the state. The identity matrix gives the state probabilities.
    """
    check_result_size(times, observers.shape[0], order=0)
    return propagator(chain).observe(initial, observers, times, tolerance)


def expected_rewards(
    chain: AnyChain, initial: Array, rewards: list[Reward], times: Array, tolerance: float
) -> TransientSolution:
    """Return the expected rate of each reward at each time, and its expected total until then."""
    check_result_size(times, len(rewards), order=0)
    return propagator(chain).expected_rewards(initial, rewards, times, tolerance)


def survival_probability(
    chain: AnyChain, initial: Array, inside: Array, times: Array, tolerance: float
) -> tuple[Array, Accuracy]:
    """Return the probability of staying in the mask `inside` until each time, and its accuracy."""
    if not initial[inside].any():
        return np.zeros(len(times)), Accuracy()
    ones = sparse.csr_array(np.ones((1, int(inside.sum()))))
    solution = transient_expectations(
        chain.restricted_to(inside), initial[inside], ones, times, tolerance
    )
    # The axes are time, observer and order of moment. The one observer sums the probabilities.
    return solution.values[:, 0, 0].clip(0, 1), solution.accuracy
