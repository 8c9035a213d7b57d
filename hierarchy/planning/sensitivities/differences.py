"""Derivatives on a timetable, as central differences of exact solutions."""

import attrs
import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.base.errors import ConvergenceError
from hierarchy.markov.accuracy import Accuracy
from hierarchy.markov.chains.timetabled import TimetabledChain
from hierarchy.markov.measures.periodic_long_run import PeriodicLongRun
from hierarchy.markov.measures.transient import expected_rewards
from hierarchy.rewards.query import RewardQuery

_FINE = 1e-12  # the tolerance of each solution
_STEEPEST = 4  # the highest power of a rate that the error of the step allows for


def response(
    question: RewardQuery, labels: Array, exponents: Array, times: Array | None
) -> tuple[Array, Array, Accuracy]:
    """The reward, and its derivatives by the logarithm of each mean time.

    `labels` has each edge's event, and `exponents` the power of each time in an event's rate.
    """
    chain, initial, rewards = question.process.chain, question.process.initial, [question.reward]
    assert isinstance(chain, TimetabledChain)

    def solved(powers: Array | float) -> tuple[Array, Accuracy]:
        changed = attrs.evolve(chain, rate=chain.rate * np.exp(powers))
        if times is None:
            run = PeriodicLongRun(changed, initial, rewards, _FINE)
            return run.means, run.accuracy
        path = expected_rewards(changed, initial, rewards, times, _FINE)
        return path.integrals[:, 0], path.accuracy

    baseline, accuracy = solved(0.0)
    steepest = _STEEPEST * np.abs(exponents).max(initial=1)
    step = (3 * accuracy.error) ** (1 / 3) / steepest  # at which the two errors are least together
    changes = np.zeros((len(baseline), *exponents.shape[1:]))
    for component, parameter in np.argwhere(exponents.any(axis=0)):
        powers = step * exponents[labels, component, parameter]
        changes[:, component, parameter] = (solved(powers)[0] - solved(-powers)[0]) / (2 * step)
    error = accuracy.error / step + step**2 * steepest**3 / 6
    if question.tolerance_if_stated and error > question.tolerance:
        raise ConvergenceError(
            f"On this calendar the sensitivities reach an error of {error:.1e} only. Pass a larger "
            "tolerance, or none."
        )
    return baseline, changes, Accuracy("central differences", error) | accuracy
