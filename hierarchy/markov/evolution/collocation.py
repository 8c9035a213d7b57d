"""Radau collocation of high degree, for the linear equations of a small chain whose rates vary.

A step fits one polynomial to the equations at its nodes, by one dense solve. It is accepted if
the polynomial's last Chebyshev terms are within the tolerance. At the step's end the order is
twice the degree, so errors do not build up over thousands of steps. The method is L-stable and
needs no history, so neither stiffness nor a restart at a jump costs much.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy import linalg, special

from hierarchy.base.arrays import Array

DEGREE = 20
MOST_STATES = 24  # beyond these, the dense solve takes longer than other solvers' many steps

_NODES = np.append(special.roots_jacobi(DEGREE - 1, 1, 0)[0], 1.0)  # Radau's, on -1 to 1
_SERIES = np.linalg.inv(chebyshev.chebvander(np.append(-1, _NODES), DEGREE))[:, 1:]
_INTEGRALS = (  # from -1 to each node, of the polynomial with given values at the nodes
    chebyshev.chebvander(_NODES, DEGREE)
    @ chebyshev.chebint(np.linalg.inv(chebyshev.chebvander(_NODES, DEGREE - 1)), lbnd=-1)
)
_NOISE = 1e-14  # of a column's largest entry: what rounding leaves in the last terms
_CHANGE = 0.1, 4.0  # the most by which one step is shorter or longer than the last
_SAFETY = 0.9
_SHORTEST = 1e-13  # a step that rounding would distort


class Coefficients(NamedTuple):
    """The equations x' = own x + sum over j of couplings[j - 1] x shifted by j, z' = seen x."""

    own: Array  # (states, states)
    couplings: Array  # (order, states, states)
    seen: Array  # (integrals, states)


class Polynomial(NamedTuple):
    """The solution within one step."""

    t_old: float
    t: float
    start: Array
    series: Array

    def __call__(self, times: Array) -> Array:
        x = np.clip(2 * (times - self.t_old) / (self.t - self.t_old) - 1, -1, 1)
        terms = np.cos(np.multiply.outer(np.arccos(x), np.arange(DEGREE + 1)))
        return (self.start + terms @ self.series).T


class Collocation:
    """A solver that steps as SciPy's do. Its `y` is x flattened by rows, and then z.

    `coefficients` gives the equations at a time, and the pace of that time against `t`.
    """

    def __init__(
        self,
        coefficients: Callable[[float], tuple[Coefficients, float]],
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
        self.status, self.h_abs = "running", first_step
        self._coefficients, self._rtol, self._atol = coefficients, rtol, atol
        self._max_step = max_step
        self._last = Polynomial(t, t, y, np.empty(0))

    @property
    def t_old(self) -> float:
        """Where the last step began."""
        return self._last.t_old

    def dense_output(self) -> Polynomial:
        """The solution within the last step."""
        return self._last

    def step(self) -> str:
        """Advance, or fail and say why."""
        while self.h_abs > _SHORTEST or self.h_abs >= abs(self.t_bound - self.t):
            length, left = min(self.h_abs, self._max_step), abs(self.t_bound - self.t)
            end = self.t_bound if length >= _SAFETY * left else self.t + self.direction * length
            changes, noise = self._changes(end - self.t)
            series = _SERIES @ changes
            size = np.maximum(np.abs(self.y), np.abs(self.y + changes[-1]))
            allowed = self._atol + self._rtol * size + noise
            excess = float((np.abs(series[-2:]) / allowed).max())
            # The last terms grow more slowly than the degree says, where steps are this long.
            change = _SAFETY * max(excess, 1e-300) ** (-1.5 / DEGREE) if excess < np.inf else 0
            self.h_abs = abs(end - self.t) * float(np.clip(change, *_CHANGE))
            if excess <= 1:
                self._last = Polynomial(self.t, end, self.y, series)
                self.t, self.y = end, self.y + changes[-1]
                self.status = "finished" if end == self.t_bound else "running"
                return ""
        self.status = "failed"
        return "The rates change too sharply for any step."

    def _changes(self, length: float) -> tuple[Array, Array]:
        """The solution at each node less that at the start, and the rounding in each entry."""
        nodes = self.t + length * (1 + _NODES) / 2
        terms, paces = zip(*map(self._coefficients, nodes.tolist()), strict=True)
        own, couplings, seen = map(np.array, zip(*terms, strict=True))
        weights = _INTEGRALS * np.array(paces) * (length / 2)
        size, columns = own.shape[1], couplings.shape[1] + 1
        matrix = -(weights[:, None, :, None] * own.transpose(1, 0, 2)).reshape(DEGREE * size, -1)
        matrix.flat[:: len(matrix) + 1] += 1
        factors = linalg.lu_factor(matrix, overwrite_a=True, check_finite=False)
        start = self.y[: size * columns].reshape(size, columns)
        changes, slopes = np.zeros((DEGREE, size, columns)), own @ start
        for k in range(columns):
            pushed = (weights @ slopes[:, :, k]).ravel()
            changes[:, :, k] = linalg.lu_solve(factors, pushed, check_finite=False).reshape(
                -1, size
            )
            solved = (start[:, k] + changes[:, :, k])[:, None, :, None]
            higher = couplings[:, : columns - 1 - k] @ solved
            slopes[:, :, k + 1 :] += higher[..., 0].transpose(0, 2, 1)
        x = start + changes
        integrals = weights @ (seen @ x[:, :, :1])[:, :, 0]
        largest = np.append(
            np.tile(np.abs(x).max(axis=(0, 1)), size), np.abs(integrals).max(axis=0)
        )
        return np.hstack([changes.reshape(DEGREE, -1), integrals]), _NOISE * largest
