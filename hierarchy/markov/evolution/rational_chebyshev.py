"""An implicit method for stiff chains too large for matrix squaring: a shift-and-invert series.

It solves the equations x' = A x of the module `equations`. For a time g, called the shift, the
resolvent W = (I - gA)^-1 maps the spectrum of A, however wide, into the unit interval or near it.
There exp(tA) = exp((I - 1/W) t / g) is a smooth function of W, and a Chebyshev series of sixty
terms gives it for all t from 12 g to 24 g. The last terms estimate the error. If oscillating
eigenmodes make that error large, g is halved and the solution advances in shorter steps.
"""

from typing import NamedTuple

import numpy as np

from hierarchy.base.arrays import Array, Sparse
from hierarchy.base.errors import OR_SIMULATE, ConvergenceError
from hierarchy.markov.accuracy import EPSILON, ROUNDING, Accuracy, elimination_error
from hierarchy.markov.cost_model import WorkMeter
from hierarchy.markov.evolution.equations import (
    AbsoluteErrors,
    LinearEquations,
    Resolvent,
    TransientSolution,
)

TERMS = 60
_METHOD = "implicit Chebyshev series"
_TAIL_TERMS = 6  # The size of this many last terms stands for that of all the omitted ones.
_SHIFTS_PER_STEP = 12  # the length of a step, divided by g
_MOST_HALVINGS = 8  # of g, before the method gives up on oscillating modes

# The series is fitted at 2 * TERMS Chebyshev nodes, by a discrete cosine transform. At the node
# cos(a) of 2W - I, the eigenvalue of g A is -tan(a / 2)^2. The angles are reduced modulo 2 pi in
# integers, which is exact.
_ODD_NUMBERS = 2 * np.arange(2 * TERMS) + 1
_ANGLES = np.pi * (np.outer(_ODD_NUMBERS, np.arange(TERMS)) % (8 * TERMS)) / (4 * TERMS)
_NODES_TO_SERIES = np.cos(_ANGLES) / TERMS
_NODES_TO_SERIES[:, 0] /= 2
_EIGENVALUES = -(np.tan(np.pi * _ODD_NUMBERS / (8 * TERMS)) ** 2)  # of g A, at each node


def _octaves(times: Array) -> list[Array]:
    """Return the indices of the positive times, in groups within a factor of 2 of their latest."""
    remaining, groups = np.flatnonzero(times > 0), []
    while len(remaining):
        inside = times[remaining] > times[remaining].max() / 2
        groups.append(remaining[inside])
        remaining = remaining[~inside]
    return groups


def cost(system: LinearEquations, times: Array) -> float:
    """Return the cost of the method if no oscillating mode forces shorter steps."""
    return len(_octaves(times)) * system.resolvent_cost(TERMS)


class _SeriesSums(NamedTuple):
    """Observed sums of the series at several times, with the absolute error of each."""

    values: Array
    errors: Array


class _ChebyshevStep:
    """The series from one start, by the recurrence T[k+1] = 2 (2W - I) T[k] - T[k-1].

    `offsets` are the times ahead, divided by g, and the last of them is the end of the step. `end`
    is the solution there, and g * `integral` is the integral of column 0 up to there.
    `value_weights` and `integral_weights` are the coefficients, with the shape (offsets, TERMS).
    """

    def __init__(self, resolve: Resolvent, start: Array, observers: Sparse, offsets: Array) -> None:
        exponents = np.outer(offsets, _EIGENVALUES)
        self.value_weights = np.exp(exponents) @ _NODES_TO_SERIES
        self.integral_weights = np.expm1(exponents) / _EIGENVALUES @ _NODES_TO_SERIES
        # The rounding counts once for each g that passes, and a series reaches two steps ahead.
        self.rounding = 2 * _SHIFTS_PER_STEP * ROUNDING + 2 * elimination_error(len(start))
        shape = TERMS, observers.shape[0], start.shape[1]
        self._observed, self._observed_sizes = np.empty((2, *shape))
        self._norms, unsigned_observers = np.empty((TERMS, start.shape[1])), abs(observers)
        self.end, self.integral = np.zeros_like(start), np.zeros(len(start))
        previous = x = start
        for k in range(TERMS):
            if k:
                mapped = 2 * resolve(x) - x
                previous, x = x, mapped if k == 1 else 2 * mapped - previous
            size = np.abs(x)
            self._observed[k], self._observed_sizes[k] = observers @ x, unsigned_observers @ size
            self._norms[k] = size.max(axis=0)
            self.end += self.value_weights[-1, k] * x
            self.integral += self.integral_weights[-1, k] * x[:, 0]

    @property
    def truncation(self) -> float:
        """The estimated truncation error, relative to the greatest entry of each column."""
        scale = np.maximum(np.abs(self.end).max(axis=0), np.maximum(self._norms[0], 1e-300))
        tail = np.abs(self.value_weights[:, -_TAIL_TERMS:]).max(axis=0) @ self._norms[-_TAIL_TERMS:]
        # The second term stands for the digits that are lost if the T[k] grow very large.
        return float(((tail + 1e-17 * self._norms.max(axis=0)) / scale).max())

    def sums(self, weights: Array, start_error: float) -> _SeriesSums:
        """Return the observed sums with these weights, given the relative error of the start.

        Each term's error comes from its own rounding and the start's error, from the rounding of
        its weight, and for the last terms from the truncation.
        """
        errors = (self.rounding + start_error) * np.abs(weights)
        errors += EPSILON * np.abs(weights).max(axis=1, keepdims=True)
        errors[:, -_TAIL_TERMS:] += np.abs(weights[:, -_TAIL_TERMS:])
        return _SeriesSums(
            np.tensordot(weights, self._observed, 1), np.tensordot(errors, self._observed_sizes, 1)
        )


