"""Locating the discontinuities of a function of time, by adaptive bisection of its samples.

The interval between two neighbouring samples is a cell. A cell is smooth if a polynomial passes
through it and some of its neighbours, to the left or to the right, as in essentially
non-oscillatory (ENO) interpolation. Any other cell is rough, and is halved. Only one half of a cell
with a jump stays rough, whatever trend the jump sits on, so bisection ends at two adjacent floats.
A kink stays rough in the same way until its cell is too narrow to matter. The last cell of a jump
or a kink is called a break. `refine_until_polynomial` applies bisection between the breaks.

The function's components are a few weighted sums of a chain's rates (see `rate_sketch`), so they
are never negative. A *round* time is one with few binary digits, such as a whole hour, where a
calendar's jumps usually are. The counts and thresholds below are heuristic.
"""

from collections.abc import Callable

import attrs
import numpy as np
from numpy.polynomial import chebyshev

from hierarchy.base.arrays import Array
from hierarchy.base.errors import ConvergenceError

# Within this relative distance of a jump, rounding may put a time on either side of it.
JUMP_MARGIN = 2.0**-44
# This remedy ends the errors about rates that cannot be resolved.
DECLARE_JUMPS = (
    "Name the times at which they jump with jumps=, make them smooth in between, "
    "or ask for a shorter horizon."
)

_STENCIL = 8  # the number of samples that one polynomial must pass through
# These are the positions of a cell within a stencil, in the order in which they are tried. The
# middle and the two ends come first, because they show most smooth cells to be smooth.
_CELL_POSITIONS = (3, 0, 6, 1, 5, 2, 4)
_LEAST_JUMP_ON_TREND = 1e-9  # A smaller relative jump is taken for noise in the user's formula.
_LEAST_JUMP_ON_PLATEAU = 1e-13  # This applies instead where the function is otherwise constant.
_NEGLIGIBLE = 1e-15  # a rate times the horizon that changes no probability
# A rough cell is faint if its `_roughness` is below the first number. If more cells than the second
# are faint, they are taken for noise, such as that of a function computed in single precision.
_FAINT_ROUGHNESS = 1000
_MOST_FAINT_CELLS = 2**11
# A cell that turns smooth after this many halvings that each left one rough half is taken for a
# kink. A smooth curve turns smooth sooner.
_KINK_STREAK = 5
_GUESS_STREAKS = (1, 5)  # After this many such halvings, a jump is looked for at a round time.
_MOST_SAMPLES = 2**21  # Five years of quarter-hour breaks need under half as many.
_NEAR_HALF = np.pi / 6.28  # 0.50025..., deliberately irrational so that `inner_times` are not round
_STENCIL_BATCH = 2**14  # the number of cells whose stencils are held at once
# Where a polynomial of this degree fits the samples, an adaptive ODE solver is trusted not to step
# over any feature of the rates.
_FIT_DEGREE = 16
_FEW_SAMPLES = 48  # An interval with at most this many samples is accepted without a fit.
_FIT_SAMPLES = 200  # This many samples determine the fitted polynomial well.


