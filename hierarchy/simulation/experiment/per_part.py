"""The simulated averages per part of a measure such as the lead time; see `rewards.averaging`.

The measure has the value L in each configuration, in which parts are made at the rate w. The
average is a ratio estimator. Three experiments on common random numbers estimate the means of the
rewards D = w, N = w L and X = w (L - c), where c is a first estimate of the ratio. The average is
then c + d, with d = X / D. By the delta method, its standard error is that of X - d D, divided by
D. The covariance of X and D that this needs follows from the variance of N = X + c D.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
import xarray as xr

from hierarchy.base import checks, limits
from hierarchy.base.arrays import Array, ratio
from hierarchy.base.measures import STDERR_PREFIX
from hierarchy.rewards import averaging
from hierarchy.simulation.experiment.configuration_cache import PartWeighting, with_weighting
from hierarchy.simulation.experiment.model import SimulationModel
from hierarchy.simulation.experiment.sample import Sample
from hierarchy.simulation.experiment.workers import WorkerPool

_MARGIN = 1.1  # The runs that an error calls for are multiplied by this, to save a further round.
_MOST_GROWTH = 10  # A round multiplies the runs by at most this, since the error is an estimate.
_REWARDS = 3  # the number of experiments that share the limit on work
_SUBMODEL_ERROR_RUNS = 200  # The submodels' error needs only a digit or two, so few runs serve.


class Experiment(Protocol):
    """A terminating or a steady-state simulation of one reward."""

    @property
    def sample(self) -> Sample:
        """The runs so far."""

    def result(self) -> xr.Dataset:
        """Return the estimates from the runs so far."""


class PerPartEstimates(NamedTuple):
    """The averages per part of one measure."""

    values: dict[str, Array]  # the variables of a result by name, with their standard errors
    parts: Array  # the number of parts, or in the long run their rate, for each time
    precision: float  # the largest relative sampling error of the mean


class _RatioSample:
    """The experiments for one ratio, which always have the same runs.

    `start` returns a new experiment for a variant of the model.
    """

    def __init__(
        self,
        model: SimulationModel,
        pool: WorkerPool,
        start: Callable[[SimulationModel], Experiment],
        runs: int,
    ) -> None:
        self._model, self._pool, self._start = model, pool, start
        self._measure = model.options.reward
        self.runs, self.has_submodel_errors = runs, False
        self._parts = self._run(PartWeighting(self._measure, centre=None), runs)
        self._total = self._run(PartWeighting(self._measure, centre=0.0), runs)
        parts, total = self._result(self._parts), self._result(self._total)
        self._mean = "steady_rate" if "steady_rate" in parts else "reward_mean"
        # The centre is the ratio at the time by which most parts are made.
        ratios = averaging.per_part(total[self._mean].values, parts[self._mean].values)
        self._centre = float(ratios.flat[parts[self._mean].values.argmax()])
        self._centred = self._run(PartWeighting(self._measure, self._centre), runs)

    def _run(self, weighting: PartWeighting, runs: int) -> Experiment:
        experiment = self._start(with_weighting(self._model, weighting))
        experiment.sample.add_complete_runs(runs)
        return experiment

    def _result(self, experiment: Experiment) -> xr.Dataset:
        """Return an experiment's result with its sampling errors alone, which more runs reduce."""
        seen = self._pool.measures_seen
        self.has_submodel_errors |= self._measure in seen.sampled
        seen.sampled = frozenset()
        return experiment.result()

    def affordable_runs(self) -> float:
        """Return the number of runs in all that the limit on work allows."""
        return limits.current().work / _REWARDS / self._parts.sample.work_per_complete_run()

    def extend_to(self, runs: int) -> None:
        """Add runs to every experiment until it has so many."""
        for experiment in (self._parts, self._total, self._centred):
            experiment.sample.add_complete_runs(runs - self.runs)
        self.runs = runs

    def estimates(self) -> PerPartEstimates:
        """Return the averages, with their sampling errors."""
        parts, total, centred = map(self._result, (self._parts, self._total, self._centred))
        values = {}
        for name in {self._mean, "expected_rate"} & parts.keys():
            values[name], values[f"{name}_stderr"] = self._ratio(name, parts, total, centred)
        counts = parts[self._mean].values
        if self._mean == "steady_rate":
            # This is the limit of t times the variance of the average by t.
            for name in ("variance_rate", "variance_rate_stderr"):
                values[name] = averaging.per_part(centred[name].values, counts**2)
            from_parts = 2 * averaging.per_part(parts.steady_rate_stderr.values, counts)
            if (values["variance_rate"] < math.inf).all():
                values["variance_rate_stderr"] = np.hypot(
                    values["variance_rate_stderr"], from_parts * values["variance_rate"]
                )
        else:  # At time 0, the average is that of the parts being made.
            for suffix in ("", "_stderr"):
                first = values[f"expected_rate{suffix}"]
                values[f"reward_mean{suffix}"][counts <= 0] = first[counts <= 0]
            counts = np.where(counts > 0, counts, parts.expected_rate.values)
        errors = ratio(values[f"{self._mean}_stderr"], np.abs(values[self._mean]))
        return PerPartEstimates(values, counts, float(errors.max()))

    def _ratio(
        self, name: str, parts: xr.Dataset, total: xr.Dataset, centred: xr.Dataset
    ) -> tuple[Array, Array]:
        """Return the average and its standard error, from one variable of D, N and X."""
        count, centre = parts[name].values, self._centre
        offset = averaging.per_part(centred[name].values, count)
        of_parts, of_total, of_centred = (
            each[f"{name}_stderr"].values for each in (parts, total, centred)
        )
        if name == "steady_rate":
            # These errors include bounds on the bias, and so give no covariance. The offset is of
            # the order of its error, so assuming the worst correlation costs little.
            error = of_centred + np.abs(offset) * of_parts
        else:
            excess = of_total**2 - of_centred**2 - (centre * of_parts) ** 2
            covariance = ratio(excess, np.array(2 * centre))
            covariance = covariance.clip(-of_centred * of_parts, of_centred * of_parts)
            variance = of_centred**2 - 2 * offset * covariance + (offset * of_parts) ** 2
            error = np.sqrt(variance.clip(0))
        return np.where(count > 0, centre + offset, 0), averaging.per_part(error, count)

    def with_submodel_errors(self, estimates: PerPartEstimates) -> PerPartEstimates:
        """Add in quadrature the average per part of the measure's own standard error.

        As in `error_propagation`, the errors of all the submodels count as perfectly correlated.
        """
        if not self.has_submodel_errors:
            return estimates
        runs, values = min(self.runs, _SUBMODEL_ERROR_RUNS), dict(estimates.values)
        parts, total = (
            self._result(self._run(PartWeighting(STDERR_PREFIX + self._measure, centre), runs))
            for centre in (None, 0.0)
        )
        for name in {self._mean, "expected_rate"} & parts.keys():
            error = averaging.per_part(total[name].values, parts[name].values)
            if name == "reward_mean":
                first = averaging.per_part(total.expected_rate.values, parts.expected_rate.values)
                error = np.where(parts[name].values > 0, error, first)
            values[f"{name}_stderr"] = np.hypot(values[f"{name}_stderr"], error)
        return estimates._replace(values=values)


def estimate_per_part(
    model: SimulationModel,
    pool: WorkerPool,
    start: Callable[[SimulationModel], Experiment],
    runs: int,
    precision: float | None,
) -> PerPartEstimates:
    """Return the averages per part of the model's reward, from at least so many runs.

    `start` returns a new experiment for a variant of the model. If there is a `precision`, runs are
    added until the mean has it, or until the limit on work stops them with a warning.
    """
    sample = _RatioSample(model, pool, start, runs)
    estimates = sample.estimates()
    while precision is not None and estimates.precision > precision:
        growth = min(_MARGIN * (estimates.precision / precision) ** 2, _MOST_GROWTH)
        if (total := int(min(growth * sample.runs + 1, sample.affordable_runs()))) <= sample.runs:
            checks.warn(
                f"The limit `work` stopped the average per part of {model.options.reward!r} at a "
                f"precision of {estimates.precision:.2g}, short of {precision:g}. To go further, "
                "run inside `with hy.limits(work=...):`."
            )
            break
        sample.extend_to(total)
        estimates = sample.estimates()
    return sample.with_submodel_errors(estimates)
