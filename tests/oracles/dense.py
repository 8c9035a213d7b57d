"""Plain dense solvers to test against. They share no code with the library."""

from decimal import Decimal
from math import factorial

import numpy as np
import pytest
from scipy.linalg import expm


def printed(text):
    """Return a match for a published figure to its digits, even if it was rounded twice."""
    return pytest.approx(float(text), rel=0, abs=0.55 * 10.0 ** Decimal(text).as_tuple().exponent)


def enumerate_chain(start, successors):
    """Return the reachable states, the generator and the initial distribution.

    `start` maps states to probabilities, and `successors(state)` yields (target, rate) pairs.
    """
    states = list(start)
    index = {state: k for k, state in enumerate(states)}
    edges = []
    for state in states:
        for target, rate in successors(state):
            if rate > 0:
                if target not in index:
                    index[target] = len(states)
                    states.append(target)
                edges.append((index[state], index[target], rate))
    generator = np.zeros((len(states), len(states)))
    for source, target, rate in edges:
        generator[source, target] += rate
        generator[source, source] -= rate
    return states, generator, np.array([start.get(state, 0.0) for state in states])


def stationary(generator):
    """Return the stationary distribution of an irreducible generator."""
    system = generator.T.copy()
    system[-1] = 1
    return np.linalg.solve(system, np.eye(len(system))[-1])


def raw_moments(generator, initial, reward, time, order, impulses=None):
    """Return E[Y^k] for k = 1..order, by exponentiating the block-triangular moment matrix."""
    n = len(generator)
    rates = generator - np.diag(np.diag(generator))
    blocks = np.kron(np.eye(order + 1), generator)
    for high in range(1, order + 1):
        for low in range(high):
            block = np.diag(reward) if low == high - 1 else np.zeros((n, n))
            if impulses is not None:
                block = block + rates * impulses ** (high - low) / factorial(high - low)
            blocks[low * n : (low + 1) * n, high * n : (high + 1) * n] = block
    scaled = (initial @ expm(blocks * time)[:n]).reshape(order + 1, n).sum(axis=1)
    return scaled[1:] * np.cumprod(np.arange(1, order + 1))


def random_generator(rng, size, density=0.5, irreducible=True):
    """Return a random dense generator. A ring of transitions makes it irreducible if asked."""
    rates = rng.uniform(0.1, 2, (size, size)) * (rng.random((size, size)) < density)
    if irreducible:
        rates += 0.3 * np.roll(np.eye(size), 1, axis=1)
    np.fill_diagonal(rates, 0)
    return rates - np.diag(rates.sum(axis=1))
