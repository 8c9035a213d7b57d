"""Non-homogeneous CTMCs, whose generator is a function of time.

The function is the user's, so its discontinuities must be found by sampling. The *scan* of
`jump_scan` does that. It samples a `rate_sketch`, which is a few hashed sums of the rates. A *jump*
here is such a discontinuity, and a *panel* is one interval of a quadrature over time.
"""

from abc import abstractmethod
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any, ClassVar, Literal, Protocol, final

import attrs
import numpy as np
from scipy import sparse

from hierarchy.base.arrays import Array
from hierarchy.base.errors import ModelError
from hierarchy.base.identifiers import identified_as
from hierarchy.markov.chains import rate_sketch
from hierarchy.markov.chains.bisection import inner_times
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.chains.jump_scan import JumpScan
from hierarchy.markov.chains.protocol import MarkovChain
from hierarchy.markov.chains.rate_sketch import RateSketch
from hierarchy.markov.compute.sparse_product import SparseProduct

Derivative = Callable[[float, Array], Array]  # (time, x of shape (states, columns)) -> x'

_MOST_DENSE_STATES = 32  # Up to this size, NumPy's dense product is quicker than a kernel call.
_SCAN_POINTS = 2**15  # The scan's even grid then takes a tenth of a second for a plain function.
_SLOW_SCAN_POINTS = 2**12  # A large or sparse generator is far slower to build.
_ZERO_HORIZON = 1e-100  # A horizon up to this one stands in for 0, and needs no scan.
_SKETCH_BATCH = 2**11  # the number of times whose rates are held at once
_AVERAGE_SAMPLES = 32  # the least number of times at which an average samples the rates
_BINS_PER_OCTAVE = 8  # An average treats rates within a factor of 2^(1/8) as equal.
# Gauss quadrature resolves a transient if the exit rate times the panel's length is at most this.
_MOST_TRANSITIONS_PER_PANEL = 64
_PANEL_GRADING = 8  # Each panel towards a discontinuity is this many times shorter.
_LOOKAHEAD_FACTOR = 1e6  # The search for future transitions goes to this multiple of its start.
_LEAST_LOOKAHEAD = 1e9  # It goes at least this far, which is thirty years even in seconds.


