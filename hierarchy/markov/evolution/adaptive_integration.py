"""Adaptive solvers, led from jump to jump of a chain's rates so that none has to find one.

They run in a warped time s, with t = c log(1 + e^s): logarithmic near 0 and linear later.
A hazard like t^(shape - 1), infinite or not at 0, is smooth in s.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from hierarchy.base import limits
from hierarchy.base.arrays import Array, Sparse
from hierarchy.base.errors import OR_SIMULATE, ConvergenceError, ModelError
from hierarchy.markov.accuracy import Accuracy
from hierarchy.markov.chains.bisection import MARGIN
from hierarchy.markov.chains.varying import VaryingChain
from hierarchy.markov.evolution.collocation import DEGREE, Coefficients, Collocation

_SMALL = 500  # unknowns up to which a dense Jacobian is cheap
_STIFF = 20_000  # rate times horizon beyond which an implicit method repays its factorisations
_RESTART = 200  # rate times length of a piece, beyond which LSODA repays its restart
_FIRST_STEP = 1e-6
_ALIKE = 4  # spans whose lengths are within this factor share one limit on the step
_FINEST = 3e-14  # the least relative tolerance that SciPy's solvers take
_BUILD_UP = 0.1  # the share of its tolerance that a step may leave in the final error
_MOST_STOPS = 2000  # times at which a strict run ends a step; more are interpolated
_FURTHER = 1000  # margins after a jump, where an infinite rate has fallen and no other has moved
_LEAST_SHAPE = 0.06  # of a hazard, whose integral up to t is t times its value over its shape
_SUBJECT, _REMEDY = "Integrating the ageing chain", f"Ask for a shorter horizon, {OR_SIMULATE}"


class Piece(NamedTuple):
    """A part of a run in which no rate jumps."""

    start: float  # these three in the solvers' time
    end: float
    longest: float  # the longest step that overlooks nothing
    earliest: float  # the times between which the rates are surely this piece's own
    latest: float

    def inside(self, time: float) -> float:
        """The nearest time that is on this side of every jump."""
        return min(max(time, self.earliest), self.latest)


def _runs_alike(lengths: Array, between: Array) -> Iterator[tuple[int, int]]:
    """The ranges of spans that lie between the same two jumps, and have like lengths."""
    first, shortest, longest = 0, lengths[0], lengths[0]
    for k, length in enumerate(lengths.tolist()):
        shortest, longest = min(shortest, length), max(longest, length)
        if between[k] != between[first] or longest > _ALIKE * shortest:
            yield first, k
            first, shortest, longest = k, length, length
    yield first, len(lengths)


class Run:
    """One integration over the `times` of a chain, forward or, from the last of them, backward.

    A `strict` run holds every entry to the tolerance at every time, not only their mean square.
    """

    def __init__(
        self, chain: VaryingChain, times: Array, tolerance: float, *, strict: bool = False
    ) -> None:
        self._times, self._strict = times, strict
        self.horizon = float(times.max()) or 1e-200
        self._chain, self.tolerance, self._unit = chain, tolerance, self.horizon / 50
        self.first = 1e-15 * float(times[times > 0].min(initial=self.horizon))
        while self.first * chain.at(self.first).exit.max() > 1e-15:
            self.first *= 1e-10
            if self.first < 1e-280:
                raise ModelError(
                    "A rate grows so fast towards time 0 that its integral is out of reach. "
                    "Use a Weibull shape of at least 0.06, or give it an initial age."
                )
        self.average = chain.average(self.horizon)
        self.accuracy, self.count = Accuracy(), 0  # of the steps taken

    def warped(self, times: Array) -> Array:
        """The solvers' time."""
        scaled = np.maximum(times, self.first) / self._unit
        return scaled + np.log(-np.expm1(-scaled))

    def unwarped(self, s: float) -> tuple[float, float]:
        """The time, and its derivative."""
        grown = math.exp(s)
        return min(self._unit * math.log1p(grown), self.horizon), self._unit * grown / (1 + grown)

    def steps(
        self,
        derivative: Callable[[float, Array], Array],
        start: Array,
        scale: Array | float,
        jacobian: Callable[[float], Sparse] | None = None,
        *,
        backward: bool = False,
    ) -> Iterator[Any]:
        """The solver after each step. Entries much smaller than `scale` need less accuracy."""
        from scipy import integrate  # slow to import, and only ageing needs it

        def slope(piece: Piece, s: float, y: Array) -> Array:
            time, stretch = self.unwarped(s)
            return stretch * derivative(piece.inside(time), y)

        def matrix(piece: Piece, s: float, y: Array) -> Any:
            assert jacobian is not None
            time, stretch = self.unwarped(s)
            rates = jacobian(piece.inside(time))
            return stretch * (rates.toarray() if len(y) <= _SMALL else rates)

        pieces = self.pieces(np.empty(0), backward=backward)
        method = "DOP853" if jacobian is None else self._method(len(start), len(pieces))
        if method == "DOP853" and self._strict and len(self._times) <= _MOST_STOPS:
            # Within a step near its limit of stability, it interpolates far worse than it steps.
            pieces = self.pieces(self._times, backward=backward)
        each = 12 * (self.average.rates.nnz * len(start) / len(self._chain) + 10 * len(start) + 1e5)
        fewest = len(pieces) + (self._stiffness / 3 if method == "DOP853" else 0)
        limits.check("work", each * fewest, _SUBJECT, _REMEDY)
        limits.check("memory", 20 * start.nbytes, _SUBJECT, _REMEDY)
        margin = 1000 if self._strict else 100
        relative = max(self.tolerance / margin, _FINEST)

        def begin(piece: Piece, y: Array, **lengths: float) -> Any:
            options = {} if method == "DOP853" else {"jac": partial(matrix, piece)}
            problem = partial(slope, piece), piece.start, y, piece.end
            solver = getattr(integrate, method)
            return solver(*problem, rtol=relative, atol=relative * scale, **lengths, **options)

        self.accuracy = Accuracy(f"adaptive {method}", max(self.tolerance, margin * _FINEST))
        yield from self._across(pieces, begin, start, each, resumes=method == "DOP853")
        self.accuracy |= Accuracy("", _BUILD_UP * relative * self.count)

    def collocate(
        self,
        equations: Callable[[float], Coefficients],
        start: Array,
        scale: Array | float,
        *,
        backward: bool = False,
    ) -> Iterator[Any]:
        """As `steps`, for the dense linear equations of a small chain."""
        relative = max(self.tolerance / 10, _FINEST)

        def coefficients(piece: Piece, s: float) -> tuple[Coefficients, float]:
            time, stretch = self.unwarped(s)
            return equations(piece.inside(time)), -stretch if backward else stretch

        def begin(piece: Piece, y: Array, **lengths: float) -> Collocation:
            own, allowed = partial(coefficients, piece), relative * scale
            return Collocation(
                own, piece.start, y, piece.end, rtol=relative, atol=allowed, **lengths
            )

        each = DEGREE * 1e5 + (DEGREE * len(self._chain)) ** 3 / 30
        self.accuracy = Accuracy("adaptive collocation", max(self.tolerance, 10 * _FINEST))
        pieces = self.pieces(np.empty(0), backward=backward)
        yield from self._across(pieces, begin, start, each, resumes=True)
        self.accuracy |= Accuracy("", _BUILD_UP * _FINEST * self.count)

    def _across(
        self,
        pieces: list[Piece],
        begin: Callable[..., Any],
        y: Array,
        each: float,
        *,
        resumes: bool,
    ) -> Iterator[Any]:
        """Step a new solver across each piece. One that `resumes` can start with a long step."""
        limits.check("work", each * len(pieces), _SUBJECT, _REMEDY)
        work, openings = 0.0, [_FIRST_STEP] * 2
        for piece in pieces:
            # The piece before last is the likeliest to be like this one, as day is like day.
            length = min(openings[-2], abs(piece.end - piece.start))
            solver = begin(piece, y, first_step=length, max_step=piece.longest)
            while solver.status == "running":
                is_first, message = solver.t == piece.start, solver.step()
                if solver.status == "failed":
                    raise self.failure(solver.t, message)
                limits.check("work", work := work + each, _SUBJECT, _REMEDY)
                if resumes and is_first:
                    openings = [openings[-1], solver.h_abs]
                self.count += 1
                yield solver
            y = solver.y
        self.accuracy |= Accuracy("", self._unseen())

    def _unseen(self) -> float:
        """What a rate that is infinite just after a jump may do before any solver can see it."""
        jumps = self._chain.discontinuities(self.horizon)
        if not len(jumps := jumps[jumps * (1 + _FURTHER * MARGIN) < self.horizon]):
            return 0.0
        near, far = (self._chain.rate_sums(jumps * (1 + k * MARGIN)) for k in (2, _FURTHER))
        falls = np.maximum(near - far, 0).sum(axis=1)
        return float(falls @ jumps) * 2 * MARGIN / _LEAST_SHAPE

    @property
    def _stiffness(self) -> float:
        return float(self.average.exit.max()) * self.horizon

    def _method(self, unknowns: int, pieces: int) -> str:
        """The quickest solver, given a Jacobian."""
        if unknowns <= _SMALL:
            return "LSODA" if pieces == 1 or self._stiffness > _RESTART * pieces else "DOP853"
        repays = _STIFF * (1 + unknowns / 5000) + 10 * _RESTART * (pieces - 1)
        return "Radau" if self._stiffness > repays else "DOP853"

    def failure(self, s: float, reason: str) -> ConvergenceError:
        """The error for a solver that cannot get past `s`."""
        return ConvergenceError(
            f"The integration stopped at time {self.unwarped(s)[0]:g}: {reason} "
            "Pass a larger tolerance, or smooth the rates there."
        )

    def pieces(self, stops: Array, *, backward: bool) -> list[Piece]:
        """What a solver can cross without a restart or a stop, in the order of crossing."""
        spans, jumps = (
            self._chain.breakpoints(self.horizon),
            self._chain.discontinuities(self.horizon),
        )
        bounds = np.concatenate([[0], jumps, [self.horizon]])
        ends, stops, pieces = self.warped(spans), np.unique(self.warped(stops)), []
        lengths = np.diff(ends)
        between = np.searchsorted(jumps, spans[:-1], side="right")
        for first, last in _runs_alike(lengths, between):
            low, high = bounds[between[first] : between[first] + 2].tolist()
            longest = lengths[first:last].min() if last > first + 1 else np.inf
            cuts = [
                ends[first],
                *stops[slice(*stops.searchsorted(ends[[first, last]]))],
                ends[last],
            ]
            pieces += [
                Piece(*pair, longest, low * (1 + 2 * MARGIN), high * (1 - 2 * MARGIN))
                for pair in pairwise(cuts)
                if pair[0] < pair[1]
            ]
        if backward:
            return [piece._replace(start=piece.end, end=piece.start) for piece in pieces[::-1]]
        return pieces

    def sample(self, steps: Iterator[Any], times: Array) -> Iterator[tuple[int, Array]]:
        """The index of each time with the solution there, in the order of reaching them."""
        targets, ends = self.warped(times), self.warped(np.array([0, self.horizon])).tolist()
        waiting: list[int] | None = None
        for solver in steps:
            if waiting is None:
                waiting = np.argsort(-solver.direction * targets).tolist()
            within = None
            is_last = solver.status == "finished" and solver.t_bound in ends
            while waiting and (
                is_last or solver.direction * (solver.t - targets[waiting[-1]]) >= 0
            ):
                within = within or solver.dense_output()
                yield (index := waiting.pop()), within(targets[index])
