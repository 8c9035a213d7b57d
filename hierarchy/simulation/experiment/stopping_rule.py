"""A sequential stopping rule: runs are added in rounds until the relative errors are small enough.

An early time needs more runs than a late one for the same relative error. A later round therefore
goes only as far as the last time and the last lot that still need runs.

Two relative errors cannot be made small by more runs. One is that of a mean of 0, whose events no
run has met. The other is that of a quantile at a gap in the distribution, such as a due date that
falls on Friday night or on Monday morning. A quantile's precision is therefore judged without the
gap. In both cases further runs are made while they are cheap, and then the user is warned.
"""

import math
from typing import NamedTuple

import numpy as np

from hierarchy.base import checks, limits
from hierarchy.base.arrays import Array, ratio
from hierarchy.simulation.experiment import estimators
from hierarchy.simulation.experiment.estimators import QuantileIntervals
from hierarchy.simulation.experiment.model import EVENT_WORK
from hierarchy.simulation.experiment.rare_events import RareEvents
from hierarchy.simulation.experiment.sample import Sample, bytes_of

_FEWEST_RUNS = 100
# This many runs must lie beyond a quantile. A variance needs an effective sample this large.
_RUNS_IN_A_TAIL = 50
_LEAST_GROWTH, _MOST_GROWTH = 1.15, 10.0  # A round multiplies the runs by a factor between these.
_MARGIN = 1.1  # The runs that an error calls for are multiplied by this, to save a further round.
_SEARCH_WORK = 2e6 * EVENT_WORK  # This much work may be spent in looking for rare events.
_SEARCH_GROWTH = 4  # Each round of a search multiplies the runs by this factor.
_GAP_GROWTH = 16  # To move a quantile off a gap, the runs are multiplied by at most this factor.


class _Need(NamedTuple):
    """What the estimates for one time or one lot still need."""

    runs: float  # the runs in all, or 0 if there are enough
    error: float  # the largest relative error, as the rule judges it
    warning: str = ""  # what the user is told if no more runs are made


