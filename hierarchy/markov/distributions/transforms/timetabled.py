"""The transform for a timetabled chain, propagated forward from boundary to boundary.

`chains.timetabled` defines pieces, modes and labels, and `problem` gives the equations, whose
solution x has one column for each frequency.

A piece with constant rates takes sparse Taylor steps until its dense transition matrices pay for
themselves, by the rule of `cost_model.MatrixCache`. A piece whose rates age goes to
`ageing_series`, or to `adaptive_ode` if it is too stiff for that. Once a cycle of the timetable
only multiplies each column by a constant, the later cycles are extrapolated geometrically.
"""

from collections.abc import Callable
from functools import cached_property

import attrs
import numpy as np
from scipy import special

from hierarchy.base.arrays import Array
from hierarchy.base.errors import OR_SIMULATE
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.chains.reward import Reward
from hierarchy.markov.chains.timetable import Piece
from hierarchy.markov.chains.timetabled import TimetabledChain
from hierarchy.markov.compute.sparse_product import SparseProduct
from hierarchy.markov.cost_model import CALL_OVERHEAD, MatrixCache, WorkMeter
from hierarchy.markov.distributions.transforms import adaptive_ode, dense_squaring, taylor
from hierarchy.markov.distributions.transforms.dense_squaring import time_shift
from hierarchy.markov.distributions.transforms.problem import FrequencyGrid, TransformProblem
from hierarchy.markov.evolution.ageing_series import (
    AgeingSeries,
    AgeingSolution,
    Operator,
    gauss_node_count,
)
from hierarchy.markov.evolution.timetable_solver import Propagation, TimetableSolver
from hierarchy.markov.evolution.uniformisation import poisson_weights

_MATRIX_BYTES = 2**27  # the memory for the transition matrices of one batch of columns
_MOST_TERMS = 250  # in a Taylor step over which the transform is integrated
_CACHED_STEPPERS = 50
_LIKELY_CYCLES = 20  # the number of cycles that are typically solved before the rest are skipped
_NEGLIGIBLE_SOLUTION = 1e-40  # The steps across a piece stop once all of x is below this.

# These are the relative errors of a transform, by the least accurate solver that it needed.
_CONSTANT_RATE_ERROR, _AGEING_SERIES_ERROR, _ADAPTIVE_ERROR = 2e-14, 5e-13, 2e-11


