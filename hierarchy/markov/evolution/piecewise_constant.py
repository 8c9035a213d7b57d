"""Rates that are constant between jumps, by the solvers for constant rates, piece after piece.

A calendar has few levels of its rates and few lengths of its pieces. For a small chain, each
pair of them gets a dense transition matrix once, and every later piece costs one product.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from functools import lru_cache
from math import frexp

import numpy as np
from scipy import sparse

from hierarchy.base import limits
from hierarchy.base.arrays import Array
from hierarchy.base.errors import OR_SIMULATE
from hierarchy.markov.accuracy import ROUNDING, Accuracy
from hierarchy.markov.chains.bisection import inner_times
from hierarchy.markov.chains.reward import Reward
from hierarchy.markov.chains.varying import VaryingChain
from hierarchy.markov.evolution import rational_chebyshev as implicit, squaring
from hierarchy.markov.evolution.equations import Path, System
from hierarchy.markov.evolution.evolve import QUICK, evolve

Observe = Callable[[float, Array], Array]  # linear in x, and varying only as the rates do

CALL = 1e6  # multiplications that take as long as setting up any solver
_LEVELS = 16  # whose equations are kept at a time
_HELD = 2**22  # numbers of the solution that are held at a time
LEAP_BYTES = 2**28  # of the transition matrices that are kept
SHARES = 100  # a solver's truncation is far below its tolerance, so this many pieces can share it
_FINEST = 1e-12  # the least tolerance that every solver can meet
_LEAP_ROUNDING = 2e-16  # what each doubling may add to every use of a transition matrix


def piece_tolerance(tolerance: float, share: float) -> float:
    """A piece's share of the tolerance, but none finer than the solvers can meet."""
    return max(tolerance * min(1, share), min(tolerance, _FINEST))


class Course:
    """The pieces until a horizon, numbered in the order in which the equations cross them."""

    def __init__(
        self,
        chain: VaryingChain,
        horizon: float,
        tolerance: float,
        reward: Reward | None = None,
        order: int = 0,
        *,
        forward: bool = True,
    ) -> None:
        self._direction = 1 if forward else -1
        self._edges = chain.breakpoints(horizon)[:: self._direction]
        middles = inner_times(self._edges)
        _, first, level = np.unique(
            chain.rate_sums(middles), axis=0, return_index=True, return_inverse=True
        )
        self.levels: Array = middles[first][level.ravel()]  # a time with each piece's rates
        lengths = np.abs(np.diff(self._edges))
        self._pieces = list(zip(self.levels.tolist(), lengths.tolist(), strict=True))
        self._repeats = Counter(self._pieces)
        self._system = lru_cache(_LEVELS)(
            lambda time: System(chain.at(time), forward, reward, order, time)
        )
        self._every = sparse.eye_array(len(chain), format="csr")
        self._tolerance = piece_tolerance(tolerance, SHARES / len(middles))
        self._leaps: dict[tuple[float, float], tuple[squaring.Leap, float] | None] = {}
        self._work, self._bytes, self._carried = 0.0, 0, ROUNDING
        self._solvers = Accuracy("piece by piece")
        self._last_bit, self._misplaced = float(np.spacing(horizon)), 0.0

    @property
    def accuracy(self) -> Accuracy:
        """The errors of all the pieces crossed add up, with the worst of those inside one."""
        error = self._carried + self._solvers.error + self._misplaced
        return Accuracy(self._solvers.method, error)

    def locate(self, times: Array) -> tuple[Array, Array]:
        """Each time's piece, and how far into it. The end is the start of one more piece."""
        pieces = np.searchsorted(self._direction * self._edges, self._direction * times, "right")
        pieces = np.maximum(pieces - 1, 0)
        return pieces, np.abs(times - self._edges[pieces])

    def cross(self, piece: int, x: Array) -> tuple[Array, Array]:
        """The solution at a piece's end from that at its start; and at order 0, its integral."""
        level, length = key = self._pieces[piece]
        if key not in self._leaps:
            system = self._system(level)
            self._leaps[key] = self._planned(system, length, self._repeats[key])
            # A jump is known to the last bit, which matters as far as the chain is still moving.
            self._misplaced = max(self._misplaced, self._last_bit * min(system.pace, 1 / length))
        if (planned := self._leaps[key]) is None:
            path = evolve(self._system(level), x, self._every, np.array([length]), self._tolerance)
            self._solvers |= Accuracy(path.accuracy.method)
            self._carried += path.accuracy.error
            return path.values[0], path.integrals[0]
        leap, error = planned
        self._carried += error
        return leap.applied(x)

    def _planned(
        self, system: System, length: float, repeats: int
    ) -> tuple[squaring.Leap, float] | None:
        """A piece's matrices with their error, if they are cheaper than solving it each time."""
        size, steps = len(system.chain), system.pace * length
        each = (steps + 30) * system.step_cost
        if each > QUICK:
            each = min(each, system.resolvent_cost(implicit.TERMS))
        once, held = squaring.cost(size, system.order, steps, 1), 8 * size**2 * (system.order + 2)
        leaping, solving = once + repeats * held / 8, repeats * (min(each, once) + CALL)
        leaps = leaping < solving and self._bytes + held <= LEAP_BYTES
        self._work += leaping if leaps else solving
        subject = f"Following {size:,} states through {len(self._pieces):,} pieces"
        limits.check("work", self._work, subject, f"Ask for a shorter horizon, {OR_SIMULATE}")
        if not leaps:
            return None
        self._bytes += held
        self._solvers |= Accuracy("scaling and squaring")
        return leap_across(system, length)

    def inside(
        self, starts: dict[int, Array], pieces: Array, offsets: Array
    ) -> tuple[Array, Array]:
        """The solution and its integral at `offsets` into `pieces`, from the pieces' `starts`."""
        values = np.array([starts[piece] for piece in pieces.tolist()])
        integrals = np.zeros(values.shape[:2])
        moved = np.flatnonzero(offsets > 0)
        for rows in _groups(moved, self.levels[pieces[moved]]):
            system = self._system(float(self.levels[pieces[rows[0]]]))
            if len(by_piece := _groups(rows, pieces[rows])) > values.shape[1]:
                values[rows], integrals[rows] = self._by_state(system, values[rows], offsets[rows])
                continue
            for own in by_piece:
                values[own], integrals[own] = self._solve(system, values[own[0]], offsets[own])
        return values, integrals

    def _solve(self, system: System, start: Array, offsets: Array) -> tuple[Array, Array]:
        path = evolve(system, start.copy(), self._every, offsets, self._tolerance)
        self._solvers |= path.accuracy
        return path.values, path.integrals

    def _by_state(self, system: System, starts: Array, offsets: Array) -> tuple[Array, Array]:
        """Many starts, each with its own offset, as sums of the solutions from single states."""
        _, size, columns = starts.shape
        distinct, index = np.unique(offsets, return_inverse=True)
        values, integrals = np.zeros(starts.shape), np.zeros(starts.shape[:2])
        for state in range(size):
            unit = np.zeros((size, columns))
            unit[state, 0] = 1
            solution, integral = (each[index] for each in self._solve(system, unit, distinct))
            integrals += starts[:, state, :1] * integral
            for k in range(columns):
                values[:, :, k:] += starts[:, state, k, None, None] * solution[:, :, : columns - k]
        return values, integrals


