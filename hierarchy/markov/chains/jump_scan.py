"""Where to sample a user's function of time, so as to find all its jumps.

A jittered grid covers the horizon, more densely towards time 0, where a calendar shows its short
pieces first. The grid is refined until it resolves the shortest piece found. Pieces too short for
that are looked for where their period puts them.
"""

import copy
import math
from collections.abc import Callable, Iterator

import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.base.errors import ConvergenceError
from hierarchy.markov.chains.bisection import MARGIN, REMEDY, Samples

_JITTER = 0.25  # of the spacing: enough that no staircase looks like a line
_ODD = math.e / 3  # of a round spacing: a step that divides no calendar's period
_WIDEST = 1 + _JITTER  # the widest cell of a grid, over its spacing
_EARLY = 32  # before the horizon over this, the spacing shrinks with the time
_EARLIEST = 1e-15  # of the horizon: the first sample
_SPARSE = 1 / 8  # the spacing over the time, within the first cell of the even grid
_REFINEMENT = 16  # the most by which short pieces refine the grid
_NEAR = 8  # a piece shorter than so many spacings is near the grid's resolution
_SAME = 1e-8  # of the horizon: lengths and lags that differ by less are the same
_KINDS = 8  # lengths of short pieces whose periods are looked for
_PARTNERS = 32  # short pieces that one period may hold
_PERIODS = 4  # tried for each length, since months differ


class JumpScan:
    """The jumps of `read`, which takes an array of times. What was sampled once is kept.

    `points` is the size of the even grid before refinement, and `named` holds known jumps.
    """

    def __init__(self, read: Callable[[Array], Array], named: Array, points: int) -> None:
        self._samples, self._named, self._points = Samples(read), named, points
        self._jumps = np.empty(0)
        self._reach: dict[float, float] = {}  # how far a grid of each spacing has been laid
        self._spans: dict[float, Array] = {}  # by their reach

    def discontinuities(self, horizon: float) -> Array:
        """The jumps and kinks between 0 and the horizon, in order."""
        self._cover(horizon)
        return self._jumps[self._jumps < horizon * (1 - MARGIN)]

    def is_piecewise_constant(self, horizon: float) -> bool:
        """Whether the function is constant between its jumps."""
        self._cover(horizon)
        return self._samples.is_stepwise(horizon * (1 - MARGIN))

    def breakpoints(self, horizon: float) -> Array:
        """Times from 0 to the horizon, with nothing between two that a solver could overlook."""
        if self.is_piecewise_constant(horizon):
            return self._edges(horizon)
        reach = self._reach[self._spacing(horizon)]
        if (spans := self._spans.get(reach)) is None:
            spans = self._spans[reach] = self._samples.plain_spans(self._edges(reach))
        return np.append(spans[spans < horizon * (1 - MARGIN)], horizon)

    def _edges(self, horizon: float) -> Array:
        return np.concatenate([[0], self.discontinuities(horizon), [horizon]])

    def _spacing(self, horizon: float) -> float:
        """A power of two, so that like horizons share one grid."""
        return 2.0 ** math.frexp(horizon)[1] / self._points

    def _cover(self, horizon: float) -> None:
        spacing = self._spacing(horizon)
        if horizon <= self._reach.get(spacing, 0):
            return
        samples = copy.copy(self._samples)  # a scan that fails leaves nothing half done
        named = self._named[self._named < horizon * (1 - 2 * MARGIN)]
        _Search(samples, named, horizon, spacing, self._points).run()
        self._samples, self._jumps = samples, _merged(samples.breaks(), self._named)
        self._reach[spacing], self._spans = horizon, {}


