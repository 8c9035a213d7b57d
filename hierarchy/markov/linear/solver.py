"""Solves the linear systems of a CTMC by the cheapest method that reaches the tolerance.

A chain whose generator Q has a narrow envelope (skyline) goes to GTH elimination. Any other goes
first to Gauss-Seidel with BiCGSTAB, with or without aggregation, and then to elimination by nested
dissection. The last resorts are elimination in extended-range arithmetic, and a much longer
iteration. Before all these, sparse LU is tried for repeated solves with a leaking chain whose
factors stay sparse.

The sibling module `method` defines closed and leaking chains, and forward and backward systems. The
thresholds are rough calibrations.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hierarchy.base import limits
from hierarchy.base.arrays import Array, Sparse
from hierarchy.base.errors import ConvergenceError
from hierarchy.markov.accuracy import Accuracy
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.linear import extended_range, sparse_lu
from hierarchy.markov.linear.direct import DirectMethod, ExtendedRangeMethod
from hierarchy.markov.linear.gauss_seidel import bicgstab_step_cost
from hierarchy.markov.linear.gth_elimination import GTHElimination
from hierarchy.markov.linear.iterative import IterativeMethod
from hierarchy.markov.linear.method import SolutionMethod, pairwise_dot
from hierarchy.markov.linear.ncd_blocks import is_stiff
from hierarchy.markov.linear.nested_dissection import NestedDissection

_CHEAP_ELIMINATION = 3e8  # multiplications; up to this, the factorisation's cost does not matter
_QUICK_DISSECTION = 3e11  # multiplications that dense products complete in about twenty seconds
_MAX_ENTRIES_TO_ORDER = 3_000_000  # With more transitions, even ordering the states is costly.
_TYPICAL_SWEEPS = 300  # the assumed cost of one iterative solve
_SMALL_FACTORS = 2**20  # bytes of LU factors that stay in the processor's cache
_CHEAP_SUBSTITUTION = 2**21  # multiplications by which a solve with factors may exceed iterating
# Iterations aim this many times below the tolerance, because a variance rate adds several errors.
_TOLERANCE_MARGIN = 20
_ROUNDING_FLOOR = 1e-11  # Rounding may leave an iteration with this error, whatever the tolerance.
_TOLERABLE_ERROR = 1e-8  # This error is accepted and stated if no quick method does better.
_FIRST_STEP_LIMIT, _LAST_STEP_LIMIT = 800, 20_000  # Krylov steps in one solve


class _LinearSolution(NamedTuple):
    """A solution, with the method that found it and its error estimate."""

    method: SolutionMethod
    error: float
    x: Array


class LinearSolver:
    """A solver for systems with the matrix -Q of one chain.

    `accuracy` accumulates the methods that were used and their errors, which `SolutionMethod`
    defines. `uses` is the number of solves to plan for. The states of a `banded` chain are
    eliminated in their own order, without reordering.
    """

    def __init__(
        self, chain: Chain, tolerance: float, *, uses: int = 1, banded: bool = False
    ) -> None:
        self.chain, self.tolerance, self._uses, self._banded = chain, tolerance, uses, banded
        self.accuracy = Accuracy()
        self._last_method: SolutionMethod | None = None  # It is tried first in the next solve.
        # The next solve accepts this error, twice that of the latest solution, without trying
        # dearer methods.
        self._accepted_error = 0.0

    def stationary(self) -> Array:
        """Return the stationary distribution of an irreducible chain."""
        return self._stationary

    @cached_property
    def _stationary(self) -> Array:
        if len(self.chain) == 1:
            return np.ones(1)
        return self._try_methods(lambda method: method.stationary())

    def occupancy(self, start: Array) -> Array:
        """Return the expected time in each state before the chain leaks.

        Every state must be reachable from the distribution `start`.
        """
        return self._try_methods(lambda method: method.occupancy(start))

    def solve_forward(self, start: Array) -> Array:
        """Return an x with x (-Q) = start. In a closed chain, `start` must sum to 0."""
        if not start.any():
            return np.zeros(len(start))
        return self._try_methods(lambda method: method.solve_forward(start))

    def solve(self, right: Array) -> Array:
        """Return an x with -Q x = right. In a closed chain, `right` must have stationary mean 0."""
        if not right.any():
            return np.zeros(len(right))
        return self._try_methods(lambda method: method.solve_backward(right))

    def bias(self, excess: Array) -> Array:
        """Return the bias h, which solves Poisson's equation -Q h = excess.

        Both `excess` and h have mean 0 under the stationary distribution.
        """
        if len(self.chain) == 1:
            return np.zeros(1)
        h = self.solve(excess)
        return h - pairwise_dot(self.stationary(), h)

    def solve_forward_poisson(self, reward_matrix: Sparse) -> Array:
        """Return the y with sum 0 that solves Poisson's equation y (-Q) = p @ reward_matrix.

        Here p is the stationary distribution, and the right side must sum to 0. `reward_matrix` is
        (states, states). It holds each transition's rate times its impulse reward, plus a diagonal
        of the reward rates less the long-run rate.

        Without impulses, y is p times the bias of the time-reversed chain, state by state. That
        weighting keeps it within the range of a double where the bias itself is not. If it
        overflows all the same, every entry is infinite.
        """
        if len(self.chain) == 1 or not reward_matrix.data.any():
            return np.zeros(len(self.chain))
        probability = self.stationary()
        y = self._try_methods(lambda method: method.solve_forward_poisson(reward_matrix))
        with np.errstate(over="ignore"):
            is_in_range = np.isfinite(np.abs(y).sum())
        return y - probability * y.sum() if is_in_range else np.full(len(y), np.inf)

    def _try_methods(self, solve: Callable[[SolutionMethod], Array]) -> Array:
        """Return the first solution that is accurate enough, or else the best tolerable one."""
        best: _LinearSolution | None = None
        failure = None
        for method, sufficient_error in self._methods():
            if best is not None and best.error <= sufficient_error:
                break
            try:
                x = solve(method)
            except ConvergenceError as error:
                failure = error
                continue
            if best is None or method.error < best.error:
                best = _LinearSolution(method, method.error, x)
            is_direct = not isinstance(method, IterativeMethod)
            # No later method would improve on an elimination that has succeeded.
            if is_direct or best.error <= max(sufficient_error, self._accepted_error):
                break
        if best is None or best.error > max(self.tolerance, _TOLERABLE_ERROR):
            raise failure or ConvergenceError(
                f"The iteration on {len(self.chain):,} states cannot reach the tolerance. Pass a "
                "larger tolerance, or raise the limits `work` and `memory` so that the chain can "
                "be solved by elimination."
            )
        self._last_method, self._accepted_error = best.method, 2 * best.error
        self.accuracy |= Accuracy(best.method.name, best.error)
        return best.x

    def _methods(self) -> Iterator[tuple[SolutionMethod, float]]:
        """Yield pairs of a method and an error, from the cheapest method to the dearest.

        A method is not worth trying if an earlier one has already reached the error beside it.
        """
        wanted = max(self.tolerance, _ROUNDING_FLOOR)
        tolerable = max(self.tolerance, _TOLERABLE_ERROR)
        if self.chain.rates.nnz > _MAX_ENTRIES_TO_ORDER:  # Every further method takes minutes.
            wanted = tolerable
        if self._last_method is not None:
            yield self._last_method, wanted
        if self._uses > 1 and self._suits_sparse_lu():
            yield sparse_lu.SparseLU(self.chain), wanted
        if self._has_narrow_envelope():
            yield DirectMethod(self.chain, self._envelope), wanted
        else:
            yield from ((method, wanted) for method in self._iterative_methods(_FIRST_STEP_LIMIT))
            if self._is_within_limits(self._dissection.work, self._dissection.memory):
                is_quick = self._dissection.work < _QUICK_DISSECTION
                yield DirectMethod(self.chain, self._dissection), wanted if is_quick else tolerable
        extended_work = extended_range.SLOWDOWN * self._envelope.work
        # An extended-range number takes two doubles.
        if self._is_within_limits(extended_work, 2 * self._envelope.memory):
            yield ExtendedRangeMethod(self.chain, self._envelope), tolerable
        yield from ((method, tolerable) for method in self._iterative_methods(_LAST_STEP_LIMIT))

    def _iterative_methods(self, step_limit: int) -> Iterator[IterativeMethod]:
        """Yield the iterations without and with aggregation, the latter first for a stiff chain."""
        chain, target_error = self.chain, self.tolerance / _TOLERANCE_MARGIN
        if not chain.rates.nnz:
            return
        max_steps = int(min(step_limit, limits.current().work / bicgstab_step_cost(chain)))
        plain = IterativeMethod(chain, target_error, max_steps)
        aggregated = IterativeMethod(chain, target_error, max_steps, self._coarse_solver)
        yield from (aggregated, plain) if is_stiff(chain) else (plain, aggregated)

    def _coarse_solver(self, chain: Chain) -> "LinearSolver":
        """Return a solver for an aggregated chain, which is solved once in every sweep."""
        return LinearSolver(chain, self.tolerance / _TOLERANCE_MARGIN, uses=_TYPICAL_SWEEPS)

    @cached_property
    def _envelope(self) -> GTHElimination:
        return GTHElimination(self.chain, reorder=not self._banded)

    @cached_property
    def _dissection(self) -> NestedDissection:
        return NestedDissection(self.chain.rates)

    def _is_within_limits(self, work: float, memory: float) -> bool:
        return work <= limits.current().work and memory <= limits.current().memory

    def _suits_sparse_lu(self) -> bool:
        """Return whether sparse LU applies, and the envelope's factors would not fit the cache."""
        return sparse_lu.has_sparse_factors(self.chain) and self._envelope.memory >= _SMALL_FACTORS

    def _has_narrow_envelope(self) -> bool:
        """Return whether elimination within the envelope is cheap, or cheaper than iteration.

        It must be within the limits, and for a `banded` chain that is enough.
        """
        entries = self.chain.rates.nnz
        if entries > _MAX_ENTRIES_TO_ORDER and not self._banded:
            return False
        envelope = self._envelope
        if not self._is_within_limits(envelope.work, envelope.memory):
            return False
        if self._banded:
            return True
        iteration_cost = _TYPICAL_SWEEPS * entries
        substitution_cost = envelope.memory / 8  # one multiplication for each stored double
        # Small factors are accepted even if a solve with them costs more than iterating.
        if substitution_cost > iteration_cost + _CHEAP_SUBSTITUTION:
            return False
        return envelope.work <= max(_CHEAP_ELIMINATION, iteration_cost * self._uses)
