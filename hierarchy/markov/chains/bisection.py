"""Samples of a function of time, bisected until each cell between two is smooth or a break.

A cell is smooth if a polynomial passes through it and some of its neighbours, to the left or to
the right, as in essentially non-oscillatory interpolation. Of a jump's two halves only one then
stays rough, whatever trend it sits on, and so on down to two adjacent floats. A kink stays rough
in the same way until its cell is too narrow to matter.
"""

from collections.abc import Callable

import attrs
import numpy as np
from numpy.polynomial import chebyshev

from hierarchy.base.arrays import Array
from hierarchy.base.errors import ConvergenceError

MARGIN = 2.0**-44  # relative: times this near a jump may be on either side of it, by rounding
REMEDY = (
    "Name the times at which they jump with jumps=, make them smooth in between, "
    "or ask for a shorter horizon."
)

_STENCIL = 8  # samples that one polynomial must pass through
_OFFSETS = (3, 0, 6, 1, 5, 2, 4)  # of a cell in its stencil: the middle and the ends settle most
_ON_A_TREND = 1e-9  # the least relative jump that is told from the noise of a user's formula
_ON_A_PLATEAU = 1e-13  # and where the function is otherwise constant
_NEGLIGIBLE = 1e-15  # a rate times the horizon that changes no probability
_FAINT, _CROWD = 1000, 2**11  # so many cells this slightly rough are noise, as of a float32
_KINK = 5  # halvings that only one half survives; a smooth function needs fewer
_GUESSES = (1, 5)  # after so many such halvings, try whether the jump is at a round time
_MOST_SAMPLES = 2**21  # five years of quarter-hour breaks need under half as many
_NEAR_HALF = np.pi / 6.28
_BATCH = 2**14  # cells whose stencils are held at a time
_DEGREE = 16  # of a polynomial that is too plain to hide anything from a solver
_FEW = 48  # samples among which nothing smooth can hide
_FITTED = 200  # samples that determine such a polynomial well


