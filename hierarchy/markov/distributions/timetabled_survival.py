"""The survival function of a completion time on a timetable, and its moments.

The completion time C exceeds t when the accumulated reward Y(t) is below the lot. That probability
comes from inverting its Laplace transform in the lot size, by the series that
`completion_transform` gives. One pass over the timetable gives the transform at all times.

Y(t) has atoms: a run without a failure, for example, earns exactly its rate times the hours on
shift. They are subtracted from the transform and added back exactly. C has an atom wherever one of
them passes the lot. As a function of the lot, the rest can still have a breakpoint, where it is not
smooth, at each atom. A lot such as the output of a whole number of shifts lies exactly on one.
There the error of a tapered sum falls like 1 / terms, and Richardson extrapolation removes it.

The moments follow from E (C - a)^k = the integral from a on of k (t - a)^(k-1) P(C > t) dt, where a
is a time before which almost no run finishes. The transform is integrated before it is inverted.
The atoms' share of P(C > t), its discrete part, is integrated through a Chebyshev interpolant.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from hierarchy.base.arrays import Array
from hierarchy.markov.accuracy import EPSILON
from hierarchy.markov.chains.reward import Reward
from hierarchy.markov.chains.timetabled import TimetabledChain
from hierarchy.markov.distributions.completion_series_plan import SeriesPlan
from hierarchy.markov.distributions.completion_transform import CompletionEstimate
from hierarchy.markov.distributions.method import group_indices
from hierarchy.markov.distributions.piecewise_chebyshev import PiecewiseChebyshev
from hierarchy.markov.distributions.point_masses import ATOM_TOLERANCE
from hierarchy.markov.distributions.timetabled_atoms import TimetabledAtoms
from hierarchy.markov.distributions.transforms import timetabled
from hierarchy.markov.distributions.transforms.problem import FrequencyGrid, TransformProblem
from hierarchy.markov.distributions.transforms.timetabled import TransformPropagator
from hierarchy.markov.measures.moments import shift_moments

_TAPER_MIDDLE, _TAPER_WIDTH = 0.72, 0.045  # as shares of the number of terms
_SHORTER_TAPERS = 0.85, 0.7  # the relative lengths of the sums from which the error is estimated
_SAFETY_FACTOR = 4  # An error that falls like 1 / terms is 2.3 times what the shortest sum shows.
_FIT_TOLERANCE = 1e-11  # for interpolating the atoms' part over time
_EXPONENT_ROUNDING = 2 * EPSILON  # An exponent is rounded in the transform and in its weight.
_PANELS_PER_FIT = 1000
# A fit could overlook a decay that is much shorter than its panel. So the panels of a piece start
# at this many of the shortest mean sojourn time, and grow by this factor.
_PANEL_GROWTH = 100.0
ATOM_ERROR = 1e-12  # the total error of the atoms' masses


def _extrapolated_sum(summands: Array) -> tuple[Array, Array]:
    """Return the sum of each row and its error.

    The sum is tapered by a normal distribution function. A row takes one or two steps of
    Richardson extrapolation if that has the smaller estimated error.
    """
    shares = np.arange(summands.shape[1]) / summands.shape[1]

    def tapered(middle: float, width: float) -> Array:
        """Return the sums, with the standard taper's middle and width scaled by these factors."""
        return summands @ special.ndtr((_TAPER_MIDDLE * middle - shares) / (_TAPER_WIDTH * width))

    def first_step(length: float) -> Array:
        """Remove the error in 1 / terms."""
        return 2 * tapered(length, length) - tapered(length / 2, length / 2)

    def second_step(length: float) -> Array:
        """Remove the error in 1 / terms³ as well."""
        return (8 * first_step(length) - first_step(length / 2)) / 7

    best = tapered(middle=1, width=1)
    changes = [np.abs(best - tapered(middle=k, width=1)) for k in _SHORTER_TAPERS]
    error = _SAFETY_FACTOR * np.max(changes, axis=0)
    correction = np.abs(best - tapered(middle=0.5, width=0.5))  # the size of the first step
    for extrapolate in (first_step, second_step):
        value = extrapolate(length=1)
        spread = np.max([np.abs(value - extrapolate(k)) for k in _SHORTER_TAPERS], axis=0)
        # If a breakpoint is near the lot but not on it, `spread` grows only with the square of the
        # distance, and understates the error. Twice the geometric mean is a heuristic remedy.
        new_error = _SAFETY_FACTOR * np.maximum(spread, 2 * np.sqrt(spread * correction))
        best, error = np.where(new_error < error, value, best), np.minimum(new_error, error)
    return best, error


class _PieceJumps(NamedTuple):
    """A piece of the timetable, with the times in it at which atoms finish the lot."""

    start: float
    end: float
    times: Array
    masses: Array


