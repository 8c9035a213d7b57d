"""Radau IIA collocation of high degree, for the equations of a small chain with varying rates.

A step fits one polynomial to the equations at its nodes, by one dense solve. It is accepted if the
polynomial's last Chebyshev terms are within the tolerance. At the step's end the order is about
twice the degree, so errors do not build up over thousands of steps. The method is L-stable and
needs no history, so neither stiffness nor a restart at a discontinuity costs much.

It is kept beside SciPy's solvers for its speed. For the mean and variance of the output of one to
three machines with Weibull lives (2 to 13 states), on one thread, it is 4.8 to 7.2 times as fast as
LSODA.

`adaptive_integration` drives the solver, and `equations` defines the moment equations.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy import linalg, special

from hierarchy.base.arrays import Array

DEGREE = 20
MOST_STATES = 24  # Beyond this, the dense solve takes longer than another solver's many steps.

_NODES = np.append(special.roots_jacobi(DEGREE - 1, 1, 0)[0], 1.0)  # the Radau nodes on [-1, 1]
# This matrix maps values at the nodes to the Chebyshev series of a polynomial that is 0 at -1.
_NODES_TO_SERIES = np.linalg.inv(chebyshev.chebvander(np.append(-1, _NODES), DEGREE))[:, 1:]
# This one maps values at the nodes to their interpolant's integral from -1 to each node.
_BUTCHER_MATRIX = chebyshev.chebvander(_NODES, DEGREE) @ chebyshev.chebint(
    np.linalg.inv(chebyshev.chebvander(_NODES, DEGREE - 1)), lbnd=-1
)
_ROUNDING_NOISE = 1e-14  # the share of a column's largest entry that rounding leaves in a term
_STEP_FACTOR_RANGE = 0.1, 4.0  # the least and greatest ratio of a step to the one before
_SAFETY = 0.9  # the share of the estimated longest step that is tried
_SHORTEST_STEP = 1e-13  # Rounding would distort a shorter step.


class DenseEquations(NamedTuple):
    """The moment equations at one time, with integrals z.

    They are x[k]' = generator x[k] + sum over j of couplings[j - 1] x[k - j], and
    z' = integrands x[0].
    """

    generator: Array  # (states, states)
    couplings: Array  # (order, states, states)
    integrands: Array  # (integrals, states)


class StepPolynomial(NamedTuple):
    """The solution within one step, with the interface of SciPy's dense output."""

    t_old: float
    t: float
    start: Array
    series: Array  # (DEGREE + 1, unknowns): the Chebyshev series of the change since `start`

    def __call__(self, times: Array) -> Array:
        x = np.clip(2 * (times - self.t_old) / (self.t - self.t_old) - 1, -1, 1)
        terms = np.cos(np.multiply.outer(np.arccos(x), np.arange(DEGREE + 1)))
        return (self.start + terms @ self.series).T


class CollocationSolver:
    """A solver with the interface of SciPy's `OdeSolver`. Its `y` is x flattened by rows, then z.

    Its t is the warped time of `adaptive_integration`. `equations(t)` returns the equations in true
    time, and the factor that converts their derivatives to ones with respect to t.
    """

    def __init__(
        self,
        equations: Callable[[float], tuple[DenseEquations, float]],
        t: float,
        y: Array,
        t_bound: float,
        *,
        rtol: float,
        atol: Array | float,
        first_step: float,
        max_step: float,
    ) -> None:
        self.t, self.y, self.t_bound, self.direction = t, y, t_bound, np.sign(t_bound - t)
        self.status, self.h_abs = "running", first_step  # `h_abs` is the next step's length.
        self._equations, self._rtol, self._atol = equations, rtol, atol
        self._max_step = max_step
        self._last_step = StepPolynomial(t, t, y, np.empty(0))

    @property
    def t_old(self) -> float:
        """The time at which the last step began."""
        return self._last_step.t_old

    def dense_output(self) -> StepPolynomial:
        """Return the solution within the last step."""
        return self._last_step

    def step(self) -> str:
        """Advance by one step. Return the reason if that fails, and otherwise an empty string."""
        while self.h_abs > _SHORTEST_STEP or self.h_abs >= abs(self.t_bound - self.t):
            length, left = min(self.h_abs, self._max_step), abs(self.t_bound - self.t)
            # A step that nearly reaches `t_bound` is stretched to it, to leave no tiny last step.
            end = self.t_bound if length >= _SAFETY * left else self.t + self.direction * length
            increments, noise = self._solve_stages(end - self.t)
            series = _NODES_TO_SERIES @ increments
            size = np.maximum(np.abs(self.y), np.abs(self.y + increments[-1]))
            allowed = self._atol + self._rtol * size + noise
            error = float((np.abs(series[-2:]) / allowed).max())
            # In theory the last terms grow like length^DEGREE. At steps this long they grow more
            # slowly, so the usual exponent -1 / DEGREE has a heuristic factor of 1.5.
            factor = _SAFETY * max(error, 1e-300) ** (-1.5 / DEGREE) if error < np.inf else 0
            self.h_abs = abs(end - self.t) * float(np.clip(factor, *_STEP_FACTOR_RANGE))
            if error <= 1:
                self._last_step = StepPolynomial(self.t, end, self.y, series)
                self.t, self.y = end, self.y + increments[-1]
                self.status = "finished" if end == self.t_bound else "running"
                return ""
        self.status = "failed"
        return "The rates change too sharply for any step."

    def _solve_stages(self, length: float) -> tuple[Array, Array]:
        """Return the increment of `y` from the start to each node, and each entry's rounding.

        With W the Butcher matrix scaled to the step, the increments Z of moment k solve

            Z[i] = sum over nodes n of W[i, n] (generator[n] (start + Z[n]) + source[n]).

        The source comes from the lower moments, and all the moments share one LU factorisation.
        The results have the shapes (DEGREE, len(y)) and (len(y),).
        """
        nodes = self.t + length * (1 + _NODES) / 2
        equations, time_scales = zip(*map(self._equations, nodes.tolist()), strict=True)
        generators, couplings, integrands = map(np.array, zip(*equations, strict=True))
        weights = _BUTCHER_MATRIX * np.array(time_scales) * (length / 2)
        size, columns = generators.shape[1], couplings.shape[1] + 1
        blocks = weights[:, None, :, None] * generators.transpose(1, 0, 2)
        matrix = -blocks.reshape(DEGREE * size, -1)
        matrix.flat[:: len(matrix) + 1] += 1
        factors = linalg.lu_factor(matrix, overwrite_a=True, check_finite=False)
        start = self.y[: size * columns].reshape(size, columns)
        increments, slopes = np.zeros((DEGREE, size, columns)), generators @ start
        for k in range(columns):
            right_side = (weights @ slopes[:, :, k]).ravel()
            solved = linalg.lu_solve(factors, right_side, check_finite=False)
            increments[:, :, k] = solved.reshape(-1, size)
            stages = (start[:, k] + increments[:, :, k])[:, None, :, None]
            sources = couplings[:, : columns - 1 - k] @ stages
            slopes[:, :, k + 1 :] += sources[..., 0].transpose(0, 2, 1)
        x = start + increments
        integrals = weights @ (integrands @ x[:, :, :1])[:, :, 0]
        largest_in_column = np.tile(np.abs(x).max(axis=(0, 1)), size)
        largest = np.append(largest_in_column, np.abs(integrals).max(axis=0))
        return np.hstack([increments.reshape(DEGREE, -1), integrals]), _ROUNDING_NOISE * largest