@attrs.define
class BisectedSamples:
    """The `values` of a vector-valued `function` at sorted `times`.

    Cell k lies between samples k and k + 1. The arrays are replaced and never modified, so a
    shallow copy is a snapshot.
    """

    function: Callable[[Array], Array]  # (times,) -> (times, components)
    times: Array = attrs.field(factory=lambda: np.empty(0))
    values: Array = attrs.field(factory=lambda: np.empty((0, 0)))
    is_break: Array = attrs.field(factory=lambda: np.empty(0, bool))  # one flag for each cell

    def add(self, times: Array, declared_jumps: Array) -> None:
        """Sample at `times` and on both sides of the declared jumps, and bisect the new cells."""
        before = declared_jumps * (1 - JUMP_MARGIN / 2)
        after = declared_jumps * (1 + JUMP_MARGIN / 2)
        times = np.setdiff1d(np.concatenate([times, before, after]), self.times)
        if not len(times):
            return
        self._insert(times, self.function(times))
        self._mark_breaks(self._cells_between(before, after)[0])
        new = np.searchsorted(self.times, times)
        cells = np.union1d(new - 1, new)
        cells = cells[(cells >= 0) & (cells < len(self.times) - 1)]
        self._bisect(cells[~self.is_break[cells]])

    def _insert(self, times: Array, values: Array) -> None:
        if len(self.times) + len(times) > _MOST_SAMPLES:
            raise ConvergenceError(
                f"The rates change too often to follow: {_MOST_SAMPLES:,} samples do not resolve "
                f"them, around time {np.median(times):g}. {DECLARE_JUMPS}"
            )
        places = np.searchsorted(self.times, times)
        # When a sample splits a cell, both parts keep its flag.
        self.is_break = np.insert(self.is_break, places, np.append(False, self.is_break)[places])
        self.values = np.insert(self.values.reshape(-1, values.shape[1]), places, values, axis=0)
        self.times = np.insert(self.times, places, times)

    def _mark_breaks(self, cells: Array) -> None:
        self.is_break = self.is_break.copy()
        self.is_break[cells] = True

    def _cells_between(self, lows: Array, highs: Array) -> tuple[Array, Array]:
        """Return the cells between pairs of sampled times, and the index of each cell's pair."""
        first = np.searchsorted(self.times, lows)
        counts = np.searchsorted(self.times, highs) - first
        pair = np.repeat(np.arange(len(lows)), counts)
        place_in_pair = np.arange(len(pair)) - (np.cumsum(counts) - counts)[pair]
        return first[pair] + place_in_pair, pair

    def _bisect(self, cells: Array) -> None:
        """Split the rough ones among `cells` until every part is smooth or a break.

        A cell's streak counts the splits of its ancestors that left exactly one rough part.
        """
        floor = self._noise_floor(self.times[-1])
        cells = cells[_needs_split(self._roughness(cells, floor), streaks=np.zeros(len(cells)))]
        streaks = np.zeros(len(cells), int)
        while len(cells):
            lows, highs = self.times[cells], self.times[cells + 1]
            is_last_bit = np.nextafter(lows, np.inf) == highs  # No float lies inside the cell.
            self._mark_breaks(cells[is_last_bit])
            cells, streaks, lows, highs = (x[~is_last_bit] for x in (cells, streaks, lows, highs))
            if not len(cells):
                return
            self._split(cells, guess=np.isin(streaks, _GUESS_STREAKS))
            parts, parent = self._cells_between(lows, highs)
            roughness = self._roughness(parts, floor)
            n_rough = np.bincount(parent, roughness > 1)
            is_kink = (n_rough == 0) & (streaks >= _KINK_STREAK)
            self._mark_breaks(parts[is_kink[parent]])
            # Only the roughest part of each cell inherits its streak.
            greatest = np.zeros(len(cells))
            np.maximum.at(greatest, parent, roughness)
            streaks = (streaks + (n_rough == 1))[parent] * (roughness == greatest[parent])
            is_rough = _needs_split(roughness, streaks)
            cells, streaks = parts[is_rough], streaks[is_rough]

    def _split(self, cells: Array, guess: Array) -> None:
        """Halve the cells. One in the mask `guess` is cut at a round time if its jump is there."""
        lows, highs = self.times[cells], self.times[cells + 1]
        roundest = _roundest(lows, highs)
        sides = np.nextafter(roundest, 0), np.nextafter(roundest, np.inf)
        guess = guess & (lows < sides[0]) & (sides[1] < highs)
        times, values = [], []
        if guess.any():
            before, after = (self.function(side[guess]) for side in sides)
            change = np.abs(self.values[cells[guess] + 1] - self.values[cells[guess]])
            # The guess is right if most of the cell's change is between the two floats around it.
            is_right = np.abs(after - before).max(axis=1) > change.max(axis=1) / 2
            guess[guess] = is_right
            times, values = [side[guess] for side in sides], [before[is_right], after[is_right]]
        if len(middles := ((lows + highs) / 2)[~guess]):
            times.append(middles)
            values.append(self.function(middles))
        order = np.argsort(np.concatenate(times))
        self._insert(np.concatenate(times)[order], np.concatenate(values)[order])

    def _noise_floor(self, horizon: float) -> Array:
        """Return, for each component, a floor that is added to its size before a jump is judged.

        Jumps are judged relative to the size, so noise near a value of 0 would otherwise count. The
        floor is a tenth of the component's mean over time. Its second term makes the least jump on
        a trend at least _NEGLIGIBLE / horizon.
        """
        count = np.searchsorted(self.times, horizon, side="right")
        mean = np.diff(self.times[:count], prepend=0) @ self.values[:count] / horizon
        return mean / 10 + _NEGLIGIBLE / _LEAST_JUMP_ON_TREND / horizon

    def _roughness(self, cells: Array, floor: Array) -> Array:
        """Return the apparent jump in each cell, as a multiple of the least jump that counts.

        A cell is rough if this exceeds 1. The apparent jump is the change across the cell, or the
        least `_jump_sizes` of its stencils if that is smaller. Stencils with a break are left out.
        """
        batches = np.split(cells, range(_STENCIL_BATCH, len(cells), _STENCIL_BATCH))
        return np.concatenate([self._batch_roughness(batch, floor) for batch in batches])

    def _batch_roughness(self, cells: Array, floor: Array) -> Array:
        neighbours = np.clip(cells + np.arange(-1, 3)[:, None], 0, len(self.times) - 1)
        earlier, left, right, later = self.values[neighbours]
        is_plateau = (earlier == left) & (right == later)
        least = np.where(is_plateau, _LEAST_JUMP_ON_PLATEAU, _LEAST_JUMP_ON_TREND)
        least = least * (np.maximum(left, right) + floor)
        change = np.abs(right - left) / least
        roughness = change.max(axis=1, initial=0)
        for position in _CELL_POSITIONS:
            first = cells - position
            has_stencil = (first >= 0) & (first + _STENCIL <= len(self.times))
            rows = np.flatnonzero((roughness > 1) & has_stencil)
            stencils = first[rows, None] + np.arange(_STENCIL)
            is_unbroken = ~self.is_break[stencils[:, :-1]].any(axis=1)
            rows, stencils = rows[is_unbroken], stencils[is_unbroken]
            jumps = _jump_sizes(self.times[stencils], self.values[stencils], position) / least[rows]
            roughness[rows] = np.minimum(roughness[rows], np.fmin(jumps, change[rows]).max(axis=1))
        return roughness

    def breaks(self) -> Array:
        """Return one time for each run of adjacent breaks.

        It is the first float after a jump that bisection has found, or the roundest time within a
        kink. A declared jump gets a time within its narrow bracket.
        """
        cells = np.flatnonzero(self.is_break)
        starts, ends = self.times[cells], self.times[cells + 1]
        is_first = starts > np.append(0, ends[:-1]) * (1 + JUMP_MARGIN)
        lows, highs = starts[is_first], ends[np.roll(is_first, -1)]
        return np.where(highs > lows * (1 + JUMP_MARGIN), _roundest(lows, highs), ends[is_first])

    def is_piecewise_constant(self, horizon: float) -> bool:
        """Return whether the values change only at breaks, until the horizon."""
        count = np.searchsorted(self.times, horizon)
        changes = np.diff(self.values[: count + 1], axis=0)
        return not changes[~self.is_break[: len(changes)]].any()

    def refine_until_polynomial(self, edges: Array) -> Array:
        """Return the `edges`, with midpoints added until a polynomial fits between each two."""
        floor, added = self._noise_floor(max(edges[-1], self.times[0])), []
        pending = list(zip(edges[:-1].tolist(), edges[1:].tolist(), strict=True))
        while pending:
            low, high = pending.pop()
            first, last = np.searchsorted(self.times, [low, high])
            if last - first <= _FEW_SAMPLES:
                continue
            inside = slice(first + 2, last - 2)  # A break's own samples may be on either side.
            if not _is_polynomial(self.times[inside], self.values[inside], floor):
                added.append(middle := (low + high) / 2)
                pending += [(low, middle), (middle, high)]
        return np.union1d(edges, added)


