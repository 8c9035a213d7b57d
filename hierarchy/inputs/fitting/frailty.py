"""A shared gamma frailty model of how runs or repairs vary between days, weeks and months.

Each day multiplies the hazard by a gamma-distributed factor of its own, the frailty. The baseline
hazard is piecewise constant in a spell's age. A long tail is therefore not mistaken for bad days,
and a run that lasts for months counts as fairly as one of minutes. The frailty's variance is
estimated by maximum likelihood, and kept only if a likelihood-ratio test supports it. The part that
the days of one week, or of four weeks, have in common is estimated by the method of moments
from the products of their residuals. Finally, an elasticity converts these factors on the hazard to
factors on the mean time (the delta method).

A spell is a run or a repair. An event is its observed end, and exposure is the time spent in
spells. A block is a day, a week or a month, which here means four weeks. The elasticity of y with
respect to x is d log y / d log x.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from hierarchy.base.arrays import Array
from hierarchy.base.identifiers import identified_as
from hierarchy.inputs.fitting.history import Spells
from hierarchy.inputs.fitting.periods import ObservedPeriods, ragged_indices

BLOCK_DAYS = np.array([1, 7, 28])  # the days for which a factor holds, on each time scale
_MIN_DAYS, _MIN_EVENTS = 3, 10  # below which no variation is estimated
_VARIANCE_GRID = np.geomspace(0.002, 3, 48)  # the variances of the frailty that are tried
_EM_ITERATIONS = 12
# This gain in log-likelihood is significant at 5%. The null variance of 0 is on the boundary, so
# the test uses 2.71, the 90% point of chi-squared with one degree of freedom.
_CRITICAL_GAIN = 2.71 / 2
# A sum of products of residuals is skewed, so about the same level takes this many standard
# deviations and not 1.64.
_CRITICAL_Z = 2.0
_MAX_LOG_VARIANCE = 3.0  # the cap on the sum of `FrailtyEstimate.variances`
_DIFFERENCE_STEP = 1e-4  # in the logarithm of a hazard, for a finite difference
# This is the prior coefficient of variation of the elasticity in `_frailty_elasticity`.
_PRIOR_CV = 0.5
_EVENTS_PER_AGE_BIN = 10  # the fewest events for which an age bin is made
_AGE_QUANTILES = np.array([0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.96, 0.99])
_TINY = 1e-300  # keeps a denominator above 0


@identified_as("Variation")
class FrailtyEstimate(NamedTuple):
    """The random factors on a mean time. The first two fields have an entry per `BLOCK_DAYS`."""

    variances: Array  # of the logarithm of the factor on the mean time
    # The sum of the blocks' squared shares of the events, or 1 / the effective number of blocks.
    concentrations: Array
    residuals: Array  # each day's observed less expected events, over 1 + variance * expected
    weights: Array  # the variance of each day's residual
    hazard_variance: float = 0.0  # of the whole factor on a day's hazard


def estimate_frailty(spells: Spells, periods: ObservedPeriods) -> FrailtyEstimate:
    """Return the variation of the runs or of the repairs, or zeros if the data are too few."""
    days = periods.day_numbers
    has_enough = len(days) >= _MIN_DAYS and spells.is_end_observed.sum() >= _MIN_EVENTS
    if not has_enough or not spells.lengths.any():
        variances, concentrations = np.zeros((2, len(BLOCK_DAYS)))
        residuals, weights = np.zeros((2, len(days)))
        return FrailtyEstimate(variances, concentrations, residuals, weights)
    age_edges = _age_bin_edges(spells)
    exposure, events = _tabulate(spells, periods, age_edges)
    variance, hazards = _fit_daily_frailty(exposure, events)
    expected, observed = exposure @ hazards, events.sum(axis=1)
    residuals, weights = np.array([observed - expected, expected]) / (1 + variance * expected)

    since_monday = days + 3 - (days[0] + 3) // 7 * 7  # 1970 began on a Thursday.
    blocks = [since_monday // length for length in BLOCK_DAYS]
    # These are the covariances of the factors of two days in the same day, week and four weeks.
    # None may be below that of a longer block, or above the daily variance. If that variance was
    # not significant, and so is 0, the largest one on the grid is the cap instead.
    covariances = np.append(variance, _block_covariances(blocks, residuals, weights))
    covariances = covariances.clip(0, variance or _VARIANCE_GRID[-1])
    covariances = np.maximum.accumulate(covariances[::-1])[::-1]
    hazard_variance = covariances[0]
    variances = -np.diff(np.log1p(covariances), append=0)  # as for a product of lognormal factors

    # So far the factors act on the hazard, and the elasticity converts them to the mean time.
    known_age_share = events[:, :-1].sum() / observed.sum()
    if hazard_variance and known_age_share:
        by_age = _age_bin_elasticities(age_edges, hazards[:-1], periods.hours_per_day)
        # The spells of unknown age have one constant hazard, and so the elasticity 1. Each of the
        # two kinds of spell counts by its share of the events.
        by_age = np.append(known_age_share * by_age, 1 - known_age_share)
        variances *= _frailty_elasticity(by_age, exposure * hazards, events, hazard_variance) ** 2
    variances /= max(variances.sum() / _MAX_LOG_VARIANCE, 1)
    shares = observed / observed.sum()
    concentrations = np.array([np.sum(np.bincount(block, shares) ** 2) for block in blocks])
    return FrailtyEstimate(variances, concentrations, residuals, weights, hazard_variance)


def adjust_for_correlation(
    runs: FrailtyEstimate, repairs: FrailtyEstimate
) -> tuple[FrailtyEstimate, FrailtyEstimate]:
    """Scale both estimates so that independent factors vary the up time as the correlated ones do.

    Days with short runs may also have long repairs, which widens the up time's distribution, or
    short repairs, which narrows it.
    """
    run_variance, repair_variance = runs.variances.sum(), repairs.variances.sum()
    if not (run_variance and repair_variance):
        return runs, repairs
    covariance = runs.residuals @ repairs.residuals / (runs.weights @ repairs.weights)
    correlation = covariance / math.sqrt(runs.hazard_variance * repairs.hazard_variance)
    # The up time depends on the ratio of the two factors, so on the difference of their logarithms.
    cross_term = 2 * np.clip(correlation, -1, 1) * math.sqrt(run_variance * repair_variance)
    scale = max(1 - cross_term / (run_variance + repair_variance), 0.0)
    return (
        runs._replace(variances=runs.variances * scale),
        repairs._replace(variances=repairs.variances * scale),
    )


def _age_bin_edges(spells: Spells) -> Array:
    """Return the lower edges of the age bins, at quantiles of the completely observed spells."""
    lengths = spells.lengths[spells.is_start_observed & spells.is_end_observed]
    bins = max(len(lengths) // _EVENTS_PER_AGE_BIN, 1)
    if bins < 10:  # There are too few for the deciles.
        levels = np.arange(1, bins) / bins
    else:
        levels = _AGE_QUANTILES[(1 - _AGE_QUANTILES) * len(lengths) >= _EVENTS_PER_AGE_BIN]
    return np.unique(np.append(0, np.quantile(lengths, levels) if len(levels) else []))


def _tabulate(spells: Spells, periods: ObservedPeriods, age_edges: Array) -> tuple[Array, Array]:
    """Return the exposure in hours and the number of events, each by day and age bin.

    An extra last column holds the spells of unknown age.
    """
    day_starts = periods.day_starts
    day_ends = np.append(day_starts[1:], np.inf)
    first_day = (day_starts.searchsorted(spells.start, "right") - 1).clip(0)
    last_day = np.maximum(day_starts.searchsorted(spells.end) - 1, first_day)
    # Each spell is cut into a piece for each day that it touches.
    spell, offset = ragged_indices(last_day - first_day + 1)
    day, start = first_day[spell] + offset, spells.start[spell]
    entry_age = np.maximum(day_starts[day], start) - start
    exit_age = np.minimum(day_ends[day], spells.end[spell]) - start
    has_known_age = spells.is_start_observed[spell]
    hours_by_bin = [
        (exit_age.clip(low, high) - entry_age.clip(low, high)) * has_known_age
        for low, high in zip(age_edges, np.append(age_edges[1:], np.inf), strict=True)
    ]
    hours_by_bin.append((exit_age - entry_age) * ~has_known_age)
    exposure = np.column_stack([np.bincount(day, hours, len(day_starts)) for hours in hours_by_bin])

    final_bin = (age_edges.searchsorted(spells.lengths) - 1).clip(0)
    final_bin = np.where(spells.is_start_observed, final_bin, len(age_edges))
    events = np.zeros(exposure.shape)
    np.add.at(events, (last_day, final_bin), spells.is_end_observed)
    # A bin without exposure would have an infinite hazard, so its events are dropped.
    return exposure, events * (exposure.sum(axis=0) > 0)


def _fit_daily_frailty(exposure: Array, events: Array) -> tuple[float, Array]:
    """Return the variance of the frailty, or 0 if it is not significant, and each bin's hazard.

    The profile likelihood is evaluated on a grid of variances. For all of them at once, the EM
    algorithm alternates between each day's posterior mean frailty and the baseline hazards.
    """
    events_by_day, events_by_bin = events.sum(axis=1), events.sum(axis=0)
    shapes = 1 / _VARIANCE_GRID[:, None]  # of the gamma distribution with mean 1
    null_hazards = events_by_bin / np.maximum(exposure.sum(axis=0), _TINY)
    hazards = np.tile(null_hazards, (len(shapes), 1))
    for _ in range(_EM_ITERATIONS):
        frailties = (shapes + events_by_day) / (shapes + hazards @ exposure.T)
        frailties /= frailties.mean(axis=1, keepdims=True)  # The hazards carry the overall level.
        hazards = events_by_bin / np.maximum(frailties @ exposure, _TINY)
    # Integrating out a day's frailty gives a negative binomial term.
    posterior_shapes = shapes + events_by_day
    by_day = special.gammaln(posterior_shapes) - special.gammaln(shapes) + shapes * np.log(shapes)
    by_day -= posterior_shapes * np.log(shapes + hazards @ exposure.T)
    log_likelihoods = special.xlogy(events_by_bin, hazards).sum(axis=1) + by_day.sum(axis=1)
    null_log_likelihood = special.xlogy(events_by_bin, null_hazards).sum() - events_by_bin.sum()
    gains = log_likelihoods - null_log_likelihood
    best = gains.argmax()
    if gains[best] > _CRITICAL_GAIN:
        return _VARIANCE_GRID[best], hazards[best]
    return 0.0, null_hazards


def _block_covariances(blocks: list[Array], residuals: Array, weights: Array) -> Array:
    """Return the covariance of two days' frailties within a week, and across the weeks of a month.

    `blocks` gives each day's block on each time scale. A covariance that is not significant is 0.
    """

    def sum_over_pairs(values: Array) -> Array:
        """Sum the products over pairs of days that share a block, but not the next shorter one."""
        return np.diff([np.sum(np.bincount(block, values) ** 2) for block in blocks])

    products, information = sum_over_pairs(residuals), sum_over_pairs(weights)
    products += information / weights.sum()  # This corrects the bias from fitting the mean.
    # Each pair is counted in both orders, so by chance `products` has the variance 2 * information.
    is_significant = (information > 0) & (products > _CRITICAL_Z * np.sqrt(2 * information.clip(0)))
    return np.where(is_significant, products / np.maximum(information, _TINY), 0)


def _age_bin_elasticities(age_edges: Array, hazards: Array, hours_per_day: float) -> Array:
    """Return the elasticity of the rate of events with respect to the hazard in each age bin.

    The rate is the probability that a spell ends within a day's hours, over its mean length when
    truncated there. Row k of the arrays has bin k perturbed, and the last row has none perturbed.
    """
    widths = np.diff(np.append(age_edges, np.inf).clip(0, hours_per_day))
    perturbations = np.exp(_DIFFERENCE_STEP * np.eye(len(age_edges) + 1, len(age_edges)))
    increments = perturbations * np.maximum(hazards, 1e-12) * widths  # of the cumulative hazard
    survival_to_bin = np.exp(increments - np.cumsum(increments, axis=1))
    truncated_means = survival_to_bin * special.exprel(-increments) @ widths
    rates = -np.expm1(-increments.sum(axis=1)) / truncated_means
    return np.log(rates[:-1] / rates[-1]) / _DIFFERENCE_STEP


def _frailty_elasticity(by_age: Array, expected: Array, events: Array, variance: float) -> float:
    """Return the elasticity of the rate of events with respect to a day's frailty.

    If the frailty acts alike on all ages, this is the sum of the elasticities `by_age`. But it may
    act on the short spells alone, which matter little. The data show this in how each day's
    residuals, weighted by elasticity, covary with their plain sum. That estimate is noisy, so it is
    shrunk towards the sum. `expected` and `events` are by day and age bin.
    """
    bin_shares, expected_by_day = expected.sum(axis=0) / expected.sum(), expected.sum(axis=1)
    uniform = by_age.sum()
    # An event's weight is its bin's elasticity over its bin's share of the events. The contrast is
    # that weight less the mean weight.
    contrast = by_age * (bin_shares > 0) / np.maximum(bin_shares, 1e-9) - uniform
    residuals = events - expected
    # The last term removes the product of each event with itself.
    cross_products = (residuals @ contrast) * residuals.sum(axis=1) - events @ contrast
    # A day that expects e events has a cross product with the mean (elasticity - uniform) * v * e²,
    # and a variance of about e² (1 + v e) times the mean squared contrast, where v is `variance`.
    # The elasticity is estimated from the weighted sum of these products over the days.
    weights = (1 + variance * expected_by_day) ** -2.0
    scale = variance * weights @ expected_by_day**2
    sampling_variance = bin_shares @ contrast**2 * (weights**1.5 @ expected_by_day**2) / scale**2
    prior_variance = (_PRIOR_CV * uniform) ** 2
    credibility = prior_variance / (prior_variance + sampling_variance + _TINY)
    return max(uniform + credibility * (weights @ cross_products) / scale, 0.0)
