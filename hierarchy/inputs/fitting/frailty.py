"""How much runs or repairs vary between days, weeks and months, beyond what chance explains.

Each day multiplies the hazard by a gamma factor of its own (a shared frailty). The hazard is free
to follow a time's age in steps, so a long tail is not taken for bad days, and a run that lasts for
months counts as fairly as one of minutes. What the days of one week, or of four, have in common is
read from the products of their residuals.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from hierarchy.base.arrays import Array
from hierarchy.inputs.fitting.history import Spells
from hierarchy.inputs.fitting.periods import Periods, runs_of

SPANS = np.array([1, 7, 28])  # the days for which a factor holds
_FEWEST_DAYS, _FEWEST_ENDED = 3, 10
_VARIANCES = np.geomspace(0.002, 3, 48)  # of a day's factor, which are tried
_ROUNDS = 12
_EVIDENCE = 2.71 / 2  # in the log-likelihood, which chance gives one time in twenty
_DEVIATIONS = 2.0  # and the same for a sum of products, which is skewed
_WIDEST = 3.0  # the variance of all factors' logarithms together
_NUDGE = 1e-4
_UNLIKE = 0.5  # the share by which an elasticity is expected to differ from that of all ages alike
_IN_A_STEP = 10  # endings
_AGES = np.array(
    [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.96, 0.99]
)  # quantiles that part steps


class Variation(NamedTuple):
    """For each span, the variance of its factor's logarithm, and how unevenly it was sampled.

    `shares` are the sums of each block's squared share of the endings. A day's residual has the
    variance `weights`.
    """

    variances: Array
    shares: Array
    residuals: Array
    weights: Array
    of_the_hazard: float = 0.0


def _by_day(spells: Spells, periods: Periods, ages: Array) -> tuple[Array, Array]:
    """The hours and the endings of each day at each age. The last column is for unknown ages."""
    starts = periods.days[1]
    first = (starts.searchsorted(spells.begin, "right") - 1).clip(0)
    last = np.maximum(starts.searchsorted(spells.end) - 1, first)
    spell, step = runs_of(last - first + 1)
    day, begin, is_known = first[spell] + step, spells.begin[spell], spells.is_begun[spell]
    since = np.maximum(starts[day], begin) - begin
    until = np.minimum(np.append(starts[1:], np.inf)[day], spells.end[spell]) - begin
    pieces = [
        (until.clip(low, high) - since.clip(low, high)) * is_known
        for low, high in zip(ages, np.append(ages[1:], np.inf), strict=True)
    ]
    pieces.append((until - since) * ~is_known)
    hours = np.column_stack([np.bincount(day, each, len(starts)) for each in pieces])
    steps = np.where(spells.is_begun, (ages.searchsorted(spells.lengths) - 1).clip(0), len(ages))
    endings = np.zeros(hours.shape)
    np.add.at(endings, (last, steps), spells.is_ended)
    return hours, endings * (hours.sum(axis=0) > 0)


def _frailty(hours: Array, endings: Array) -> tuple[float, Array]:
    """The likeliest variance of the days' factors, 0 without evidence; and each step's hazard."""
    by_day, by_step, shapes = endings.sum(axis=1), endings.sum(axis=0), 1 / _VARIANCES[:, None]
    even = by_step / np.maximum(hours.sum(axis=0), 1e-300)
    hazards = np.tile(even, (len(shapes), 1))
    for _ in range(_ROUNDS):
        factors = (shapes + by_day) / (shapes + hazards @ hours.T)
        factors /= factors.mean(axis=1, keepdims=True)
        hazards = by_step / np.maximum(factors @ hours, 1e-300)
    mixing = special.gammaln(shapes + by_day) - special.gammaln(shapes) + shapes * np.log(shapes)
    mixing -= (shapes + by_day) * np.log(shapes + hazards @ hours.T)
    likelihoods = special.xlogy(by_step, hazards).sum(axis=1) + mixing.sum(axis=1)
    gains = likelihoods - (special.xlogy(by_step, even).sum() - by_step.sum())
    best = gains.argmax()
    return (_VARIANCES[best], hazards[best]) if gains[best] > _EVIDENCE else (0.0, even)


def _shared(blocks: list[Array], residuals: Array, weights: Array) -> Array:
    """The covariance of two days' factors in one week, and in different weeks of one month."""
    products, information = (
        np.diff([np.sum(np.bincount(block, each) ** 2) for block in blocks])
        for each in (residuals, weights)
    )
    products += information / weights.sum()  # which fitting the mean has taken away
    is_shown = products > _DEVIATIONS * np.sqrt(2 * information.clip(0))
    return np.where(is_shown & (information > 0), products / np.maximum(information, 1e-300), 0)


