"""The transform of a chain whose rates vary, by integrating its forward equations."""

from collections.abc import Callable

import numpy as np
from scipy import sparse, special

from hierarchy.base.arrays import Array, Sparse
from hierarchy.markov.chains.varying import VaryingChain
from hierarchy.markov.distributions.transforms.waves import Total, Waves
from hierarchy.markov.evolution.ode import Run

FINEST = 1e-12  # relative to a column; below this, only what counts as small gets smaller
_STIFF = 20_000  # jumps beyond which an implicit method repays its factorisations
_IMPLICIT_STEP = 60  # explicit evaluations that cost as much as one radian of an implicit method
_INTEGRAL_TOLERANCE = 1e-8
_TIMES_I = np.array([[0, -1], [1, 0]])  # on a real part and an imaginary part


def is_stiff(chain: VaryingChain, horizon: float) -> bool:
    """Whether the chain's own jumps would hold an explicit method back."""
    return bool(chain.average(horizon).exit.max() * horizon > _STIFF)


def cost(total: Total, waves: Waves, horizon: float) -> float:
    """A rough count of the multiplications."""
    assert isinstance(total.chain, VaryingChain)
    average, pieces = total.chain.average(horizon), 1 + len(total.chain.discontinuities(horizon))
    radians = horizon * (average.exit.max() / 3 + np.abs(total.exponents(waves)).max())
    if is_stiff(total.chain, horizon):
        radians = min(radians, _IMPLICIT_STEP * (len(waves.frequencies) + 10 * pieces))
    each = (average.rates.nnz / 2 + 30 * len(average)) * len(waves.frequencies) + 1e5
    return 12 * (50 + 2 * pieces + radians) * each


class Forward:
    """x' = x Q(t), with what the waves add to Q. The solvers see x as real and imaginary parts."""

    def __init__(self, total: Total, waves: Waves) -> None:
        assert isinstance(total.chain, VaryingChain)
        self._total, self._chain, self._turns = total, total.chain, total.turns(waves)
        self._flow = self._chain.derivative(forward=True)
        self._diagonal = total.exponents(waves)[total.kind]
        self._earning = self._impulses()
        columns = total.initial.reshape(len(self._chain), -1)
        self.start = np.ascontiguousarray(columns * np.ones(self._diagonal.shape, complex)).view(
            float
        )

    def columns(self, y: Array) -> Array:
        """The solvers' vector as x, of shape (states, columns)."""
        return y.view(complex).reshape(self._diagonal.shape)

    def _impulses(self) -> Callable[[float, Array], Array] | None:
        if (at := self._total.reward.impulses) is None:
            return None
        events = at(1.0)  # only their rates vary
        count, turns = (
            len(events.rate),
            self._turns[self._total.amounts.searchsorted(events.amount)],
        )
        shape = len(self._chain), count
        into = sparse.csc_array(
            (np.ones(count), events.target, np.arange(count + 1)), shape
        ).tocsr()
        return lambda time, x: into @ (at(time).rate[:, None] * turns * x[events.source])

    def derivative(self, time: float, y: Array) -> Array:
        """The right-hand side."""
        x = self.columns(y)
        change = self._flow(time, x) + self._diagonal * x
        if self._earning is not None:
            change += self._earning(time, x)
        return change.view(float).ravel()

    def jacobian(self, time: float) -> Sparse:
        """Its matrix."""
        now, every = self._chain.at(time), sparse.eye_array(self._diagonal.shape[1])
        matrix = sparse.kron(now.incoming - sparse.diags_array(now.exit), every)
        matrix = matrix + sparse.diags_array(self._diagonal.ravel())
        if self._total.reward.impulses is not None:
            events = self._total.reward.impulses(time)
            for amount, turn in zip(self._total.amounts, self._turns, strict=True):
                rates = events.matrix(events.amount == amount, len(now)).T
                matrix = matrix + sparse.kron(rates, sparse.diags_array(turn))
        real, imaginary = sparse.kron(matrix.real, np.eye(2)), sparse.kron(matrix.imag, _TIMES_I)
        return (real + imaginary).tocsc()


def by_ode(total: Total, waves: Waves, times: Array, negligible: float) -> Array:
    """The transform, of shape (times, columns)."""
    assert isinstance(total.chain, VaryingChain)
    relative, equations = max(negligible, FINEST), Forward(total, waves)
    run = Run(total.chain, times, 100 * relative)
    scale = negligible / relative / np.sqrt(len(total.chain))
    jacobian = equations.jacobian if is_stiff(total.chain, run.horizon) else None
    steps = run.steps(equations.derivative, equations.start.ravel(), scale, jacobian)
    result = np.empty((len(times), len(waves.frequencies)), complex)
    for k, y in run.sample(steps, times):
        result[k] = total.final @ equations.columns(y)
    return result


def integrated(total: Total, waves: Waves, horizon: float, order: int) -> tuple[Array, Array]:
    """See `characteristic.integrated`.

    All columns take the same steps, so the solver's error is smooth from one to the next, and no
    inversion amplifies it.
    """
    x, integrals = _with_integrals(total, waves, horizon, order, _INTEGRAL_TOLERANCE)
    return (1 - total.final) @ x, integrals


def across(total: Total, waves: Waves, length: float, order: int) -> tuple[Array, Array]:
    """The columns after a time, and their sums integrated with t^j / j!, for j below `order`."""
    x, integrals = _with_integrals(total, waves, length, order, 100 * FINEST)
    return x.copy(), integrals.T / special.factorial(np.arange(1, order + 1))


def _with_integrals(
    total: Total, waves: Waves, horizon: float, order: int, tolerance: float
) -> tuple[Array, Array]:
    assert isinstance(total.chain, VaryingChain)
    equations, times = Forward(total, waves), np.array([horizon])
    size, columns, orders = equations.start.size, len(waves.frequencies), np.arange(1, order + 1)
    briefest = horizon / max(horizon * np.abs(total.exponents(waves)[:, 0]).max(), 1)

    def derivative(time: float, y: Array) -> Array:
        sums = equations.columns(y[:size]).sum(axis=0).view(float)
        weights = orders * time ** (orders - 1)
        return np.append(equations.derivative(time, y[:size]), np.outer(weights, sums))

    def jacobian(time: float) -> Sparse:
        weights = np.outer(orders * time ** (orders - 1), np.ones(len(total.chain)))
        below = sparse.kron(weights, sparse.eye_array(2 * columns))
        nothing = sparse.csc_array((below.shape[0],) * 2)
        return sparse.block_array(
            [[equations.jacobian(time), None], [below, nothing]], format="csc"
        )

    # A run that is still going late counts by a high power of its time.
    small = max((briefest / horizon) ** order, 1e-12)
    scale = np.append(np.full(size, small), np.repeat(briefest**orders, 2 * columns))
    run = Run(total.chain, times, tolerance)
    start = np.append(equations.start, np.zeros(2 * columns * order))
    turning = horizon * np.abs(total.exponents(waves)).max()
    is_implicit = is_stiff(total.chain, horizon) or turning > _IMPLICIT_STEP * _STIFF / 10
    steps = run.steps(derivative, start, scale, jacobian if is_implicit else None)
    ((_, y),) = run.sample(steps, times)
    return equations.columns(y[:size]), y[size:].view(complex).reshape(order, columns)
