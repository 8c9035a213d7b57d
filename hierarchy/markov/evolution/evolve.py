"""Choosing how to solve x' = A x, by what each method would cost."""

import numpy as np

from hierarchy.base import limits
from hierarchy.base.arrays import Array, Sparse
from hierarchy.base.errors import OR_SIMULATE, ConvergenceError
from hierarchy.markov.evolution import rational_chebyshev as implicit, momentum, squaring, steady_detection
from hierarchy.markov.evolution.equations import Equations, Path, System
from hierarchy.markov.evolution.uniformisation import uniformise

_FEW_STEPS = 300
_TOLERABLE = 1e-8  # the rounding of many steps that is stated as it is, if nothing else works
QUICK = 1e9  # multiplications, below which no other method is looked for
_QUICK_ALONE = 1e8  # the same where squaring is no choice, or detection loses no accuracy


def evolve(
    system: Equations, start: Array, observers: Sparse, times: Array, tolerance: float
) -> Path:
    """Solve the system from `start`, and observe it at each of `times`."""
    slowest = 1 / max(float(times.max()), 1e-300)
    pace = system.pace if system.pace > 1e-100 * slowest else slowest
    steps, order = pace * float(times.max()), start.shape[1] - 1

    def by_steps(times: Array) -> Path:
        is_quicker = momentum.suits(system, pace * float(times.max()), observers, tolerance)
        solve = momentum.with_momentum if is_quicker else uniformise
        return solve(system, pace, start, observers, times, tolerance)

    each = system.step_cost + observers.nnz * (order + 1)
    # Each step rounds, so a very long run loses accuracy as well as time.
    most_steps = max(tolerance, 1e-13) / system.step_error
    costs = {"steps": (steps + 30) * each if steps < most_steps else np.inf}
    if steps > _FEW_STEPS:
        if isinstance(system, System):
            costs["squaring"] = squaring.cost(len(start), order, steps, len(times))
        if min(costs.values()) > (QUICK if "squaring" in costs else _QUICK_ALONE):
            costs["implicit"] = len(implicit.octaves(times)) * system.resolvent_cost(implicit.TERMS)
    method = min(costs, key=costs.__getitem__)
    is_no_worse = not order and steps * system.step_error > steady_detection.FORGOTTEN
    is_dear = costs[method] > (_QUICK_ALONE if is_no_worse and method == "steps" else QUICK)
    if isinstance(system, System) and is_dear and steps > 10 * _FEW_STEPS:
        budget = min(costs[method], limits.current().work / 20) / (4 * each)
        settled = steady_detection.mixing_time(system.chain, min(budget, most_steps / 4))
        if settled is not None and (settled := settled * (1.2 + order / 8)) < times.max() / 2:
            return steady_detection.extrapolated(by_steps, times, settled)
    remedy = f"Ask for an earlier time or a smaller lot, or for steady_state(); {OR_SIMULATE}"
    limits.check("work", costs[method], "Following the model that far", remedy)
    if method == "implicit":  # its cost is a guess: oscillating modes make it many times dearer
        costs["implicit"] = np.inf
        costs["steps"] = (steps + 30) * each if steps * system.step_error < _TOLERABLE else np.inf
        method = min(costs, key=costs.__getitem__)
        if path := _implicitly(system, start, observers, times, tolerance, costs[method]):
            return path
    if method == "squaring" and isinstance(system, System):
        return squaring.by_squaring(system, start, observers, times)
    return by_steps(times)


def _implicitly(
    system: Equations, start: Array, observers: Sparse, times: Array, tolerance: float, other: float
) -> Path | None:
    """None if it fails or gets dearer than another method, which would cost `other`."""
    if other > limits.current().work:
        return implicit.by_resolvent(system, start, observers, times, tolerance)
    try:
        return implicit.by_resolvent(system, start, observers, times, tolerance, budget=other)
    except ConvergenceError:
        return None