def inner_times(edges: Array) -> Array:
    """Return a time near the middle of each interval between `edges`.

    No such time is round, because a user's rate may have a special value at a round time.
    """
    return edges[:-1] + _NEAR_HALF * np.diff(edges)


def _needs_split(roughness: Array, streaks: Array) -> Array:
    """Return the mask of the rough cells. Faint ones are left out as noise if they are many.

    A kink that is nearly located is faint too, but its streak tells it from noise.
    """
    is_faint = (roughness > 1) & (roughness < _FAINT_ROUGHNESS) & (streaks < _KINK_STREAK)
    return (roughness > 1) & ~(is_faint & (is_faint.sum() > _MOST_FAINT_CELLS))


def _roundest(lows: Array, highs: Array) -> Array:
    """Return the time in each interval that has the fewest binary digits."""
    step = 2.0 ** np.floor(np.log2(highs - lows))
    coarse, fine = (np.ceil(lows / each) * each for each in (2 * step, step))
    return np.where(coarse <= highs, coarse, fine)


def _jump_sizes(times: Array, values: Array, position: int) -> Array:
    """Return, for each stencil, the jump after sample `position` whose removal leaves a polynomial.

    It is the highest divided difference of the values, divided by that of a unit step. A bound on
    the rounding error is added to it. `times` has the shape (stencils, _STENCIL), `values` adds an
    axis of components, and the result has the shape (stencils, components).
    """
    scaled = (times - times[:, :1]) / (times[:, -1:] - times[:, :1])
    with np.errstate(all="ignore"):
        # A sample's weight is 1 / prod(t_i - t_j) over j != i. The identity fills in for j = i.
        weights = 1 / (scaled[:, :, None] - scaled[:, None] + np.eye(_STENCIL)).prod(axis=2)
        weights = (weights / weights[:, position + 1 :].sum(axis=1, keepdims=True))[:, None]
        changes = values - values[:, position, None]
        rounding = np.finfo(float).eps * np.abs(weights) @ np.abs(changes)
        return (np.abs(weights @ changes) + rounding)[:, 0]


def _is_polynomial(times: Array, values: Array, floor: Array) -> bool:
    """Return whether a least-squares Chebyshev fit to some samples passes through them all."""
    if (values == values[0]).all():
        return True
    scaled = 2 * (times - times[0]) / (times[-1] - times[0]) - 1
    allowed = 10 * _LEAST_JUMP_ON_TREND * (values.max(axis=0) + floor)
    stride = len(times) // _FIT_SAMPLES + 1
    fitted = np.unique(np.append(np.arange(0, len(times), stride), len(times) - 1))
    basis = chebyshev.chebvander(scaled[fitted], _FIT_DEGREE)
    series = np.linalg.lstsq(basis, values[fitted], rcond=None)[0]
    if (np.abs(basis @ series - values[fitted]) > allowed).any():
        return False
    return bool((np.abs(chebyshev.chebval(scaled, series).T - values) <= allowed).all())
