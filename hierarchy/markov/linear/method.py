"""The interface that every method for the linear systems of a CTMC implements.

Q is the chain's generator. A chain is closed if no state leaks, that is, has a rate of leaving the
chain for good. A forward system has a row vector as its unknown, and a backward system a column.
"""

from abc import ABC, abstractmethod

import numpy as np

from hierarchy.base.arrays import Array, Sparse
from hierarchy.markov.chains.continuous import Chain


class SolutionMethod(ABC):
    """A method that solves systems with the matrix -Q, or raises `ConvergenceError`.

    `error` estimates the error of the latest solution. In a stationary distribution or a vector of
    occupancy times, it is relative to each entry. Other solutions have entries of both signs, and
    their error is relative to the entry's magnitude plus a mean magnitude of all the entries; see
    `FixedPointMap.error_scale`.

    A closed chain must be irreducible. Its systems are singular, and any solution may be returned.
    """

    name: str  # It appears in the `method` attribute of results.
    error = np.inf

    def __init__(self, chain: Chain) -> None:
        self.chain = chain
        self.is_closed = not chain.leak.any()

    @abstractmethod
    def stationary(self) -> Array:
        """Return the stationary distribution of a closed chain."""

    @abstractmethod
    def solve_forward(self, rhs: Array) -> Array:
        """Return an x with x (-Q) = rhs."""

    @abstractmethod
    def solve_backward(self, rhs: Array) -> Array:
        """Return an x with -Q x = rhs."""

    def occupancy(self, start: Array) -> Array:
        """Return the expected time in each state before the chain leaks, from `start`."""
        return self.solve_forward(start)

    def solve_forward_poisson(self, reward_matrix: Sparse) -> Array:
        """Return a y with y (-Q) = p @ reward_matrix, where p is the stationary distribution."""
        return self.solve_forward(self.stationary() @ reward_matrix)


def pairwise_dot(a: Array, b: Array) -> float:
    """Return the dot product by pairwise summation. BLAS's order would depend on its threads."""
    return float((a * b).sum())
