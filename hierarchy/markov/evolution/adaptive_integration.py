"""Adaptive ODE integration of a non-homogeneous chain, restarted at each discontinuity.

The solver is SciPy's DOP853, LSODA or Radau, or that of `collocation`. It runs in a warped time s,
with t = c log(1 + e^s), which is logarithmic near 0 and linear later. A hazard like t^(shape - 1)
is smooth in s, even if it is infinite at t = 0.

A jump here is a discontinuity of the rates, and a piece is the interval between two jumps. No step
evaluates the rates within the relative `JUMP_MARGIN` of a jump, where rounding could put the
time on either side. The numerical factors in the costs and in the choice of solver are rough
calibrations.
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
from hierarchy.markov.chains.bisection import JUMP_MARGIN
from hierarchy.markov.chains.varying import VaryingChain
from hierarchy.markov.cost_model import CALL_OVERHEAD, WorkMeter
from hierarchy.markov.evolution.collocation import DEGREE, CollocationSolver, DenseEquations

STIFF = 20_000  # Beyond this rate times horizon, an implicit method repays its factorisations.
DOP853_STAGES = 12  # evaluations of the right-hand side in one step
_MOST_DENSE_UNKNOWNS = 500  # Up to this size, a dense Jacobian is cheap.
_RESTART_STIFFNESS = 200  # Beyond this rate times the length of a piece, LSODA repays its restart.
_FIRST_STEP = 1e-6  # in warped time
_SIMILAR_LENGTHS = 4  # Intervals whose lengths are within this factor share one limit on the step.
_FINEST_TOLERANCE = 3e-14  # the least relative tolerance that SciPy's solvers take
_ERROR_PER_STEP = 0.1  # the share of its tolerance that a step may leave in the final error
_MOST_STOPS = 2000  # With at most this many times, a strict run of DOP853 ends a step at each.
# This many jump margins after a jump, a rate that was infinite there has fallen visibly, and a
# smooth rate has hardly changed.
_PAST_SINGULARITY = 1000
_LEAST_SHAPE = 0.06  # the least Weibull shape that can be integrated
_SUBJECT, _REMEDY = "Integrating the ageing chain", f"Ask for a shorter horizon, {OR_SIMULATE}"


class _SmoothInterval(NamedTuple):
    """An interval in which no rate jumps. The first three fields are in warped time."""

    start: float
    end: float
    max_step: float  # the longest step that cannot pass over a quick change of the rates
    earliest: float  # Between these two true times, the rates are surely this interval's own.
    latest: float

    def clamp(self, time: float) -> float:
        """Return the nearest true time that is surely between the interval's discontinuities."""
        return min(max(time, self.earliest), self.latest)


def _similar_ranges(lengths: Array, piece: Array) -> Iterator[tuple[int, int]]:
    """Yield the index ranges of consecutive intervals of one `piece` that have similar lengths."""
    first, shortest, longest = 0, lengths[0], lengths[0]
    for k, length in enumerate(lengths.tolist()):
        shortest, longest = min(shortest, length), max(longest, length)
        if piece[k] != piece[first] or longest > _SIMILAR_LENGTHS * shortest:
            yield first, k
            first, shortest, longest = k, length, length
    yield first, len(lengths)