def batch_size(chain: TimetabledChain) -> int:
    """Return the number of columns to propagate together.

    A large chain takes few, so that a batch of high frequencies can stop once it has decayed.
    """
    return int(np.clip(2**18 // max(map(len, chain.mode_states)) ** 2, 32, 2048))


def _timetabled_chain(problem: TransformProblem) -> TimetabledChain:
    assert problem.chain.is_timetabled
    return problem.chain


def _piece_problem(
    problem: TransformProblem, grid: FrequencyGrid, piece: Piece
) -> tuple[TransformProblem, FrequencyGrid]:
    """Return the problem within one piece, with zeros for its start, and the grid for it."""
    chain = _timetabled_chain(problem)
    members, reward = chain.mode_states[piece.mode], chain.reward_in(piece, problem.reward)
    local = TransformProblem(
        chain.block(piece), np.zeros(len(members)), reward, problem.final[members]
    )
    return local, grid.for_part(problem, local)


class _ConstantPieceStepper:
    """Sparse Taylor steps across a piece with constant rates.

    `cost` is the cost of one crossing, and `matrix_cost` that of building dense matrices instead.
    """

    def __init__(
        self, local: TransformProblem, grid: FrequencyGrid, length: float, order: int
    ) -> None:
        self._local, self._grid, self._length, self._order = local, grid, length, order
        self._exponents, self._rotation = taylor.centred_exponents(local, grid)
        exit_rates = local.constant_chain.exit_rates
        self._is_static = not (exit_rates.any() or self._exponents.any() or self._rotation.any())
        self.cost, self.matrix_cost = CALL_OVERHEAD, np.inf
        if not self._is_static:
            most_terms = _MOST_TERMS if order else np.inf
            self._plan = taylor.plan(local, self._exponents, length, most_terms)
            self.cost += self._plan.cost(local, len(grid.frequencies))
            self.matrix_cost = dense_squaring.cost(
                local, grid, exit_rates.max(), np.array([length])
            )

    @cached_property
    def _stepper(self) -> taylor.TaylorStepper:
        equations = self._local, self._grid, self._exponents
        return taylor.TaylorStepper(*equations, self._plan, self._length, forward=True)

    def _evaluator(self, offsets: Array) -> Callable[[Array], Array]:
        """Return the map from a step's terms to the transform at `offsets` into that step.

        The terms are those of the step's series, each already summed over the `final` states.
        """
        weights = poisson_weights(self._plan.rate * offsets, np.arange(self._plan.terms))
        rotations = np.exp(np.outer(offsets, self._rotation))
        return lambda terms: (weights @ terms.view(float)).view(complex) * rotations

    @cached_property
    def _quadrature(self) -> tuple[Callable[[Array], Array], Array]:
        """The evaluator at the Gauss nodes of a step, and the nodes' weights for each t^j / j!."""
        length, orders = self._stepper.length, np.arange(self._order)
        radians = (self._plan.rate + np.abs(self._rotation).max()) * length
        nodes, weights = special.roots_legendre(gauss_node_count(radians))
        times = (nodes + 1) * length / 2
        powers = times[:, None] ** orders / special.factorial(orders)
        return self._evaluator(times), weights[:, None] * length / 2 * powers

    def solve(self, x: Array, offsets: Array) -> tuple[Array, Array, Array]:
        """Return the columns at the end, the transform at `offsets`, and its integrals.

        The shapes are (states, columns), (offsets, columns) and (columns, order). The integrals are
        weighted by t^j / j!.
        """
        order = self._order
        if self._is_static:
            # Nothing changes in the piece. The integral of t^j / j! is length^(j + 1) / (j + 1)!.
            value, powers = self._local.final @ x, time_shift(self._length, order + 1)[0, 1:]
            return x, np.tile(value, (len(offsets), 1)), np.outer(value, powers)
        length, n_steps = self._stepper.length, self._plan.steps
        step_of_offset = np.minimum(offsets // length, n_steps - 1)
        values = np.zeros((len(offsets), x.shape[1]), complex)
        integrals = np.zeros((x.shape[1], order), complex)
        for step in range(n_steps):
            x, terms = self._stepper.step(x)
            # This restores the rotation that `centred_exponents` took out.
            x *= np.exp(self._rotation * length)
            if (inside := step_of_offset == step).any():
                values[inside] = self._evaluator(offsets[inside] - step * length)(terms)
            if order:
                at_nodes, weights = self._quadrature
                over_step = at_nodes(terms).T @ weights
                integrals += over_step @ time_shift(step * length, order) if step else over_step
            if step < n_steps - 1 and np.abs(x).max() < _NEGLIGIBLE_SOLUTION:
                break
        return x, values, integrals


class _AgeingModeStepper:
    """Taylor steps across any piece of the same ageing mode as `piece`."""

    def __init__(self, problem: TransformProblem, grid: FrequencyGrid, piece: Piece) -> None:
        chain = _timetabled_chain(problem)
        local, local_grid = _piece_problem(problem, grid, piece)
        self._problem, self._grid, self._final = problem, grid, local.final
        exponents, self._rotation = taylor.centred_exponents(local, local_grid)
        # Label 0 has the edges that do not age, so the reward's diagonal terms go with it.
        operators = {
            label: (self._operator(edges, reward, None if label else exponents[local.level]), edges)
            for label, (edges, reward) in chain.split_by_label(piece.mode, problem.reward).items()
        }
        self._series = AgeingSeries(chain, operators, float(np.abs(exponents).max()))

    def _operator(self, edges: Chain, reward: Reward | None, diagonal: Array | None) -> Operator:
        """Return the part of the forward equations that belongs to the `edges` of one label."""
        assert reward is not None
        # Only the operator is needed, so `final` also fills the place of the initial distribution.
        part = TransformProblem(edges, self._final, reward, self._final)
        move = SparseProduct(edges.incoming, -edges.exit_rates)
        impulses = taylor.impulse_terms(
            part, self._grid.for_part(self._problem, part), forward=True
        )

        def apply(x: Array) -> Array:
            slope = move(x)
            if diagonal is not None:
                slope += diagonal * x
            for events, factor in impulses:
                slope += events(x) * factor
            return slope

        return apply

    def cost(self, piece: Piece, length: float) -> float:
        """Return the cost of solving the first `length` of a piece, or infinity if too stiff."""
        if self._series.is_too_stiff(piece.ages, length):
            return np.inf
        return self._series.cost(piece.ages, length, len(self._final) * len(self._grid.frequencies))

    def solve(self, piece: Piece, x: Array, offsets: Array, order: int) -> AgeingSolution:
        """Solve to the last of the `offsets`, and observe the transform at each of them."""

        def observe(terms: Array, weighted: list[Array]) -> Array:
            return self._final @ terms

        return self._series.solve(x, piece.ages, offsets, observe, order, self._rotation)


def _product_cost(columns: int, states: int) -> float:
    """Return the cost of crossing a piece with its dense matrices."""
    return 5 * columns * states**2 + CALL_OVERHEAD


def cost(problem: TransformProblem, grid: FrequencyGrid, times: Array) -> float:
    """Return the cost of `transform`, estimated from one typical piece of each mode."""
    chain = _timetabled_chain(problem)
    table, horizon = chain.table, float(times.max())
    if table.pieces_per_cycle:
        cycles = _LIKELY_CYCLES + len(times)
        horizon = min(horizon, table.start(table.n_lead_in) + cycles * table.period)
    edges, index = table.pieces_until(horizon)
    total, lengths = 0.0, np.diff(edges)
    for mode in np.unique(table.modes[index]).tolist():
        in_mode = (table.modes[index] == mode) & (lengths > 0)
        pieces = index[in_mode]
        if not len(pieces) or not len(chain.mode_states[mode]):
            continue
        length, crossings = float(lengths[in_mode].mean()), len(pieces) + len(times) / chain.n_modes
        local, local_grid = _piece_problem(problem, grid, table.piece(int(pieces[0])))
        if local.chain.has_constant_rates:
            stepper = _ConstantPieceStepper(local, local_grid, length, order=0)
            # Each time that is asked for adds one partial piece of its own length.
            n_distinct = len(np.unique(table.lengths[pieces])) + crossings - len(pieces)
            # As much is spent on sparse steps before a matrix is built as on building it.
            dense_cost = 2 * n_distinct * stepper.matrix_cost
            dense_cost += crossings * _product_cost(len(grid.frequencies), len(local.chain))
            total += min(crossings * stepper.cost, dense_cost)
        else:
            middle = table.piece(int(pieces[len(pieces) // 2]))
            piece_cost = _AgeingModeStepper(problem, grid, middle).cost(middle, length)
            if not piece_cost < np.inf:
                piece_cost = adaptive_ode.cost(local, local_grid, length)
            total += crossings * piece_cost
    return total


class TransformPropagator:
    """The `timetable_solver.PiecePropagator` of a transform, with the solver that drives it.

    Its totals are the integrals of the transform times t^j / j!, for j below `order`.
    `relative_error` is the relative error of the least accurate method that it has used.
    """

    def __init__(
        self, problem: TransformProblem, grid: FrequencyGrid, negligible: float, order: int = 0
    ) -> None:
        self._problem, self._grid, self._negligible, self._order = problem, grid, negligible, order
        self._chain = _timetabled_chain(problem)
        self._constant_problems: dict[int, tuple[TransformProblem, FrequencyGrid]] = {}  # by mode
        self._ageing_steppers: dict[int, _AgeingModeStepper | None] = {}  # by mode
        self._steppers: dict[tuple[int, float], _ConstantPieceStepper] = {}  # by mode and length
        self._matrices = MatrixCache[tuple[Array, Array]](_MATRIX_BYTES)
        remedy = f"Ask for an earlier time or a smaller lot, {OR_SIMULATE}"
        self._work = WorkMeter("The distribution on this calendar", remedy)
        self.zero_total = np.zeros((len(grid.frequencies), order), complex)
        self.relative_error = _CONSTANT_RATE_ERROR
        initial = problem.initial[self._chain.mode_states[0], None]
        self.solver = TimetableSolver(
            self._chain, self, initial + np.zeros(len(grid.frequencies), complex)
        )

    @property
    def work(self) -> float:
        """The cost of all that has been solved so far."""
        return self._work.total

    def at(self, times: Array) -> Array:
        """Return the transform, with the shape (times, columns)."""
        values = np.zeros((len(times), len(self._grid.frequencies)), complex)
        for number, rows, offsets in self.solver.group_by_piece(times):
            if not self.is_negligible(x := self.solver.propagate_to(number).x):
                values[rows] = self._solve_inside(self._chain.table.piece(number), x, offsets)
        return values

    def cross(self, piece: Piece, x: Array) -> Propagation:
        if solution := self._solve_by_series(piece, x, np.array([piece.length]), self._order):
            return Propagation(solution.x, solution.integrals[0].T)
        local, grid = self._local_problem(piece)
        if local.chain.has_constant_rates:
            return self._cross_constant(local, grid, piece, x)
        self._work.charge(adaptive_ode.cost(local, grid, piece.length))
        self.relative_error = _ADAPTIVE_ERROR
        from_x = attrs.evolve(local, initial=x)
        return Propagation(*adaptive_ode.cross_piece(from_x, grid, piece.length, self._order))

    def shift_total(self, total: Array, delay: float) -> Array:
        return total @ time_shift(delay, self._order) if self._order else total

    def is_negligible(self, x: Array) -> bool:
        return bool(np.abs(x).sum(axis=0).max() <= self._negligible)

    def skip_cycles(self, before: Array, cycle: Propagation, count: int) -> Propagation | None:
        """Extrapolate each column by `count` cycles, with its least-squares ratio over one cycle.

        `cycle` is the solution of one cycle from `before`. Return None if a column does not yet
        change by a constant ratio.
        """
        squared_norm = np.maximum((np.abs(before) ** 2).sum(axis=0), np.finfo(float).tiny)
        ratio = (cycle.x * before.conj()).sum(axis=0) / squared_norm
        ratio /= np.maximum(np.abs(ratio), 1)  # No column may grow.
        rounding = 1e-14 * np.abs(cycle.x).sum(axis=0)
        residual = np.abs(cycle.x - ratio * before).sum(axis=0) - rounding
        # The residuals of the skipped cycles add up, to at most `count` times this one.
        if (residual / np.maximum(1 - np.abs(ratio), 1 / count)).max() > self._negligible:
            return None
        # This is binary exponentiation. `block` and `ratio` are those of `length` cycles from now,
        # and `total` and `scale` are those of the cycles that are `done`.
        period = self._chain.table.period
        total, scale, done = self.zero_total, np.ones(len(ratio), complex), 0
        block, length = ratio[:, None] * cycle.total, 1
        while length <= count:
            if count & length:
                total = total + scale[:, None] * self.shift_total(block, done * period)
                scale, done = scale * ratio, done + length
            block = block + ratio[:, None] * self.shift_total(block, length * period)
            ratio, length = ratio**2, 2 * length
        return Propagation(cycle.x * scale, total)

    def _local_problem(self, piece: Piece) -> tuple[TransformProblem, FrequencyGrid]:
        """Return `_piece_problem`, which is cached for a mode with constant rates."""
        if piece.mode in self._constant_problems:
            return self._constant_problems[piece.mode]
        local, grid = _piece_problem(self._problem, self._grid, piece)
        if local.chain.has_constant_rates:
            self._constant_problems[piece.mode] = local, grid
        return local, grid

    def _solve_by_series(
        self, piece: Piece, x: Array, offsets: Array, order: int
    ) -> AgeingSolution | None:
        """Solve an ageing piece. Return None if the piece does not age, or is too stiff."""
        if piece.mode not in self._ageing_steppers:
            is_ageing = self._chain.block(piece).has_varying_rates
            self._ageing_steppers[piece.mode] = (
                _AgeingModeStepper(self._problem, self._grid, piece) if is_ageing else None
            )
        stepper = self._ageing_steppers[piece.mode]
        if stepper is None or (piece_cost := stepper.cost(piece, offsets.max())) == np.inf:
            return None
        self._work.charge(piece_cost)
        self.relative_error = max(self.relative_error, _AGEING_SERIES_ERROR)
        return stepper.solve(piece, x, offsets, order)

    def _cross_constant(
        self, local: TransformProblem, grid: FrequencyGrid, piece: Piece, x: Array
    ) -> Propagation:
        """Cross a piece with constant rates, by its dense matrices or else by sparse steps."""
        key = piece.mode, piece.length
        if (cached := self._matrices.get(key)) is None:
            if key not in self._steppers:
                if len(self._steppers) > _CACHED_STEPPERS:
                    self._steppers.clear()
                self._steppers[key] = _ConstantPieceStepper(local, grid, piece.length, self._order)
            stepper, size = self._steppers[key], x.nbytes * len(x)

            def build() -> tuple[Array, Array]:
                self._work.charge(stepper.matrix_cost)
                block, order = local.constant_chain, self._order
                return dense_squaring.piece_matrices(
                    local, grid, block, time=0.0, length=piece.length, order=order
                )

            saving = stepper.cost - size / 4  # A complex entry has 16 bytes and 4 multiplications.
            cached = self._matrices.build_if_worthwhile(
                key, build, saving=saving, cost=stepper.matrix_cost, size=size
            )
            if cached is None:
                self._work.charge(stepper.cost)
                after, _, integrals = stepper.solve(x, np.empty(0))
                return Propagation(after, integrals)
        (matrices, integrals), rows = cached, np.ascontiguousarray(x.T[:, None])
        self._work.charge(_product_cost(x.shape[1], len(x)))
        return Propagation(
            np.ascontiguousarray((rows @ matrices)[:, 0].T), (rows @ integrals)[:, 0]
        )

    def _solve_inside(self, piece: Piece, x: Array, offsets: Array) -> Array:
        """Return the transform at `offsets` into a piece that begins with `x`."""
        if not offsets.any():
            final = self._problem.final[self._chain.mode_states[piece.mode]]
            return np.tile(final @ x, (len(offsets), 1))
        if solution := self._solve_by_series(piece, x, offsets, order=0):
            return solution.observed
        local, grid = self._local_problem(piece)
        from_x = attrs.evolve(local, initial=x)
        if not local.chain.has_constant_rates:
            return adaptive_ode.transform(from_x, grid, offsets, adaptive_ode.FINEST_TOLERANCE)
        stepper = _ConstantPieceStepper(local, grid, offsets.max(), order=0)
        self._work.charge(min(stepper.cost, stepper.matrix_cost))
        if stepper.matrix_cost < stepper.cost:
            return dense_squaring.transform(from_x, grid, offsets, negligible=0.0)
        return stepper.solve(x, offsets)[1]


def transform(
    problem: TransformProblem, grid: FrequencyGrid, times: Array, negligible: float
) -> Array:
    """Return the transform, with the shape (times, columns)."""
    # The steppers centre each piece themselves, so the grid's centre is applied only afterwards.
    values = TransformPropagator(problem, grid._replace(centre=0.0), negligible).at(times)
    return values * np.exp(-1j * grid.centre * np.outer(times, grid.frequencies))