class VaryingChain(MarkovChain):
    """A CTMC that has a generator for each time."""

    has_constant_rates: ClassVar[Literal[False]] = False
    is_discrete: ClassVar[Literal[False]] = False
    has_varying_rates: ClassVar[Literal[True]] = True
    is_timetabled: ClassVar[Literal[False]] = False

    declared_jumps: tuple[float, ...]  # the discontinuities that the user has declared
    parent: "VaryingChain | None"  # the chain that this one restricts, and whose scan it shares

    @abstractmethod
    def at(self, time: float) -> Chain:
        """Return the rates at one time."""

    @abstractmethod
    def derivative(self, *, forward: bool) -> Derivative:
        """Return the right-hand side of Kolmogorov's forward or backward equations."""

    @abstractmethod
    def _sketch_batch(self, times: list[float]) -> RateSketch:
        """Return the sketches of the rates at some times. Invalid rates give NaN, not an error."""

    @abstractmethod
    def _call_function(self, time: float) -> object:
        """Call the user's function with `time` itself, past any cache, for `time_tracing`."""

    def rates_of(self, time: float, sources: Array, targets: Array) -> Array:
        """Return the rates of the transitions from `sources` to `targets` at one time."""
        return self.at(time).rates[sources, targets]

    @property
    def has_steady_state(self) -> bool:
        return False

    @property
    def _scan_points(self) -> int:
        return _SCAN_POINTS

    @property
    def _is_known_smooth(self) -> bool:
        """Whether the rates are known to have no jumps or spikes that a long step could miss."""
        return False

    @property
    def _root(self) -> "VaryingChain":
        return self if self.parent is None else self.parent

    @cached_property
    def _scan(self) -> JumpScan:
        declared = np.array(self.declared_jumps)
        return JumpScan(self.rate_sums, declared, self._scan_points, self._call_function)

    def _needs_scan(self, horizon: float) -> bool:
        return not self._is_known_smooth and horizon > _ZERO_HORIZON

    def _sketch(self, times: Array) -> RateSketch:
        batches = np.split(times, range(_SKETCH_BATCH, len(times), _SKETCH_BATCH))
        return rate_sketch.concatenate([self._root._sketch_batch(b.tolist()) for b in batches])

    def rate_sums(self, times: Array) -> Array:
        """Return the sketch's sums, with a row for each time. Equal rates give equal rows."""
        sums = self._sketch(times).sums
        is_valid = np.isfinite(sums).all(axis=1)
        if not is_valid.all():
            time = float(times[is_valid.argmin()])
            self.at(time)  # This raises a more specific error if it can.
            raise ModelError(f"The rates at time {time:g} overflow, or differ from call to call.")
        return sums

    def representative_times(self, edges: Array) -> Array:
        """Return, for each interval between the times `edges`, a time with its middle's rates.

        Intervals with equal rates share the time of the first of them, so it can serve as a key.
        """
        middles = inner_times(edges)
        _, first, group = np.unique(
            self.rate_sums(middles), axis=0, return_index=True, return_inverse=True
        )
        return middles[first][group.ravel()]

    def discontinuities(self, horizon: float) -> Array:
        if not self._needs_scan(horizon):
            return np.empty(0)
        return self._root._scan.discontinuities(horizon)

    def is_piecewise_constant(self, horizon: float) -> bool:
        """Return whether the rates are constant between their discontinuities."""
        return self._needs_scan(horizon) and self._root._scan.is_piecewise_constant(horizon)

    def breakpoints(self, horizon: float) -> Array:
        """Return 0, the discontinuities, the horizon, and enough times to expose quick changes."""
        if not self._needs_scan(horizon):
            return np.array([0, horizon])
        return self._root._scan.breakpoints(horizon)

    def panels(self, horizon: float) -> Array:
        """Return the breakpoints, graded towards each discontinuity to resolve its transient."""
        edges, jumps = self.breakpoints(horizon), self.discontinuities(horizon)
        if not len(jumps):
            return edges
        times, group = np.unique(self.representative_times(edges), return_inverse=True)
        max_rates = np.array([self.at(time).exit_rates.max() for time in times.tolist()])[group]
        starts_at_jump = np.isin(edges[:-1], [0, *jumps])
        ends_at_jump = np.isin(edges[1:], [*jumps, horizon])
        lengths, cuts = np.diff(edges), [edges]
        while (is_long := max_rates * lengths > _MOST_TRANSITIONS_PER_PANEL).any():
            lengths = lengths / _PANEL_GRADING
            cuts.append((edges[:-1] + lengths)[is_long & starts_at_jump])
            cuts.append((edges[1:] - lengths)[is_long & ends_at_jump])
        return np.unique(np.concatenate(cuts))

    def onset_exponent(self) -> float:
        """Return the p <= 1 for which the greatest exit rate behaves like t^(p - 1) near time 0."""
        # A rate like t^(p - 1) falls by 20 (1 - p) decades between these two times.
        early, late = (self.at(time).exit_rates.max() for time in (1e-120, 1e-100))
        return 1 - float(np.log10(early / late)) / 20 if early > late > 0 else 1.0

    def _weighted_sum(self, times: Array, weights: Array) -> Chain:
        """Return the chain whose rates are the weighted sum of those at `times`."""
        rates, leak = sparse.csr_array((len(self), len(self))), np.zeros(len(self))
        for time, weight in zip(times.tolist(), weights.tolist(), strict=True):
            chain = self.at(time)
            rates, leak = rates + weight * chain.rates, leak + weight * chain.leak
        return Chain(rates, leak)

    def average(self, horizon: float) -> Chain:
        """Return a CTMC with every transition until the horizon, each at roughly its mean rate."""
        grid = np.linspace(0, horizon, _AVERAGE_SAMPLES + 1)
        edges = np.union1d(grid, self.breakpoints(horizon))
        times, weights = inner_times(edges), np.diff(edges) / horizon
        if self._is_known_smooth:
            return self._weighted_sum(times, weights)
        # Only one generator is built for each group of times with similar rates.
        sums, patterns = self._sketch(times)
        bins = np.round(_BINS_PER_OCTAVE * np.log2(np.maximum(sums, 1e-300)))
        keys = np.column_stack([bins, np.unique(patterns, return_inverse=True)[1]])
        _, first, group = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        return self._weighted_sum(times[first], np.bincount(group.ravel(), weights))

    def transition_graph(self, time: float = 0.0) -> Chain:
        """Return a CTMC with every edge that is positive from `time` on. Its rates mean little.

        The user's function is sampled. Times at which it fails or overflows are skipped.
        """
        root = self._root
        times = _lookahead_times(time, np.array(root.declared_jumps), root._scan_points)
        with np.errstate(all="ignore"):
            sums, patterns = self._sketch(times)
            is_valid = np.isfinite(sums).all(axis=1)
            # A pattern is a hash of the set of positive rates, so one time with each is enough.
            one_per_pattern = times[is_valid][np.unique(patterns[is_valid], return_index=True)[1]]
            chosen = [t for t in one_per_pattern.tolist() if self._is_defined_at(t)] or [times[0]]
            return self._weighted_sum(np.array(chosen), np.ones(len(chosen)))

    def _is_defined_at(self, time: float) -> bool:
        with suppress(ModelError):
            self.at(time)
            return True
        return False


