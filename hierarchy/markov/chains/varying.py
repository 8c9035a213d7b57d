"""Chains whose rates vary with time."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any, Protocol

import attrs
import numpy as np
from scipy import sparse

from hierarchy.base.arrays import Array
from hierarchy.base.errors import ModelError
from hierarchy.markov.chains import readings
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.chains.readings import Readings
from hierarchy.markov.chains.samples import inner_times
from hierarchy.markov.chains.scan import Scan
from hierarchy.markov.compute.sparse_product import Product

Flow = Callable[[float, Array], Array]  # (time, x of shape (states, columns)) -> derivative
_DENSE = 32  # states up to which NumPy's dense product is quicker than a kernel call
_POINTS = 2**15  # of a scan's even grid: a tenth of a second of a plain function
_FEWER_POINTS = 2**12  # for a large or sparse generator, which is far slower to build
_INSTANT = 1e-100  # a horizon that only stands for 0
_BATCH = 2**11  # times whose rates are held at once
_PARTS = 32  # of a run, each with a sample of its own in an average
_SHADES = 8  # rates within a factor of 2^(1/8) count as alike in an average
_SETTLING = 64  # the most rate times length over which Gauss's rule sees a solution settle
_GRADING = 8  # each panel towards a jump is this many times shorter
_FURTHER = 1e6  # how many times later than a given time "ever" reaches
_DECADES = 1e9  # and at least this far: thirty years, even in seconds


class VaryingChain(ABC):
    """A continuous-time chain with a generator for each time.

    `named` holds the jumps that the user has named. `whole` is the chain that this one is a part
    of, if any, whose scan it shares.
    """

    named: tuple[float, ...]
    whole: "VaryingChain | None"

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

    @abstractmethod
    def _read(self, times: list[float]) -> Readings:
        """The rates at some times, in brief. A fault is not raised, but reads as NaN."""

    def rates_of(self, time: float, sources: Array, targets: Array) -> Array:
        """The rates of some edges at one time."""
        return self.at(time).rates[sources, targets]

    @property
    def _points(self) -> int:
        return _POINTS

    @property
    def smooth(self) -> bool:
        """Whether the rates are known to have no jumps or spikes that a long step could miss."""
        return False

    @property
    def _root(self) -> "VaryingChain":
        return self if self.whole is None else self.whole

    @cached_property
    def _scan(self) -> Scan:
        return Scan(self.levels, np.array(self.named), self._points)

    def _readings(self, times: Array) -> Readings:
        batches = np.split(times, range(_BATCH, len(times), _BATCH))
        return readings.joined([self._root._read(batch.tolist()) for batch in batches])

    def levels(self, times: Array) -> Array:
        """A row of numbers for each time. Two rows are equal where all the rates are."""
        sums = self._readings(times).sums
        if not (is_sound := np.isfinite(sums).all(axis=1)).all():
            self.at(time := float(times[is_sound.argmin()]))  # says what is wrong
            raise ModelError(f"The rates at time {time:g} overflow, or differ from call to call.")
        return sums

    def jumps(self, horizon: float) -> Array:
        """The times in (0, horizon), in order, at which a rate or its slope jumps."""
        return self._root._scan.jumps(horizon) if self._may_jump(horizon) else np.empty(0)

    def is_stepwise(self, horizon: float) -> bool:
        """Whether the rates are constant between their jumps."""
        return self._may_jump(horizon) and self._root._scan.is_stepwise(horizon)

    def spans(self, horizon: float) -> Array:
        """0, the jumps, the horizon, and enough times between that no quick change is hidden."""
        return (
            self._root._scan.spans(horizon) if self._may_jump(horizon) else np.array([0, horizon])
        )

    def panels(self, horizon: float) -> Array:
        """The spans, cut ever finer on both sides of a jump, where a solution settles quickly."""
        spans = self.spans(horizon)
        if not len(jumps := self.jumps(horizon)):
            return spans
        lengths, middles = np.diff(spans), inner_times(spans)
        _, firsts, alike = np.unique(
            self.levels(middles), axis=0, return_index=True, return_inverse=True
        )
        paces = np.array([self.at(time).exit.max() for time in middles[firsts].tolist()])
        paces, cuts = paces[alike.ravel()], [spans]
        follows, precedes = np.isin(spans[:-1], [0, *jumps]), np.isin(spans[1:], [*jumps, horizon])
        while (is_long := paces * lengths > _SETTLING).any():
            lengths = lengths / _GRADING
            cuts.append((spans[:-1] + lengths)[is_long & follows])
            cuts.append((spans[1:] - lengths)[is_long & precedes])
        return np.unique(np.concatenate(cuts))

    def _may_jump(self, horizon: float) -> bool:
        return not self.smooth and horizon > _INSTANT

    def onset(self) -> float:
        """The p, at most 1, with which the chance of an early jump grows like t^p."""
        early, late = (self.at(time).exit.max() for time in (1e-120, 1e-100))
        return 1 - float(np.log10(early / late)) / 20 if early > late > 0 else 1.0

    def _mixture(self, times: Array, weights: Array) -> Chain:
        """The weighted sum of the rates at some times."""
        rates, leak = sparse.csr_array((len(self), len(self))), np.zeros(len(self))
        for time, weight in zip(times.tolist(), weights.tolist(), strict=True):
            chain = self.at(time)
            rates, leak = rates + weight * chain.rates, leak + weight * chain.leak
        return Chain(rates, leak)

    def average(self, horizon: float) -> Chain:
        """A chain with roughly the mean rates of a run, and with every transition of it."""
        edges = np.union1d(np.linspace(0, horizon, _PARTS + 1), self.spans(horizon))
        times, weights = inner_times(edges), np.diff(edges) / horizon
        if self.smooth:
            return self._mixture(times, weights)
        sums, patterns = self._readings(times)
        shades = np.round(_SHADES * np.log2(np.maximum(sums, 1e-300)))
        keys = np.column_stack([shades, np.unique(patterns, return_inverse=True)[1]])
        _, firsts, alike = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        return self._mixture(times[firsts], np.bincount(alike.ravel(), weights))

    def after(self, time: float) -> Chain:
        """A chain with every edge that is ever positive from `time` on. Its rates mean little.

        A user's function is sampled, and far enough out it may fail or overflow.
        """
        times = _ahead(time, np.array(self._root.named), self._root._points)
        with np.errstate(all="ignore"):
            sums, patterns = self._readings(times)
            is_sound = np.isfinite(sums).all(axis=1)
            firsts = times[is_sound][np.unique(patterns[is_sound], return_index=True)[1]]
            chosen = [each for each in firsts.tolist() if self._exists(each)] or [times[0]]
            return self._mixture(np.array(chosen), np.ones(len(chosen)))

    def _exists(self, time: float) -> bool:
        with suppress(ModelError):
            self.at(time)
            return True
        return False


def _ahead(time: float, named: Array, points: int) -> Array:
    """Times from `time` on: in each named piece, and in geometric steps, off any round grid."""
    last = max(_FURTHER * time, _DECADES)
    first = time or 1 / _DECADES
    steps = (np.arange(points) + np.random.default_rng(0).random(points)) / points
    near = first * (1 + 10 * steps[::4])  # where a piece that comes once matters most
    edges = np.append(first, named[named > first])
    pieces = np.append(inner_times(edges), edges[-1] * (1 + 1e-9))
    return np.unique(np.concatenate([near, pieces, first * (last / first) ** steps]))


class Dense(Protocol):
    """A generator as an array; or, unless `checked`, in whatever form the user gives it."""

    def __call__(self, time: float, *, checked: bool = True) -> Any: ...


@attrs.frozen(eq=False, slots=False)
class Sampled(VaryingChain):
    """A chain that is known only through a function of time.

    `dense` gives the same generator as an array, which is far quicker to build for a small chain.
    """

    size: int
    function: Callable[[float], Chain]
    dense: Dense | None = None
    named: tuple[float, ...] = ()
    whole: VaryingChain | None = None

    def __len__(self) -> int:
        return self.size

    def at(self, time: float) -> Chain:
        return self.function(time)

    def within(self, keep: Array) -> "Sampled":
        def part(time: float, *, checked: bool = True) -> Array:
            assert self.dense is not None
            return self.dense(time)[block]

        block, is_small = np.ix_(keep, keep), self.dense is not None and self.size <= _DENSE
        return Sampled(
            int(keep.sum()),
            lambda time: self.function(time).within(keep),
            part if is_small else None,
            whole=self._root,
        )

    def rates_of(self, time: float, sources: Array, targets: Array) -> Array:
        if self.dense is not None and self.size <= _DENSE:
            return self.dense(time)[sources, targets]
        return super().rates_of(time, sources, targets)

    def _given(self, time: float) -> Any:
        return self.at(time).rates if self.dense is None else self.dense(time, checked=False)

    @cached_property
    def _is_quick(self) -> bool:
        return self.size <= _DENSE and not sparse.issparse(self._given(1.0))

    @property
    def _points(self) -> int:
        return _POINTS if self._is_quick else _FEWER_POINTS

    def _read(self, times: list[float]) -> Readings:
        if not self._is_quick:
            return readings.joined([self._read_one(time) for time in times])
        table = np.empty((len(times), self.size, self.size))
        for k, time in enumerate(times):
            try:
                given = self._given(time)
                table[k] = given.toarray() if hasattr(given, "toarray") else given
            except Exception:
                table[k] = np.nan
        return readings.of_table(table[:, ~np.eye(self.size, dtype=bool)])

    def _read_one(self, time: float) -> Readings:
        try:
            return readings.of_generator(self._given(time), self.size)
        except Exception:
            return readings.unsound()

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
    named: tuple[float, ...] = ()
    whole: VaryingChain | None = None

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

    def _mixture(self, times: Array, weights: Array) -> Chain:
        factors = weights @ np.array([self.factors(time) for time in times.tolist()])
        return self._chain(self.rate * factors[self.label])

    def _read(self, times: list[float]) -> Readings:
        table = np.empty((len(times), self.labels))
        for k, time in enumerate(times):
            try:
                table[k] = self.factors(time)
            except ModelError:
                table[k] = np.nan
        return readings.of_table(table)

    def after(self, time: float) -> Chain:
        with suppress(ModelError):
            if (factors := self.factors(time or 1.0)).all():  # there is no other edge to look for
                return self._chain(self.rate * factors[self.label])
        return self._chain(self.rate) if self.smooth else super().after(time)

    def within(self, keep: Array) -> "Modulated":
        number, own = np.append(np.where(keep, np.cumsum(keep) - 1, -1), -1), keep[self.source]
        edges = number[self.source[own]], number[self.target[own]], self.rate[own], self.label[own]
        variation = self.factors, self.labels, self.is_smooth
        return Modulated(int(keep.sum()), *edges, *variation, whole=self._root)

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