def _solve_octave(
    system: LinearEquations,
    start: Array,
    observers: Sparse,
    times: Array,
    n_steps: int,
    tolerance: float,
) -> TransientSolution | float:
    """Solve for one group of `_octaves`, with steps of length times.max() / (2 * `n_steps`).

    If the truncation error exceeds the tolerance, return that error instead.
    """
    length = times.max() / 2 / n_steps
    shift = length / _SHIFTS_PER_STEP
    resolve = system.resolvent(shift)
    # Step k starts at k * length. Its series serves the times from one to two lengths after that.
    step_of_time = np.clip(np.ceil(times / length) - 2, 0, 2 * n_steps - 2)
    shape = len(times), observers.shape[0], start.shape[1]
    values, value_errors = np.empty((2, *shape))
    integrals, integral_errors = np.empty((2, *shape[:2]))
    x, integral, integral_error = start, np.zeros(len(start)), np.zeros(observers.shape[0])
    truncation = rounding = 0.0
    for k in range(int(step_of_time.max()) + 1):
        served, start_error = step_of_time == k, truncation + rounding
        offsets = np.append(times[served] - k * length, length) / shift
        step = _ChebyshevStep(resolve, x, observers, offsets)
        truncation, rounding = truncation + step.truncation, rounding + step.rounding
        if not truncation <= max(tolerance, 1e-13):
            return truncation
        values[served], value_errors[served] = step.sums(step.value_weights[:-1], start_error)
        added, errors = (shift * a[..., 0] for a in step.sums(step.integral_weights, start_error))
        integrals[served] = added[:-1] + observers @ integral
        integral_errors[served] = errors[:-1] + integral_error
        x, integral = step.end, integral + shift * step.integral
        integral_error = integral_error + errors[-1]
    accuracy = Accuracy(_METHOD, truncation + rounding)
    return TransientSolution(
        values, integrals, accuracy, AbsoluteErrors(value_errors, integral_errors)
    )


def solve(
    system: LinearEquations,
    start: Array,
    observers: Sparse,
    times: Array,
    tolerance: float,
    budget: float = np.inf,
) -> TransientSolution:
    """Solve x' = A x from `start`, with one resolvent for each octave of the times.

    It raises `ConvergenceError` if its cost would exceed the `budget`.
    """
    values = np.tile(observers @ start, (len(times), 1, 1))
    integrals, accuracy = np.zeros(values.shape[:2]), Accuracy(_METHOD, ROUNDING)
    errors = AbsoluteErrors(np.zeros_like(values), np.zeros_like(integrals))
    remedy = f"Ask for an earlier time or a smaller lot, {OR_SIMULATE}"
    work = WorkMeter("Following the model that far", remedy)
    for group in _octaves(times):
        # Each retry halves the shift. An attempt takes up to 2 * n_steps steps of TERMS solves.
        for n_steps in (2**k for k in range(_MOST_HALVINGS + 1)):
            attempt_cost = system.resolvent_cost(2 * n_steps * TERMS)
            if work.total + attempt_cost > budget:
                raise ConvergenceError("Another method is cheaper than the implicit one.")
            work.charge(attempt_cost)
            outcome = _solve_octave(system, start, observers, times[group], n_steps, tolerance)
            if isinstance(outcome, TransientSolution):
                break
        else:
            raise ConvergenceError(
                f"The model oscillates too long for the solver, which reached an error of "
                f"{outcome:.1e} only. Pass a tolerance above that, {OR_SIMULATE}"
            )
        assert outcome.errors is not None
        values[group], integrals[group] = outcome.values, outcome.integrals
        errors.values[group], errors.integrals[group] = outcome.errors
        accuracy |= outcome.accuracy
    return TransientSolution(values, integrals, accuracy, errors)
