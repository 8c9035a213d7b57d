"""State probabilities and reward moments of a timetabled chain, propagated piece by piece.

A piece is an interval of time in one mode, which is a set of states with their edges. Each edge's
rate is multiplied by the factor of its label. That is 1 for label 0, and any other label ages: its
factor follows a Weibull hazard. See `chains.timetabled`.

A piece with constant rates goes to `piece_solver`. A piece with ageing rates goes to
`ageing_series`, or to `ode` if it is too stiff for that. The two propagators implement the protocol
`timetable_solver.PiecePropagator`.

The solution x has the shape (states of the mode, order + 1), and holds the scaled moments
E[Y^k; state] / k! of the accumulated reward Y. `observers` has a matrix for each label i, and
the observed value is the sum of factor[i] * observers[i] @ x. It can thus count events whose rates
age. An offset is a time since the start of a piece.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import sparse, special

from hierarchy.base.arrays import Array, Sparse
from hierarchy.markov.accuracy import EPSILON, ROUNDING, Accuracy
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.chains.reward import Reward
from hierarchy.markov.chains.timetable import Piece
from hierarchy.markov.chains.timetabled import TimetabledChain
from hierarchy.markov.compute.sparse_product import Step
from hierarchy.markov.cost_model import STIFF_PIECE_OVERHEAD
from hierarchy.markov.evolution import ageing_series, ode
from hierarchy.markov.evolution.ageing_series import AgeingSeries
from hierarchy.markov.evolution.equations import MomentEquations, TransientSolution
from hierarchy.markov.evolution.piece_solver import PieceSolver
from hierarchy.markov.evolution.timetable_solver import Propagation, TimetableSolver

# The tolerance is shared among this many pieces, since their true number is not known in advance.
_ASSUMED_PIECES = 10_000
_CENTRE_TOLERANCE = 1e-6  # A centre only has to be near the mean reward rate.
_STIFF_PIECE_PRODUCTS = 1000  # a rough count of the sparse products that `ode` needs for a piece


class TimetablePieceSolver(PieceSolver):
    """A solver for the forward moment equations of one order, on any piece of a timetable.

    Its methods take a `centre`, which is subtracted from the reward rate of every state.
    """

    def __init__(
        self, chain: TimetabledChain, reward: Reward | None, order: int, tolerance: float
    ) -> None:
        subject = f"Following {len(chain):,} states through the calendar"
        super().__init__(tolerance, _ASSUMED_PIECES, subject)
        self._chain, self._reward, self._order = chain, reward, order
        self._cache_size = 4 * chain.n_modes + 16  # room for a few centres in each mode
        self._systems: dict[tuple[int, float], MomentEquations] = {}  # by mode and centre
        self._series: dict[tuple[int, float], AgeingSeries] = {}  # by mode and centre

    def solve(
        self, piece: Piece, x: Array, observers: Sequence[Sparse], offsets: Array, centre: float
    ) -> TransientSolution:
        """Return the observed solution at `offsets` into a piece that begins with `x`."""
        block = self._chain.block(piece)  # the chain on the states of the piece's mode
        if block.has_constant_rates:
            return self.solve_constant(self._system(piece, block, centre), x, observers[0], offsets)
        if by_series := self._solve_by_series(piece, x, observers, offsets, centre):
            _, solution = by_series
            return solution

        def observe(time: float, x: Array) -> Array:
            pairs = zip(block.factors(time), observers, strict=False)
            return np.sum([factor * (matrix @ x) for factor, matrix in pairs], axis=0)

        n_edges = len(block.rate)
        self._work.charge(STIFF_PIECE_OVERHEAD + _STIFF_PIECE_PRODUCTS * n_edges * x.shape[1])
        reward = self._centred_reward(piece, centre)
        solution = ode.solve(block, x, observe, offsets, self.piece_tolerance, reward)
        self.accuracy |= Accuracy(solution.accuracy.method)
        return solution

    def cross(
        self, piece: Piece, x: Array, observers: Sequence[Sparse], centre: float
    ) -> Propagation:
        """Propagate `x` to the end of a piece. The total is the integral of the observers."""
        block, end = self._chain.block(piece), np.array([piece.length])
        if block.has_constant_rates:
            key, system = (piece.mode, piece.length, centre), self._system(piece, block, centre)
            after, occupation, error = self.cross_constant(key, lambda: system, piece.length, x)
            return Propagation(after, observers[0] @ occupation, error)
        if by_series := self._solve_by_series(piece, x, observers, end, centre):
            after, solution = by_series
            return Propagation(after, solution.integrals[0], solution.accuracy.error)
        # `ode` returns only observations, so an identity matrix is stacked on top to observe x.
        size, identity = len(x), self.identity(len(x))
        stacked = [sparse.vstack([identity, observers[0]], "csr")]
        stacked += [sparse.vstack([0 * identity, matrix], "csr") for matrix in observers[1:]]
        values, integrals, accuracy, _ = self.solve(piece, x, stacked, end, centre)
        return Propagation(values[0, :size], integrals[0, size:], accuracy.error)

    def _centred_reward(self, piece: Piece, centre: float) -> Reward | None:
        if self._reward is None:
            return None
        return self._chain.reward_in(piece, self._reward).minus_rate(centre)

    def _system(self, piece: Piece, block: Chain, centre: float) -> MomentEquations:
        """Return the equations of a mode with constant rates."""
        if (key := (piece.mode, centre)) not in self._systems:
            if len(self._systems) > self._cache_size:
                self._systems.clear()
            reward = self._centred_reward(piece, centre)
            self._systems[key] = MomentEquations(
                block, forward=True, reward=reward, order=self._order
            )
        return self._systems[key]

    def _ageing_series(self, mode: int, centre: float) -> AgeingSeries:
        """Return the Taylor series solver of a mode with ageing rates."""
        if (key := (mode, centre)) not in self._series:
            if len(self._series) > self._cache_size:
                self._series.clear()
            operators = {}
            for label, (edges, reward) in self._chain.split_by_label(mode, self._reward).items():
                centred = reward.minus_rate(centre) if reward and label == 0 else reward
                system = MomentEquations(edges, forward=True, reward=centred, order=self._order)
                # This step is x -> A x, where A is this label's part of the equations x' = A x.
                step = system.stepper(scale=1.0, keep=0.0)
                operators[label] = partial(_apply, step), edges
            self._series[key] = AgeingSeries(self._chain, operators)
        return self._series[key]

    def _solve_by_series(
        self, piece: Piece, x: Array, observers: Sequence[Sparse], offsets: Array, centre: float
    ) -> tuple[Array, TransientSolution] | None:
        """Return x at the last offset and the observed solution, or None for a stiff piece."""
        series = self._ageing_series(piece.mode, centre)
        if series.is_too_stiff(piece.ages, offsets.max()):
            return None

        def observe(terms: Array, weighted: list[Array]) -> Array:
            # `terms` holds the Taylor terms, with the shape (terms, states, columns). `weighted`
            # holds those of the solution times each ageing factor. The terms are laid side by
            # side, so that each matrix of observers needs only one product.
            products = [
                observers[label] @ each.transpose(1, 0, 2).reshape(len(x), -1)
                for label, each in [(0, terms), *zip(series.labels, weighted, strict=True)]
                if label < len(observers)
            ]
            total = np.sum(products, axis=0)
            return total.reshape(len(total), len(terms), x.shape[1]).transpose(1, 0, 2)

        self._work.charge(series.cost(piece.ages, offsets.max() or 1.0, x.size))
        found = series.solve(x, piece.ages, offsets, observe, n_integrals=1)
        accuracy = Accuracy("Taylor series", ageing_series.STEP_ERROR * found.steps)
        self.accuracy |= Accuracy(accuracy.method)
        integrals = found.integrals[:, 0, :, 0]  # the one integral, for column 0 of x
        return found.x, TransientSolution(found.observed, integrals, accuracy)


def _apply(step: Step, x: Array) -> Array:
    step(x, out := np.empty_like(x))
    return out


class ProbabilityPropagator:
    """A `PiecePropagator` that advances the state probabilities across a piece of a timetable.

    The total that it accumulates is the time integral of each observer's expected value.
    """

    def __init__(
        self, chain: TimetabledChain, observers: Sequence[Sparse], tolerance: float
    ) -> None:
        self.piece_solver = TimetablePieceSolver(chain, reward=None, order=0, tolerance=tolerance)
        self._tolerance = tolerance
        self.zero_total = np.zeros(observers[0].shape[0])
        by_column = [matrix.tocsc() for matrix in observers]
        self.observers = [  # the observers on the states of each mode
            [matrix[:, members].tocsr() for matrix in by_column] for members in chain.mode_states
        ]

    def cross(self, piece: Piece, x: Array) -> Propagation:
        return self.piece_solver.cross(piece, x, self.observers[piece.mode], centre=0.0)

    def shift_total(self, total: Array, delay: float) -> Array:
        return total

    def is_negligible(self, x: Array) -> bool:
        return not x.any()

    def skip_cycles(self, before: Array, cycle: Propagation, count: int) -> Propagation | None:
        """Skip `count` cycles of the timetable, or return None if that would be inaccurate.

        `cycle` is the last cycle solved, and `before` the solution at its start. Each further cycle
        is taken to multiply the solution by `ratio`, the share of the probability that survives.
        """
        mass = before.sum()
        ratio = min(cycle.x.sum() / mass, 1.0)
        ratio = 1.0 if ratio > 1 - cycle.error else ratio  # A loss within the error counts as none.
        residual = np.abs(cycle.x - ratio * before).sum()
        # Skipping adds at most one residual for each cycle. It is allowed if that is well within
        # the tolerance, or within the error that solving those cycles would have anyway.
        if count * residual > max(self._tolerance / 10, count * cycle.error * mass):
            return None
        with np.errstate(divide="ignore"):  # This sums ratio^k for k from 0 to count - 1.
            geometric_sum = -np.expm1(count * np.log(ratio)) / (1 - ratio) if ratio < 1 else count
        # The error of each skipped cycle shrinks with the probability that is left.
        error = min(count, geometric_sum + 1) * (residual + cycle.error * mass)
        return Propagation(cycle.x * ratio**count, cycle.total * ratio * geometric_sum, error)


def observe(
    chain: TimetabledChain,
    initial: Array,
    observers: Sequence[Sparse],
    times: Array,
    tolerance: float,
) -> TransientSolution:
    """Return the expectation of each observer at each time, and its integral."""
    propagator = ProbabilityPropagator(chain, observers, tolerance)
    solver = TimetableSolver(chain, propagator, initial[chain.mode_states[0], None])
    error = ROUNDING
    values = np.zeros((len(times), len(propagator.zero_total), 1))
    integrals = np.zeros(values.shape[:2])
    for number, rows, offsets in solver.group_by_piece(times):
        reached, piece = solver.propagate_to(number), chain.table.piece(number)
        integrals[rows], error = reached.total, max(error, reached.error)
        if reached.x.any():
            local_observers = propagator.observers[piece.mode]
            inside = propagator.piece_solver.solve(
                piece, reached.x, local_observers, offsets, centre=0.0
            )
            values[rows], error = inside.values, max(error, reached.error + inside.accuracy.error)
            integrals[rows] += inside.integrals
    return TransientSolution(
        values, integrals, propagator.piece_solver.accuracy | Accuracy("", error)
    )


def reward_observers(chain: TimetabledChain, rewards: Sequence[Reward]) -> list[Sparse]:
    """Return the observers of the mean reward rates: a matrix per label, with a row per reward."""
    n_labels = 1 + chain.table.ages.shape[1]
    tables = []  # Each reward has a table of the shape (labels, states).
    for reward in rewards:
        table = np.zeros((n_labels if reward.impulses else 1, len(chain)))
        table[0] = reward.rate
        if reward.impulses is not None:
            events = reward.impulses(0.0)
            label = np.zeros(len(events.rate), int) if events.label is None else events.label
            np.add.at(table, (label, events.source), events.rate * events.amount)
        tables.append(sparse.csr_array(table))
    zeros = sparse.csr_array((1, len(chain)))
    return [
        sparse.vstack([table[[k]] if k < table.shape[0] else zeros for table in tables], "csr")
        for k in range(max(table.shape[0] for table in tables))
    ]


def _series_product(x: Array, series: Array) -> Array:
    """Multiply the power series along the last axis of `x` by `series`, to the same order."""
    lags = np.arange(len(series)) - np.arange(len(series))[:, None]
    return x @ np.triu(series[np.abs(lags)])


def _shift_series(amount: float, order: int) -> Array:
    """Return the power series of exp(amount s).

    The scaled moments of Y, multiplied as a series by this one, are those of Y + amount.
    """
    return amount ** np.arange(order + 1) / special.factorial(np.arange(order + 1))


class CentredMomentPropagator:
    """A `PiecePropagator` that advances the accumulated reward's scaled moments about its mean.

    The total that it accumulates is that mean.
    """

    zero_total = np.zeros(1)

    def __init__(
        self, chain: TimetabledChain, reward: Reward, order: int, tolerance: float
    ) -> None:
        self.piece_solver = TimetablePieceSolver(chain, reward, order, tolerance)
        self._order, self._tolerance = order, tolerance
        self._means = ProbabilityPropagator(
            chain, reward_observers(chain, [reward]), _CENTRE_TOLERANCE
        )
        self._centres: dict[tuple[int, float], float] = {}  # by mode and length

    def centre(self, piece: Piece, x: Array) -> float:
        """Return the centre for a piece: the rate that is subtracted from the reward within it.

        It is the mean reward rate in the first piece that had this mode and length. Moments about
        that rate suffer little cancellation.
        """
        if (key := (piece.mode, piece.length)) not in self._centres:
            earned = self._means.cross(piece, x[:, :1].copy()).total[0]
            self._centres[key] = earned / piece.length / x[:, 0].sum()
        return self._centres[key]

    def cross(self, piece: Piece, x: Array) -> Propagation:
        centre, no_observers = self.centre(piece, x), [sparse.csr_array((0, len(x)))]
        after, _, error = self.piece_solver.cross(piece, x, no_observers, centre)
        # The centre is only near the mean, so the moments are shifted by the mean that remains.
        drift = after[:, 1].sum() / after[:, 0].sum()
        earned = np.array([centre * piece.length + drift])
        return Propagation(
            _series_product(after, _shift_series(-drift, self._order)), earned, error
        )

    def shift_total(self, total: Array, delay: float) -> Array:
        return total

    def is_negligible(self, x: Array) -> bool:
        return not x.any()

    def skip_cycles(self, before: Array, cycle: Propagation, count: int) -> Propagation | None:
        """Extrapolate if a cycle multiplies every state's moment series by one common series.

        That series, `ratio`, then holds the scaled moments that each further cycle adds as an
        independent term. The residual is the worst misfit of any order, relative to its scale.
        """
        old, new = before.sum(axis=0), cycle.x.sum(axis=0)
        ratio = np.zeros(len(old))
        for k in range(len(old)):  # This divides the series `new` by the series `old`.
            ratio[k] = (new[k] - ratio[:k] @ old[k:0:-1]) / old[0]
        # An odd central moment can be near 0, so its neighbours set its scale.
        scales = np.abs(cycle.x).sum(axis=0)
        scales[1:-1] = np.maximum(scales[1:-1], np.sqrt(scales[:-2] * scales[2:]))
        residuals = np.abs(cycle.x - _series_product(before, ratio)).sum(axis=0)
        residual = float(np.max(residuals / np.maximum(scales, np.finfo(float).tiny)))
        # This is the test of `ProbabilityPropagator`, with a margin for rounding in the series.
        if count * residual > max(self._tolerance / 10, count * (cycle.error + 100 * EPSILON)):
            return None
        ratio[:2] = 1, 0  # No probability is lost, and the total holds all of the mean.
        x, exponent = cycle.x, count
        while exponent:  # Binary exponentiation multiplies x by ratio^count.
            if exponent % 2:
                x = _series_product(x, ratio)
            ratio, exponent = _series_product(ratio, ratio), exponent // 2
        return Propagation(x, count * cycle.total, count * (residual + cycle.error))


def moments(
    chain: TimetabledChain,
    initial: Array,
    reward: Reward,
    times: Array,
    order: int,
    tolerance: float,
    observers: Sparse,
) -> tuple[Array, Array, Accuracy]:
    """Return a pivot near the mean at each time, the scaled moments about it, and their accuracy.

    A pivot is an amount of reward, whereas a centre is a rate. The moments are those of Y less the
    pivot, and have the shape (times, observers, order + 1).
    """
    propagator = CentredMomentPropagator(chain, reward, order, tolerance)
    start = np.zeros((len(chain), order + 1))
    start[:, 0] = initial
    solver, error = TimetableSolver(chain, propagator, start[chain.mode_states[0]]), ROUNDING
    pivots, values = np.empty(len(times)), np.empty((len(times), observers.shape[0], order + 1))
    by_mode = [observers[:, members] for members in chain.mode_states]
    for number, rows, offsets in solver.group_by_piece(times):
        reached, piece = solver.propagate_to(number), chain.table.piece(number)
        # The centre is chosen for the part of the piece up to the last offset.
        covered = piece._replace(length=offsets.max())
        centre = propagator.centre(covered, reached.x) if offsets.any() else 0
        inside = propagator.piece_solver.solve(
            piece, reached.x, [by_mode[piece.mode]], offsets, centre
        )
        pivots[rows], values[rows] = reached.total[0] + centre * offsets, inside.values
        error = max(error, reached.error + inside.accuracy.error)
    return pivots, values, propagator.piece_solver.accuracy | Accuracy("", error)
