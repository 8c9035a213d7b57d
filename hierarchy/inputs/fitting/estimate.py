"""The estimates of a component's time to failure and time to repair, from censored spells.

Each time has a mean with a confidence interval, a distribution from `families`, and random factors
for days, weeks and months from `frailty`. The interval is the chi-squared one of exponential times,
with the number of events replaced by an effective number that allows for overdispersion.
A spell is a run or a repair, and an event is its observed end.

In the model of a plant without crews, no machine fails or is repaired off shift. The estimates "on
shift" are for such a model. In them a repair that was finished at night lasts only to the end of
its shift, so that the model has the log's number of stops and its down time.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from hierarchy.base.arrays import Array
from hierarchy.base.identifiers import identified_as
from hierarchy.base.units import Hours
from hierarchy.inputs.fitting import families
from hierarchy.inputs.fitting.families import FamilyChoice, FamilyEstimate
from hierarchy.inputs.fitting.frailty import (
    BLOCK_DAYS,
    FrailtyEstimate,
    adjust_for_correlation,
    estimate_frailty,
)
from hierarchy.inputs.fitting.history import ComponentHistory, ObservedLog, Spells
from hierarchy.model.component import Component
from hierarchy.model.distributions import PhaseType
from hierarchy.model.fitted import Fitted, family_knots
from hierarchy.model.times import Uncertain

CONFIDENCE_LEVEL = 0.95  # of the intervals for the means
DEFAULT_REPAIR_HOURS = 1.0  # for a log in which no stop has ended
_MIN_EVENTS = 0.5  # A count of zero events is replaced by this, as with Jeffreys' prior.
_MIN_MEAN = 1 / 3600  # hours; the mean of stops that were all logged with the length 0
# The least dispersions (squared cvs) if spells are too few to fit. Repairs often have a long tail.
_DEFAULT_RUN_DISPERSION, _DEFAULT_REPAIR_DISPERSION = 1.0, 2.0
# With n events, a dispersion is multiplied by 1 + this / n, much as Student's t widens a normal.
_SMALL_SAMPLE_INFLATION = 4
_TAIL_CUTOFF = 0.05  # With n events, a tail whose probability is below this / n is not counted.
# The distribution keeps at least this share of the variance of a time's logarithm, however much of
# that variance the factors explain.
_MIN_WITHIN_DAY_SHARE = 0.1
_MIN_PHASE_TYPE_CV = 0.45  # A phase-type time then has at most five phases.
_NEGLIGIBLE_VARIANCE = 1e-4  # below which a factor is left out
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(11)  # Gauss-Hermite quadrature
_FIXED_POINT_ITERATIONS = 30


@identified_as("Time")
class TimeEstimate(NamedTuple):
    """The estimate of a time to failure or of a time to repair."""

    spells: Spells
    distribution: FamilyEstimate
    mean: float  # in hours
    dispersion: float  # the squared coefficient of variation (cv) that is assumed for the interval
    frailty: FrailtyEstimate

    @property
    def effective_events(self) -> float:
        """The number of independent exponential times that would give the mean as precisely."""
        # Each time scale adds its factor's variance over its effective number of blocks of days.
        between_blocks = self.frailty.variances @ self.frailty.concentrations
        events = max(self.spells.is_end_observed.sum(), _MIN_EVENTS)
        return max(1 / (self.dispersion / events + between_blocks), _MIN_EVENTS)

    @property
    def interval(self) -> Array:
        """The lower and upper confidence limits of the mean, which are exact for exponentials."""
        levels, events = (
            np.array([1 + CONFIDENCE_LEVEL, 1 - CONFIDENCE_LEVEL]) / 2,
            self.effective_events,
        )
        return self.mean * events / special.gammaincinv(events, levels)

    @property
    def cv(self) -> float:
        """The coefficient of variation of the fitted distribution, over all days together."""
        return Fitted(self.distribution.family, 1.0, self.distribution.shape).cv

    def phase_type(self) -> Any:
        """Return a phase-type time with this mean and cv, or just the mean if it is exponential.

        A cv below `_MIN_PHASE_TYPE_CV` is raised to it.
        """
        mean = Hours(self.mean)
        if self.distribution.family == "exponential":
            return mean
        return PhaseType.fit(mean, max(self.cv, _MIN_PHASE_TYPE_CV))


@identified_as("Estimate")
class ComponentEstimate(NamedTuple):
    """The estimates for one component, which may pool several machines."""

    name: str
    machines: int
    life: TimeEstimate
    repair: TimeEstimate
    hours_per_day: float  # observed

    def phase_type(self) -> Component:
        """Return the component with phase-type times, and without any random factor."""
        mttf, mttr = self.life.phase_type(), self.repair.phase_type()
        return Component(self.name, mttf=mttf, mttr=mttr, count=self.machines)

    def component(self, factor_hours: Array = 24.0 * BLOCK_DAYS) -> Component:
        """Return the component with `Uncertain` times.

        `factor_hours` says for how long the factor of each time scale holds. On average over all
        its factors, the component fails as often and is down for as long as the log says.
        """
        times = self.life, self.repair
        persistent = [_persistent_variance(time, self.hours_per_day) for time in times]
        # The slow part of the factors' log-variance is that which holds long enough for the state
        # to reach equilibrium. Its effect on the mean times is offset by calibration.
        shares = _equilibrium_shares(self.life, self.repair, self.hours_per_day)
        slow = [float(time.frailty.variances @ shares) for time in times]
        means = _calibrate_means([time.mean for time in times], slow)
        # A random factor of mean 1 on a time raises the mean rate by 1 + cv². That is offset here,
        # for the remaining, fast part of the factors and for the uncertainty of the mean life.
        means *= np.exp([time.frailty.variances.sum() for time in times] - np.array(slow))
        means[0] *= 1 + 1 / self.life.effective_events
        mttf, mttr = (
            _uncertain_time(time, mean, variance, factor_hours)
            for time, mean, variance in zip(times, means, persistent, strict=True)
        )
        return Component(self.name, mttf=mttf, mttr=mttr, count=self.machines)


def estimate_component(
    history: ComponentHistory, fallback_repair: float, *, on_shift: bool = False
) -> ComponentEstimate:
    """Return the estimates for a history, of its whole spells or of their hours `on_shift`.

    `fallback_repair` is a mean time to repair, which serves if no repair was seen to end.
    """
    (runs, repairs), periods = history.runs_and_repairs(on_shift=on_shift), history.periods
    run_frailty, repair_frailty = adjust_for_correlation(
        estimate_frailty(runs, periods), estimate_frailty(repairs, periods)
    )

    choice = _choose_distribution(runs)
    mean = _hours_per_event(runs)
    dispersion = _dispersion(runs, choice, periods.hours, _DEFAULT_RUN_DISPERSION)
    life = TimeEstimate(runs, choice.best, max(mean, _MIN_MEAN), dispersion, run_frailty)

    choice = _choose_distribution(repairs)
    mean = _mean_repair(repairs, choice.best, fallback_repair)
    if on_shift and any(map(len, history.changes_in_gaps(repairs))):
        # Some repairs are still censored in gaps. Only a mean that is counted like that of the
        # runs is then sure to give the log's share of down time.
        mean = _hours_per_event(repairs)
    dispersion = _dispersion(repairs, choice, periods.hours, _DEFAULT_REPAIR_DISPERSION)
    dispersion *= _censoring_inflation(repairs, choice.best)
    repair = TimeEstimate(repairs, choice.best, max(mean, _MIN_MEAN), dispersion, repair_frailty)
    return ComponentEstimate(history.name, history.count, life, repair, periods.hours_per_day)


def estimates_on_shift(log: ObservedLog, fallback_repair: float) -> dict[str, ComponentEstimate]:
    """Return, by name, the estimates on shift where some stops begin or end off shift."""
    return {
        history.name: estimate_component(history, fallback_repair, on_shift=True)
        for history in log.histories
        if any(map(len, history.changes_in_gaps(history.runs_and_repairs()[1])))
    }


def _choose_distribution(spells: Spells) -> FamilyChoice:
    """Fit the spells of known age, since the others say nothing about the distribution's shape."""
    lengths, is_complete = spells.of_known_age()
    return families.choose_family(lengths[is_complete], lengths[~is_complete])


