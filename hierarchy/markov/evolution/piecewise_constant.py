"""The transient solution of a chain whose rates are a piecewise constant function of time.

A piece is an interval between two jumps of the rates, and `piece_solver` crosses it. The solution x
holds the scaled moments of `equations`, with the shape (states, order + 1).

This module is kept beside `timetable_solver` because it also solves the backward equations, and
because it knows in advance how often each piece recurs. For a year of daily shifts on six states,
on one thread, it is over 3 times as fast as the same pieces on a timetable without a cycle, and
over 20 times as fast as adaptive integration.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from functools import lru_cache, partial

import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.markov.accuracy import ROUNDING, Accuracy
from hierarchy.markov.chains.reward import Reward
from hierarchy.markov.chains.varying import VaryingChain
from hierarchy.markov.evolution.equations import MomentEquations, TransientSolution
from hierarchy.markov.evolution.piece_solver import PieceSolver

# It maps the time and x to observations, with the shape (observers, columns). It must be linear in
# x, and vary in time only as the rates do.
Observe = Callable[[float, Array], Array]

_CACHED_RATES = 16  # the number of distinct generators whose equations are kept
_BATCH_ENTRIES = 2**22  # the number of entries of the solution that are held at once


class PiecewiseSolver:
    """The solver until one horizon. It numbers the pieces in the order in which it crosses them."""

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
        # Each piece is identified by a time that has its rates, and by its length. Pieces with
        # equal rates share that time.
        self._rate_times = chain.representative_times(self._edges)
        lengths = np.abs(np.diff(self._edges))
        self._pieces = list(zip(self._rate_times.tolist(), lengths.tolist(), strict=True))
        self._repeats = Counter(self._pieces)
        # This function returns the equations that have the rates of a given time.
        self._system = lru_cache(_CACHED_RATES)(
            lambda time: MomentEquations(chain.at(time), forward, reward, order, time)
        )
        subject = f"Following {len(chain):,} states through {len(self._pieces):,} pieces"
        self._solver = PieceSolver(tolerance, len(self._pieces), subject)
        self._time_resolution = float(np.spacing(horizon))
        self._crossed: set[tuple[float, float]] = set()
        self._crossing_error = ROUNDING  # the sum over all the pieces crossed
        self._inner_error = 0.0  # the greatest error at a time inside a piece
        self._timing_error = 0.0  # the greatest effect of rounding the time of a jump

    def solve(self, start: Array, observe: Observe, times: Array) -> TransientSolution:
        """Solve the moment equations from `start`, and observe them at each time."""
        pieces, offsets = self._locate(times)
        shape = observe(self._rate_times[0], start).shape
        values, integrals = np.empty((len(times), *shape)), np.empty((len(times), shape[0]))
        # The times are taken in the order of their pieces, and in batches to bound the memory.
        # `reached` holds the solution and the integral at the start of each of a batch's pieces.
        upcoming = self._piece_starts(start, observe, np.unique(pieces).tolist())
        order, batch = np.argsort(pieces, kind="stable"), max(1, _BATCH_ENTRIES // start.size)
        reached: dict[int, tuple[Array, Array]] = {}
        for rows in np.split(order, range(batch, len(order), batch)):
            needed = np.unique(pieces[rows]).tolist()
            # A piece that spans two batches is carried over, since `upcoming` yields it only once.
            reached = {piece: reached.get(piece) or next(upcoming) for piece in needed}
            starts = {piece: x for piece, (x, _) in reached.items()}
            inside = self._solve_inside(starts, pieces[rows], offsets[rows])
            for row, x, integral in zip(rows, *inside, strict=True):
                piece = pieces[row]
                # A rate may be undefined at time 0, so the earliest piece's rates stand in.
                time = float(times[row] or self._rate_times.min())
                values[row], integrals[row] = observe(time, x), reached[piece][1]
                if offsets[row]:
                    integrals[row] += observe(self._rate_times[piece], integral[:, None])[:, 0]
        return TransientSolution(values, integrals, self._accuracy)

    def trajectory(self, initial: Array) -> tuple[Callable[[Array], Array], Accuracy]:
        """Return a function from times to probabilities, (states, times), and its accuracy."""
        starts = {0: initial[:, None]}
        for piece in range(len(self._pieces)):
            starts[piece + 1] = self._cross(piece, starts[piece])[0]

        def probabilities(times: Array) -> Array:
            return self._solve_inside(starts, *self._locate(times))[0][:, :, 0].T

        # This call only records the error at times inside the pieces, for the accuracy.
        probabilities(np.unique(self._rate_times))
        return probabilities, self._accuracy

    @property
    def _accuracy(self) -> Accuracy:
        error = self._crossing_error + self._inner_error + self._timing_error
        return Accuracy(self._solver.accuracy.method, error)

    def _locate(self, times: Array) -> tuple[Array, Array]:
        """Return each time's piece and offset. The end of the last piece starts a further one."""
        pieces = np.searchsorted(self._direction * self._edges, self._direction * times, "right")
        pieces = np.maximum(pieces - 1, 0)
        return pieces, np.abs(times - self._edges[pieces])

    def _cross(self, piece: int, x: Array) -> tuple[Array, Array]:
        """Return the solution at a piece's end and, at order 0, its integral over the piece."""
        rate_time, length = key = self._pieces[piece]
        system = partial(self._system, rate_time)
        if key not in self._crossed:
            self._crossed.add(key)
            # The time of a jump is rounded. That changes the solution by about the rounding times
            # the greatest exit rate, or times 1 / length if the chain settles within the piece.
            speed = min(system().max_rate, 1 / length)
            self._timing_error = max(self._timing_error, self._time_resolution * speed)
        x, integral, error = self._solver.cross_constant(key, system, length, x, self._repeats[key])
        self._crossing_error += error
        return x, integral

    def _piece_starts(
        self, start: Array, observe: Observe, wanted: list[int]
    ) -> Iterator[tuple[Array, Array]]:
        """Yield the solution and the observed integral at the start of each `wanted` piece."""
        x, total, reached = start, 0 * observe(self._rate_times[0], start)[:, 0], 0
        unobserved: dict[float, Array] = {}  # Integrals with equal rates are observed together.
        for stop in wanted:
            for piece in range(reached, stop):
                x, integral = self._cross(piece, x)
                time = float(self._rate_times[piece])
                unobserved[time] = unobserved.get(time, 0) + integral
                if piece == stop - 1 or len(unobserved) > _CACHED_RATES:
                    total = total + sum(observe(t, y[:, None])[:, 0] for t, y in unobserved.items())
                    unobserved.clear()
            reached = stop
            yield x, total

    def _solve_inside(
        self, starts: dict[int, Array], pieces: Array, offsets: Array
    ) -> tuple[Array, Array]:
        """Return the solution and its integral at `offsets` into `pieces`, from their `starts`."""
        values = np.array([starts[piece] for piece in pieces.tolist()])
        integrals, n_states = np.zeros(values.shape[:2]), values.shape[1]
        inner = np.flatnonzero(offsets > 0)
        for rows in _group_by(inner, self._rate_times[pieces[inner]]):
            system = self._system(float(self._rate_times[pieces[rows[0]]]))
            by_piece = _group_by(rows, pieces[rows])
            # With more pieces than states, it is cheaper to solve once from each state.
            if len(by_piece) > n_states:
                values[rows], integrals[rows] = self._superpose(system, values[rows], offsets[rows])
                continue
            for own in by_piece:
                values[own], integrals[own] = self._solve_from(system, values[own[0]], offsets[own])
        return values, integrals

    def _solve_from(
        self, system: MomentEquations, start: Array, offsets: Array
    ) -> tuple[Array, Array]:
        every_state = self._solver.identity(len(start))
        solution = self._solver.solve_constant(system, start.copy(), every_state, offsets)
        self._inner_error = float(np.maximum(self._inner_error, solution.accuracy.error))
        return solution.values, solution.integrals

    def _superpose(
        self, system: MomentEquations, starts: Array, offsets: Array
    ) -> tuple[Array, Array]:
        """Solve from many starts, each to its offset, by superposing the solutions from each state.

        `starts` has the shape (offsets, states, order + 1). The rewards before and after a start
        add up, so their scaled moments multiply as power series.
        """
        _, n_states, columns = starts.shape
        distinct, index = np.unique(offsets, return_inverse=True)
        values, integrals = np.zeros(starts.shape), np.zeros(starts.shape[:2])
        for state in range(n_states):
            unit = np.zeros((n_states, columns))
            unit[state, 0] = 1
            solution, integral = (each[index] for each in self._solve_from(system, unit, distinct))
            integrals += starts[:, state, :1] * integral
            for k in range(columns):
                values[:, :, k:] += starts[:, state, k, None, None] * solution[:, :, : columns - k]
        return values, integrals


def _group_by(rows: Array, keys: Array) -> list[Array]:
    """Return the `rows` that have each distinct key."""
    order = np.argsort(keys, kind="stable")
    return np.split(rows[order], np.flatnonzero(np.diff(keys[order])) + 1) if len(rows) else []
