"""The errors that submodels add to a simulated result, by sampling and by settling slowly.

Their sampling errors are propagated by finite differences: the simulation is repeated on common
random numbers, with the submodels' measures moved by their standard errors. Slow settling does not
enter the standard errors. It is reported by the settling ratio, and may raise a warning.
"""

from collections.abc import Callable

import xarray as xr

from hierarchy.composition.error_propagation import ErrorPropagation, Perturbation
from hierarchy.composition.time_scale_separation import SETTLING_RATIO
from hierarchy.simulation.experiment.model import SimulationModel
from hierarchy.simulation.experiment.sample import Sample
from hierarchy.simulation.experiment.workers import WorkerPool

# On common random numbers a quarter of the runs shows the difference. A repeat still has at least
# `_FEWEST_RUNS`, or all the runs if they are fewer.
_RUNS_DIVISOR, _FEWEST_RUNS = 4, 2000


def with_submodel_errors(
    result: xr.Dataset,
    model: SimulationModel,
    pool: WorkerPool,
    repeat: Callable[[SimulationModel, int], xr.Dataset],
) -> xr.Dataset:
    """Return the result with the submodels' errors and their settling ratio.

    `repeat` gives such a result from so many runs of a variant of the model.
    """
    settling, seen = pool.sojourns.estimate_error(), pool.measures_seen
    plan = ErrorPropagation.for_reward(
        seen.sampled,
        {model.options.reward: 1},
        max((kind.throughput for kind in pool.sojourns), default=0),
        is_noisy=model.options.processing_noise,
        has_loads=bool(seen.utilization.columns),
    )
    if not plan.is_empty:
        runs = min(result.attrs["runs"], max(result.attrs["runs"] // _RUNS_DIVISOR, _FEWEST_RUNS))

        def perturbed(perturbation: Perturbation | None, is_brief: bool = False) -> xr.Dataset:
            return repeat(model.with_perturbation(perturbation), runs)

        result = plan.propagate(result, perturbed, perturbed(None))
    if settling is None:
        return result
    settling.warn()
    return result.assign_attrs({SETTLING_RATIO: settling.ratio})


def summarise(sample: Sample, to_result: Callable[[Sample], xr.Dataset]) -> xr.Dataset:
    """Return `to_result` of a sample, with what that owes to the submodels."""

    def repeat(variant: SimulationModel, runs: int) -> xr.Dataset:
        other = Sample(variant, sample.pool, sample.times, sample.lots)
        other.add_complete_runs(runs)
        return to_result(other)

    return with_submodel_errors(to_result(sample), sample.model, sample.pool, repeat)