def _hours_per_event(spells: Spells) -> float:
    """Return the hours per event, which by the renewal theorem estimate any distribution's mean."""
    return spells.lengths.sum() / max(spells.is_end_observed.sum(), _MIN_EVENTS)


def _mean_repair(repairs: Spells, distribution: FamilyEstimate, fallback: float) -> float:
    """Return the mean time to repair. A censored repair is completed by its mean residual life."""
    if distribution.family != "exponential":
        lengths, is_complete = repairs.of_known_age()
        return (lengths.sum() + distribution.mean_residual_life(lengths[~is_complete]).sum()) / len(
            lengths
        )
    total = repairs.lengths.sum()
    if repairs.is_end_observed.any():
        return total / repairs.is_end_observed.sum()
    # No repair has ended, so guess that as much time again remains, and at least a typical stop.
    return total + max(total, fallback or DEFAULT_REPAIR_HOURS)


def _dispersion(
    spells: Spells, choice: FamilyChoice, observed_hours: float, default: float
) -> float:
    """Return the squared cv of the spells, for the confidence interval of their mean.

    A sample seldom shows a long tail, so this is the larger of the sample's own value and the
    weighted average over the plausible families. `default` serves if there are too few spells.
    """
    events = int(spells.is_end_observed.sum())
    if events < 2 or not spells.lengths.any():
        return default if events else 1.0  # Without any event, that of an exponential time serves.
    # These are the martingale residuals under a constant hazard.
    residuals = spells.is_end_observed - spells.lengths * events / spells.lengths.sum()
    in_sample = residuals @ residuals / (events - 1)
    if not choice.plausible:
        return max(in_sample, default)
    weights, distributions = zip(*choice.plausible, strict=True)
    by_family = [each.dispersion(observed_hours, _TAIL_CUTOFF / events) for each in distributions]
    fitted = np.average(by_family, weights=weights)
    # The floor keeps the dispersion positive when all the spells are equally long.
    return float(max(in_sample, fitted, 1e-12)) * (1 + _SMALL_SAMPLE_INFLATION / events)


