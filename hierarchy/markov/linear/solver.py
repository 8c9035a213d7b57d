"""The linear systems of a chain, by elimination where that is cheap and by iteration otherwise."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from hierarchy.markov import limits
from hierarchy.markov.accuracy import ROUNDING, Accuracy
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.compute.compilation import Array
from hierarchy.markov.errors import ConvergenceError
from hierarchy.markov.linear.aggregation import Aggregation, clusters
from hierarchy.markov.linear.elimination import Elimination
from hierarchy.markov.linear.gauss_seidel import Sweeps

_ALWAYS_ELIMINATE = 3e8  # multiplications
_WORTH_ORDERING = 3_000_000  # entries; past this, even planning an elimination is costly


class Solver:
    """Solves with -Q, and keeps in `accuracy` how it did so.

    `uses` is the number of solves to plan for. A `banded` chain is eliminated in its own order.
    """

    def __init__(
        self, chain: Chain, tolerance: float, *, uses: int = 1, banded: bool = False
    ) -> None:
        self._banded = banded
        self.chain, self._tolerance, self._uses = chain, tolerance, uses
        # An error can be much larger than its residual, so the residual gets a margin.
        self._residual = max(tolerance / 100, 2e-15)
        self.accuracy = Accuracy()

    @cached_property
    def _elimination(self) -> Elimination:
        return Elimination(self.chain, reorder=not self._banded)

    @cached_property
    def _backward(self) -> Sweeps:
        return Sweeps(self.chain, forward=False)

    @cached_property
    def _forward(self) -> Sweeps:
        return Sweeps(self.chain, forward=True)

    def _affordable(self, work: float) -> bool:
        allowed, plan = limits.current(), self._elimination
        return plan.work <= min(work, allowed.work) and plan.memory <= allowed.memory

    @cached_property
    def _direct(self) -> bool:
        entries = self.chain.rates.nnz
        if self._banded:
            return self._affordable(np.inf)
        if entries > _WORTH_ORDERING:
            return False
        if self._elimination.work > _ALWAYS_ELIMINATE and self._clusters is not None:
            return self._affordable(30 * _ALWAYS_ELIMINATE)
        if self._elimination.memory > 8 * 300 * entries + 2**24:  # slower than iterating, each use
            return False
        return self._affordable(max(_ALWAYS_ELIMINATE, 300.0 * entries * self._uses))

    @cached_property
    def _clusters(self) -> Array | None:
        return clusters(self.chain)

    def _either(
        self, eliminate: Callable[[Elimination], Array], iterate: Callable[[], tuple[Array, float]]
    ) -> Array:
        if not self._direct:
            try:
                x, residual = iterate()
            except ConvergenceError:
                if not self._affordable(limits.current().work / 10):
                    raise
                self.__dict__["_direct"] = True
            else:
                self.accuracy |= Accuracy("Gauss-Seidel with BiCGSTAB", 100 * residual)
                return x
        self.accuracy |= Accuracy("GTH elimination", ROUNDING)
        return eliminate(self._elimination)

    def _smaller(self, chain: Chain) -> "Solver":
        return Solver(chain, self._tolerance / 10)

    def _aggregated(self, solve: Callable[[Aggregation], Array]) -> tuple[Array, float]:
        assert self._clusters is not None
        aggregation = Aggregation(self.chain, self._clusters, self._tolerance)
        x = solve(aggregation)
        self.accuracy |= Accuracy("aggregation of clusters")
        return x, aggregation.error / 100

    def stationary(self) -> Array:
        """The stationary distribution of an irreducible chain."""
        if len(self.chain) == 1:
            return np.ones(1)

        def iterate() -> tuple[Array, float]:
            if self._clusters is not None:
                return self._aggregated(
                    lambda a: a.stationary(lambda c: self._smaller(c).stationary())
                )
            x, residual = self._forward.solve(
                _normalised(1 / self.chain.exit), residual=self._residual, tidy=_normalised
            )
            return _normalised(self._forward.polished(x, self._tolerance)), residual

        return self._either(Elimination.stationary, iterate)

    def occupancy(self, start: Array) -> Array:
        """The expected time in each state before the chain leaks. `start` reaches every state."""

        def iterate() -> tuple[Array, float]:
            # Restart whenever the chain leaks. Unlike the system itself, the restarted chain
            # stays well conditioned when leaks are rare.
            pace = float(self.chain.exit.max())
            blocks = [
                [self.chain.rates, sparse.csr_array(self.chain.leak[:, None])],
                [sparse.csr_array(pace * start[None, :]), None],
            ]
            restarted = Solver(Chain.of(sparse.block_array(blocks, format="csr")), self._tolerance)
            share = restarted.stationary()[:-1]
            return share * start.sum() / (share @ self.chain.leak), restarted.accuracy.error / 100

        return self._either(lambda factors: factors.occupancy(start), iterate)

    @cached_property
    def _sparse_factors(self) -> Any:
        """SuperLU's factors, for many solves with a chain of small loops in a wide envelope."""
        chain = self.chain
        if self._uses == 1 or len(chain) > 300_000 or self._elimination.memory < 2**20:
            return None
        _, classes = csgraph.connected_components(chain.rates, connection="strong")
        if np.bincount(classes).max() > 2000:
            return None
        self.accuracy |= Accuracy("sparse LU", 100 * ROUNDING)
        matrix = sparse.diags_array(chain.exit) - chain.rates
        return linalg.splu(matrix.tocsc(), diag_pivot_thresh=0)

    def visits(self, start: Array) -> Array:
        """The x with x (-Q) = start, for a chain that leaks and any start."""
        if not start.any():
            return np.zeros(len(start))
        if self._sparse_factors is not None:
            return self._sparse_factors.solve(start, trans="T")
        return self._either(
            lambda factors: factors.occupancy(start),
            lambda: self._forward.solve(np.zeros(len(start)), start, residual=self._residual),
        )

    def solve(self, right: Array) -> Array:
        """The x with -Q x = right, for a chain that leaks."""
        if not right.any():
            return np.zeros(len(right))
        if self._sparse_factors is not None:
            return self._sparse_factors.solve(right)
        return self._either(lambda factors: factors.solve(right), lambda: self._iterated(right))

    def _iterated(self, right: Array) -> tuple[Array, float]:
        return self._backward.solve(np.zeros(len(right)), right, residual=self._residual)

    def bias(self, stationary: Array, excess: Array) -> Array:
        """The h with -Q h = excess and mean 0: Poisson's equation, for an excess with mean 0."""
        if len(self.chain) == 1 or not excess.any():
            return np.zeros(len(excess))

        def eliminate(_: Elimination) -> Array:
            # Pinning the likeliest state keeps the hitting times, and so the cancellation, small.
            others = np.arange(len(excess)) != stationary.argmax()
            h = np.zeros(len(excess))
            pinned = Elimination(self.chain.within(others), reorder=not self._banded)
            h[others] = pinned.solve(excess[others])
            return h

        def iterate() -> tuple[Array, float]:
            if self._clusters is None:
                return self._iterated(excess)
            return self._aggregated(
                lambda a: a.bias(stationary, excess, lambda c, *x: self._smaller(c).bias(*x))
            )

        h = self._either(eliminate, iterate)
        return h - stationary @ h


def _normalised(x: Array) -> Array:
    x = np.abs(x)
    return x / x.sum()