@attrs.define
class Samples:
    """The `values` of `read` at `times`. Cell k lies between samples k and k + 1.

    Arrays are replaced and never changed, so a shallow copy is a snapshot.
    """

    read: Callable[[Array], Array]
    times: Array = attrs.field(factory=lambda: np.empty(0))
    values: Array = attrs.field(factory=lambda: np.empty((0, 0)))
    is_break: Array = attrs.field(factory=lambda: np.empty(0, bool))  # the cell after each sample

    def add(self, times: Array, named: Array) -> None:
        """Sample at `times` and on both sides of the `named` jumps, and settle every new cell."""
        before, after = named * (1 - MARGIN / 2), named * (1 + MARGIN / 2)
        times = np.setdiff1d(np.concatenate([times, before, after]), self.times)
        if not len(times):
            return
        self._insert(times, self.read(times))
        self._mark(self._cells(before, after)[0])
        new = np.searchsorted(self.times, times)
        cells = np.union1d(new - 1, new)
        cells = cells[(cells >= 0) & (cells < len(self.times) - 1)]
        self._settle(cells[~self.is_break[cells]])

    def _insert(self, times: Array, values: Array) -> None:
        if len(self.times) + len(times) > _MOST_SAMPLES:
            raise ConvergenceError(
                f"The rates change too often to follow: {_MOST_SAMPLES:,} samples do not resolve "
                f"them, around time {np.median(times):g}. {REMEDY}"
            )
        places = np.searchsorted(self.times, times)
        self.is_break = np.insert(self.is_break, places, np.append(False, self.is_break)[places])
        self.values = np.insert(self.values.reshape(-1, values.shape[1]), places, values, axis=0)
        self.times = np.insert(self.times, places, times)

    def _mark(self, cells: Array) -> None:
        self.is_break = self.is_break.copy()
        self.is_break[cells] = True

    def _cells(self, lows: Array, highs: Array) -> tuple[Array, Array]:
        """The cells between pairs of sampled times, and the pair that each belongs to."""
        first = np.searchsorted(self.times, lows)
        counts = np.searchsorted(self.times, highs) - first
        pair = np.repeat(np.arange(len(lows)), counts)
        return first[pair] + np.arange(len(pair)) - (np.cumsum(counts) - counts)[pair], pair

    def _settle(self, cells: Array) -> None:
        typical = self._typical(self.times[-1])
        cells = cells[_is_rough(self._roughness(cells, typical), np.zeros(len(cells)))]
        streaks = np.zeros(len(cells), int)
        while len(cells):
            lows, highs = self.times[cells], self.times[cells + 1]
            is_last_bit = np.nextafter(lows, np.inf) == highs
            self._mark(cells[is_last_bit])
            cells, streaks, lows, highs = (x[~is_last_bit] for x in (cells, streaks, lows, highs))
            if not len(cells):
                return
            self._split(cells, np.isin(streaks, _GUESSES))
            parts, whole = self._cells(lows, highs)
            roughness = self._roughness(parts, typical)
            survivors = np.bincount(whole, roughness > 1)
            self._mark(parts[((survivors == 0) & (streaks >= _KINK))[whole]])
            roughest = np.zeros(len(cells))
            np.maximum.at(roughest, whole, roughness)
            streaks = (streaks + (survivors == 1))[whole] * (roughness == roughest[whole])
            is_rough = _is_rough(roughness, streaks)
            cells, streaks = parts[is_rough], streaks[is_rough]

    def _split(self, cells: Array, guess: Array) -> None:
        """Halve the cells. Those to `guess` are cut around a round time, if the jump is there."""
        lows, highs = self.times[cells], self.times[cells + 1]
        roundest = _roundest(lows, highs)
        sides = np.nextafter(roundest, 0), np.nextafter(roundest, np.inf)
        guess = guess & (lows < sides[0]) & (sides[1] < highs)
        times, values = [], []
        if guess.any():
            before, after = (self.read(side[guess]) for side in sides)
            change = np.abs(self.values[cells[guess] + 1] - self.values[cells[guess]])
            hit = np.abs(after - before).max(axis=1) > change.max(axis=1) / 2
            guess[guess] = hit
            times, values = [side[guess] for side in sides], [before[hit], after[hit]]
        if len(middles := ((lows + highs) / 2)[~guess]):
            times.append(middles)
            values.append(self.read(middles))
        order = np.argsort(np.concatenate(times))
        self._insert(np.concatenate(times)[order], np.concatenate(values)[order])

    def _typical(self, horizon: float) -> Array:
        """The size of each value, below which its noise is not relative to itself."""
        count = np.searchsorted(self.times, horizon, side="right")
        mean = np.diff(self.times[:count], prepend=0) @ self.values[:count] / horizon
        return mean / 10 + _NEGLIGIBLE / _ON_A_TREND / horizon

    def _roughness(self, cells: Array, typical: Array) -> Array:
        """The jump that each cell seems to hold, over the least that counts."""
        batches = np.split(cells, range(_BATCH, len(cells), _BATCH))
        return np.concatenate([self._batch_roughness(batch, typical) for batch in batches])

    def _batch_roughness(self, cells: Array, typical: Array) -> Array:
        near = self.values[np.clip(cells + np.arange(-1, 3)[:, None], 0, len(self.times) - 1)]
        is_plateau = (near[0] == near[1]) & (near[2] == near[3])
        least = np.where(is_plateau, _ON_A_PLATEAU, _ON_A_TREND)
        least = least * (np.maximum(near[1], near[2]) + typical)
        plain = np.abs(near[2] - near[1]) / least
        roughness = plain.max(axis=1, initial=0)
        for offset in _OFFSETS:
            first = cells - offset
            fits = (first >= 0) & (first + _STENCIL <= len(self.times))
            rows = np.flatnonzero((roughness > 1) & fits)
            stencils = first[rows, None] + np.arange(_STENCIL)
            unbroken = ~self.is_break[stencils[:, :-1]].any(axis=1)
            rows, stencils = rows[unbroken], stencils[unbroken]
            jumps = _jumps(self.times[stencils], self.values[stencils], offset) / least[rows]
            roughness[rows] = np.minimum(roughness[rows], np.fmin(jumps, plain[rows]).max(axis=1))
        return roughness

    def breaks(self) -> Array:
        """A time for each run of breaks: a jump's first float, or the roundest of a kink's."""
        cells = np.flatnonzero(self.is_break)
        starts, ends = self.times[cells], self.times[cells + 1]
        is_first = starts > np.append(0, ends[:-1]) * (1 + MARGIN)
        lows, highs = starts[is_first], ends[np.roll(is_first, -1)]
        return np.where(highs > lows * (1 + MARGIN), _roundest(lows, highs), ends[is_first])

    def is_stepwise(self, horizon: float) -> bool:
        """Whether the values change only at breaks, until the horizon."""
        count = np.searchsorted(self.times, horizon)
        changes = np.diff(self.values[: count + 1], axis=0)
        return not changes[~self.is_break[: len(changes)]].any()

    def plain_spans(self, edges: Array) -> Array:
        """The `edges` of pieces, with more added until a polynomial fits between each two."""
        typical, added = self._typical(max(edges[-1], self.times[0])), []
        pending = list(zip(edges[:-1].tolist(), edges[1:].tolist(), strict=True))
        while pending:
            low, high = pending.pop()
            first, last = np.searchsorted(self.times, [low, high])
            inside = slice(first + 2, last - 2)  # a break's own samples may be on either side
            if last - first > _FEW and not _fits(self.times[inside], self.values[inside], typical):
                added.append(middle := (low + high) / 2)
                pending += [(low, middle), (middle, high)]
        return np.union1d(edges, added)