def _censoring_inflation(repairs: Spells, distribution: FamilyEstimate) -> float:
    """Return the factor by which censoring of the long repairs raises the variance of their mean.

    Let m be the fitted mean residual life at a complete repair's length, and G the probability of
    not being censored by then. Greenwood's variance of the area under the Kaplan-Meier curve is
    proportional to sum(m² / G²), and without censoring it would be to sum(m² / G). Their ratio is
    multiplied by the share of complete repairs, since the interval already counts only those.
    """
    lengths, is_complete = repairs.of_known_age()
    if distribution.family == "exponential" or is_complete.all():
        return 1.0
    order = np.argsort(lengths, kind="stable")
    lengths, is_complete = lengths[order], is_complete[order]
    at_risk = np.arange(len(lengths), 0, -1)
    # This is the Kaplan-Meier probability of not having been censored by each complete repair.
    uncensored = np.cumprod(1 - ~is_complete / at_risk)[is_complete]
    squares = distribution.mean_residual_life(lengths[is_complete]) ** 2 / uncensored
    return max(float(np.sum(squares / uncensored) / squares.sum() * is_complete.mean()), 1.0)


def _discretize(distribution: FamilyEstimate) -> tuple[Array, Array]:
    """Return the midpoints and the probabilities of fine bins of a distribution with mean 1."""
    table = family_knots(distribution.family, distribution.shape)
    return (table.times[1:] + table.times[:-1]) / 2, np.diff(table.probabilities)


