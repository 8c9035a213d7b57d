"""Safe steady-state detection, and the extrapolation of a solution beyond the mixing time.

It is not safe to watch a distribution converge, because a slow or rare mode barely moves it. Here
the backward equations run instead, from a random value in each state. The solution's greatest and
least entries bound the expectation from every state at all later times, so once the two meet, the
chain has mixed. In a chain that leaks probability, they must both reach 0.
"""

from collections.abc import Callable

import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.markov.accuracy import Accuracy
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.evolution.equations import MomentEquations, TransientSolution

_CHECK_INTERVAL = 16  # the number of steps between two checks of the bounds
_CONVERGED_GAP = 1e-13  # This gap between the bounds is a little above their rounding error.
# The reported error exceeds the gap, because random values excite a slow eigenmode only in part.
DETECTION_ERROR = 1e-12


def aperiodic_rate(chain: Chain) -> float:
    """Return a uniformisation rate a little above every exit rate, so the DTMC is aperiodic."""
    return 1.05 * float(chain.exit_rates.max())


def mixing_steps(chain: Chain, most_steps: float) -> int | None:
    """Return the number of steps after which the initial state no longer matters.

    The steps are uniformised at `aperiodic_rate`. The result is None if `most_steps` are too few.
    """
    if most_steps < _CHECK_INTERVAL:
        return None
    # One step replaces x by (I + Q / rate) x.
    step = MomentEquations(chain, forward=False).stepper(scale=1 / aperiodic_rate(chain), keep=1.0)
    x = np.random.default_rng(0).random((len(chain), 1))
    spare, leaks = np.empty_like(x), chain.leak.any()
    for steps in range(1, int(most_steps)):
        step(x, spare)
        x, spare = spare, x
        if steps % _CHECK_INTERVAL == 0 and (x.max() if leaks else np.ptp(x)) < _CONVERGED_GAP:
            return steps
    return None


def mixing_time(chain: Chain, most_steps: float) -> float | None:
    """Return a time by which the `mixing_steps` have almost surely been taken, or None."""
    steps = mixing_steps(chain, most_steps)
    # The margin is eight standard deviations of the Poisson count, and more for a small count.
    # If `steps` is None, so is the result.
    return steps and (steps + 8 * steps**0.5 + 30) / aperiodic_rate(chain)


def series_logarithm(series: Array) -> Array:
    """Return log(series / its constant term), for a power series along the last axis.

    It turns moments into cumulants, where both are divided by the factorials of their orders.
    """
    logs, series = np.zeros_like(series), series / series[..., :1]
    for k in range(1, series.shape[-1]):
        known = (np.arange(1, k) * logs[..., 1:k] * series[..., k - 1 : 0 : -1]).sum(axis=-1)
        logs[..., k] = series[..., k] - known / k
    return logs


def _series_exponential(logs: Array) -> Array:
    """Return the exponential of a power series without a constant term, along the last axis."""
    series = np.ones_like(logs)
    for k in range(1, logs.shape[-1]):
        terms = np.arange(1, k + 1) * logs[..., 1 : k + 1] * series[..., :k][..., ::-1]
        series[..., k] = terms.sum(axis=-1) / k
    return series


def solve_and_extrapolate(
    solve: Callable[[Array], TransientSolution], times: Array, mixed: float
) -> TransientSolution:
    """Call `solve` until twice the mixing time `mixed`, and extrapolate to the later times.

    After the mixing time, the probabilities are constant and the reward's cumulants grow linearly.
    The line goes through their values at `mixed` and at twice that time.
    """
    early = times <= 2 * mixed
    solved = solve(np.append(times[early], [mixed, 2 * mixed]))
    values = np.empty((len(times), *solved.values.shape[1:]))
    integrals, ahead = np.empty(values.shape[:2]), (times[~early] - 2 * mixed)[:, None]
    values[early], integrals[early] = solved.values[:-2], solved.integrals[:-2]
    mass = solved.values[-1, :, :1]  # each observer's moment of order 0, which is now constant
    integrals[~early] = solved.integrals[-1] + ahead * mass[:, 0]
    # An observer with probability 0 has no cumulants. It gets stand-ins, to avoid dividing by 0.
    is_occupied = (solved.values[-2:, :, :1] != 0).all(axis=0)
    first, second = series_logarithm(np.where(is_occupied, solved.values[-2:], 1))
    cumulants = second + (second - first) * ahead[..., None] / mixed
    values[~early] = mass * _series_exponential(cumulants)
    amplification = _error_amplification(first, second, ahead.max(initial=0) / mixed)
    error = (solved.accuracy.error + DETECTION_ERROR) * amplification
    return TransientSolution(
        values, integrals, solved.accuracy | Accuracy("steady-state detection", error)
    )


def _error_amplification(first: Array, second: Array, distance: float) -> float:
    """Return the factor by which linear extrapolation multiplies the variance's relative error.

    `first` and `second` are the cumulants at two times, and `distance` is in units of their gap.
    """
    if first.shape[-1] < 3:  # Column 2, which holds the variance, is absent.
        return 1.0
    before, after = np.abs(first[:, 2]).max(), np.abs(second[:, 2]).max()
    extrapolated = max(after + (after - before) * distance, after)
    # In after + (after - before) * distance, the absolute errors of all the terms may add up.
    return float((after + (after + before) * distance) / extrapolated) if extrapolated else 1.0
