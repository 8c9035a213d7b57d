"""What every method for the linear systems of a chain offers."""

from abc import ABC, abstractmethod

import numpy as np

from hierarchy.base.arrays import Array, Sparse
from hierarchy.markov.chains.continuous import Chain


class Method(ABC):
    """Solves with -Q, or raises `ConvergenceError`. `error` is that of the latest solution.

    In a stationary distribution or an occupancy, the error is relative to each entry. Other
    solutions change sign, and there it is relative to the entry plus the mean size of all.
    A chain that does not leak is irreducible, and of its many solutions any may be given.
    """

    name: str
    error = np.inf

    def __init__(self, chain: Chain) -> None:
        self.chain = chain
        self.is_closed = not chain.leak.any()

    @abstractmethod
    def stationary(self) -> Array:
        """The stationary distribution of a closed chain."""

    @abstractmethod
    def visits(self, start: Array) -> Array:
        """An x with x (-Q) = start."""

    @abstractmethod
    def solve(self, right: Array) -> Array:
        """An x with -Q x = right."""

    def occupancy(self, start: Array) -> Array:
        """The expected time in each state before the chain leaks."""
        return self.visits(start)

    def deviation(self, earning: Sparse) -> Array:
        """A y with y (-Q) = p earning, where p is the stationary distribution."""
        return self.visits(self.stationary() @ earning)


def inner(a: Array, b: Array) -> float:
    """The sum of products, added pairwise. BLAS would add in an order that its threads decide."""
    return float((a * b).sum())