def _lookahead_times(time: float, declared_jumps: Array, points: int) -> Array:
    """Return sample times from `time` on, for the search for future transitions.

    They are a jittered geometric grid, a denser one soon after `time`, and one time in each piece
    between the declared jumps. The span and the density of the denser grid are heuristic.
    """
    first = time or 1 / _LEAST_LOOKAHEAD
    last = max(_LOOKAHEAD_FACTOR * time, _LEAST_LOOKAHEAD)
    shares = (np.arange(points) + np.random.default_rng(0).random(points)) / points
    near = first * (1 + 10 * shares[::4])
    edges = np.append(first, declared_jumps[declared_jumps > first])
    in_pieces = np.append(inner_times(edges), edges[-1] * (1 + 1e-9))  # one in the last piece too
    return np.unique(np.concatenate([near, in_pieces, first * (last / first) ** shares]))


class DenseGenerator(Protocol):
    """A function that gives the generator as an array, or unchecked in the user's own form."""

    def __call__(self, time: float, *, checked: bool = True) -> Any: ...


@final
@identified_as("Sampled", declared_jumps="named", parent="whole")
@attrs.frozen(eq=False, slots=False)
class FunctionChain(VaryingChain):
    """A chain that is known only through a `function` of time.

    `dense` gives the same generator as an array, which is far quicker to build for a small chain.
    """

    size: int
    function: Callable[[float], Chain]
    dense: DenseGenerator | None = None
    declared_jumps: tuple[float, ...] = ()
    parent: VaryingChain | None = None

    def __len__(self) -> int:
        return self.size

    def at(self, time: float) -> Chain:
        return self.function(time)

    def restricted_to(self, keep: Array) -> "FunctionChain":
        block = np.ix_(keep, keep)

        def dense_block(time: float, *, checked: bool = True) -> Array:
            assert self.dense is not None
            return self.dense(time)[block]

        is_small = self.dense is not None and self.size <= _MOST_DENSE_STATES
        return FunctionChain(
            int(keep.sum()),
            lambda time: self.function(time).restricted_to(keep),
            dense_block if is_small else None,
            parent=self._root,
        )

    def rates_of(self, time: float, sources: Array, targets: Array) -> Array:
        if self.dense is not None and self.size <= _MOST_DENSE_STATES:
            return self.dense(time)[sources, targets]
        return super().rates_of(time, sources, targets)

    def _unchecked_generator(self, time: float) -> Any:
        return self.at(time).rates if self.dense is None else self.dense(time, checked=False)

    def _call_function(self, time: float) -> object:
        return self._unchecked_generator(time)

    @cached_property
    def _is_small_and_dense(self) -> bool:
        is_small = self.size <= _MOST_DENSE_STATES
        return is_small and not sparse.issparse(self._unchecked_generator(time=1.0))

    @property
    def _scan_points(self) -> int:
        return _SCAN_POINTS if self._is_small_and_dense else _SLOW_SCAN_POINTS

    def _sketch_batch(self, times: list[float]) -> RateSketch:
        if not self._is_small_and_dense:
            return rate_sketch.concatenate([self._sketch_one(time) for time in times])
        table = np.empty((len(times), self.size, self.size))
        for k, time in enumerate(times):
            try:
                generator = self._unchecked_generator(time)
                table[k] = generator.toarray() if hasattr(generator, "toarray") else generator
            except Exception:
                table[k] = np.nan
        return rate_sketch.from_table(table[:, ~np.eye(self.size, dtype=bool)])

    def _sketch_one(self, time: float) -> RateSketch:
        try:
            return rate_sketch.from_generator(self._unchecked_generator(time), self.size)
        except Exception:
            return rate_sketch.invalid()

    def derivative(self, *, forward: bool) -> Derivative:
        if (dense := self.dense) is not None and self.size <= _MOST_DENSE_STATES:
            return lambda time, x: (dense(time).T if forward else dense(time)) @ x

        def sparse_derivative(time: float, x: Array) -> Array:
            chain = self.function(time)
            return (chain.rates.T if forward else chain.rates) @ x - chain.exit_rates[:, None] * x

        return sparse_derivative


