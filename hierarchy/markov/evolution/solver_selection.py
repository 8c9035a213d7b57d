"""Solving x' = A x with constant coefficients, by the method of least estimated cost.

Uniformisation takes a number of steps proportional to the horizon, and `momentum` saves some of
them where it applies. For a long horizon, the alternatives are dense scaling and squaring on a
small chain, steady-state detection on a chain that mixes quickly, and the implicit rational
Chebyshev method on a large stiff chain.

The module `equations` defines A and x, and `cost_model` defines the costs. The thresholds and
margins here are heuristic.
"""

import numpy as np

from hierarchy.base import limits
from hierarchy.base.arrays import Array, Sparse
from hierarchy.base.errors import OR_SIMULATE, ConvergenceError
from hierarchy.markov.cost_model import CHEAP, uniformisation_cost
from hierarchy.markov.evolution import (
    momentum,
    rational_chebyshev,
    squaring,
    steady_state_detection,
)
from hierarchy.markov.evolution.equations import LinearEquations, MomentEquations, TransientSolution
from hierarchy.markov.evolution.uniformisation import uniformise

_FEW_STEPS = 300  # Up to this many steps, no other method is considered.
_TOLERABLE_ROUNDING = 1e-8  # the most rounding error with which uniformisation is still a fallback
# Alternatives are usually sought only above the cost CHEAP. This lower threshold applies to the
# implicit method if scaling and squaring does not serve this kind of equations, and to steady-state
# detection if it loses no accuracy.
_VERY_CHEAP = 1e8


def solve_transient(
    system: LinearEquations, start: Array, observers: Sparse, times: Array, tolerance: float
) -> TransientSolution:
    """Solve the equations from `start`, and return `observers @ x` at each of `times`.

    `start` has one column for each order of moment, from 0.
    """
    horizon, order = float(times.max()), start.shape[1] - 1
    # A chain that practically never moves is uniformised with one expected step in the horizon.
    one_step_rate = 1 / max(horizon, 1e-300)
    rate = system.max_rate if system.max_rate > 1e-100 * one_step_rate else one_step_rate
    steps = rate * horizon
    step_cost = system.step_cost + observers.nnz * (order + 1)
    stepping_cost = uniformisation_cost(steps, step_cost)

    def by_uniformisation(times: Array) -> TransientSolution:
        is_quicker = momentum.is_worthwhile(system, rate * float(times.max()), observers, tolerance)
        solve = momentum.uniformise_with_momentum if is_quicker else uniformise
        return solve(system, rate, start, observers, times, tolerance)

    # Each step rounds, so a very long run loses accuracy as well as time.
    most_steps = max(tolerance, 1e-13) / system.step_error
    costs = {"uniformisation": stepping_cost if steps < most_steps else np.inf}
    if steps > _FEW_STEPS:
        if isinstance(system, MomentEquations):
            costs["squaring"] = squaring.cost(len(start), order, steps, len(times))
        if min(costs.values()) > (CHEAP if "squaring" in costs else _VERY_CHEAP):
            costs["implicit"] = rational_chebyshev.cost(system, times)
    method = min(costs, key=costs.__getitem__)

    rounds_more_than_detection = steps * system.step_error > steady_state_detection.DETECTION_ERROR
    detection_loses_no_accuracy = (
        method == "uniformisation" and not order and rounds_more_than_detection
    )
    is_expensive = costs[method] > (_VERY_CHEAP if detection_loses_no_accuracy else CHEAP)
    if isinstance(system, MomentEquations) and is_expensive and steps > 10 * _FEW_STEPS:
        # The search for the mixing time may fail. So it gets only a quarter of the cost that it
        # could save, and a small share of the limit `work`. `affordable` counts its steps.
        affordable = min(costs[method], limits.current().work / 20) / (4 * step_cost)
        mixed = steady_state_detection.mixing_time(system.chain, min(affordable, most_steps / 4))
        # The margin grows with the order, because higher cumulants become linear in time later.
        # Extrapolation solves until twice the mixing time, which must be within the horizon.
        if mixed is not None and (mixed := mixed * (1.2 + order / 8)) < horizon / 2:
            return steady_state_detection.solve_and_extrapolate(by_uniformisation, times, mixed)

    remedy = f"Ask for an earlier time or a smaller lot, or for steady_state(); {OR_SIMULATE}"
    limits.check("work", costs[method], "Following the model that far", remedy)
    if method == "implicit":
        # Oscillating eigenmodes can multiply its cost, so the next cheapest method is its fallback.
        costs["implicit"] = np.inf
        is_tolerable = steps * system.step_error < _TOLERABLE_ROUNDING
        costs["uniformisation"] = stepping_cost if is_tolerable else np.inf
        method = min(costs, key=costs.__getitem__)
        if solution := _try_implicit(system, start, observers, times, tolerance, costs[method]):
            return solution
    if method == "squaring" and isinstance(system, MomentEquations):
        return squaring.solve(system, start, observers, times)
    return by_uniformisation(times)


def _try_implicit(
    system: LinearEquations,
    start: Array,
    observers: Sparse,
    times: Array,
    tolerance: float,
    fallback_cost: float,
) -> TransientSolution | None:
    """Return the implicit solution, or None if it fails or costs more than the fallback.

    If the fallback is past the limit `work`, a failure is raised instead.
    """
    problem = system, start, observers, times, tolerance
    if fallback_cost > limits.current().work:
        return rational_chebyshev.solve(*problem)
    try:
        return rational_chebyshev.solve(*problem, budget=fallback_cost)
    except ConvergenceError:
        return None