class AdaptiveIntegration:
    """One integration over the `times` of a chain, forward from 0 or backward from the last.

    A `strict` integration aims at the tolerance in every entry at every time, whereas SciPy's
    solvers control only a mean square. It gives them a tighter tolerance, and may end a step at
    each time. `accuracy` is complete once all the steps have been taken. Its error is the largest
    of several estimates, which `|=` combines.
    """

    def __init__(
        self, chain: VaryingChain, times: Array, tolerance: float, *, strict: bool = False
    ) -> None:
        self._chain, self._times, self._tolerance, self._strict = chain, times, tolerance, strict
        self.horizon = float(times.max()) or 1e-200  # The warp needs a positive horizon.
        self._warp_scale = self.horizon / 50  # the c of the warp; the share is a heuristic choice
        # The integration starts at a positive time, before which a transition has a probability
        # near rounding error. The search for that time gives up shortly before it would underflow.
        self.first_time = 1e-15 * float(times[times > 0].min(initial=self.horizon))
        while self.first_time * chain.at(self.first_time).exit_rates.max() > 1e-15:
            self.first_time *= 1e-10
            if self.first_time < 1e-280:
                raise ModelError(
                    "A rate grows so fast towards time 0 that its integral is out of reach. "
                    "Use a Weibull shape of at least 0.06, or give it an initial age."
                )
        self.average_chain = chain.average(self.horizon)
        self.accuracy, self._n_steps = Accuracy(), 0

    def warp(self, times: Array) -> Array:
        """Return the warped times s of true `times`."""
        scaled = np.maximum(times, self.first_time) / self._warp_scale
        return scaled + np.log(-np.expm1(-scaled))

    def unwarp(self, s: float) -> tuple[float, float]:
        """Return the true time t at the warped time `s`, and dt/ds."""
        exp_s, scale = math.exp(s), self._warp_scale
        return min(scale * math.log1p(exp_s), self.horizon), scale * exp_s / (1 + exp_s)

    def scipy_steps(
        self,
        derivative: Callable[[float, Array], Array],
        start: Array,
        scale: Array | float,
        jacobian: Callable[[float], Sparse] | None = None,
        *,
        backward: bool = False,
    ) -> Iterator[Any]:
        """Yield a SciPy solver after each of its steps. Without a `jacobian` it is explicit.

        The absolute tolerance of each entry is its `scale` times the relative tolerance.
        """
        from scipy import integrate  # It is slow to import, and only varying rates need it.

        def warped_derivative(interval: _SmoothInterval, s: float, y: Array) -> Array:
            time, time_scale = self.unwarp(s)
            return time_scale * derivative(interval.clamp(time), y)

        def warped_jacobian(interval: _SmoothInterval, s: float, y: Array) -> Any:
            assert jacobian is not None
            time, time_scale = self.unwarp(s)
            matrix = jacobian(interval.clamp(time))
            return time_scale * (matrix.toarray() if len(y) <= _MOST_DENSE_UNKNOWNS else matrix)

        intervals = self._intervals(stops=np.empty(0), backward=backward)
        method = "DOP853" if jacobian is None else self._choose_method(len(start), len(intervals))
        is_explicit = method == "DOP853"
        if is_explicit and self._strict and len(self._times) <= _MOST_STOPS:
            # Near its limit of stability, DOP853 interpolates far worse than it steps.
            intervals = self._intervals(stops=self._times, backward=backward)
        products = self.average_chain.rates.nnz * len(start) / len(self._chain)
        step_cost = DOP853_STAGES * (products + 10 * len(start) + CALL_OVERHEAD)
        # Stability limits an explicit step to about three times the shortest mean sojourn.
        fewest_steps = len(intervals) + (self._stiffness / 3 if is_explicit else 0)
        limits.check("work", step_cost * fewest_steps, _SUBJECT, _REMEDY)
        # A solver holds roughly 20 copies of its vector.
        limits.check("memory", 20 * start.nbytes, _SUBJECT, _REMEDY)
        margin = 1000 if self._strict else 100  # It allows for the steps' errors adding up.
        rtol = max(self._tolerance / margin, _FINEST_TOLERANCE)

        def new_solver(interval: _SmoothInterval, y: Array, **step_sizes: float) -> Any:
            options = {} if is_explicit else {"jac": partial(warped_jacobian, interval)}
            problem = partial(warped_derivative, interval), interval.start, y, interval.end
            solver_class = getattr(integrate, method)
            return solver_class(*problem, rtol=rtol, atol=rtol * scale, **step_sizes, **options)

        error = max(self._tolerance, margin * _FINEST_TOLERANCE)
        self.accuracy = Accuracy(f"adaptive {method}", error)
        yield from self._steps(intervals, new_solver, start, step_cost, is_one_step=is_explicit)
        self.accuracy |= Accuracy("", _ERROR_PER_STEP * rtol * self._n_steps)

    def collocation_steps(
        self,
        equations: Callable[[float], DenseEquations],
        start: Array,
        scale: Array | float,
        *,
        backward: bool = False,
    ) -> Iterator[Any]:
        """Yield a `CollocationSolver` after each of its steps, as `scipy_steps` does."""
        margin = 10  # It allows for the steps' errors adding up.
        rtol = max(self._tolerance / margin, _FINEST_TOLERANCE)

        def warped_equations(interval: _SmoothInterval, s: float) -> tuple[DenseEquations, float]:
            time, time_scale = self.unwarp(s)
            return equations(interval.clamp(time)), -time_scale if backward else time_scale

        def new_solver(interval: _SmoothInterval, y: Array, **step_sizes: float) -> Any:
            own, start, end = partial(warped_equations, interval), interval.start, interval.end
            return CollocationSolver(own, start, y, end, rtol=rtol, atol=rtol * scale, **step_sizes)

        # A step evaluates the equations at each node, and factorises one dense matrix.
        step_cost = DEGREE * CALL_OVERHEAD + (DEGREE * len(self._chain)) ** 3 / 30
        error = max(self._tolerance, margin * _FINEST_TOLERANCE)
        self.accuracy = Accuracy("adaptive collocation", error)
        intervals = self._intervals(stops=np.empty(0), backward=backward)
        yield from self._steps(intervals, new_solver, start, step_cost, is_one_step=True)
        self.accuracy |= Accuracy("", _ERROR_PER_STEP * _FINEST_TOLERANCE * self._n_steps)

    def sample(self, steps: Iterator[Any], times: Array) -> Iterator[tuple[int, Array]]:
        """Yield the index of each time and the solution there, in the order of reaching them."""
        targets, ends = self.warp(times), self.warp(np.array([0, self.horizon])).tolist()
        pending: list[int] | None = None  # The next time to be reached is last in this list.
        for solver in steps:
            if pending is None:
                pending = np.argsort(-solver.direction * targets).tolist()
            interpolant = None
            # The last step of the last interval takes all the remaining times, despite rounding.
            is_last = solver.status == "finished" and solver.t_bound in ends
            while pending and (
                is_last or solver.direction * (solver.t - targets[pending[-1]]) >= 0
            ):
                interpolant = interpolant or solver.dense_output()
                index = pending.pop()
                yield index, interpolant(targets[index])

    def _steps(
        self,
        intervals: list[_SmoothInterval],
        new_solver: Callable[..., Any],
        y: Array,
        step_cost: float,
        *,
        is_one_step: bool,
    ) -> Iterator[Any]:
        """Step a new solver across each interval, and yield it after each step.

        A one-step method, which needs no history, starts with the step that an earlier interval
        found. Any other starts with a tiny step.
        """
        limits.check("work", step_cost * len(intervals), _SUBJECT, _REMEDY)
        work, first_steps = WorkMeter(_SUBJECT, _REMEDY), [_FIRST_STEP] * 2
        for interval in intervals:
            # Day and night alternate, so the interval before last is the likeliest to be similar.
            first_step = min(first_steps[-2], abs(interval.end - interval.start))
            solver = new_solver(interval, y, first_step=first_step, max_step=interval.max_step)
            while solver.status == "running":
                is_first = solver.t == interval.start
                message = solver.step()
                if solver.status == "failed":
                    raise ConvergenceError(
                        f"The integration stopped at time {self.unwarp(solver.t)[0]:g}: {message} "
                        "Pass a larger tolerance, or smooth the rates there."
                    )
                work.charge(step_cost)
                if is_one_step and is_first:
                    first_steps = [first_steps[-1], solver.h_abs]  # the step that it proposes next
                self._n_steps += 1
                yield solver
            y = solver.y
        self.accuracy |= Accuracy("", self._singularity_error())

    def _singularity_error(self) -> float:
        """Bound the probability missed within the margin after a jump to an infinite rate.

        The fall of the rates just after a jump measures their singular part. A Weibull hazard's
        integral up to the age t is t times its value at t, divided by its shape.
        """
        jumps = self._chain.discontinuities(self.horizon)
        jumps = jumps[jumps * (1 + _PAST_SINGULARITY * JUMP_MARGIN) < self.horizon]
        if not len(jumps):
            return 0.0
        # `rate_sums` summarises all the rates by a few sums, with a row for each time.
        near = self._chain.rate_sums(jumps * (1 + 2 * JUMP_MARGIN))
        far = self._chain.rate_sums(jumps * (1 + _PAST_SINGULARITY * JUMP_MARGIN))
        falls = np.maximum(near - far, 0).sum(axis=1)
        return float(falls @ jumps) * 2 * JUMP_MARGIN / _LEAST_SHAPE

    @property
    def _stiffness(self) -> float:
        """The expected number of transitions until the horizon, at the greatest mean exit rate."""
        return float(self.average_chain.exit_rates.max()) * self.horizon

    def _choose_method(self, n_unknowns: int, n_intervals: int) -> str:
        """Return the name of the quickest SciPy solver, given that a Jacobian is available."""
        if n_unknowns <= _MOST_DENSE_UNKNOWNS:
            repays_restarts = n_intervals == 1 or self._stiffness > _RESTART_STIFFNESS * n_intervals
            return "LSODA" if repays_restarts else "DOP853"
        break_even = STIFF * (1 + n_unknowns / 5000) + 10 * _RESTART_STIFFNESS * (n_intervals - 1)
        return "Radau" if self._stiffness > break_even else "DOP853"

    def _intervals(self, stops: Array, *, backward: bool) -> list[_SmoothInterval]:
        """Return the intervals between restarts in the order of crossing, also cut at `stops`.

        The chain's breakpoints resolve every quick change of the rates. Neighbouring gaps of
        similar length between them are merged into one interval, whose steps are no longer than the
        shortest gap.
        """
        breakpoints = self._chain.breakpoints(self.horizon)
        jumps = self._chain.discontinuities(self.horizon)
        piece_edges = np.concatenate([[0], jumps, [self.horizon]])
        piece = np.searchsorted(jumps, breakpoints[:-1], side="right")
        edges, stops = self.warp(breakpoints), np.unique(self.warp(stops))
        lengths, intervals = np.diff(edges), []
        for first, last in _similar_ranges(lengths, piece):
            low, high = piece_edges[piece[first] : piece[first] + 2].tolist()
            safe_times = low * (1 + 2 * JUMP_MARGIN), high * (1 - 2 * JUMP_MARGIN)
            max_step = lengths[first:last].min() if last > first + 1 else np.inf
            inner_stops = stops[slice(*stops.searchsorted(edges[[first, last]]))]
            intervals += [
                _SmoothInterval(start, end, max_step, *safe_times)
                for start, end in pairwise([edges[first], *inner_stops, edges[last]])
                if start < end
            ]
        if backward:
            return [each._replace(start=each.end, end=each.start) for each in reversed(intervals)]
        return intervals