class StoppingRule:
    """Adds runs to a sample until its means and these quantiles have the relative `precision`."""

    def __init__(self, sample: Sample, precision: float, probabilities: Array) -> None:
        self._sample, self._precision = sample, precision
        self._probabilities = probabilities[(probabilities > 0) & (probabilities < 1)]
        smallest_tail = np.minimum(self._probabilities, 1 - self._probabilities).min(initial=1)
        self._fewest_runs = max(_FEWEST_RUNS, _RUNS_IN_A_TAIL / smallest_tail)
        self._runs_at_gap: dict[str, int] = {}  # by subject, the runs when only a gap was left

    def expected_work(self) -> float:
        """Return a guess, from a pilot, at the multiplications that `run` will take."""
        sample = self._sample
        sample.add_pilot()
        by_time, by_lot = self._needs()
        for_times = [sample.work_of(need.runs, k + 1, 0) for k, need in enumerate(by_time)]
        for_lots = max((need.runs for need in by_lot), default=0)
        return max(*for_times, sample.work_of(for_lots, len(by_time), len(by_lot)))

    def run(self, *, keeps_runs_complete: bool) -> float:
        """Add the runs, and return the precision that they reach. A limit stops it with a warning.

        With `keeps_runs_complete`, every run answers every time and lot.
        """
        sample = self._sample
        sample.add_pilot()
        while True:
            by_time, by_lot = self._needs()
            reached = max(need.error for need in (*by_time, *by_lot))
            times, lots = _count_to_last_open(by_time), _count_to_last_open(by_lot)
            if not (times or lots):
                if warnings := [need.warning for need in (*by_time, *by_lot) if need.warning]:
                    checks.warn(warnings[-1])
                return reached
            # The round serves the last time or lot that is open. Earlier ones may need more rounds.
            wanted = min(need.runs for need in (*by_time[:times][-1:], *by_lot[:lots][-1:]))
            total = np.clip(wanted, _LEAST_GROWTH * sample.runs, _MOST_GROWTH * sample.runs)
            if keeps_runs_complete:
                times, lots = len(by_time), len(by_lot)
            allowed = {
                "work": (limits.current().work - sample.work) / sample.work_of(1, times, lots),
                "memory": (limits.current().memory - sample.bytes) / bytes_of(1, times, lots),
            }
            if (most := min(allowed.values())) < 1:
                self._warn_of_limit(min(allowed, key=allowed.__getitem__), reached)
                return reached
            sample.add(int(min(math.ceil(total - 1e-9) - sample.runs, most)), times, lots)

    def _needs(self) -> tuple[list[_Need], list[_Need]]:
        """Return what each time needs, and what each lot needs."""
        sample = self._sample
        return (
            [self._need_of_time(k) for k in range(len(sample.times))],
            [self._need_of_lot(k) for k in range(len(sample.lots))],
        )

    def _need_of_time(self, number: int) -> _Need:
        sample, time = self._sample, self._sample.times[number]
        rewards = sample.rewards(number)
        rare = sample.allowances.for_reward(sample.hours[number], rewards)
        if rewards.any() or not rare.squares:
            subject = f"quantile of the {sample.model.options.reward} by time {time:g}"
            return self._need(subject, rewards, rewards, rare, may_vary=bool(time))
        runs = max(self._fewest_runs, self._runs_to_search(len(rewards)))
        runs *= runs > len(rewards)
        if not sample.model.counts_events and number < len(sample.times) - 1:
            return _Need(runs, error=0.0)  # The plant has not begun to produce.
        # An estimate of 0 misses any other true value by 100%.
        return _Need(runs, 1.0, nothing_seen_warning(sample, f"by time {time:g}", len(rewards)))

    def _need_of_lot(self, number: int) -> _Need:
        sample = self._sample
        times, subject = sample.completion_times(number), f"due date of lot {sample.lots[number]:g}"
        hours, rare = sample.in_operating_time(times), sample.allowances.for_completion(times)
        return self._need(subject, times, hours, rare, may_vary=bool(np.median(times)))

    def _need(
        self, subject: str, values: Array, gapless: Array, rare: RareEvents, *, may_vary: bool
    ) -> _Need:
        """Return what a sample needs. `gapless` has its values without the time off shift."""
        count, precision = len(values), self._precision
        stated = QuantileIntervals.of(values, self._probabilities)
        judged = stated if gapless is values else QuantileIntervals.of(gapless, self._probabilities)
        with np.errstate(invalid="ignore"):
            # An infinite width is a gap only if the quantile may be finite or not.
            widths = np.where(judged.gap < np.inf, judged.width - judged.gap, 0)
            sampling = ratio(widths / 4, np.abs(stated.value)).max(initial=0)
            with_gaps = ratio(stated.width / 4, np.abs(stated.value))
        error = sampling
        if np.isfinite(values).all():  # An infinite mean has no relative error.
            mean, plain = estimators.mean(values)
            widened = estimators.mean_with_allowance(values, rare)[1]
            sampling, error = np.maximum(sampling, ratio(np.array([plain, widened]), abs(mean)))

        runs = self._fewest_runs
        if error > precision:
            # Sampling errors fall as 1 / sqrt(runs), and the allowance often as 1 / runs.
            runs = max(runs, count * _MARGIN * max((sampling / precision) ** 2, error / precision))
        # A variance that rests on few runs may lack rare events, so search for them.
        if may_vary and estimators.effective_size_of_variance(values) < _RUNS_IN_A_TAIL:
            runs = max(runs, self._runs_to_search(count))
        warning = ""
        if runs - 1e-9 <= count and not (with_gaps <= precision).all():
            # Only a gap keeps a quantile imprecise. More runs may move its interval to one side.
            most = _GAP_GROWTH * self._runs_at_gap.setdefault(subject, count)
            runs = max(min(_SEARCH_GROWTH * count, most), self._runs_to_search(count))
            k = np.argmin(with_gaps <= precision)
            warning = (
                f"The {subject} at the probability {self._probabilities[k]:g} straddles a gap: it "
                f"lies between {stated.low[k]:.6g} and {stated.high[k]:.6g}, and few runs fall in "
                "between. Its standard error spans the gap, and its precision leaves the gap out."
            )
        return _Need(runs * (runs - 1e-9 > count), float(error), warning)

    def _runs_to_search(self, count: int) -> float:
        """Return the runs in all after one more round of a search, while that is cheap."""
        return min(_SEARCH_GROWTH * count, _SEARCH_WORK / self._sample.work_per_complete_run())

    def _warn_of_limit(self, limit: str, reached: float) -> None:
        short = "short of" if reached > self._precision else "but the runs are too few to confirm"
        checks.warn(
            f"The limit `{limit}` stopped the simulation after {self._sample.runs:,} runs. It "
            f"reached a precision of {reached:.2g}, {short} {self._precision:g}. To go further, "
            f"run inside `with hy.limits({limit}=...):`."
        )


def nothing_seen_warning(sample: Sample, when: str, runs: int) -> str:
    """Return the warning that no run has earned any reward."""
    return (
        f"None of {runs:,} runs had any {sample.model.options.reward} {when}, so the estimate is 0 "
        "and has no relative precision. Its standard error says how large the true mean may be. "
        "To look further, pass a larger runs=, or use the exact engine."
    )


def _count_to_last_open(needs: list[_Need]) -> int:
    """Return the number of entries up to the last one that needs more runs."""
    return max((k + 1 for k, need in enumerate(needs) if need.runs), default=0)
