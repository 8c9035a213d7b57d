"""The derivatives of an average per part, such as the mean lead time; see `rewards.averaging`.

The average is A = N / D, where D is the expected number of parts and N the expected sum of the
measure over them. By the quotient rule, its derivative is that of N - c D divided by D, where the
constant c equals A.
"""

from collections.abc import Callable, Mapping

import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.markov.accuracy import Accuracy
from hierarchy.model.component import Component
from hierarchy.planning.sensitivities.derivatives import RewardDerivatives
from hierarchy.planning.sensitivities.simulated import simulated_derivatives
from hierarchy.rewards import averaging
from hierarchy.rewards.analyses.per_part import PerPartQuery
from hierarchy.rewards.query import RewardQuery
from hierarchy.simulation.experiment.configuration_cache import PartWeighting, with_weighting
from hierarchy.simulation.experiment.model import SimulationModel
from hierarchy.simulation.experiment.workers import WorkerPool


def exact_per_part(
    measure: PerPartQuery, differentiate: Callable[[RewardQuery], RewardDerivatives]
) -> RewardDerivatives:
    """Return the exact derivatives of the average, from those of the rewards of two queries."""
    parts, total = differentiate(measure.parts()), differentiate(measure.total())
    averaging.warn_if_no_parts(measure.query.reward_name, parts.baseline)
    # An elasticity is the difference of two others, so their errors add up.
    error = parts.accuracy.error + total.accuracy.error
    accuracy = total.accuracy | Accuracy(parts.accuracy.method, error)
    return _quotient(total, parts, centres=np.zeros(1))._replace(accuracy=accuracy)


def simulated_per_part(
    model: SimulationModel,
    components: Mapping[str, Component],
    pool: WorkerPool,
    times: Array | None,
    runs: int | None,
) -> RewardDerivatives:
    """Return the simulated derivatives of the average of the model's reward.

    The errors of N and D are strongly correlated. N - c D is therefore simulated as one reward, for
    each time with its own first estimate c of the average.
    """
    measure = model.options.reward

    def simulate(
        centre: float | None, varied: Mapping[str, Component], at: Array | None, runs: int | None
    ) -> RewardDerivatives:
        variant = with_weighting(model, PartWeighting(measure, centre))
        return simulated_derivatives(variant, varied, pool, at, runs, is_availability=False)

    parts = simulate(None, components, times, runs)
    averaging.warn_if_no_parts(measure, parts.baseline)
    total = simulate(0.0, {}, times, parts.attributes["runs"])
    centres = averaging.per_part(total.baseline, parts.baseline)
    by_time = [
        simulate(centre, components, None if times is None else times[[k]], runs)
        for k, centre in enumerate(centres.tolist())
    ]
    centred = min(by_time, key=lambda each: each.attributes["runs"])._replace(
        baseline=np.concatenate([each.baseline for each in by_time]),
        derivatives=np.concatenate([each.derivatives for each in by_time]),
        baseline_errors=np.concatenate([each.baseline_errors for each in by_time]),
        derivative_errors=np.concatenate([each.derivative_errors for each in by_time]),
    )
    return _quotient(centred, parts, centres)


def _quotient(
    centred: RewardDerivatives, parts: RewardDerivatives, centres: Array
) -> RewardDerivatives:
    """Return the average and its derivatives, from those of N - c D and of D.

    `centres` has c for each time. The errors that D contributes in proportion to A - c are small,
    so they are added linearly, which holds for any correlation. The others add in quadrature.
    """
    offset = averaging.per_part(centred.baseline, parts.baseline)
    error = centred.baseline_errors + np.abs(offset) * parts.baseline_errors
    error = averaging.per_part(error, parts.baseline)
    # These have the shape (times, 1, 1), to go with the derivatives.
    offsets, errors, counts, count_errors = (
        each[:, None, None] for each in (offset, error, parts.baseline, parts.baseline_errors)
    )
    derivatives = averaging.per_part(centred.derivatives - offsets * parts.derivatives, counts)
    derivative_errors = np.sqrt(
        (centred.derivative_errors + np.abs(offsets) * parts.derivative_errors) ** 2
        + (errors * parts.derivatives) ** 2
        + (derivatives * count_errors) ** 2
    )
    return centred._replace(
        baseline=centres + offset,
        derivatives=derivatives,
        baseline_errors=error,
        derivative_errors=averaging.per_part(derivative_errors, counts),
    )