class _Search:
    """One scan up to a horizon, which adds to `samples`."""

    def __init__(
        self, samples: Samples, named: Array, horizon: float, spacing: float, points: int
    ) -> None:
        self._samples, self._named, self._horizon = samples, named, horizon
        self._coarsest, self._spacing, self._points = spacing, spacing, points

    def run(self) -> None:
        self._lay_grid()
        while (spacing := self._spacing_needed()) < self._spacing:
            self._spacing = spacing
            self._lay_grid()
        known = 0
        while known < len((pieces := self._short_pieces(_WIDEST))[0]):
            known = len(pieces[0])
            self._follow_periods(*pieces)
        self._check_luck(*pieces)

    def _spacing_needed(self) -> float:
        """A length that recurs must only be hit. One that does not suggests shorter ones."""
        lengths = self._short_pieces(_NEAR)[1]
        needed = lengths / _NEAR
        for kind in self._kinds(lengths):
            if len(kind) > 2:
                needed[kind] = lengths[kind] / _WIDEST
        spacing = 2.0 ** math.floor(math.log2(needed.min(initial=self._spacing)))
        return max(spacing, self._coarsest / _REFINEMENT)

    def _spacing_at(self, times: Array) -> Array:
        early = np.minimum(times * _EARLY / self._points, self._spacing)
        return np.where(times < self._coarsest, np.minimum(times * _SPARSE, self._spacing), early)

    def _lay_grid(self) -> None:
        """Sample wherever the samples are further apart than the spacing allows."""
        end = self._horizon * (1 - MARGIN)  # the function need not exist beyond
        octaves = 2.0 ** np.arange(math.frexp(end * _EARLIEST)[1], math.frexp(end)[1] + 1)
        parts, jitter = [], np.random.default_rng(0)
        for start, spacing in zip(octaves, self._spacing_at(octaves), strict=True):
            count = math.ceil(start / (_ODD * spacing))
            steps = np.arange(count) + _JITTER * jitter.random(count)
            parts.append(start + _ODD * spacing * steps)
            if 2 * start >= end:
                break
        times = np.concatenate(parts)
        times = times[times < end]
        spacings = self._spacing_at(2.0 ** (np.frexp(times)[1] - 1))
        times = times[self._widths(times) > _WIDEST * spacings]
        self._samples.add(np.append(times, end), self._named)

    def _widths(self, times: Array) -> Array:
        """Of the cells that hold the times."""
        edges = np.concatenate([[-np.inf], self._samples.times, [np.inf]])
        return np.diff(edges)[np.searchsorted(self._samples.times, times)]

    def _short_pieces(self, spacings: float) -> tuple[Array, Array]:
        """The middles and lengths of the pieces shorter than so many spacings, unless named."""
        jumps = _merged(self._samples.breaks(), self._named)
        jumps = jumps[jumps < self._horizon]
        lengths, is_named = np.diff(jumps), np.isin(jumps, self._named)
        short = (lengths < spacings * self._spacing) & ~(is_named[:-1] & is_named[1:])
        short &= lengths > _SAME * jumps[1:]  # and not two jumps meant to be one
        return (jumps[:-1] + lengths / 2)[short], lengths[short]

    def _kinds(self, lengths: Array) -> Iterator[Array]:
        """The indices of the pieces of each of the commonest lengths."""
        for length, _ in self._commonest(lengths, _KINDS):
            yield np.flatnonzero(np.abs(lengths - length) <= _SAME * self._horizon)

    def _commonest(self, values: Array, most: int) -> list[tuple[float, int]]:
        """The values that occur most often, with their counts."""
        values = np.sort(values)
        firsts = np.flatnonzero(np.diff(values, prepend=-np.inf) > _SAME * self._horizon)
        counts = np.diff(firsts, append=len(values))
        return [(values[firsts[k]], counts[k]) for k in np.argsort(-counts, kind="stable")[:most]]

    def _periods(self, middles: Array) -> list[tuple[float, int]]:
        """The commonest lags between pieces, with their counts."""
        lags = [middles[k:] - middles[:-k] for k in range(1, _PARTNERS + 1)]
        return self._commonest(np.concatenate(lags), _PERIODS)

    def _follow_periods(self, middles: Array, lengths: Array) -> None:
        """Sample wherever a whole number of periods leads from a short piece."""
        for kind in self._kinds(lengths):
            length = lengths[kind].min()
            for period, _ in self._periods(middles[kind]):
                phases = middles[kind] % period
                phases = phases[np.unique(np.round(4 * phases / length), return_index=True)[1]]
                if len(phases) * self._horizon / period > _REFINEMENT * self._points:
                    continue
                times = (phases + np.arange(0, self._horizon, period)[:, None]).ravel()
                times = times[(times > 0) & (times < self._horizon * (1 - MARGIN))]
                self._samples.add(times[self._widths(times) > length], self._named)

    def _check_luck(self, middles: Array, lengths: Array) -> None:
        """Refuse if spikes were hit by chance, and follow no period: there must be others."""
        lucky = lengths < self._spacing_at(middles)
        for kind in self._kinds(lengths):
            if any(count > max(1, len(kind) / 3) for _, count in self._periods(middles[kind])):
                lucky[kind] = False
        if not lucky.any():
            return
        middles, lengths = middles[lucky], lengths[lucky]
        reach = lengths / 2 + 2 * MARGIN * middles
        ends = middles - reach, middles, np.minimum(middles + reach, self._samples.times[-1])
        before, inside, after = map(self._samples.read, ends)
        # A piece between two different levels cannot be missed, however short it is.
        is_spike = np.abs(after - before).max(axis=1) < 1e-3 * np.abs(inside - before).max(axis=1)
        if is_spike.any():
            k = np.flatnonzero(is_spike)[lengths[is_spike].argmin()]
            raise ConvergenceError(
                f"The rates change for only {lengths[k]:.3g} around time {middles[k]:g}, which is "
                f"too brief to be sure of finding every such piece until {self._horizon:g}. "
                + REMEDY
            )


def _merged(found: Array, named: Array) -> Array:
    """The jumps found, each replaced by the named one that it stands for."""
    if not len(named):
        return found
    nearest = named[np.searchsorted(named, found * (1 - 2 * MARGIN)).clip(max=len(named) - 1)]
    return np.where(np.abs(nearest - found) <= 2 * MARGIN * found, nearest, found)