class TimetabledSurvival:
    """P(Y(t) < lot) on a timetable, as a Bromwich series whose terms are kept for reuse.

    The terms are computed in batches, and an argument `n_terms` must be the end of a batch. That
    holds if the caller starts from one number and doubles it. `atoms` are those below the lot, and
    `order` is the highest order of the moments. `plan` gives the series' damping, and the interval
    of the integral over time, whose `start` is the time a of the module's docstring.
    """

    def __init__(
        self,
        chain: TimetabledChain,
        initial: Array,
        reward: Reward,
        atoms: TimetabledAtoms,
        lot: float,
        order: int,
        plan: SeriesPlan,
    ) -> None:
        self._chain, self._table, self._atoms = chain, chain.table, atoms
        self._lot, self._order, self.plan = lot, order, plan
        self._batch_size = timetabled.batch_size(chain)
        # If the integral starts after time 0, Y(t) is already near the lot, and the transforms are
        # about exp(-damping * lot). They are scaled up, as their solvers take a tiny value for 0.
        self._log_scale = plan.damping * lot if plan.start else 0.0
        self._negligible = plan.negligible * np.exp(self._log_scale - plan.damping * lot)
        scale = np.exp(self._log_scale)
        self._all_runs = TransformProblem(chain, scale * initial, reward, final=np.ones(len(chain)))
        rates = Reward(reward.rate[atoms.noiseless])
        self._atom_runs = TransformProblem(
            atoms.chain, scale * atoms.initial, rates, final=np.ones(len(atoms.chain))
        )
        # Each batch of terms has the transform of all runs, and that of the runs that make atoms.
        self._batches: list[tuple[TransformPropagator, TransformPropagator]] = []
        self._batch_ends: list[int] = []
        self._integrals: dict[TransformPropagator, Array] = {}
        self.n_terms = 0

    def _extend_to(self, n_terms: int) -> None:
        for first in range(self.n_terms, n_terms, self._batch_size):
            points = self._contour_points(np.arange(first, min(first + self._batch_size, n_terms)))
            # The frequency i s gives the Laplace transform at s. No impulse needs a phase.
            grid = FrequencyGrid(1j * points, phases=np.empty((0, len(points))))
            of_all = TransformPropagator(self._all_runs, grid, self._negligible, self._order)
            of_atoms = TransformPropagator(self._atom_runs, grid, self._negligible, self._order)
            self._batches.append((of_all, of_atoms))
            self._batch_ends.append(first + len(points))
        self.n_terms = max(n_terms, self.n_terms)

    @property
    def work(self) -> float:
        """The multiplications spent so far."""
        return sum(transform.work for batch in self._batches for transform in batch)

    def _contour_points(self, terms: Array) -> Array:
        return self.plan.damping + 2j * np.pi * terms / self.plan.period

    def _invert(
        self, read: Callable[[TransformPropagator], Array], n_terms: int
    ) -> tuple[Array, Array, Array]:
        """Invert some transforms at the lot without their atoms.

        Return the values, their errors from truncating the series, and their rounding errors.
        `read` returns the transforms of one batch, with shape (values, terms of the batch).
        """
        self._extend_to(n_terms)
        batches = self._batches[: self._batch_ends.index(n_terms) + 1]
        of_all, of_atoms = (np.hstack([read(batch[k]) for batch in batches]) for k in (0, 1))
        terms = np.arange(n_terms)
        points = self._contour_points(terms)
        # Each term but the first also stands for its complex conjugate. Dividing by the point s
        # turns the transform of Y(t) into that of its distribution function.
        exponents = points * self._lot
        weights = np.where(terms, 2, 1) * np.exp(exponents - self._log_scale) / points
        weights /= self.plan.period
        values, errors = _extrapolated_sum(((of_all - of_atoms) * weights).real)
        sizes = np.abs(of_all * weights)
        rounding = max(transform.relative_error for transform, _ in batches) * sizes.sum(axis=1)
        # The rounding errors of the terms' exponents are independent, so they add in quadrature.
        rounding += _EXPONENT_ROUNDING * np.linalg.norm(sizes * np.abs(exponents), axis=1)
        return values, errors, rounding

    def discrete_part(self, times: Array) -> Array:
        """Return the mass of the atoms below the lot at each time."""
        numbers, offsets = self._table.locate(times)
        result = np.zeros(len(times))
        for number, rows in group_indices(numbers):
            totals, masses = self._atoms.in_piece(int(number), offsets[rows])
            result[rows] = (masses * (totals < self._lot * (1 - ATOM_TOLERANCE))).sum(axis=1)
        return result

    def continuous_part(self, times: Array, n_terms: int) -> tuple[Array, Array]:
        """Return the rest of P(Y(t) < lot) at each time, and its errors."""
        values, truncation, rounding = self._invert(lambda transform: transform.at(times), n_terms)
        return values, truncation + rounding

    @cached_property
    def _pieces_with_atoms(self) -> list[_PieceJumps]:
        """The pieces that start with some atoms below the lot."""
        lot, levels = self._lot, self._atoms.levels[self._atoms.levels > 0]
        pieces, number = [], 0
        last = self._table.locate(np.array([self.plan.end]))[0][0]
        while number <= last and len(totals := self._atoms.at_boundary(number).totals):
            start, length = self._table.start(number), self._table.piece(number).length
            # These are the offsets at which an atom would finish the lot at one of the levels.
            offsets = np.unique((lot - totals[:, None]) / levels)
            offsets = offsets[offsets <= length + ATOM_TOLERANCE * lot / levels.min()]
            offsets, masses = np.minimum(offsets, length), np.empty(0)
            if len(offsets):
                totals, all_masses = self._atoms.in_piece(number, offsets)
                masses = (all_masses * (np.abs(totals - lot) <= ATOM_TOLERANCE * lot)).sum(axis=1)
            times = start + offsets[masses > 0]
            pieces.append(_PieceJumps(start, start + length, times, masses[masses > 0]))
            number += 1
        return pieces

    def jumps(self) -> list[tuple[float, float]]:
        """Return the atoms of the completion time, as pairs of a time and a mass."""
        return [
            jump
            for piece in self._pieces_with_atoms
            for jump in zip(piece.times.tolist(), piece.masses.tolist(), strict=True)
        ]

    def _discrete_part_edges(self) -> Array:
        """Return the times in the plan's interval between which the discrete part is smooth."""
        shortest_sojourn = 1 / self._chain.joined.exit_rates.max()
        times = [self.plan.start]
        for piece in self._pieces_with_atoms:
            times += [piece.start, *piece.times, piece.end]
            offset = shortest_sojourn
            while piece.start + (offset := offset * _PANEL_GROWTH) < piece.end:
                times.append(piece.start + offset)
        edges = np.unique(np.clip(times, self.plan.start, self.plan.end))
        return edges[np.append(True, np.diff(edges) > ATOM_TOLERANCE * edges[1:])]

    @cached_property
    def _discrete_part_rule(self) -> Array:
        """Three rows: quadrature nodes, the discrete part's weighted values, and their errors."""
        edges, rules = self._discrete_part_edges(), [np.empty((3, 0))]
        for first in range(0, len(edges) - 1, _PANELS_PER_FIT):
            some_edges = edges[first : first + _PANELS_PER_FIT + 1]
            fit = PiecewiseChebyshev(self.discrete_part, some_edges, lambda: _FIT_TOLERANCE)
            times, weights = fit.quadrature()
            values = fit(times)
            # An atom whose mass is below the rounding error of 1 may have been dropped.
            errors = fit.errors(times) + ATOM_ERROR * np.abs(values) + EPSILON
            rules.append(np.array([times, weights * values, weights * errors]))
        return np.hstack(rules)

    def _integrate(self, transform: TransformPropagator) -> Array:
        """Return the integrals of a transform times (t - start)^j / j!, as (terms, orders)."""
        if transform not in self._integrals:
            start, end = self.plan.start, self.plan.end
            self._integrals[transform] = transform.solver.total_between(start, end)
        return self._integrals[transform]

    def moments(self, n_terms: int, centre: float) -> tuple[CompletionEstimate, Array]:
        """Return the completion time's moments about `centre`, and the floor of their errors.

        The floor is the part of the errors that more terms would not remove. The transforms are
        shifted to `centre` before they are inverted, so that their errors cancel as their values
        do.
        """
        plan, orders = self.plan, np.arange(self._order + 1)
        # The shape is (moments about the start, moments about `centre`).
        shift = shift_moments(np.eye(len(orders)), plan.start - centre)
        # The integral of order k - 1, multiplied by k!, inverts to moment k about the start.
        weights = special.factorial(orders[1:, None]) * shift[1:]
        values, truncation, floor = self._invert(
            lambda transform: (self._integrate(transform) @ weights).T, n_terms
        )
        times, discrete, discrete_errors = self._discrete_part_rule
        slopes = orders * (times[:, None] - centre) ** (orders - 1).clip(0)  # of (t - centre)^k
        values += shift[0] + discrete @ slopes
        # An error in every probability of the interval has at most this effect on a moment.
        spread = abs(plan.end - centre) ** orders + abs(plan.start - centre) ** orders
        floor += (plan.aliasing + plan.negligible) * spread + plan.omitted
        floor += discrete_errors @ np.abs(slopes)
        # The edges of the interval and of the pieces are rounded.
        floor[1:] += EPSILON * centre * orders[1:] * abs(plan.start - centre) ** orders[:-1]
        floor[0] = 0
        return CompletionEstimate(0.0, values, truncation + floor, centre), floor
