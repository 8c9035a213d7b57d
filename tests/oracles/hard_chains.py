"""Stiff CTMCs, ways to make them large, and their reference solution with 60 digits."""

import mpmath
import numpy as np
from scipy import sparse


def stiff_generator(seed, size=4):
    """Return a random irreducible generator whose rates range from 1e-9 to 1e3."""
    rng = np.random.default_rng(seed)
    rates = 10 ** rng.uniform(-9, 3, (size, size)) * (rng.random((size, size)) < 0.6)
    rates += np.roll(np.diag(rng.permutation(np.logspace(-9, 3, size))), 1, axis=1)
    np.fill_diagonal(rates, 0)
    return rates - np.diag(rates.sum(axis=1))


def _high_precision_generator(generator):
    """Return the generator as an mpmath matrix whose rows sum to 0 in the working precision."""
    matrix = mpmath.matrix(generator.tolist())
    for k in range(len(generator)):
        matrix[k, k] = 0
        matrix[k, k] = -mpmath.fsum(matrix[k, :])
    return matrix


@mpmath.workdps(60)
def high_precision_solution(generator, reward, time):
    """Return the probabilities, and the reward's mean and standard deviation, from state 0."""
    n, blocks = len(generator), mpmath.zeros(3 * len(generator))
    for k in range(3):
        blocks[k * n : (k + 1) * n, k * n : (k + 1) * n] = _high_precision_generator(generator)
    for k in range(2 * n):
        blocks[k, k + n] = reward[k % n]
    row = list(mpmath.expm(blocks * time)[0, :])
    mean, second = mpmath.fsum(row[n : 2 * n]), 2 * mpmath.fsum(row[2 * n :])
    return np.array(row[:n], float), float(mean), float(mpmath.sqrt(second - mean**2))


def with_independent_chain(generator, reward, fast):
    """Return the generator and the rewards of a model joined with the independent chain `fast`."""
    size = fast.shape[0]
    return sparse.kronsum(fast, generator, "csr"), {"throughput": np.repeat(reward, size)}


def fast_queue(size):
    """Return the generator of a fast M/M/1 queue with `size` states."""
    rates = sparse.diags_array(
        [np.full(size - 1, 900.0), np.full(size - 1, 500.0)], offsets=[-1, 1]
    )
    return rates - sparse.diags_array(rates.sum(axis=1))


def two_state_product(count):
    """Return the generator of `count` independent fast two-state chains."""
    generator = sparse.csr_array((1, 1))
    for _ in range(count):
        generator = sparse.kronsum(generator, sparse.csr_array([[-30.0, 30], [70, -70]]))
    return generator
