"""Advancing the moment equations across pieces: intervals of time with constant rates.

A calendar has few distinct rates and few distinct lengths, so its pieces recur. A piece is solved
by `solver_selection` until its dense transition matrices pay for themselves, after which each
crossing costs one product. `piecewise_constant` and `timetable_propagators` both use this module.

Throughout, `x` holds the scaled moments of `equations`, with the shape (states, order + 1).
"""

from collections import Counter
from collections.abc import Callable, Hashable
from math import frexp

import numpy as np
from scipy import sparse

from hierarchy.base.arrays import Array, Sparse
from hierarchy.base.errors import OR_SIMULATE
from hierarchy.markov import cost_model
from hierarchy.markov.accuracy import Accuracy
from hierarchy.markov.cost_model import MatrixCache, WorkMeter
from hierarchy.markov.evolution import rational_chebyshev, squaring
from hierarchy.markov.evolution.equations import MomentEquations, TransientSolution
from hierarchy.markov.evolution.solver_selection import solve_transient
from hierarchy.markov.evolution.squaring import TransitionMatrices

_MATRIX_BYTES = 2**28  # the memory for all the transition matrices
# A solver's error is far below the tolerance that it is given. So up to this many pieces each get
# the whole tolerance, and with more pieces it is reduced in proportion.
_PIECES_PER_TOLERANCE = 100
_FINEST_TOLERANCE = 1e-12  # the least tolerance that every solver can meet
_SQUARING_ROUNDING = 2e-16  # the error that each squaring may add to every use of a matrix
_SHORT_STEP_ROUNDINGS = 5  # an allowance for the error of the first matrix, in such squarings


class PieceSolver:
    """A solver for about `n_pieces` pieces that share one tolerance and one limit on work.

    `subject` names the computation in the error for that limit. `accuracy` lists the methods used,
    whereas each crossing returns its own error.
    """

    def __init__(self, tolerance: float, n_pieces: int, subject: str) -> None:
        share = min(1, _PIECES_PER_TOLERANCE / n_pieces)
        self.piece_tolerance = max(tolerance * share, min(tolerance, _FINEST_TOLERANCE))
        self.accuracy = Accuracy("piece by piece")
        self._work = WorkMeter(subject, f"Ask for a shorter horizon, {OR_SIMULATE}")
        self._matrices = MatrixCache[tuple[TransitionMatrices, float]](_MATRIX_BYTES)
        self._prepaid: Counter[Hashable] = Counter()  # crossings that are charged but not yet made
        self._identities: dict[int, Sparse] = {}

    def identity(self, size: int) -> Sparse:
        """Return the identity matrix, which as `observers` reports every state of a chain."""
        if size not in self._identities:
            self._identities[size] = sparse.eye_array(size, format="csr")
        return self._identities[size]

    def solve_constant(
        self, system: MomentEquations, x: Array, observers: Sparse, offsets: Array
    ) -> TransientSolution:
        """Return `observers` times the solution, at `offsets` into a piece that begins with `x`."""
        solution = solve_transient(system, x, observers, offsets, self.piece_tolerance)
        self.accuracy |= Accuracy(solution.accuracy.method)
        return solution

    def cross_constant(
        self,
        key: Hashable,
        system: Callable[[], MomentEquations],
        length: float,
        x: Array,
        repeats: int = 1,
    ) -> tuple[Array, Array, float]:
        """Return `x` at a piece's end, the integral of its column 0 over the piece, and the error.

        The integral, with the shape (states,), is valid only if `x` has no other column.

        Pieces with one `key` must have the same equations and length. `system` is called only if
        the equations are needed. `repeats` is the number of crossings that are known to come,
        including this one; knowing it lets the matrices be built at the first crossing.
        """
        if not self._prepaid[key]:
            self._plan(key, system(), length, repeats)
            self._prepaid[key] = repeats
        self._prepaid[key] -= 1
        if cached := self._matrices.get(key):
            matrices, error = cached
            return *matrices.apply(x), error
        solution = self.solve_constant(system(), x, self.identity(len(x)), np.array([length]))
        return solution.values[0], solution.integrals[0], solution.accuracy.error

    def _plan(self, key: Hashable, system: MomentEquations, length: float, repeats: int) -> None:
        """Charge the work of `repeats` crossings, and build the piece's matrices if they pay."""
        size = len(system.chain)
        # There is a matrix for each column of x, and one for the occupation times. The number of
        # their entries also stands for the cost of applying them.
        entries = size**2 * (system.order + 2)
        if self._matrices.get(key):
            self._work.charge(repeats * (entries + cost_model.CALL_OVERHEAD))
            return
        mean_steps = system.max_rate * length
        build_cost = squaring.cost(size, system.order, mean_steps, n_times=1)
        stepping_cost = cost_model.uniformisation_cost(mean_steps, system.step_cost)
        solve_cost = min(stepping_cost, build_cost) + cost_model.SOLVER_OVERHEAD
        # Finding the cost of `rational_chebyshev` means ordering the states, which a cheap solve
        # would not repay. `solver_selection` skips that method for a cheap solve too.
        if solve_cost > cost_model.CHEAP:
            solve_cost = min(solve_cost, system.resolvent_cost(rational_chebyshev.TERMS))

        def build() -> tuple[TransitionMatrices, float]:
            self._work.charge(build_cost + repeats * entries)
            self.accuracy |= Accuracy(squaring.METHOD)
            return _transition_matrices(system, length)

        saving = repeats * (solve_cost - entries)
        if not self._matrices.build_if_worthwhile(
            key, build, saving=saving, cost=build_cost, size=8 * entries
        ):
            self._work.charge(repeats * solve_cost)


def _transition_matrices(
    system: MomentEquations, length: float
) -> tuple[TransitionMatrices, float]:
    """Return the matrices that carry the solution across a piece, and the error of each use."""
    # The piece is halved until it has at most one expected transition. Squaring undoes the halving.
    squarings = max(frexp(system.max_rate * length)[1], 0)
    step = squaring.short_step_matrices(system, length / 2**squarings, occupation=not system.order)
    for _ in range(squarings):
        step.square()
    if system.forward:
        step.blocks = [block.T for block in step.blocks]
        step.occupation = None if step.occupation is None else step.occupation.T
    return step, _SQUARING_ROUNDING * (_SHORT_STEP_ROUNDINGS + squarings)
