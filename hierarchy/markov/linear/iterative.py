"""Iterative solution of a CTMC's linear systems, by BiCGSTAB with Gauss-Seidel preconditioning.

The residual of x here is the preconditioned one: the change that one more step of `fixed_point`
would make, relative to each entry. The error exceeds it by up to the number of steps that the
slowest eigenmode needs to decay, which acts as a condition number.

To estimate that factor, the same iteration is run from a random start on the homogeneous system.
Its solution is known to be 0, so the error and the residual are both visible. A mode that the
iteration cannot reduce is visible too, and the method then raises `ConvergenceError`.
"""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hierarchy.base.arrays import Array
from hierarchy.base.errors import ConvergenceError
from hierarchy.markov.accuracy import EPSILON
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.linear.aggregation import BlockAggregation, CoarseSolverFactory
from hierarchy.markov.linear.fixed_point import FixedPointMap
from hierarchy.markov.linear.gauss_seidel import GaussSeidel
from hierarchy.markov.linear.krylov import Operator, bicgstab, max_norm
from hierarchy.markov.linear.method import SolutionMethod, pairwise_dot
from hierarchy.markov.linear.ncd_blocks import find_blocks

_MIN_SCALE = 1e-280  # The error of a smaller entry is measured against this absolute scale.
# This factor multiplies the condition number, which trials underestimated by up to 6 times.
_SAFETY_FACTOR = 30
# The homogeneous system is iterated until its error has fallen by this factor. Each mode holds
# about 1 / sqrt(states) of the random start or more, so none stays hidden.
_ESTIMATION_REDUCTION = 1e-6
_MAX_CONDITION = 1e8  # At this condition number, rounding alone causes an error of 1e-7.
_ROUGH_RESIDUAL = 1e-3  # At this residual, the entries are good enough to scale the errors.
_ROUNDING_RESIDUAL = 4 * EPSILON  # Rounding alone leaves this residual.
_STAGNATION_RESIDUAL = 1e-12  # Below this, a residual that no longer halves is due to rounding.
# BiCGSTAB restarts once it has reduced the residual by this factor, because its recurrence drifts
# away from the true residual. The second factor applies above _ROUGH_RESIDUAL.
_RESTART_REDUCTION, _ROUGH_RESTART_REDUCTION = 1e-9, 1e-4
_RESTART_STEPS = 250  # the most steps between two restarts
_SMOOTHING_SWEEPS = 4  # At a restart, these sweeps correct the tiny entries.
_BLOCK_FINDING_SWEEPS = 40  # These sweeps make the probabilities right within each block.


class _Iterate(NamedTuple):
    """An approximate solution x. Its `residual` is (step(x) - x) / scale, entry by entry."""

    x: Array
    step: FixedPointMap
    scale: Array
    residual: Array


_Evaluate = Callable[[Array], _Iterate]


