"""Safe detection of the steady state, and what follows from it.

Watching a distribution settle is not safe: a slow or rare mode barely moves it. Here the backward
equations run instead, from random values. Their largest and least entries bound every expectation
from every state at all later times, so once the two meet, the chain has forgotten its start.
"""

from collections.abc import Callable

import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.markov.accuracy import Accuracy
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.evolution.equations import Path, System

_LOOK_EVERY = 16  # steps
_MET = 1e-13  # the gap between the bounds, a little above their rounding
FORGOTTEN = 1e-12  # what may be left of the start, since random values show only part of it


def pace_of(chain: Chain) -> float:
    """A little above the fastest rate, so that the steps cannot be periodic."""
    return 1.05 * float(chain.exit.max())


def mixing_steps(chain: Chain, most_steps: float) -> int | None:
    """The steps after which the start no longer matters, if they are no more than so many."""
    if most_steps < _LOOK_EVERY:
        return None
    step = System(chain, forward=False).stepper(1 / pace_of(chain), 1.0)
    x = np.random.default_rng(0).random((len(chain), 1))
    spare, leaks = np.empty_like(x), chain.leak.any()
    for steps in range(1, int(most_steps)):
        step(x, spare)
        x, spare = spare, x
        if steps % _LOOK_EVERY == 0 and (x.max() if leaks else np.ptp(x)) < _MET:
            return steps
    return None


def mixing_time(chain: Chain, most_steps: float) -> float | None:
    """A time by which those steps have surely been taken."""
    steps = mixing_steps(chain, most_steps)
    return steps and (steps + 8 * steps**0.5 + 30) / pace_of(chain)


def logarithm(series: Array) -> Array:
    """Cumulants from moments, both over their factorials, along the last axis."""
    logs, series = np.zeros_like(series), series / series[..., :1]
    for k in range(1, series.shape[-1]):
        known = (np.arange(1, k) * logs[..., 1:k] * series[..., k - 1 : 0 : -1]).sum(axis=-1)
        logs[..., k] = series[..., k] - known / k
    return logs


def _exponential(logs: Array) -> Array:
    series = np.ones_like(logs)
    for k in range(1, logs.shape[-1]):
        terms = np.arange(1, k + 1) * logs[..., 1 : k + 1] * series[..., :k][..., ::-1]
        series[..., k] = terms.sum(axis=-1) / k
    return series


def extrapolated(solve: Callable[[Array], Path], times: Array, settled: float) -> Path:
    """Solve until twice `settled`. After it probabilities are constant, and cumulants linear."""
    early = times <= 2 * settled
    path = solve(np.append(times[early], [settled, 2 * settled]))
    values = np.empty((len(times), *path.values.shape[1:]))
    integrals, ahead = np.empty(values.shape[:2]), (times[~early] - 2 * settled)[:, None]
    values[early], integrals[early] = path.values[:-2], path.integrals[:-2]
    mass = path.values[-1, :, :1]
    integrals[~early] = path.integrals[-1] + ahead * mass[:, 0]
    occupied = (path.values[-2:, :, :1] != 0).all(axis=0)
    first, second = logarithm(np.where(occupied, path.values[-2:], 1))
    values[~early] = mass * _exponential(second + (second - first) * ahead[..., None] / settled)
    error = (path.accuracy.error + FORGOTTEN) * _leverage(
        first, second, ahead.max(initial=0) / settled
    )
    return Path(values, integrals, path.accuracy | Accuracy("steady-state detection", error))


def _leverage(first: Array, second: Array, spans: float) -> float:
    """How much an error in the variances grows, on the line through two of them so far ahead."""
    if first.shape[-1] < 3:
        return 1.0
    before, after = np.abs(first[:, 2]).max(), np.abs(second[:, 2]).max()
    reached = max(after + (after - before) * spans, after)
    return float((after + (after + before) * spans) / reached) if reached else 1.0