def _persistent_variance(time: TimeEstimate, hours_per_day: float) -> float:
    """Return the part of the factors' log-variance that persists through a whole spell.

    The rest averages out, because a long spell meets several draws of a factor. A factor that holds
    for b hours is taken to persist through a spell of x hours with the weight b / (b + x), which is
    averaged over the length-biased distribution of x.
    """
    lengths, probabilities = _discretize(time.distribution)
    block_hours = hours_per_day * BLOCK_DAYS[:, None]
    persistence = block_hours / (block_hours + time.mean * lengths) @ (lengths * probabilities)
    return float(time.frailty.variances @ persistence)


def _equilibrium_shares(life: TimeEstimate, repair: TimeEstimate, hours_per_day: float) -> Array:
    """Return, for each time scale, the share of a factor's hours in which the state follows it.

    After a new factor is drawn, the probability of being down takes a lag L to reach its new
    equilibrium. A factor that holds for b hours therefore has the share 1 - E[min(L, b)] / b. L is
    taken to be the residual life of the shorter kind of spell, times the longer kind's share of the
    cycle. That is exact for exponential times, which relax at the sum of their rates.
    """
    shorter, longer = sorted((life, repair), key=lambda time: time.mean)
    lengths, probabilities = _discretize(shorter.distribution)
    mean_scale = shorter.mean * longer.mean / (shorter.mean + longer.mean)
    # Within a spell, L / b is uniform from 0 to this ratio. The spells are length-biased.
    ratios = mean_scale * lengths / (hours_per_day * BLOCK_DAYS[:, None])
    return np.where(ratios < 1, 1 - ratios / 2, 0.5 / ratios) @ (lengths * probabilities)


def _calibrate_means(observed: list[float], log_variances: list[float]) -> Array:
    """Return the mean life and repair that give the `observed` ones under lognormal factors.

    A day with short spells has more of them, so the mean over spells is below the mean over days.
    The means are found by fixed-point iteration, with quadrature over both factors.
    """
    life_factors, repair_factors = (
        np.exp(math.sqrt(variance) * _NODES - variance / 2) for variance in log_variances
    )
    means, factors = np.array(observed), np.array(np.meshgrid(life_factors, repair_factors))
    for _ in range(_FIXED_POINT_ITERATIONS):
        times = means[:, None, None] * factors  # of shape (2, nodes, nodes): life, then repair
        cycle_rates = np.outer(_WEIGHTS, _WEIGHTS) / times.sum(axis=0)
        # The divisor is the mean over spells, in which each day is weighted by its rate of cycles.
        means *= observed / ((times * cycle_rates).sum(axis=(1, 2)) / cycle_rates.sum())
    return means


def _uncertain_time(
    time: TimeEstimate, mean: float, persistent_variance: float, factor_hours: Array
) -> Uncertain:
    """Return a time with a factor for each time scale, and one for the uncertainty of its mean.

    The fitted distribution includes the variation between days. The factors now supply that, so the
    distribution is narrowed by as much.
    """
    distribution = time.distribution
    if persistent_variance:
        lengths, probabilities = _discretize(distribution)
        logs = np.log(lengths)
        log_variance = probabilities @ (logs - probabilities @ logs) ** 2
        within_day_share = max(1 - persistent_variance / log_variance, _MIN_WITHIN_DAY_SHARE)
        distribution = distribution.narrowed(math.sqrt(within_day_share))
    result: Any = Hours(mean)
    if distribution.family != "exponential":
        result = Fitted(distribution.family, result, distribution.shape)
    for variance, hours in zip(time.frailty.variances, factor_hours, strict=True):
        if variance > _NEGLIGIBLE_VARIANCE:
            cv = _three_digits(math.sqrt(math.expm1(variance)))
            result = Uncertain(result, cv=cv, every=Hours(hours) if hours < np.inf else None)
    return Uncertain(result, cv=_three_digits(time.effective_events**-0.5))


def _three_digits(cv: float) -> float:
    return float(f"{cv:.3g}")
