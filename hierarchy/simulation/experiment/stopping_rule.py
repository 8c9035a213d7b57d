"""A sequential stopping rule: runs are added in rounds until the relative errors are small enough.

An early time needs more runs than a late one for the same relative error. A later round therefore
goes only as far as the last time and the last lot that still need runs.
"""

import math
from typing import NamedTuple

import numpy as np

from hierarchy.base import checks, limits
from hierarchy.base.arrays import Array
from hierarchy.simulation.equipment.time_scales import longest_mean_stop
from hierarchy.simulation.experiment import estimators
from hierarchy.simulation.experiment.model import EVENT_WORK
from hierarchy.simulation.experiment.sample import Sample, bytes_of

_FEWEST_RUNS = 100
# This many runs must lie beyond a quantile. A variance needs an effective sample this large.
_RUNS_IN_A_TAIL = 50
_LEAST_GROWTH, _MOST_GROWTH = 1.15, 10.0  # A round multiplies the runs by a factor between these.
_MARGIN = 1.1  # The runs that an error calls for are multiplied by this, to save a further round.
_SEARCH_WORK = 2e6 * EVENT_WORK  # This much work may be spent in looking for rare events.
_SEARCH_GROWTH = 4  # Each round of that search multiplies the runs by this factor.
_LONG_STOP = 30  # A slow repair, with its wait for a crew, may last for this many MTTRs.


class _Requirement(NamedTuple):
    """The runs that each time and each lot needs in all, or 0 where it has enough."""

    by_time: Array
    by_lot: Array
    error_ratio: float  # the largest ratio of a relative error to the precision


class StoppingRule:
    """Adds runs to a sample until its means and these quantiles have the relative `precision`."""

    def __init__(self, sample: Sample, precision: float, probabilities: Array) -> None:
        self._sample, self._precision = sample, precision
        self._probabilities = probabilities[(probabilities > 0) & (probabilities < 1)]
        smallest_tail = np.minimum(self._probabilities, 1 - self._probabilities).min(initial=1)
        self._fewest_runs = max(_FEWEST_RUNS, _RUNS_IN_A_TAIL / smallest_tail)

    def expected_work(self) -> float:
        """Return a guess, from a pilot, at the multiplications that `run` will take."""
        sample = self._sample
        sample.add_pilot()
        by_time, by_lot, _ = self._requirement()
        for_times = [sample.work_of(runs, k + 1, 0) for k, runs in enumerate(by_time)]
        return max(*for_times, sample.work_of(by_lot.max(initial=0), len(by_time), len(by_lot)))

    def run(self, *, keeps_runs_complete: bool) -> float:
        """Add the runs, and return the precision that they reach. A limit stops it with a warning.

        With `keeps_runs_complete`, every run answers every time and lot.
        """
        sample = self._sample
        sample.add_pilot()
        while True:
            by_time, by_lot, error_ratio = self._requirement()
            open_ends = [np.flatnonzero(each).max(initial=-1) + 1 for each in (by_time, by_lot)]
            times, lots = map(int, open_ends)
            if not (times or lots):
                return error_ratio * self._precision
            # The round serves the last time or lot that is open. Earlier ones may need more rounds.
            wanted = min([*by_time[:times][-1:], *by_lot[:lots][-1:]])
            total = np.clip(wanted, _LEAST_GROWTH * sample.runs, _MOST_GROWTH * sample.runs)
            if keeps_runs_complete:
                times, lots = len(by_time), len(by_lot)
            allowed = {
                "work": (limits.current().work - sample.work) / sample.work_of(1, times, lots),
                "memory": (limits.current().memory - sample.bytes) / bytes_of(1, times, lots),
            }
            if (most := min(allowed.values())) < 1:
                self._warn_of_limit(min(allowed, key=allowed.__getitem__), error_ratio)
                return error_ratio * self._precision
            sample.add(int(min(math.ceil(total - 1e-9) - sample.runs, most)), times, lots)

    def _requirement(self) -> _Requirement:
        sample, error_ratios = self._sample, [0.0]

        def runs_needed(values: Array, span: float) -> float:
            error_ratio = estimators.relative_error(values, self._probabilities) / self._precision
            error_ratios.append(error_ratio)
            for_error = len(values) * error_ratio**2 * _MARGIN * (error_ratio > 1)
            runs = max(self._fewest_runs, for_error, self._runs_for_rare_events(values, span))
            return runs if runs - 1e-9 > len(values) else 0

        by_time = [runs_needed(sample.rewards(k), time) for k, time in enumerate(sample.times)]
        completion_times = map(sample.completion_times, range(len(sample.lots)))
        by_lot = [runs_needed(each, float(np.median(each))) for each in completion_times]
        return _Requirement(np.array(by_time, float), np.array(by_lot, float), max(error_ratios))

    def _runs_for_rare_events(self, values: Array, span: float) -> float:
        """Return the runs that it takes to trust the error of a total over the time `span`.

        An outage that none of n runs has seen can change the mean by the share outage / span / n,
        which must be within the precision. If a few runs make all the variance, more runs are added
        for as long as that is cheap.
        """
        if not span:
            return 0.0
        sample = self._sample
        longest = _LONG_STOP * longest_mean_stop(sample.model.equipment)
        runs = (longest / span if longest < span else 1) / self._precision
        affordable = _SEARCH_WORK / sample.work_per_complete_run()
        if len(values) < affordable and (
            estimators.effective_size_of_variance(values) < _RUNS_IN_A_TAIL
        ):
            return max(runs, min(_SEARCH_GROWTH * len(values), affordable))
        return runs

    def _warn_of_limit(self, limit: str, error_ratio: float) -> None:
        short = "short of" if error_ratio > 1 else "but the runs are too few to confirm"
        checks.warn(
            f"The limit `{limit}` stopped the simulation after {self._sample.runs:,} runs. It "
            f"reached a precision of {error_ratio * self._precision:.2g}, {short} "
            f"{self._precision:g}. To go further, run inside `with hy.limits({limit}=...):`."
        )
