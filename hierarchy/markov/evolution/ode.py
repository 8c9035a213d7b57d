"""Kolmogorov's equations with rates that vary, by SciPy's adaptive solvers.

The solvers run in a warped time s, with t = c log(1 + e^s): logarithmic near 0 and linear later.
A hazard like t^(shape - 1), infinite or not at 0, is smooth in s. They restart at every jump.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special

from hierarchy.markov import limits
from hierarchy.markov.accuracy import Accuracy
from hierarchy.markov.chains.reward import Reward
from hierarchy.markov.chains.samples import MARGIN
from hierarchy.markov.chains.varying import VaryingChain
from hierarchy.markov.compute.compilation import Array, Sparse
from hierarchy.markov.errors import ConvergenceError, ModelError
from hierarchy.markov.evolution.equations import Path, System
from hierarchy.markov.evolution.slot_recursion import add_amounts

_SMALL = 500  # unknowns up to which a dense Jacobian is cheap
_STIFF = 20_000  # rate times horizon beyond which an implicit method repays its factorisations
_RESTART = 200  # rate times length of a piece, beyond which LSODA repays its restart
_FIRST_STEP = 1e-6
_ALIKE = 4  # spans whose lengths are within this factor share one limit on the step
SUBJECT, REMEDY = "Integrating the ageing chain", "Ask for a shorter horizon, or use simulate."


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
    """One integration over the `times` of a chain, forward or, from the last of them, backward."""

    def __init__(self, chain: VaryingChain, times: Array, tolerance: float) -> None:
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
        self.accuracy = Accuracy()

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

        pieces = self.pieces(backward=backward)
        method = "DOP853" if jacobian is None else self._method(len(start), len(pieces))
        each = 12 * (self.average.rates.nnz * len(start) / len(self._chain) + 10 * len(start) + 1e5)
        fewest = len(pieces) + (self._stiffness / 3 if method == "DOP853" else 0)
        limits.check("work", each * fewest, SUBJECT, REMEDY)
        limits.check("memory", 20 * start.nbytes, SUBJECT, REMEDY)
        relative = max(self.tolerance / 100, 3e-14)
        self.accuracy = Accuracy(f"adaptive {method}", 100 * relative)
        work, y, length = 0.0, start, _FIRST_STEP
        for piece in pieces:
            options = {} if method == "DOP853" else {"jac": partial(matrix, piece)}
            solver = getattr(integrate, method)(
                partial(slope, piece),
                piece.start,
                y,
                piece.end,
                rtol=relative,
                atol=relative * scale,
                first_step=min(length, abs(piece.end - piece.start)),
                max_step=piece.longest,
                **options,
            )
            while solver.status == "running":
                message = solver.step()
                if solver.status == "failed":
                    raise self.failure(solver.t, message)
                limits.check("work", work := work + each, SUBJECT, REMEDY)
                if method == "DOP853":  # the others start at a low order, with short steps
                    length = solver.h_abs
                yield solver
            y = solver.y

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

    def pieces(self, *, backward: bool) -> list[Piece]:
        """What a solver can cross without a restart, in the order of crossing."""
        spans, jumps = self._chain.spans(self.horizon), self._chain.jumps(self.horizon)
        bounds = np.concatenate([[0], jumps, [self.horizon]])
        ends, pieces = self.warped(spans), []
        lengths = np.diff(ends)
        between = np.searchsorted(jumps, spans[:-1], side="right")
        for first, last in _runs_alike(lengths, between):
            low, high = bounds[between[first] : between[first] + 2].tolist()
            start, end = (ends[last], ends[first]) if backward else (ends[first], ends[last])
            longest = lengths[first:last].min() if last > first + 1 else np.inf
            margin = 0 if self._chain.smooth else 2 * MARGIN
            if start != end:
                pieces.append(Piece(start, end, longest, low * (1 + margin), high * (1 - margin)))
        return pieces[::-1] if backward else pieces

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


def _earning(reward: Reward, time: float, x: Array, *, forward: bool) -> Array:
    """What the reward adds to the derivative of the moments over their factorials."""
    gain = np.zeros_like(x)
    gain[:, 1:] = reward.rate[:, None] * x[:, :-1]
    if reward.noise is not None:
        gain[:, 2:] += reward.noise[:, None] / 2 * x[:, :-2]
    if reward.impulses is not None and len((events := reward.impulses(time)).rate):
        read, write = (events.source, events.target) if forward else (events.target, events.source)
        before, count = x[read], len(read)
        after = np.empty_like(before)
        add_amounts(before, events.amount, np.arange(count), after)
        scatter = sparse.csc_array((events.rate, write, np.arange(count + 1)), (len(x), count))
        gain += scatter @ (after - before)
    return gain


def solve(
    chain: VaryingChain,
    start: Array,
    observe: Callable[[float, Array], Array],
    times: Array,
    tolerance: float,
    reward: Reward | None = None,
    *,
    forward: bool = True,
) -> Path:
    """The moment equations from `start`. Backward, `start` holds at the last of the times."""
    run, flow, order = Run(chain, times, tolerance), chain.flow(forward=forward), start.shape[1] - 1
    seen = observe(run.horizon, start)
    extra, sign = len(seen) if reward is None else 0, 1 if forward else -1

    def derivative(time: float, y: Array) -> Array:
        x = y[: start.size].reshape(start.shape)
        if reward is not None:
            return sign * (flow(time, x) + _earning(reward, time, x, forward=forward)).ravel()
        return sign * np.concatenate([flow(time, x)[:, 0], observe(time, x)[:, 0]])

    def jacobian(time: float) -> Sparse:
        matrix = System(chain.at(time), forward, reward, order, time).assembled()
        return sign * sparse.block_diag([matrix, sparse.csr_array((extra, extra))], "csc")

    # A modest guess at the deviation of Y sets the size of each order.
    brief = min(run.horizon, 1 / max(run.average.exit.max(), 1e-300))
    spread = 0.1 * (brief * np.abs(reward.mean_rate(run.horizon)).max() if reward else 0) or 1e-3
    sizes = 1e-2 * spread ** np.arange(order + 1) / special.factorial(np.arange(order + 1))
    scale = np.append(np.tile(np.maximum(sizes, 1e-280), len(start)), np.full(extra, 1e-4))
    steps = run.steps(
        derivative, np.append(start, np.zeros(extra)), scale, jacobian, backward=not forward
    )
    values, integrals = np.empty((len(times), *seen.shape)), np.zeros((len(times), len(seen)))
    for k, y in run.sample(steps, times):
        at_start = times[k] == (0 if forward else run.horizon)
        x = start if at_start else y[: start.size].reshape(start.shape)
        values[k] = observe(max(times[k], run.first), x)
        integrals[k, :extra] = 0 if at_start else y[start.size :]
    return Path(values, integrals, run.accuracy)


def trajectory(
    chain: VaryingChain, initial: Array, times: Array, tolerance: float
) -> tuple[Callable[[Array], Array], Accuracy]:
    """The probabilities, of shape (states, times), as a function of any times up to the last."""
    from scipy.integrate import OdeSolution

    run, flow = Run(chain, times, tolerance), chain.flow(forward=True)
    steps = run.steps(
        lambda time, y: flow(time, y[:, None])[:, 0],
        initial,
        1e-2,
        lambda time: System(chain.at(time), True).assembled().tocsc(),
    )
    pieces = [solver.dense_output() for solver in steps]
    whole = OdeSolution([pieces[0].t_old, *(piece.t for piece in pieces)], pieces)
    return lambda at: np.where(at > 0, whole(run.warped(at)), initial[:, None]), run.accuracy