def leap_across(system: System, length: float) -> tuple[squaring.Leap, float]:
    """The matrices that take the solution across a piece, and the error of each use."""
    doublings = max(frexp(system.pace * length)[1], 0)
    leap = squaring.first_leap(system, length / 2**doublings, occupation=not system.order)
    for _ in range(doublings):
        leap.double()
    if system.forward:
        leap.blocks = [block.T for block in leap.blocks]
        leap.occupation = None if leap.occupation is None else leap.occupation.T
    return leap, _LEAP_ROUNDING * (5 + doublings)


def _groups(rows: Array, keys: Array) -> list[Array]:
    """The rows that share each key."""
    order = np.argsort(keys, kind="stable")
    return np.split(rows[order], np.flatnonzero(np.diff(keys[order])) + 1) if len(rows) else []


def _walk(
    course: Course, start: Array, observe: Observe, stops: list[int]
) -> Iterator[tuple[Array, Array]]:
    """At the start of each of the pieces `stops`, the solution and the observed integral."""
    x, total, reached = start, 0 * observe(course.levels[0], start)[:, 0], 0
    spent: dict[float, Array] = {}  # the integrals not yet observed, by level
    for stop in stops:
        for piece in range(reached, stop):
            x, integral = course.cross(piece, x)
            level = float(course.levels[piece])
            spent[level] = spent.get(level, 0) + integral
            if piece == stop - 1 or len(spent) > _LEVELS:
                total = total + sum(observe(at, each[:, None])[:, 0] for at, each in spent.items())
                spent.clear()
        reached = stop
        yield x, total


def solve(course: Course, start: Array, observe: Observe, times: Array) -> Path:
    """The moment equations from `start`, observed at each time."""
    pieces, offsets = course.locate(times)
    shape = observe(course.levels[0], start).shape
    values, integrals = np.empty((len(times), *shape)), np.empty((len(times), shape[0]))
    walk = _walk(course, start, observe, np.unique(pieces).tolist())
    order, batch = np.argsort(pieces, kind="stable"), max(1, _HELD // start.size)
    known: dict[int, tuple[Array, Array]] = {}
    for rows in np.split(order, range(batch, len(order), batch)):
        known = {k: known.get(k) or next(walk) for k in np.unique(pieces[rows]).tolist()}
        starts = {piece: x for piece, (x, _) in known.items()}
        inside = course.inside(starts, pieces[rows], offsets[rows])
        for row, x, integral in zip(rows, *inside, strict=True):
            time = float(times[row] or course.levels.min())  # no rate is asked for at 0
            values[row], integrals[row] = observe(time, x), known[pieces[row]][1]
            if offsets[row]:
                integrals[row] += observe(course.levels[pieces[row]], integral[:, None])[:, 0]
    return Path(values, integrals, course.accuracy)


def trajectory(course: Course, initial: Array) -> tuple[Callable[[Array], Array], Accuracy]:
    """The probabilities, of shape (states, times), as a function of any times of the course."""
    starts = {0: initial[:, None]}
    for piece in range(len(course.levels)):
        starts[piece + 1] = course.cross(piece, starts[piece])[0]

    def probabilities(times: Array) -> Array:
        return course.inside(starts, *course.locate(times))[0][:, :, 0].T

    probabilities(np.unique(course.levels))  # so that the accuracy covers times inside pieces
    return probabilities, course.accuracy
