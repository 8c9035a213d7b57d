"""The survival function of a phase-type time, and its phase given that it has survived.

With initial probabilities a and subgenerator T, the row vector a exp(T t) holds the probability of
being in each phase at time t, and its sum is the survival function. The matrix exponential is
computed by uniformisation over a short step, followed by repeated squaring. Every vector is held
as the logarithm of its sum together with its normalised entries, so that the result stays accurate
where the survival function itself would underflow.
"""

from typing import NamedTuple

import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.model.distributions import PhaseType

_TERMS = 20  # of the uniformisation series, whose terms are below 2^-n / n! on the short step


class PhaseSurvival(NamedTuple):
    """Rows of probabilities by phase, where row k is `exp(log_survival[k]) * phases[k]`."""

    log_survival: Array
    phases: Array  # each row sums to 1


def survival_and_phases(time: PhaseType, ages: Array) -> PhaseSurvival:
    """Return the log-survival at each of the finite `ages`, and the phase given survival.

    Their shapes are (ages,) and (ages, phases).
    """
    generator = np.array(time.generator)
    rate = -generator.diagonal().min()
    step = 0.5 / rate
    steps, remainders = np.divmod(ages, step)
    start = np.tile(time.initial, (len(ages), 1))
    log_survival, phases = _uniformised(start, generator, rate, remainders)
    # Each age takes the transition matrix over 2^k steps if bit k of its number of steps is set.
    transition = _uniformised(np.eye(len(generator)), generator, rate, np.array([step]))
    while steps.any():
        steps, bits = np.divmod(steps, 2)
        chosen = bits > 0
        rows = PhaseSurvival(log_survival[chosen], phases[chosen])
        log_survival[chosen], phases[chosen] = _product(rows, transition)
        transition = _product(transition, transition)
    return PhaseSurvival(np.minimum(log_survival, 0), phases)


def _uniformised(rows: Array, generator: Array, rate: float, times: Array) -> PhaseSurvival:
    """Return each row times exp(generator t), for its time t of at most 0.5 / rate.

    That is exp(-rate t) times the sum over n of row `jump_matrix`^n (rate t)^n / n!.
    """
    jump_matrix = np.eye(len(generator)) + generator / rate
    term, total = rows, rows.copy()
    for jumps in range(1, _TERMS):
        term = term @ jump_matrix * (rate * times[:, None] / jumps)
        total += term
    sums = total.sum(axis=1)
    return PhaseSurvival(np.log(sums) - rate * times, total / sums[:, None])


def _product(rows: PhaseSurvival, matrix: PhaseSurvival) -> PhaseSurvival:
    """Return the matrix product, scaling each row by its largest term to avoid underflow."""
    with np.errstate(divide="ignore"):
        log_weights = np.log(rows.phases) + matrix.log_survival
    largest = log_weights.max(axis=1)
    product = np.exp(log_weights - largest[:, None]) @ matrix.phases
    sums = product.sum(axis=1)
    return PhaseSurvival(rows.log_survival + largest + np.log(sums), product / sums[:, None])