def _influences(ages: Array, hazards: Array, day: float) -> Array:
    """By how much the endings in a day's hours follow each step's hazard, in logarithms."""
    widths = np.diff(np.append(ages, np.inf).clip(0, day))
    nudges = np.exp(_NUDGE * np.eye(len(ages) + 1, len(ages)))
    rises = nudges * np.maximum(hazards, 1e-12) * widths
    surviving = np.exp(rises - np.cumsum(rises, axis=1))
    rates = -np.expm1(-rises.sum(axis=1)) / (surviving * special.exprel(-rises) @ widths)
    return np.log(rates[:-1] / rates[-1]) / _NUDGE


def _elasticity(influences: Array, expected: Array, endings: Array, variance: float) -> float:
    """By how much the endings follow a day's factor.

    If that acts on all ages alike, it is the sum of the influences. But it may act on the short
    times alone, which matter little. So the sum is weighed against what the days show: how their
    residuals, weighted by influence, go with the plain ones.
    """
    shares, by_day = expected.sum(axis=0) / expected.sum(), expected.sum(axis=1)
    each, residuals = influences * (shares > 0) / np.maximum(shares, 1e-9), endings - expected
    alike, weights = influences.sum(), (1 + variance * by_day) ** -2.0
    # Less what one ending adds to both factors, and what the two would share if all were alike.
    excess = (residuals @ (each - alike)) * residuals.sum(axis=1) - endings @ (each - alike)
    scale = variance * weights @ by_day**2
    noise = shares @ (each - alike) ** 2 * (weights**1.5 @ by_day**2) / scale**2
    trust = (_UNLIKE * alike) ** 2 / ((_UNLIKE * alike) ** 2 + noise + 1e-300)
    return max(alike + trust * (weights @ excess) / scale, 0.0)


def hours_of_a_day(periods: Periods) -> float:
    """Of the day that an observed moment falls in, on average."""
    return float(np.sum(np.diff(np.append(periods.days[1], periods.hours)) ** 2) / periods.hours)


def of(spells: Spells, periods: Periods) -> Variation:
    """Of the runs, or of the repairs."""
    days, ended = periods.days[0], spells.lengths[spells.is_begun & spells.is_ended]
    if (
        len(days) < _FEWEST_DAYS
        or spells.is_ended.sum() < _FEWEST_ENDED
        or not spells.lengths.any()
    ):
        return Variation(*np.zeros((2, len(SPANS))), *np.zeros((2, len(days))))
    steps = max(len(ended) // _IN_A_STEP, 1)
    levels = (
        _AGES[(1 - _AGES) * len(ended) >= _IN_A_STEP] if steps > 9 else np.arange(1, steps) / steps
    )
    ages = np.unique(np.append(0, np.quantile(ended, levels) if len(levels) else []))
    hours, endings = _by_day(spells, periods, ages)
    variance, hazards = _frailty(hours, endings)
    expected, by_day = hours @ hazards, endings.sum(axis=1)
    residuals, weights = np.array([by_day - expected, expected]) / (1 + variance * expected)
    mondays = days + 3 - (days[0] + 3) // 7 * 7  # 1970 began on a Thursday
    blocks = [mondays // span for span in SPANS]
    together = np.append(variance, _shared(blocks, residuals, weights)).clip(
        0, variance or _VARIANCES[-1]
    )
    together = np.maximum.accumulate(together[::-1])[::-1]
    shares = np.array([np.sum(np.bincount(block, by_day / by_day.sum()) ** 2) for block in blocks])
    variances = -np.diff(np.log1p(together), append=0)
    if together[0] and (known := endings[:, :-1].sum() / by_day.sum()):
        influences = _influences(ages, hazards[:-1], hours_of_a_day(periods))
        influences = np.append(known * influences, 1 - known)
        variances *= _elasticity(influences, hours * hazards, endings, together[0]) ** 2
    variances /= max(variances.sum() / _WIDEST, 1)
    return Variation(variances, shares, residuals, weights, together[0])


def jointly(runs: Variation, repairs: Variation) -> tuple[Variation, Variation]:
    """Scaled so that independent factors vary the up time as these do together.

    Days of short runs may also be those of long repairs, which widens it, or of quick ones.
    """
    one, other = runs.variances.sum(), repairs.variances.sum()
    if not (one and other):
        return runs, repairs
    covariance = runs.residuals @ repairs.residuals / (runs.weights @ repairs.weights)
    correlation = np.clip(covariance / math.sqrt(runs.of_the_hazard * repairs.of_the_hazard), -1, 1)
    scale = max(1 - 2 * correlation * math.sqrt(one * other) / (one + other), 0.0)
    return (
        runs._replace(variances=runs.variances * scale),
        repairs._replace(variances=repairs.variances * scale),
    )