class IterativeMethod(SolutionMethod):
    """Restarted BiCGSTAB, which aims at `target_error` and takes at most `max_steps` in a solve.

    Given a `coarse_solver`, it also aggregates the nearly completely decomposable blocks. In a
    chain that leaks, only `occupancy` does so.
    """

    def __init__(
        self,
        chain: Chain,
        target_error: float,
        max_steps: int,
        coarse_solver: CoarseSolverFactory | None = None,
    ) -> None:
        super().__init__(chain)
        self._target_error, self._max_steps = target_error, max_steps
        self._coarse_solver = coarse_solver
        self.name = "Gauss-Seidel with BiCGSTAB"
        if coarse_solver:
            self.name = f"aggregation and disaggregation; {self.name}"
        self._steps_left = max_steps
        self._block: Array | None = None  # the block of each state
        self._condition: dict[bool, float] = {}  # keyed by whether the system is a forward one

    @cached_property
    def _forward(self) -> GaussSeidel:
        return GaussSeidel(self.chain, forward=True)

    @cached_property
    def _backward(self) -> GaussSeidel:
        return GaussSeidel(self.chain, forward=False)

    def stationary(self) -> Array:
        step, self.error = self._stationary_step
        assert step.probability is not None
        return step.probability

    def occupancy(self, start: Array) -> Array:
        # The chain is closed by an extra state, which takes in the leaks and returns to `start`.
        # Unlike the original system, the closed one stays well conditioned when leaks are rare.
        chain = self.chain
        blocks = [
            [chain.rates, sparse.csr_array(chain.leak[:, None])],
            [sparse.csr_array(chain.exit_rates.max() * start[None, :]), None],
        ]
        closed = Chain.from_matrix(sparse.block_array(blocks, format="csr"))
        method = IterativeMethod(
            closed, self._target_error / 2, self._max_steps, self._coarse_solver
        )
        probability = method.stationary()[:-1]
        outflow = pairwise_dot(probability, chain.leak)
        if not outflow > _MIN_SCALE * chain.leak.sum():
            raise self._convergence_error("cannot resolve so rare an exit")
        self.error = 2 * method.error  # It counts in each probability and in the outflow.
        # The occupancies are scaled so that all that starts in the chain leaks out of it.
        return probability * (start.sum() / outflow)

    def solve_forward(self, rhs: Array) -> Array:
        return self._solve(self._forward, rhs)

    def solve_backward(self, rhs: Array) -> Array:
        return self._solve(self._backward, rhs)

    @cached_property
    def _stationary_step(self) -> tuple[FixedPointMap, float]:
        """The map that holds the stationary distribution, and the error of that distribution."""
        self._steps_left = self._max_steps
        evaluate = self._evaluate_distribution
        with np.errstate(all="ignore"):
            # The first guess weights each state by its mean sojourn time.
            x = self._iterate(
                1 / self.chain.exit_rates, self._smooth_and_evaluate, _ROUGH_RESIDUAL
            ).x
            solution, error = self._refine(evaluate(x), evaluate)
        return solution.step, error

    def _solve(self, gauss_seidel: GaussSeidel, rhs: Array) -> Array:
        step, stationary_error = FixedPointMap(gauss_seidel), 0.0
        if self.is_closed:  # The system is singular, and the stationary distribution centres x.
            stationary, stationary_error = self._stationary_step
            step = FixedPointMap(gauss_seidel, stationary.probability, stationary.aggregation)
        self._steps_left = self._max_steps
        evaluate = partial(_evaluate_solution, step, rhs)
        with np.errstate(all="ignore"):
            rough = self._iterate(step(np.zeros(len(rhs)), rhs), evaluate, _ROUGH_RESIDUAL)
            solution, error = self._refine(rough, evaluate)
        self.error = max(error, stationary_error)
        return solution.x

    def _smooth_and_evaluate(self, x: Array) -> _Iterate:
        """Smooth a rough distribution, find its blocks anew, and return it with its residual."""
        x = self._smooth(x, _BLOCK_FINDING_SWEEPS if self._coarse_solver else _SMOOTHING_SWEEPS)
        if self._coarse_solver:
            self._steps_left -= _BLOCK_FINDING_SWEEPS
            self._block = find_blocks(self.chain, x + _MIN_SCALE)
        return self._evaluate_distribution(x)

    def _smooth(self, x: Array, sweeps: int) -> Array:
        """Return the distribution that results from applying some sweeps to |x|."""
        x = np.abs(x)
        for _ in range(sweeps):
            self._forward.sweep(x, out=x)
        x /= x.sum()
        return x

    def _aggregate(self, x: Array) -> BlockAggregation | None:
        """Return the aggregation with the weights x, or None unless there are several blocks."""
        if self._coarse_solver is None or self._block is None or not self._block.any():
            return None
        return BlockAggregation(self.chain, self._block, x + _MIN_SCALE, self._coarse_solver)

    def _evaluate_distribution(self, x: Array) -> _Iterate:
        """Return an approximate stationary distribution with its residual.

        The blocks' probabilities come from the coarse chain without subtraction, so they are
        accurate however weakly the blocks are coupled.
        """
        x = self._smooth(x, sweeps=0)  # This only normalises |x|.
        if aggregation := self._aggregate(x):
            x = aggregation.stationary()
        swept = self._forward.sweep(x)
        if next_aggregation := self._aggregate(swept):
            swept = next_aggregation.stationary()
        scale = x + _MIN_SCALE
        residual = np.subtract(swept, x * swept.sum(), out=swept)
        residual /= scale
        return _Iterate(x, FixedPointMap(self._forward, x, aggregation), scale, residual)

    def _refine(self, iterate: _Iterate, evaluate: _Evaluate) -> tuple[_Iterate, float]:
        """Improve a rough solution to the target error, or as far as rounding allows.

        Return the solution and its estimated error.
        """
        forward = iterate.step.forward
        if forward not in self._condition:
            self._condition[forward] = self._estimate_condition(iterate)
        factor = _SAFETY_FACTOR * self._condition[forward]
        target_residual = max(self._target_error / factor - EPSILON, _ROUNDING_RESIDUAL)
        iterate = self._iterate(iterate.x, evaluate, target_residual)
        return iterate, factor * (max_norm(iterate.residual) + EPSILON)

    def _iterate(self, x: Array, evaluate: _Evaluate, target_residual: float) -> _Iterate:
        """Restart BiCGSTAB until the residual meets the target, or stagnates through rounding."""
        previous_norm = np.inf
        while True:
            iterate = evaluate(x)
            norm = max_norm(iterate.residual)
            if norm <= target_residual or previous_norm / 2 < norm < _STAGNATION_RESIDUAL:
                return iterate
            if not np.isfinite(norm):
                raise self._convergence_error("broke down")
            if norm < _ROUGH_RESIDUAL:
                restart_at = max(target_residual / 3, norm * _RESTART_REDUCTION)  # 3 is a margin.
            else:
                restart_at = norm * _ROUGH_RESTART_REDUCTION
            correction, operator = np.zeros(len(x)), iterate.step.operator(iterate.scale)
            for residual_norm in self._krylov_steps(operator, correction, iterate.residual):
                if residual_norm <= restart_at:
                    break
            correction *= iterate.scale
            x, previous_norm = np.add(correction, iterate.x, out=correction), norm
            del iterate, operator  # This frees their large arrays before the next are made.

    def _estimate_condition(self, iterate: _Iterate) -> float:
        """Return the greatest ratio of error to residual on the way from a random start to 0."""
        size = len(iterate.x)
        # Random values average out over a large block of states, which would hide a slow mode
        # between blocks. The added ramp does not, if the blocks lie apart in the numbering.
        error = np.random.default_rng(0).uniform(-1, 1, size) + np.linspace(-1, 1, size)
        operator, residual = iterate.step.operator(iterate.scale), np.empty(size)
        condition = 1.0
        while not max_norm(error) <= _ESTIMATION_REDUCTION:  # A NaN does not end the loop.
            operator(error, residual)
            residual *= -1
            for residual_norm in self._krylov_steps(operator, error, residual):
                error_norm = max_norm(error)
                is_done = error_norm <= _ESTIMATION_REDUCTION
                if is_done and residual_norm < error_norm / _MAX_CONDITION:
                    break  # The system was solved outright, and what is left is rounding.
                condition = max(condition, error_norm / max(residual_norm, EPSILON))
                if not condition < _MAX_CONDITION:
                    raise self._convergence_error("has a mode that it cannot reduce")
                if is_done:
                    break
        return condition

    def _krylov_steps(self, operator: Operator, x: Array, residual: Array) -> Iterator[float]:
        """Run BiCGSTAB up to its next restart, and yield the residual's norm after each step."""
        self._count_step()
        for residual_norm in islice(bicgstab(operator, x, residual), _RESTART_STEPS):
            self._count_step()
            yield residual_norm

    def _count_step(self) -> None:
        self._steps_left -= 1
        if self._steps_left < 0:
            raise self._convergence_error(f"did not converge in {self._max_steps:,} steps")

    def _convergence_error(self, problem: str) -> ConvergenceError:
        return ConvergenceError(
            f"The iteration on {len(self.chain):,} states {problem}. Raise the limits `work` and "
            "`memory` so that the chain can be solved by elimination."
        )


def _evaluate_solution(step: FixedPointMap, rhs: Array, x: Array) -> _Iterate:
    """Return an approximate solution x of the system with this `rhs`, with its residual."""
    stepped = step(x, rhs)
    scale = step.error_scale(stepped) + _MIN_SCALE
    residual = np.subtract(stepped, x, out=stepped)
    residual /= scale
    return _Iterate(x, step, scale, residual)
