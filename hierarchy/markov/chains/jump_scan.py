"""Choosing where to sample a user's function of time, so that all its discontinuities are found.

A piece is the interval between two discontinuities, and a cell is the one between two samples.
`bisection` locates any jump that the samples reveal, but a spike, which is a short piece after
which the function returns to its earlier value, can fall within one cell.

A jittered grid covers the horizon. It is denser towards time 0, where a calendar first shows its
short pieces. The grid is refined until it resolves the shortest piece found. Pieces too short for
any affordable grid are looked for at multiples of their period. Every piece that `time_tracing`
predicts is sampled too, however short it is. A spike that is narrower than the grid, and neither
periodic nor predicted, raises `ConvergenceError` if it is hit. The constants are heuristic.

Within the relative distance `JUMP_MARGIN` of a jump, rounding may put a time on either side of it.
"""

import copy
import math
from collections.abc import Callable, Iterator

import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.base.errors import ConvergenceError
from hierarchy.markov.chains.bisection import (
    DECLARE_JUMPS,
    JUMP_MARGIN,
    BisectedSamples,
    inner_times,
)
from hierarchy.markov.chains.time_tracing import decision_times

# Samples move at random by up to this share of the spacing, because evenly spaced samples of a
# staircase could lie on a line.
_JITTER = 0.25
_IRRATIONAL = math.e / 3  # With this factor, the spacing divides no calendar's period.
_WIDEST_CELL = 1 + _JITTER  # the widest cell of a grid, in spacings
_EARLY_DIVISOR = 32  # Before about the horizon over this number, the spacing shrinks with the time.
_FIRST_SAMPLE = 1e-15  # as a share of the horizon
_FIRST_CELL_SPACING = 1 / 8  # the spacing as a share of the time, within the first even cell
_MOST_REFINEMENT = 16  # the greatest factor by which short pieces refine the grid
_RESOLVED_SPACINGS = 8  # A piece shorter than this many spacings is near the grid's resolution.
_SAME_LENGTH = 1e-8  # Lengths and lags within this share of the horizon count as equal.
_MOST_LENGTHS = 8  # the number of lengths of short pieces whose periods are looked for
_MOST_PIECES_PER_PERIOD = 32  # the most pieces of one length that a period may hold
_MOST_PERIODS = 4  # Several periods are tried for each length, since months differ.
_SPIKE_RESIDUAL = 1e-3  # After a spike, the function returns to within this share of its height.
_TRACED_CALLS_PER_POINT = 2  # Tracing stops after this many calls for each point of the even grid.


class JumpScan:
    """The discontinuities of a `function` that takes an array of times. All samples are kept.

    `declared_jumps` are known in advance. `points` is the size of the even grid before refinement.
    `traceable` calls the user's own code at one time, which it must pass on unconverted.
    """

    def __init__(
        self,
        function: Callable[[Array], Array],
        declared_jumps: Array,
        points: int,
        traceable: Callable[[float], object] = float,
    ) -> None:
        self._traceable = traceable
        self._decisions = np.zeros(1)  # the times at which a decision in the user's code changes
        self._samples, self._declared = BisectedSamples(function), declared_jumps
        self._points, self._jumps = points, np.empty(0)
        self._scanned: dict[float, float] = {}  # the horizon that each grid spacing has covered
        self._breakpoints: dict[float, Array] = {}  # by scanned horizon

    def discontinuities(self, horizon: float) -> Array:
        """Return the sorted times of the jumps and kinks between 0 and the horizon."""
        self._scan_until(horizon)
        return self._jumps[self._jumps < horizon * (1 - JUMP_MARGIN)]

    def is_piecewise_constant(self, horizon: float) -> bool:
        """Return whether the function is constant between its jumps."""
        self._scan_until(horizon)
        return self._samples.is_piecewise_constant(horizon * (1 - JUMP_MARGIN))

    def breakpoints(self, horizon: float) -> Array:
        """Return times from 0 to the horizon, between which a low-degree polynomial fits.

        An adaptive solver that stops at these times cannot step over a quick change.
        """
        if self.is_piecewise_constant(horizon):
            return self._edges(horizon)
        scanned = self._scanned[self._spacing(horizon)]
        if scanned not in self._breakpoints:
            self._breakpoints[scanned] = self._samples.refine_until_polynomial(self._edges(scanned))
        times = self._breakpoints[scanned]
        return np.append(times[times < horizon * (1 - JUMP_MARGIN)], horizon)

    def _edges(self, horizon: float) -> Array:
        return np.concatenate([[0], self.discontinuities(horizon), [horizon]])

    def _spacing(self, horizon: float) -> float:
        """Return the even grid's spacing. Horizons within one power of two share it."""
        return 2.0 ** math.frexp(horizon)[1] / self._points

    def _trace_until(self, end: float) -> None:
        """Extend the times of the decisions, as far as the limit on calls allows."""
        calls = _TRACED_CALLS_PER_POINT * self._points - len(self._decisions)
        later = decision_times(self._traceable, float(self._decisions[-1]), end, calls)
        self._decisions = np.append(self._decisions, later[1:])

    def _scan_until(self, horizon: float) -> None:
        spacing = self._spacing(horizon)
        if horizon <= self._scanned.get(spacing, 0):
            return
        samples = copy.copy(self._samples)  # A scan that fails must leave nothing half done.
        declared = self._declared[self._declared < horizon * (1 - 2 * JUMP_MARGIN)]
        self._trace_until(horizon * (1 - JUMP_MARGIN))
        _ScanPass(samples, declared, horizon, spacing, self._points).run(self._decisions)
        self._samples, self._jumps = samples, _snap_to_declared(samples.breaks(), self._declared)
        self._scanned[spacing], self._breakpoints = horizon, {}


