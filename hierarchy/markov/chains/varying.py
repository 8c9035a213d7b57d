"""Chains whose rates vary with time."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import attrs
import numpy as np
from scipy import sparse

from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.compute.compilation import Array
from hierarchy.markov.compute.sparse_product import Product

Flow = Callable[[float, Array], Array]  # (time, x of shape (states, columns)) -> derivative
_DENSE = 32  # states up to which NumPy's dense product is quicker than a kernel call


def sample_times(horizon: float) -> list[float]:
    """Times that stand for a run. None is 0, where a rate may be infinite."""
    return (horizon * (np.arange(32) + 0.5) / 32).tolist()


class VaryingChain(ABC):
    """A continuous-time chain with a generator for each time."""

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def at(self, time: float) -> Chain:
        """The rates at one time."""

    @abstractmethod
    def within(self, keep: Array) -> "VaryingChain":
        """The chain on the states of the mask `keep`; what leaves them leaks."""

    @abstractmethod
    def flow(self, *, forward: bool) -> Flow:
        """The right-hand side of Kolmogorov's forward or backward equations."""

    @property
    def smooth(self) -> bool:
        """Whether the rates are known to have no jumps or spikes that a long step could miss."""
        return False

    def onset(self) -> float:
        """The p, at most 1, with which the chance of an early jump grows like t^p."""
        early, late = (self.at(time).exit.max() for time in (1e-120, 1e-100))
        return 1 - float(np.log10(early / late)) / 20 if early > late > 0 else 1.0

    def average(self, horizon: float) -> Chain:
        """A chain with roughly the mean rates of a run, and so with every transition of it."""
        chains = [self.at(time) for time in sample_times(horizon)]
        rates, leak = (
            sum(each.rates for each in chains),
            np.sum([each.leak for each in chains], axis=0),
        )
        return Chain(rates / len(chains), leak / len(chains))


@attrs.frozen(eq=False)
class Sampled(VaryingChain):
    """A chain that is known only through a function of time.

    `dense` gives the same generator as an array, which is far quicker to build for a small chain.
    """

    size: int
    function: Callable[[float], Chain]
    dense: Callable[[float], Array] | None = None

    def __len__(self) -> int:
        return self.size

    def at(self, time: float) -> Chain:
        return self.function(time)

    def within(self, keep: Array) -> "Sampled":
        return Sampled(int(keep.sum()), lambda time: self.function(time).within(keep))

    def flow(self, *, forward: bool) -> Flow:
        if (dense := self.dense) is not None and self.size <= _DENSE:
            return lambda time, x: (dense(time).T if forward else dense(time)) @ x

        def derivative(time: float, x: Array) -> Array:
            chain = self.function(time)
            return (chain.rates.T if forward else chain.rates) @ x - chain.exit[:, None] * x

        return derivative


@attrs.frozen(eq=False, slots=False)
class Modulated(VaryingChain):
    """Fixed edges, each with a rate that is multiplied by `factors(t)[label]`. Target -1 leaks."""

    size: int
    source: Array
    target: Array
    rate: Array
    label: Array
    factors: Callable[[float], Array]
    labels: int
    is_smooth: bool = False

    def __len__(self) -> int:
        return self.size

    @property
    def smooth(self) -> bool:
        return self.is_smooth

    def _chain(self, rates: Array) -> Chain:
        inner = self.target >= 0
        entries = rates[inner], (self.source[inner], self.target[inner])
        leak = np.bincount(self.source[~inner], rates[~inner], self.size).astype(float)
        return Chain(Chain.of(sparse.csr_array(entries, (self.size,) * 2)).rates, leak)

    def at(self, time: float) -> Chain:
        return self._chain(self.rate * self.factors(time)[self.label])

    def average(self, horizon: float) -> Chain:
        factors = np.mean([self.factors(time) for time in sample_times(horizon)], axis=0)
        return self._chain(self.rate * factors[self.label])

    def within(self, keep: Array) -> "Modulated":
        number, own = np.append(np.where(keep, np.cumsum(keep) - 1, -1), -1), keep[self.source]
        edges = number[self.source[own]], number[self.target[own]], self.rate[own], self.label[own]
        return Modulated(int(keep.sum()), *edges, self.factors, self.labels, self.is_smooth)

    @cached_property
    def _exits(self) -> Array:
        exits = np.zeros((self.size, self.labels))
        np.add.at(exits, (self.source, self.label), self.rate)
        return exits

    def flow(self, *, forward: bool) -> Flow:
        rows, columns = (self.target, self.source) if forward else (self.source, self.target)
        edges = np.flatnonzero(self.target >= 0)
        edges = edges[np.argsort(rows[edges], kind="stable")]
        rows, columns, rate, label = (x[edges] for x in (rows, columns, self.rate, self.label))
        size, exits = self.size, self._exits
        if size <= _DENSE:
            terms = np.zeros((size, size, self.labels))
            np.add.at(terms, (rows, columns, label), rate)
            terms[np.arange(size), np.arange(size)] -= exits
            return lambda time, x: (terms @ self.factors(time)) @ x
        indptr = np.searchsorted(rows, np.arange(size + 1))
        matrix, diagonal = (
            sparse.csr_array((rate.copy(), columns, indptr), (size, size)),
            np.empty(size),
        )
        product, label = Product(matrix, diagonal), label.astype(np.intp)

        def derivative(time: float, x: Array) -> Array:
            factors = self.factors(time)
            np.multiply(rate, factors[label], out=matrix.data)
            np.matmul(exits, -factors, out=diagonal)
            return product(np.ascontiguousarray(x))

        return derivative
