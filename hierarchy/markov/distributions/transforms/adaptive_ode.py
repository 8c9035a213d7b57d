"""The transform for a chain whose rates vary, by adaptive integration of the forward equations.

The transform is E exp(i w Y(t)), for the accumulated reward Y. The module `problem` gives the
equations, whose solution x has one column for each frequency w. The reward rotates each column in
the complex plane, and an explicit method's steps must follow that rotation. The explicit method is
DOP853. For a stiff problem, `evolution.adaptive_integration` is given the Jacobian, and chooses
among SciPy's solvers.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse, special

from hierarchy.base.arrays import Array, Sparse
from hierarchy.markov.chains.varying import VaryingChain
from hierarchy.markov.cost_model import CALL_OVERHEAD
from hierarchy.markov.distributions.transforms.problem import FrequencyGrid, TransformProblem
from hierarchy.markov.evolution.adaptive_integration import (
    DOP853_STAGES,
    STIFF,
    AdaptiveIntegration,
)

FINEST_TOLERANCE = 1e-12  # the least relative one; below it, only the absolute tolerance shrinks
_IMPLICIT_COST_RATIO = 60  # the cost of an implicit method per radian, relative to an explicit one
_INTEGRAL_TOLERANCE = 1e-8  # for `transform_integrals`
_TIMES_I = np.array([[0, -1], [1, 0]])  # multiplication of (real part, imaginary part) by i


def is_stiff(chain: VaryingChain, horizon: float) -> bool:
    """Return whether the chain's own transitions would hold an explicit method back."""
    return bool(chain.average(horizon).exit_rates.max() * horizon > STIFF)


def cost(problem: TransformProblem, grid: FrequencyGrid, horizon: float) -> float:
    """Return the cost of `transform`."""
    chain, columns = problem.varying_chain, len(grid.frequencies)
    average, pieces = chain.average(horizon), 1 + len(chain.discontinuities(horizon))
    # This is a rough calibration. An explicit method's steps follow the fastest transition and the
    # fastest rotation, whereas a stiff chain takes an implicit method, whose steps do not.
    steps = horizon * (average.exit_rates.max() / 3 + np.abs(problem.exponents(grid)).max())
    if is_stiff(chain, horizon):
        steps = min(steps, _IMPLICIT_COST_RATIO * (columns + 10 * pieces))
    evaluation_cost = (average.rates.nnz / 2 + 30 * len(average)) * columns + CALL_OVERHEAD
    return DOP853_STAGES * (50 + 2 * pieces + steps) * evaluation_cost


class _ForwardTransformEquations:
    """The equations x' = x (Q(t) + the reward's terms), on x as real and imaginary parts."""

    def __init__(self, problem: TransformProblem, grid: FrequencyGrid) -> None:
        self._problem, self._chain = problem, problem.varying_chain
        self._impulse_factors = problem.impulse_factors(grid)
        self._kolmogorov = self._chain.derivative(forward=True)
        self._diagonal = problem.exponents(grid)[problem.level]
        self._impulse_terms = self._make_impulse_terms()
        initial = problem.initial.reshape(len(self._chain), -1)
        columns = initial * np.ones(self._diagonal.shape, complex)
        self.start = np.ascontiguousarray(columns).view(float)

    def columns(self, y: Array) -> Array:
        """Return the solver's real vector as the complex x, with the shape (states, columns)."""
        return y.view(complex).reshape(self._diagonal.shape)

    def _make_impulse_terms(self) -> Callable[[float, Array], Array] | None:
        """Return the function of the time and x that gives the impulses' part of x', if any."""
        if (impulses := self._problem.reward.impulses) is None:
            return None
        events = impulses(1.0)  # Only the rates of the events vary with time.
        factors = self._impulse_factors[self._problem.amounts.searchsorted(events.amount)]
        count = len(events.rate)
        # The matrix `scatter` adds each event's term to the row of its target state.
        entries = np.ones(count), events.target, np.arange(count + 1)
        scatter = sparse.csc_array(entries, (len(self._chain), count)).tocsr()
        return lambda time, x: scatter @ (impulses(time).rate[:, None] * factors * x[events.source])

    def derivative(self, time: float, y: Array) -> Array:
        """Return the right-hand side of the equations."""
        x = self.columns(y)
        slope = self._kolmogorov(time, x) + self._diagonal * x
        if self._impulse_terms is not None:
            slope += self._impulse_terms(time, x)
        return slope.view(float).ravel()

    def jacobian(self, time: float) -> Sparse:
        """Return the real matrix of the right-hand side."""
        chain, identity = self._chain.at(time), sparse.eye_array(self._diagonal.shape[1])
        matrix = sparse.kron(chain.incoming - sparse.diags_array(chain.exit_rates), identity)
        matrix = matrix + sparse.diags_array(self._diagonal.ravel())
        if self._problem.reward.impulses is not None:
            events = self._problem.reward.impulses(time)
            for amount, factor in zip(self._problem.amounts, self._impulse_factors, strict=True):
                rates = events.matrix(events.amount == amount, len(chain)).T
                matrix = matrix + sparse.kron(rates, sparse.diags_array(factor))
        real, imaginary = sparse.kron(matrix.real, np.eye(2)), sparse.kron(matrix.imag, _TIMES_I)
        return (real + imaginary).tocsc()


