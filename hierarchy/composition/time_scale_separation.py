"""A check on time-scale separation: do the submodels settle quickly enough for the decomposition?

The hierarchy replaces each submodel by its steady-state rate, which is accurate only if the
submodel's settling time is short compared with a sojourn in its configuration. Suppose that a
configuration has the share p of the time, a mean sojourn d and a settling time s. The settling
ratio is the sum of p s / d over the configurations.

The relative error of the mean output is estimated by a heuristic. For the share s / (s + d) of a
sojourn, the throughput is still approaching the configuration's rate. It starts at a distance g,
which is the distance from the overall mean rate, or from the previous configuration's rate if that
is nearer. The mean is then off by a calibrated factor times the sum of p g s / (s + d). In this
estimate, though not in the ratio, s is the transient time: the time to drain or refill the work in
progress. That equals the settling time where the rate is at least the overall mean.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import attrs
import numpy as np
import xarray as xr

from hierarchy.base import checks
from hierarchy.base.arrays import Array, ratio
from hierarchy.base.measures import STDERR_PREFIX, declaration
from hierarchy.composition.resolver import Measures
from hierarchy.markov.chains.continuous import Chain
from hierarchy.rewards.reward_process import RewardProcess

SETTLING_RATIO = "settling_ratio"  # an attribute of results
SETTLING_TIME = "settling_time"  # a measure of submodels
# A `Subsystem` is a submodel that is itself a whole plant, nested one level down in the hierarchy.
# It reports its own estimate to the level above in these two measures.
_NESTED_ERROR, _NESTED_RATIO = "settling_error", "settling_below"

_CALIBRATION = 0.3  # the median over exact joint models; see docs/background/validation.md
_WARNING_THRESHOLD = 0.01  # the relative error of the mean above which the user is warned
# Sojourn statistics cover as many jumps of the chain as `_MAX_WORK` multiplications allow, at one
# for each edge and jump, but between `_MIN_JUMPS` and `_MAX_JUMPS`. All three are rough choices.
_MAX_WORK, _MIN_JUMPS, _MAX_JUMPS = 3e7, 20, 300


def settling_time(measures: Measures) -> float:
    """Estimate a submodel's settling time from its measures, or return 0 if they give no clue.

    Unless the submodel states it, the estimate is the mean time that a part spends in the submodel,
    or that a token spends in a Petri net. That is the lead time, or follows from Little's law.
    """
    if SETTLING_TIME in measures or "lead_time" in measures:
        return max(measures.get(SETTLING_TIME, measures.get("lead_time", 0)), 0)
    if population := sum(x for name, x in measures.items() if name.startswith("tokens.")):
        rate = max((x for name, x in measures.items() if name.startswith("throughput.")), default=0)
    else:
        population = sum(
            x
            for name, x in measures.items()
            if declaration(name).is_work_in_progress and not name.startswith(STDERR_PREFIX)
        )
        rate = measures.get("throughput", 0)
    return population / rate if population > 0 and rate > 0 else 0.0


class ConfigurationSummary(NamedTuple):
    """The figures of a configuration that sojourn statistics are grouped by."""

    throughput: float
    settling: float  # the settling time of its submodel
    nested_error: float  # the relative error of its throughput, from the levels nested within it
    stderr: float  # the standard error of its throughput
    nested_ratio: float = 0.0  # the settling ratio of the levels nested within it
    # This is the variance rate of the output. Only a simulation with processing noise sets it, and
    # `simulation.experiment.long_run` reads its time average.
    noise: float = 0.0

    @classmethod
    def of(cls, measures: Measures | None, submodel: Any) -> Self:
        """Summarise a configuration. Without a submodel, its settling time is 0 unless stated."""
        given = measures or {}
        return cls(
            throughput=given.get("throughput", 0.0),
            settling=settling_time(given)
            if submodel is not None or SETTLING_TIME in given
            else 0.0,
            nested_error=given.get(_NESTED_ERROR, 0.0),
            stderr=abs(given.get("stderr.throughput", 0)),
            nested_ratio=given.get(_NESTED_RATIO, 0.0),
        )

    @property
    def takes_time_to_settle(self) -> bool:
        """Whether the submodel, or a level nested within it, is known not to settle at once."""
        return bool(self.settling or self.nested_error)


class SettlingEstimate(NamedTuple):
    """The settling ratio, and the relative error of the mean output that it predicts."""

    ratio: float
    error: float
    is_mostly_nested: bool = False  # whether most of the error arises within a `Subsystem`

    @property
    def measures(self) -> dict[str, float]:
        """The measures in which a `Subsystem` passes this estimate to the level above."""
        return {_NESTED_ERROR: self.error, _NESTED_RATIO: self.ratio}

    def warn(self) -> bool:
        """Warn if the predicted error is too large, and return whether a warning was given."""
        is_too_large = self.error > _WARNING_THRESHOLD
        if is_too_large:
            cause = "these failures and repairs"
            if self.is_mostly_nested:
                cause = "the stops within a Subsystem"
            checks.warn(
                f"The submodels settle too slowly for {cause}: the settling "
                f"ratio is {self.ratio:.2g}, and the mean may be off by {self.error:.0%} or so. "
                "Parts in progress carry a plant over a short stop, and the hierarchy does not see "
                "that. Use a Flow with buffers, or one PetriNet for both failures and parts; or "
                "count short stops in the processing times."
            )
        return is_too_large


class SojournStatistics(dict[ConfigurationSummary, Any]):
    """Sojourn statistics, which map each configuration summary to three totals.

    The totals are the time spent in such configurations, the number of entries into them that
    changed the throughput, and the sum of the absolute sizes of those changes.
    """

    def add(self, other: Mapping[ConfigurationSummary, Any]) -> None:
        """Add other sojourn statistics to these."""
        for summary, totals in other.items():
            self[summary] = np.add(self.get(summary, 0), totals)

    def mean(self, field: str) -> float:
        """Return the time average of one field of the summaries."""
        times = {summary: self[summary][0] for summary in sorted(self)}
        integral = sum(getattr(summary, field) * time for summary, time in times.items())
        return integral / (sum(times.values()) or 1)

    def estimate_error(self) -> SettlingEstimate | None:
        """Estimate the error of the decomposition, or return None if everything settles at once."""
        summaries = sorted(self)  # so that rounding does not depend on the order of insertion
        if not any(summary.takes_time_to_settle for summary in summaries):
            return None
        rates, settling_times, nested_errors, *_ = np.array(summaries).T
        times, entries, rate_changes = np.array([self[summary] for summary in summaries]).T
        if not (output := np.abs(rates) @ times):
            return SettlingEstimate(0.0, 0.0)
        mean_rate, is_up = rates @ times / times.sum(), rates != 0

        # Little's law gives the work in progress. While the plant is down it keeps the work in
        # progress and the settling time that it has on average while it is up.
        wip = np.abs(rates) * settling_times
        wip[~is_up] = wip @ times / (times @ is_up)
        settling_times[~is_up] = settling_times @ (times * is_up) / (times @ is_up)
        # That work drains or refills at the higher of the configuration's rate and the mean rate.
        # This heuristic keeps the time finite in a configuration that has no output.
        transient_times = wip / np.maximum(np.abs(rates), output / times.sum())

        # Configurations with equal throughput are pooled as one level of output. With n entries,
        # `in_level` is n d and `needed` is n s, where s is the transient time. As in the module's
        # docstring, `in_transient` is p s / (s + d) times the total time, and `distance` is g.
        level_rates, level = np.unique(rates, return_inverse=True)
        in_level = np.bincount(level, times)
        needed = np.bincount(level, entries * transient_times)
        in_transient = in_level * needed / np.maximum(in_level + needed, np.finfo(float).tiny)
        mean_change = ratio(np.bincount(level, rate_changes), np.bincount(level, entries))
        distance = np.minimum(np.abs(level_rates - mean_rate), mean_change)

        own_error = _CALIBRATION * distance @ in_transient
        nested_error = np.abs(rates * nested_errors) @ times
        return SettlingEstimate(
            ratio=float(entries @ settling_times / times.sum() + self.mean("nested_ratio")),
            error=float((own_error + nested_error) / output),
            is_mostly_nested=bool(nested_error > own_error),
        )


@attrs.define(eq=False)
class SettlingCheck:
    """The check on time-scale separation for one composed model, which warns at most once."""

    process: RewardProcess
    summaries: list[ConfigurationSummary]  # the distinct summaries of its configurations
    summary_index: Array  # the index of each state's summary
    _estimates: dict[float, SettlingEstimate | None] = attrs.field(factory=dict)  # by horizon
    _has_warned: bool = False

    @classmethod
    def if_needed(
        cls, process: RewardProcess, summaries: Sequence[ConfigurationSummary], configuration: Array
    ) -> Self | None:
        """Return the check, or None if every submodel settles at once.

        `summaries` has one entry for each configuration, and `configuration` one for each state.
        """
        if not any(summary.takes_time_to_settle for summary in summaries):
            return None
        positions = {summary: k for k, summary in enumerate(dict.fromkeys(summaries))}
        by_configuration = np.array([positions[summary] for summary in summaries], np.int32)
        return cls(process, list(positions), by_configuration[configuration])

    def estimate_error(self, horizon: float = 0) -> SettlingEstimate | None:
        """Return the estimate. Rates that vary with time are averaged from 0 to the `horizon`."""
        chain = self.process.chain
        horizon = horizon if chain.has_varying_rates else 0
        if horizon not in self._estimates:
            homogeneous = chain.average(horizon) if horizon else chain.transition_graph()
            self._estimates[horizon] = self._sojourn_statistics(homogeneous).estimate_error()
        return self._estimates[horizon]

    def _sojourn_statistics(self, chain: Chain) -> SojournStatistics:
        """Return the expected sojourn statistics over the first jumps of the chain.

        The steady state is not solved for. Only frequent stops matter to the estimate, and the
        first jumps are enough to show how often those occur and how long they last.
        """
        holding_times = np.divide(
            1, chain.exit_rates, out=np.zeros(len(chain)), where=chain.exit_rates > 0
        )
        distribution, times = self.process.initial, np.zeros(len(chain))
        for _ in range(int(np.clip(_MAX_WORK / (chain.rates.nnz + 1), _MIN_JUMPS, _MAX_JUMPS))):
            times += distribution * holding_times
            distribution = (distribution * holding_times) @ chain.rates  # the embedded DTMC's step
        times = self.process.timing.while_on_shift(times)

        edges, n_summaries = chain.rates.tocoo(), len(self.summaries)
        rates = np.array([summary.throughput for summary in self.summaries])
        sources, targets = self.summary_index[edges.row], self.summary_index[edges.col]
        traversals, changes = times[edges.row] * edges.data, np.abs(rates[sources] - rates[targets])
        totals = (
            np.bincount(self.summary_index, times, n_summaries),
            np.bincount(targets, traversals * (changes > 0), n_summaries),
            np.bincount(targets, traversals * changes, n_summaries),
        )
        return SojournStatistics(zip(self.summaries, np.transpose(totals), strict=True))

    def annotate(self, result: xr.Dataset) -> xr.Dataset:
        """Return the result with its settling ratio, and warn if the predicted error is large."""
        # The horizon is the latest finite time or mean completion time in the result, or else 0.
        spans = [
            result[name].values.ravel()
            for name in ("time", "completion_mean")
            if name in result.variables
        ]
        times = np.concatenate([[0], *spans])
        if (estimate := self.estimate_error(horizon=float(times[times < np.inf].max()))) is None:
            return result
        self._has_warned = self._has_warned or estimate.warn()
        return result.assign_attrs({SETTLING_RATIO: estimate.ratio})
