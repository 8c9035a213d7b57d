"""Nearly decomposable chains, by alternating sweeps with an exact solve among their clusters.

In such a chain a tiny residual says nothing about how the clusters share the probability, because
almost nothing flows between them. The chain of the clusters settles that without subtraction.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from hierarchy.markov import limits
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.compute.compilation import Array
from hierarchy.markov.errors import ConvergenceError
from hierarchy.markov.linear.gauss_seidel import Sweeps

_WEAK = 1e-4  # an edge's share of its state's exit rate
_SWEEPS = 20


def clusters(chain: Chain) -> Array | None:
    """Each state's cluster, if leaving out the weak edges leaves several closed classes."""
    rates = chain.rates
    if not rates.nnz or rates.data.min() >= _WEAK * chain.exit.max():
        return None
    strong = rates.copy()
    strong.data = (rates.data >= _WEAK * np.repeat(chain.exit, np.diff(rates.indptr))) * 1.0
    strong.eliminate_zeros()
    classes, is_open = Chain(strong, chain.leak).classes()
    if (~is_open).sum() < 2:
        return None
    closed = np.flatnonzero(~is_open[classes])
    nearest = csgraph.dijkstra(strong.T, indices=closed, min_only=True, return_predecessors=True)[2]
    return np.unique(classes[nearest], return_inverse=True)[1]


class Aggregation:
    """An irreducible chain, with the `cluster` of each state."""

    def __init__(self, chain: Chain, cluster: Array, tolerance: float) -> None:
        self._chain, self._cluster, self._tolerance = chain, cluster, max(tolerance, 1e-13)
        edges = chain.rates.tocoo()
        crossing = cluster[edges.row] != cluster[edges.col]
        self._source, self._target, self._rate = (
            x[crossing] for x in (edges.row, edges.col, edges.data)
        )
        self.error = np.inf

    def _coarse(self, x: Array) -> tuple[Chain, Array]:
        """The chain of the clusters, and x as a distribution within each."""
        within = x / np.bincount(self._cluster, x)[self._cluster]
        ends = self._cluster[self._source], self._cluster[self._target]
        shape = (self._cluster.max() + 1,) * 2
        return Chain.of(sparse.csr_array((within[self._source] * self._rate, ends), shape)), within

    def _rounds(self) -> Iterator[None]:
        for _ in range(
            int(min(2000, limits.current().work / 10 / _SWEEPS / self._chain.rates.nnz)) + 1
        ):
            yield
            if self.error <= self._tolerance:
                return
        raise ConvergenceError(
            f"The nearly decomposable chain reached an error of {self.error:.1e} only. Pass a "
            "larger tolerance, or raise the limits `work` and `memory` so it can be eliminated."
        )

    def stationary(self, solve: Callable[[Chain], Array]) -> Array:
        """The stationary distribution, given how to find that of a smaller chain."""
        sweeps, x = Sweeps(self._chain, forward=True), 1 / self._chain.exit
        for _ in self._rounds():
            before = x
            for _ in range(_SWEEPS):
                x = sweeps.sweep(x)
            coarse, within = self._coarse(np.maximum((x + sweeps.sweep(x)) / 2, 1e-300))
            x = np.maximum(within * solve(coarse)[self._cluster], 1e-300)
            self.error = 10 * float((np.abs(x - before) / np.maximum(x, 1e-250)).max())
        return x

    def bias(
        self, stationary: Array, excess: Array, solve: Callable[[Chain, Array, Array], Array]
    ) -> Array:
        """Poisson's equation. The huge part that is constant on clusters is kept apart."""
        chain, cluster, size = self._chain, self._cluster, len(excess)
        sweeps, (coarse, within) = Sweeps(chain, forward=False), self._coarse(stationary)
        fine, mass = np.zeros(size), np.bincount(cluster, stationary)
        steps = np.zeros(len(coarse))

        def crossing(values: Array) -> Array:
            changes = self._rate * (values[self._target] - values[self._source])
            return np.bincount(self._source, changes, size)

        for _ in self._rounds():
            before = fine + steps[cluster]
            steps = solve(coarse, mass, np.bincount(cluster, within * (excess + crossing(fine))))
            right = excess + crossing(steps[cluster])
            for _ in range(_SWEEPS):
                fine = sweeps.sweep(fine, right)
            fine = (fine + sweeps.sweep(fine, right)) / 2
            fine -= np.bincount(cluster, within * fine)[cluster]
            h = fine + steps[cluster]
            self.error = 10 * float(np.abs(h - before).max() / np.abs(h).max())
        return h
