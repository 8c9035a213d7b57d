"""Central differences on common random numbers, each with its own step and a bound on its bias.

Let f be the reward as a function of the logarithm of one mean time. The step h gives the slope
D(h) = (f(h) - f(-h)) / 2h and the curvature C(h) = (f(h) - 2 f(0) + f(-h)) / h^2.

If f is convex or concave, its derivative lies between the two one-sided differences, so the bias of
D(h) is at most |C(h)| h / 2. That bound is reached at a kink, such as a tie between bottlenecks,
and is far too large for a smooth f. The step 2h tells the two apart. The sum
|D(h) - D(2h)| + |C(h) - C(2h)| h bounds the bias at a kink, and is three times that of a smooth f.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.simulation.experiment import estimators
from hierarchy.simulation.experiment.common_random_numbers import PairedRuns
from hierarchy.simulation.experiment.model import SimulationModel

# This is the first step. Paired runs diverge so soon that a smaller one usually only adds noise.
FIRST_STEP = 0.1
_SMALLEST_STEP = FIRST_STEP / 32
_SMOOTH_POWER = 3  # A smooth reward is taken to vary at most as this power of a mean time.
_NOISE = 2  # So many standard errors of an estimated bias are put down to chance.
_SIGNIFICANT = 3  # A curvature of so many standard errors has its step checked against 2h.
_MAX_STORED_OUTPUTS = 2**22  # No more outputs than this are held in memory at once.
# These are the statistics of a parameter: D(h), C(h) h / 2, D(h) - D(2h) and (C(h) - C(2h)) h.
_SLOPE, _CONVEX_BOUND, _SLOPE_CHANGE, _CURVATURE_CHANGE = range(4)


class CentralDifferences:
    """The sums over the runs so far, for some `parameters`: pairs of a component and a mean time.

    The last axis of each array of sums holds the sum and the sum of squares. `work` is that of all
    the runs that have been made, in multiplications.
    """

    def __init__(
        self, model: SimulationModel, parameters: Sequence[tuple[int, str]], paired_runs: PairedRuns
    ) -> None:
        self._model, self._parameters, self._paired_runs = model, parameters, paired_runs
        self.runs, self.work = 0, 0.0
        self.steps = np.full(len(parameters), FIRST_STEP)
        self._is_checked = np.zeros(len(parameters), bool)  # whether the step 2h is simulated too
        n_times = len(paired_runs.hours)
        self._baseline, self._sums = (
            np.zeros((n_times, 2)),
            np.zeros((4, len(parameters), n_times, 2)),
        )
        self._least_biases = np.zeros((len(parameters), n_times))

    @property
    def work_per_run(self) -> float:
        """The work of one further run of every variant."""
        return (1 + 2 * (1 + self._is_checked).sum()) * self._paired_runs.work

    def _variants(self, chosen: Array) -> Iterator[SimulationModel]:
        """Yield the model, then its variants at +h and -h, and then those at +2h and -2h."""
        yield self._model
        for multiple, numbers in ((1, chosen), (2, chosen[self._is_checked[chosen]])):
            for k in numbers:
                component, name = self._parameters[k]
                for factor in np.exp(multiple * self.steps[k] * np.array([1, -1])):
                    yield self._model.with_scaled_time(component, name, factor)

    def _add(self, chosen: Array, runs: range) -> Array:
        """Add these runs to the sums of the chosen parameters. Return the sums of the baseline."""
        baseline_sums, is_checked = np.zeros(self._baseline.shape), self._is_checked[chosen]
        steps, end = self.steps[chosen, None, None], 1 + 2 * len(chosen)
        at_once = max(_MAX_STORED_OUTPUTS // (2 * end * len(self._baseline)), 1)
        for first in range(0, len(runs), at_once):
            outputs = self._paired_runs.outputs(
                self._variants(chosen), runs[first : first + at_once]
            )
            self.work += outputs[..., 0].size * self._paired_runs.work
            baseline, longer, shorter = outputs[0], outputs[1:end:2], outputs[2:end:2]
            statistics = np.zeros((4, *longer.shape))
            statistics[_SLOPE] = slopes = (longer - shorter) / (2 * steps)
            statistics[_CONVEX_BOUND] = bounds = (longer - 2 * baseline + shorter) / (2 * steps)
            longer, shorter, wide = outputs[end::2], outputs[end + 1 :: 2], 4 * steps[is_checked]
            statistics[_SLOPE_CHANGE, is_checked] = slopes[is_checked] - (longer - shorter) / wide
            wide_bounds = (longer - 2 * baseline + shorter) / wide
            statistics[_CURVATURE_CHANGE, is_checked] = 2 * bounds[is_checked] - wide_bounds
            self._sums[:, chosen] += _sums_over_runs(statistics)
            baseline_sums += _sums_over_runs(baseline)
        return baseline_sums

    def extend_to(self, total: int) -> None:
        """Add runs of every variant until each has `total`."""
        self._baseline += self._add(np.arange(len(self.steps)), range(self.runs, total))
        self.runs = total

    def baseline(self) -> estimators.WithError:
        """Return the reward of the unchanged model at each time, with its standard error."""
        return estimators.mean_from_sums(self._baseline, np.array(self.runs))

    def derivatives(self) -> tuple[Array, Array, Array]:
        """Return the derivatives, sampling errors and biases, each as (parameters, times).

        The bias is |C(h)| h / 2, unless the step is *checked*, that is, compared with the step 2h.
        """
        means, errors = estimators.mean_from_sums(self._sums, np.array(self.runs))
        # These are the sizes of the statistics, less what sampling noise could account for.
        sizes = np.sqrt(np.maximum(means**2 - (_NOISE * errors) ** 2, 0))
        bound, slope = sizes[_CONVEX_BOUND], np.abs(means[_SLOPE])
        # The check is noisy and may miss a kink. Curvature beyond a smooth reward's then shows it.
        beyond_smooth = bound - _SMOOTH_POWER * self.steps[:, None] / 2 * slope
        could_hide = np.abs(means[_CURVATURE_CHANGE]) + _NOISE * errors[_CURVATURE_CHANGE]
        checked = np.maximum(
            sizes[_SLOPE_CHANGE] + np.minimum(sizes[_CURVATURE_CHANGE], bound),
            np.minimum(beyond_smooth, could_hide),
        )
        biases = np.where(self._is_checked[:, None], checked, bound)
        return means[_SLOPE], errors[_SLOPE], np.maximum(biases, self._least_biases)

    def refine(self, negligible: Array, most_work: float) -> bool:
        """Check or halve each step whose bias matters, and return whether any has changed.

        `negligible` is a bias that does not matter, at each time. A check adds only runs, so a
        hundredth of that bias calls for one. Halving a step may double the sampling error, so it is
        done only if the bias exceeds the doubled error too. Nothing is done beyond `most_work`.
        """
        _, errors, biases = self.derivatives()
        bounds, bound_errors = estimators.mean_from_sums(
            self._sums[_CONVEX_BOUND], np.array(self.runs)
        )
        is_curved = (np.abs(bounds) > _SIGNIFICANT * bound_errors) & (biases > negligible / 100)
        to_check = ~self._is_checked & is_curved.any(axis=1)
        is_biased = (biases > np.maximum(2 * errors, negligible)).any(axis=1)
        to_halve = self._is_checked & is_biased & (self.steps > _SMALLEST_STEP)
        chosen = np.flatnonzero(to_check | to_halve)
        work = (1 + 4 * len(chosen)) * self.runs * self._paired_runs.work
        if not len(chosen) or self.work + work > most_work:
            return False
        self._is_checked[chosen], self._sums[:, chosen] = True, 0
        self.steps[to_halve] /= 2
        # Near a tie, an effect may come from events that are too rare to be seen at a small step.
        # A quarter of the bias is therefore kept, as for a smooth reward, while that is negligible.
        self._least_biases[to_halve] = np.minimum(biases[to_halve] / 4, negligible / 2)
        self._add(chosen, range(self.runs))
        return True


def _sums_over_runs(values: Array) -> Array:
    """Return the sums and the sums of squares of values of shape (..., runs, times)."""
    return np.stack([values.sum(axis=-2), (values**2).sum(axis=-2)], axis=-1)