@final
@identified_as("Modulated", n_labels="labels", declared_jumps="named", parent="whole")
@attrs.frozen(eq=False, slots=False)
class ModulatedChain(VaryingChain):
    """A chain with fixed edges, where edge e has the rate `rate[e] * factors(t)[label[e]]`.

    An edge whose `target` is -1 leaks: it leaves the chain for good. `is_smooth` declares that the
    factors have no jumps or spikes, and so need no scan.
    """

    size: int
    source: Array
    target: Array
    rate: Array
    label: Array
    factors: Callable[[float], Array]
    n_labels: int
    is_smooth: bool = False
    declared_jumps: tuple[float, ...] = ()
    parent: VaryingChain | None = None

    def __len__(self) -> int:
        return self.size

    @property
    def _is_known_smooth(self) -> bool:
        return self.is_smooth

    def _with_rates(self, rates: Array) -> Chain:
        """Return the CTMC in which the edges have these rates."""
        stays = self.target >= 0
        entries = rates[stays], (self.source[stays], self.target[stays])
        leak = np.bincount(self.source[~stays], rates[~stays], self.size).astype(float)
        return Chain(Chain.from_matrix(sparse.csr_array(entries, (self.size,) * 2)).rates, leak)

    def at(self, time: float) -> Chain:
        return self._with_rates(self.rate * self.factors(time)[self.label])

    def _call_function(self, time: float) -> object:
        return self.factors(time)

    def _weighted_sum(self, times: Array, weights: Array) -> Chain:
        factors = weights @ np.array([self.factors(time) for time in times.tolist()])
        return self._with_rates(self.rate * factors[self.label])

    def _sketch_batch(self, times: list[float]) -> RateSketch:
        table = np.empty((len(times), self.n_labels))
        for k, time in enumerate(times):
            try:
                table[k] = self.factors(time)
            except ModelError:
                table[k] = np.nan
        return rate_sketch.from_table(table)

    def transition_graph(self, time: float = 0.0) -> Chain:
        with suppress(ModelError):
            # A hazard may be 0 or infinite at time 0, so an arbitrary later time replaces that one.
            factors = self.factors(time or 1.0)
            if factors.all():  # Every edge is present, so no other time need be sampled.
                return self._with_rates(self.rate * factors[self.label])
        return self._with_rates(self.rate) if self.is_smooth else super().transition_graph(time)

    def restricted_to(self, keep: Array) -> "ModulatedChain":
        # The appended entry maps a target of -1 to itself.
        number = np.append(np.where(keep, np.cumsum(keep) - 1, -1), -1)
        edges = keep[self.source]
        return ModulatedChain(
            int(keep.sum()),
            number[self.source[edges]],
            number[self.target[edges]],
            self.rate[edges],
            self.label[edges],
            self.factors,
            self.n_labels,
            self.is_smooth,
            parent=self._root,
        )

    @cached_property
    def _exit_rates_by_label(self) -> Array:
        exits = np.zeros((self.size, self.n_labels))
        np.add.at(exits, (self.source, self.label), self.rate)
        return exits

    def derivative(self, *, forward: bool) -> Derivative:
        rows, columns = (self.target, self.source) if forward else (self.source, self.target)
        edges = np.flatnonzero(self.target >= 0)
        edges = edges[np.argsort(rows[edges], kind="stable")]
        rows, columns, rate, label = (x[edges] for x in (rows, columns, self.rate, self.label))
        size, exits = self.size, self._exit_rates_by_label
        if size <= _MOST_DENSE_STATES:
            generators = np.zeros((size, size, self.n_labels))
            np.add.at(generators, (rows, columns, label), rate)
            generators[np.arange(size), np.arange(size)] -= exits
            return lambda time, x: (generators @ self.factors(time)) @ x
        indptr = np.searchsorted(rows, np.arange(size + 1))
        matrix = sparse.csr_array((rate.copy(), columns, indptr), (size, size))
        diagonal, label = np.empty(size), label.astype(np.intp)
        product = SparseProduct(matrix, diagonal)

        def sparse_derivative(time: float, x: Array) -> Array:
            # The product shares the memory of these two arrays, which are updated in place.
            factors = self.factors(time)
            np.multiply(rate, factors[label], out=matrix.data)
            np.matmul(exits, -factors, out=diagonal)
            return product(np.ascontiguousarray(x))

        return sparse_derivative