def transform(
    problem: TransformProblem, grid: FrequencyGrid, times: Array, negligible: float
) -> Array:
    """Return the transform, with the shape (times, columns)."""
    chain, equations = problem.varying_chain, _ForwardTransformEquations(problem, grid)
    relative = max(negligible, FINEST_TOLERANCE)
    # `AdaptiveIntegration` divides its tolerance by a margin of 100, which this factor cancels.
    integration = AdaptiveIntegration(chain, times, 100 * relative)
    # The absolute tolerance of each entry is `scale` times the relative one.
    scale = negligible / relative / np.sqrt(len(chain))
    jacobian = equations.jacobian if is_stiff(chain, integration.horizon) else None
    steps = integration.scipy_steps(equations.derivative, equations.start.ravel(), scale, jacobian)
    result = np.empty((len(times), len(grid.frequencies)), complex)
    for k, y in integration.sample(steps, times):
        result[k] = problem.final @ equations.columns(y)
    return result


def transform_integrals(
    problem: TransformProblem, grid: FrequencyGrid, horizon: float, order: int
) -> tuple[Array, Array]:
    """Return the transform at the horizon, and the integrals that `_solve_with_integrals` gives.

    The transform covers only the paths that end outside `problem.final`.
    All the columns take the same steps, so the solver's error is smooth from one to the next, and
    no inversion amplifies it.
    """
    x, integrals = _solve_with_integrals(problem, grid, horizon, order, _INTEGRAL_TOLERANCE)
    return (1 - problem.final) @ x, integrals


def cross_piece(
    problem: TransformProblem, grid: FrequencyGrid, length: float, order: int
) -> tuple[Array, Array]:
    """Return the columns after `length`, and the integrals of their sums times t^j / j!.

    The integrals have the shape (columns, order), for j below `order`.
    """
    x, integrals = _solve_with_integrals(problem, grid, length, order, 100 * FINEST_TOLERANCE)
    return x.copy(), integrals.T / special.factorial(np.arange(1, order + 1))


def _solve_with_integrals(
    problem: TransformProblem, grid: FrequencyGrid, horizon: float, order: int, tolerance: float
) -> tuple[Array, Array]:
    """Return the columns at the horizon, and the integrals of their sums times k t^(k-1).

    The integrals have the shape (order, columns), for k from 1 to `order`. They are appended to the
    solver's vector as further unknowns.
    """
    chain, equations = problem.varying_chain, _ForwardTransformEquations(problem, grid)
    size, columns, orders = equations.start.size, len(grid.frequencies), np.arange(1, order + 1)

    def derivative(time: float, y: Array) -> Array:
        sums = equations.columns(y[:size]).sum(axis=0).view(float)
        weights = orders * time ** (orders - 1)
        return np.append(equations.derivative(time, y[:size]), np.outer(weights, sums))

    def jacobian(time: float) -> Sparse:
        weights = np.outer(orders * time ** (orders - 1), np.ones(len(chain)))
        below = sparse.kron(weights, sparse.eye_array(2 * columns))
        zeros = sparse.csc_array((below.shape[0],) * 2)
        return sparse.block_array([[equations.jacobian(time), None], [below, zeros]], format="csc")

    exponents = np.abs(problem.exponents(grid))
    # This is the shortest time in which the reward can damp the first column, up to the horizon.
    decay_time = horizon / max(horizon * exponents[:, 0].max(), 1)
    # A late value is weighted by a high power of its time, so even a small one must be accurate.
    value_scale = max((decay_time / horizon) ** order, 1e-12)
    scale = np.append(np.full(size, value_scale), np.repeat(decay_time**orders, 2 * columns))
    times = np.array([horizon])
    integration = AdaptiveIntegration(chain, times, tolerance)
    start = np.append(equations.start, np.zeros(2 * columns * order))
    radians = horizon * exponents.max()
    # Very many rotations also call for the implicit method. The threshold is heuristic.
    is_implicit = is_stiff(chain, horizon) or radians > _IMPLICIT_COST_RATIO * STIFF / 10
    steps = integration.scipy_steps(derivative, start, scale, jacobian if is_implicit else None)
    ((_, y),) = integration.sample(steps, times)
    return equations.columns(y[:size]), y[size:].view(complex).reshape(order, columns)