def inner_times(edges: Array) -> Array:
    """A time between each two edges. None is round, where a rate may have a value of its own."""
    return edges[:-1] + _NEAR_HALF * np.diff(edges)


def _is_rough(roughness: Array, streaks: Array) -> Array:
    """Which cells to split. A kink that is nearly located is faint too, but has a streak."""
    is_faint = (roughness > 1) & (roughness < _FAINT) & (streaks < _KINK)
    return (roughness > 1) & ~(is_faint & (is_faint.sum() > _CROWD))


def _roundest(lows: Array, highs: Array) -> Array:
    """The time in each interval that has the fewest binary digits."""
    step = 2.0 ** np.floor(np.log2(highs - lows))
    coarse, fine = (np.ceil(lows / each) * each for each in (2 * step, step))
    return np.where(coarse <= highs, coarse, fine)


def _jumps(times: Array, values: Array, offset: int) -> Array:
    """For each stencil, the jump after sample `offset` that would leave a polynomial.

    It is the highest divided difference of the values, over that of a unit step.
    """
    scaled = (times - times[:, :1]) / (times[:, -1:] - times[:, :1])
    with np.errstate(all="ignore"):
        weights = 1 / (scaled[:, :, None] - scaled[:, None] + np.eye(_STENCIL)).prod(axis=2)
        weights = (weights / weights[:, offset + 1 :].sum(axis=1, keepdims=True))[:, None]
        changes = values - values[:, offset, None]
        rounding = np.finfo(float).eps * np.abs(weights) @ np.abs(changes)
        return (np.abs(weights @ changes) + rounding)[:, 0]


def _fits(times: Array, values: Array, typical: Array) -> bool:
    """Whether one polynomial passes through all the samples."""
    if (values == values[0]).all():
        return True
    scaled = 2 * (times - times[0]) / (times[-1] - times[0]) - 1
    allowed = 10 * _ON_A_TREND * (values.max(axis=0) + typical)
    some = np.unique(np.append(np.arange(0, len(times), len(times) // _FITTED + 1), len(times) - 1))
    basis = chebyshev.chebvander(scaled[some], _DEGREE)
    series = np.linalg.lstsq(basis, values[some], rcond=None)[0]
    if (np.abs(basis @ series - values[some]) > allowed).any():
        return False
    return bool((np.abs(chebyshev.chebval(scaled, series).T - values) <= allowed).all())