class _ScanPass:
    """One scan up to a horizon, which adds to `samples`."""

    def __init__(
        self, samples: BisectedSamples, declared: Array, horizon: float, spacing: float, points: int
    ) -> None:
        self._samples, self._declared, self._horizon = samples, declared, horizon
        self._coarsest, self._spacing, self._points = spacing, spacing, points

    def run(self, decisions: Array) -> None:
        """Refine the grid, and then follow the periods of short pieces until no new one appears.

        `decisions` are the times that tracing has predicted, from 0 on.
        """
        self._sample_grid()
        while (spacing := self._required_spacing()) < self._spacing:
            self._spacing = spacing
            self._sample_grid()
        self._sample_between(decisions[decisions < self._horizon])
        n_followed = 0
        middles, lengths = self._short_pieces(_WIDEST_CELL)
        while n_followed < len(middles):
            n_followed = len(middles)
            self._sample_at_periods(middles, lengths)
            middles, lengths = self._short_pieces(_WIDEST_CELL)
        if decisions[-1] >= self._horizon * (1 - JUMP_MARGIN):
            # Tracing reached the horizon, so the pieces that it predicted were not hit by chance.
            widths = np.diff(decisions)[decisions.searchsorted(middles) - 1]
            is_unforeseen = widths > lengths + _SAME_LENGTH * self._horizon
            middles, lengths = middles[is_unforeseen], lengths[is_unforeseen]
        self._refuse_aperiodic_spikes(middles, lengths)

    def _required_spacing(self) -> float:
        """Return the spacing that the short pieces found so far call for.

        If three or more pieces share a length, one sample in each is enough. Any other piece
        suggests that there are still shorter ones, so it calls for _RESOLVED_SPACINGS samples.
        """
        lengths = self._short_pieces(_RESOLVED_SPACINGS)[1]
        required = lengths / _RESOLVED_SPACINGS
        for group in self._groups_by_length(lengths):
            if len(group) > 2:
                required[group] = lengths[group] / _WIDEST_CELL
        spacing = 2.0 ** math.floor(math.log2(required.min(initial=self._spacing)))
        return max(spacing, self._coarsest / _MOST_REFINEMENT)

    def _spacing_at(self, times: Array) -> Array:
        """Return the grid's spacing around each time, which is finer towards time 0."""
        in_first_cell = np.minimum(times * _FIRST_CELL_SPACING, self._spacing)
        later = np.minimum(times * _EARLY_DIVISOR / self._points, self._spacing)
        return np.where(times < self._coarsest, in_first_cell, later)

    def _sample_grid(self) -> None:
        """Sample wherever the existing samples are further apart than the spacing allows."""
        end = self._horizon * (1 - JUMP_MARGIN)  # The function need not exist beyond this time.
        # An octave runs from one power of two to the next, and has the spacing of its start.
        octaves = 2.0 ** np.arange(math.frexp(end * _FIRST_SAMPLE)[1], math.frexp(end)[1] + 1)
        parts, rng = [], np.random.default_rng(0)
        for start, spacing in zip(octaves, self._spacing_at(octaves), strict=True):
            count = math.ceil(start / (_IRRATIONAL * spacing))
            steps = np.arange(count) + _JITTER * rng.random(count)
            parts.append(start + _IRRATIONAL * spacing * steps)
            if 2 * start >= end:
                break
        times = np.concatenate(parts)
        times = times[times < end]
        octave_starts = 2.0 ** (np.frexp(times)[1] - 1)
        spacings = self._spacing_at(octave_starts)
        times = times[self._cell_widths(times) > _WIDEST_CELL * spacings]
        self._samples.add(np.append(times, end), self._declared)

    def _sample_between(self, decisions: Array) -> None:
        """Sample inside each interval between two decisions that the grid has missed."""
        is_missed = np.diff(self._samples.times.searchsorted(decisions)) == 0
        self._samples.add(inner_times(decisions)[is_missed], self._declared)

    def _cell_widths(self, times: Array) -> Array:
        """Return the width of the cell that holds each time."""
        edges = np.concatenate([[-np.inf], self._samples.times, [np.inf]])
        return np.diff(edges)[np.searchsorted(self._samples.times, times)]

    def _short_pieces(self, spacings: float) -> tuple[Array, Array]:
        """Return the middles and lengths of the pieces that are shorter than this many spacings.

        A piece between two declared jumps is left out.
        """
        jumps = _snap_to_declared(self._samples.breaks(), self._declared)
        jumps = jumps[jumps < self._horizon]
        lengths, is_declared = np.diff(jumps), np.isin(jumps, self._declared)
        is_short = (lengths < spacings * self._spacing) & ~(is_declared[:-1] & is_declared[1:])
        is_short &= lengths > _SAME_LENGTH * jumps[1:]  # Two jumps this close are meant to be one.
        return (jumps[:-1] + lengths / 2)[is_short], lengths[is_short]

    def _groups_by_length(self, lengths: Array) -> Iterator[Array]:
        """Yield the indices of the pieces that have each of the commonest lengths."""
        for length, _ in self._commonest(lengths, _MOST_LENGTHS):
            yield np.flatnonzero(np.abs(lengths - length) <= _SAME_LENGTH * self._horizon)

    def _commonest(self, values: Array, most: int) -> list[tuple[float, int]]:
        """Return the values that occur most often, each with its count."""
        values = np.sort(values)
        firsts = np.flatnonzero(np.diff(values, prepend=-np.inf) > _SAME_LENGTH * self._horizon)
        counts = np.diff(firsts, append=len(values))
        return [(values[firsts[k]], counts[k]) for k in np.argsort(-counts, kind="stable")[:most]]

    def _periods(self, middles: Array) -> list[tuple[float, int]]:
        """Return the commonest lags between pieces, each with its count."""
        lags = [middles[k:] - middles[:-k] for k in range(1, _MOST_PIECES_PER_PERIOD + 1)]
        return self._commonest(np.concatenate(lags), _MOST_PERIODS)

    def _sample_at_periods(self, middles: Array, lengths: Array) -> None:
        """Sample at every time that is a whole number of periods from a short piece."""
        for group in self._groups_by_length(lengths):
            length = lengths[group].min()
            for period, _ in self._periods(middles[group]):
                phases = middles[group] % period
                # Phases that round to the same quarter of the length count as one.
                phases = phases[np.unique(np.round(4 * phases / length), return_index=True)[1]]
                if len(phases) * self._horizon / period > _MOST_REFINEMENT * self._points:
                    continue  # This period would take more samples than the finest grid.
                times = (phases + np.arange(0, self._horizon, period)[:, None]).ravel()
                times = times[(times > 0) & (times < self._horizon * (1 - JUMP_MARGIN))]
                self._samples.add(times[self._cell_widths(times) > length], self._declared)

    def _refuse_aperiodic_spikes(self, middles: Array, lengths: Array) -> None:
        """Raise if a spike without a period was hit by chance, since others were then missed."""
        by_chance = lengths < self._spacing_at(middles)
        for group in self._groups_by_length(lengths):
            # Pieces count as periodic if one lag recurs for more than a third of them.
            if any(count > max(1, len(group) / 3) for _, count in self._periods(middles[group])):
                by_chance[group] = False
        if not by_chance.any():
            return
        middles, lengths = middles[by_chance], lengths[by_chance]
        radius = lengths / 2 + 2 * JUMP_MARGIN * middles
        times = middles - radius, middles, np.minimum(middles + radius, self._samples.times[-1])
        before, inside, after = map(self._samples.function, times)
        # A piece between two different levels cannot be missed, however short it is.
        height = np.abs(inside - before).max(axis=1)
        is_spike = np.abs(after - before).max(axis=1) < _SPIKE_RESIDUAL * height
        if is_spike.any():
            k = np.flatnonzero(is_spike)[lengths[is_spike].argmin()]
            raise ConvergenceError(
                f"The rates change for only {lengths[k]:.3g} around time {middles[k]:g}, which is "
                f"too brief to be sure of finding every such piece until {self._horizon:g}. "
                + DECLARE_JUMPS
            )


def _snap_to_declared(found: Array, declared: Array) -> Array:
    """Return the jumps `found`, each replaced by a declared jump that is within its margin."""
    if not len(declared):
        return found
    index = np.searchsorted(declared, found * (1 - 2 * JUMP_MARGIN)).clip(max=len(declared) - 1)
    nearest = declared[index]
    return np.where(np.abs(nearest - found) <= 2 * JUMP_MARGIN * found, nearest, found)
