"""The derivatives for a chain on a timetable, as central differences of exact solutions."""

import attrs
import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.base.errors import ConvergenceError
from hierarchy.markov.accuracy import Accuracy
from hierarchy.markov.measures.periodic_long_run import PeriodicLongRun
from hierarchy.markov.measures.transient import expected_rewards
from hierarchy.rewards.query import RewardQuery

_SOLUTION_TOLERANCE = 1e-12
_MAX_POWER = 4  # The truncation error allows for a reward that varies as this power of a rate.


def central_differences(
    query: RewardQuery, labels: Array, exponents: Array, times: Array | None
) -> tuple[Array, Array, Accuracy]:
    """Return the reward, its derivatives by the logarithm of each mean time, and the accuracy.

    An event is a kind of transition, such as one component's failure, and `labels` has the event of
    each edge of the chain. `exponents`, of shape (events, components, parameters), has the power of
    each mean time in each event's rate. The reward is the expected total by each of the `times`, or
    the long-run rate if `times` is None.
    """
    chain, initial, rewards = query.process.chain, query.process.initial, [query.reward]
    assert chain.is_timetabled

    def solve(log_factors: Array | float) -> tuple[Array, Accuracy]:
        scaled = attrs.evolve(chain, rate=chain.rate * np.exp(log_factors))
        if times is None:
            periodic = PeriodicLongRun(scaled, initial, rewards, _SOLUTION_TOLERANCE)
            return periodic.means, periodic.accuracy
        solution = expected_rewards(scaled, initial, rewards, times, _SOLUTION_TOLERANCE)
        return solution.integrals[:, 0], solution.accuracy

    baseline, accuracy = solve(log_factors=0.0)
    power = _MAX_POWER * np.abs(exponents).max(initial=1)
    # This step minimises `error` below, the sum of the solutions' error and the truncation error.
    step = (3 * accuracy.error) ** (1 / 3) / power
    derivatives = np.zeros((len(baseline), *exponents.shape[1:]))
    for component, parameter in np.argwhere(exponents.any(axis=0)):
        log_factors = step * exponents[labels, component, parameter]
        difference = solve(log_factors)[0] - solve(-log_factors)[0]
        derivatives[:, component, parameter] = difference / (2 * step)
    # The truncation error is step^2 / 6 times the third derivative, which is taken to be power^3
    # relative to the reward.
    error = accuracy.error / step + step**2 * power**3 / 6
    if query.tolerance_if_stated and error > query.tolerance:
        raise ConvergenceError(
            f"On this calendar the sensitivities reach an error of {error:.1e} only. Pass a larger "
            "tolerance, or none."
        )
    return baseline, derivatives, Accuracy("central differences", error) | accuracy
