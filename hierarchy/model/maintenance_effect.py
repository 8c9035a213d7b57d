"""By how much maintenance changes a unit's failure rate, and a warning if it raises that rate.

Maintenance leaves a unit as good as new, which does harm if its hazard rate falls with age. The
effect is computed by renewal theory, for one unit that works at full load and waits for no crew.
A *cycle* runs from the time when the unit is new until it is next renewed, by a perfect repair or
a maintenance by age. A maintenance by the calendar cuts the sequence of cycles short. The *age
limit*, or `limit`, is the age for a maintenance by age, and is infinite if there is none.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from hierarchy.base import checks
from hierarchy.base.arrays import Array
from hierarchy.base.errors import ModelError
from hierarchy.model import times
from hierarchy.model.component import (
    Component,
    has_minimal_repair,
    life_distribution,
    maintenance_by_age,
    starting_age,
)
from hierarchy.model.time_distribution import ExponentialTime, PhaseTypeTime, TimeDistribution

_LEAST_RISE = 0.01  # A smaller rise of the failure rate is not worth a warning.
_MOST_LISTED = 10  # components in one warning
# Under minimal repair an unmaintained unit has no constant rate. The rates are then compared over
# this many intervals of maintenance.
_COMPARED_INTERVALS = 10
_STEPS = 512  # of the lattice on which the renewal equation is solved
# Under minimal repair, the lattice has this many steps in an age limit, and at most so many limits.
_STEPS_PER_LIMIT, _MOST_LIMITS = 32, 50
# A survival function is integrated on a geometric grid with this ratio, from this share of the mean
# life. The grid also has these quantiles, which resolve a narrow distribution.
_GRID_RATIO, _GRID_START, _GRID_PROBABILITIES = 1.05, 1e-6, np.linspace(0, 1, 200, endpoint=False)


class MaintenanceEffect(NamedTuple):
    """The failures of a maintained unit, compared with those of an unmaintained one."""

    ratio: float  # of their failures per unit of working time
    horizon: float  # the time over which they are compared; infinite for the long run


class _LatticeCycle(NamedTuple):
    """A cycle on an evenly spaced lattice of times from 0."""

    ends: Array  # the probability that the next cycle begins at each time
    failures: Array  # the cycle's expected failures up to each time
    work: Array  # its expected working time up to each time


def warn_of_harmful_maintenance(parts: Iterable[tuple[str, Component, Array]], unit: str) -> None:
    """Issue one warning about all the components whose maintenance raises their failure rate.

    Each entry of `parts` is a name and the arguments of `maintenance_effect`. `unit` is the unit of
    time.
    """
    rises = []
    for name, part, intervals in parts:
        try:
            effect = maintenance_effect(part, intervals)
        except (ModelError, OverflowError, ValueError):
            continue  # The engines report a time that cannot be evaluated.
        if effect.ratio > 1 + _LEAST_RISE:
            rises.append((effect.ratio, f"{name!r} {_describe_rise(effect, unit)}"))
    if not rises:
        return
    listed = [text for _, text in sorted(rises, key=lambda rise: -rise[0])[:_MOST_LISTED]]
    others = f", and of {len(rises) - len(listed)} more" if len(rises) > len(listed) else ""
    checks.warn(
        f"Plant: maintenance raises the failure rate of {', of '.join(listed)}{others}. It leaves "
        "a unit as good as new, and with such a life a new unit fails more often than an older "
        "one. Maintain it less often; or, if the work does not renew the unit, give it an "
        "exponential life of the same mean."
    )


def _describe_rise(effect: MaintenanceEffect, unit: str) -> str:
    if effect.ratio == math.inf:
        return "from a long-run rate of 0"
    is_large = effect.ratio >= 2
    size = f"a factor of about {effect.ratio:.1f}" if is_large else f"about {effect.ratio - 1:.0%}"
    is_long_run = effect.horizon == math.inf
    return f"by {size}" + ("" if is_long_run else f" in its first {effect.horizon:.4g} {unit}")


def maintenance_effect(part: Component, intervals: Array) -> MaintenanceEffect:
    """Return the effect of a component's maintenance on its failure rate.

    `intervals` are the times on shift between its maintenances by the calendar, if it has any.
    """
    life, plan = life_distribution(part), maintenance_by_age(part)
    if isinstance(life, ExponentialTime) or life.is_fixed or not (plan or len(intervals)):
        return MaintenanceEffect(1.0, math.inf)
    limit = plan.after if plan else math.inf
    with np.errstate(all="ignore"):
        if has_minimal_repair(part) and part.mttr is not None:
            return _effect_under_minimal_repair(life, starting_age(part), limit, intervals)
        # A redrawn lognormal factor F on the life speeds up the wear by E[1 / F] = 1 + cv².
        factors = times.uncertain_factors(part.mttf)
        speed = math.prod(1 + factor.cv**2 for factor in factors if factor.every)
        if len(intervals):
            lattice = np.linspace(0, intervals.max(), _STEPS + 1)
            cycle = _cycle_under_perfect_repair(part, speed, limit, lattice)
            rate = _failure_rate(cycle, lattice, intervals) / speed
        else:  # By the renewal-reward theorem, the rate is a cycle's failures over its mean work.
            ages = np.array([speed * limit])
            rate = float(-np.expm1(life.log_survival(ages))[0] / _truncated_means(life, ages)[0])
        return MaintenanceEffect(rate * life.mean, math.inf)


def _failure_rate(cycle: _LatticeCycle, lattice: Array, intervals: Array) -> float:
    """Return the failures per working time in some intervals, each of which begins with a cycle."""
    # The renewal equation gives the expected number of cycles that begin at each time. It is
    # scaled so that the first entry is 1, which cancels in the ratio.
    beginnings, later_ends = np.ones(len(lattice)), cycle.ends[1:] / (1 - cycle.ends[0])
    for k in range(1, len(lattice)):
        beginnings[k] = later_ends[:k] @ beginnings[k - 1 :: -1]
    failures, work = (
        np.interp(intervals, lattice, np.convolve(beginnings, total)[: len(lattice)]).sum()
        for total in (cycle.failures, cycle.work)
    )
    return float(failures / work)


def _cycle_under_perfect_repair(
    part: Component, speed: float, limit: float, lattice: Array
) -> _LatticeCycle:
    """Return a cycle of one life, which wears at `speed`, and the stop at its end.

    The cycle ends with a repair, or at the age `limit` with a maintenance that takes no time.
    """
    life, step = life_distribution(part), lattice[1]
    extended = np.append(lattice, lattice[-1] + step)
    ages = speed * np.minimum(extended, limit)
    work, failures = _truncated_means(life, ages) / speed, -np.expm1(life.log_survival(ages))
    # A unit that survives is maintained at `limit`, which the two nearest lattice points share.
    maintained = (1 - failures[-1]) * np.maximum(1 - np.abs(lattice - limit) / step, 0)
    repaired = np.zeros(len(lattice))
    if part.mttr is not None:
        # Any other life ends in a failure, and the convolution adds the repair time to it.
        repair = _on_lattice(_truncated_means(times.distribution_of(part.mttr), extended), step)
        repaired = np.convolve(_on_lattice(work, step) - maintained, repair)[: len(lattice)]
    return _LatticeCycle(repaired + maintained, failures[:-1], work[:-1])


def _on_lattice(truncated_means: Array, step: float) -> Array:
    """Return a time's probabilities at all lattice points but the last, preserving its mean.

    The probability of each value is shared between its two neighbours in proportion to nearness.
    That gives minus the second difference of m(t) = E min(time, t), divided by the step.
    """
    return -np.diff(np.diff(truncated_means) / step, prepend=1)


def _truncated_means(time: TimeDistribution, limits: Array) -> Array:
    """Return the mean of min(time, limit) for each limit, by integrating the survival function."""
    end = limits.max()
    start = _GRID_START * np.fmin(end, time.mean)
    grid = np.geomspace(start, end, math.ceil(math.log(end / start, _GRID_RATIO)))
    if not isinstance(time, PhaseTypeTime):  # That is smooth, and its quantiles are costly.
        quantiles = time.quantile(_GRID_PROBABILITIES).clip(0, end)
        # The survival function may jump at a quantile, so a point just before it is added too.
        grid = np.concatenate([grid, quantiles, quantiles * (1 - _GRID_START)])
    grid = np.unique(np.concatenate([[0], grid, limits]))
    survival = np.exp(time.log_survival(grid))
    integrals = np.append(0, np.cumsum(np.diff(grid) * (survival[1:] + survival[:-1]) / 2))
    return integrals[grid.searchsorted(limits)]


def _effect_under_minimal_repair(
    life: TimeDistribution, age: float, limit: float, intervals: Array
) -> MaintenanceEffect:
    """Compare a maintained unit's failures with an unmaintained one's, starting from `age`.

    The expected failures between two ages are the rise of the cumulative hazard.
    """
    horizon = _COMPARED_INTERVALS * float(intervals.mean() if len(intervals) else limit)
    intervals = intervals if len(intervals) else np.array([horizon])
    if limit >= intervals.max():  # No unit reaches the age limit, so each interval is one cycle.
        rate = -life.log_survival(intervals).sum() / intervals.sum()
    else:
        intervals = np.minimum(intervals, _MOST_LIMITS * limit)
        step = limit / _STEPS_PER_LIMIT
        lattice = step * np.arange(math.ceil(intervals.max() / step) + 1)
        rate = _failure_rate(_cycle_under_minimal_repair(life, lattice), lattice, intervals)
    unmaintained = life.log_survival(age) - life.log_survival(age + horizon)
    return MaintenanceEffect(float(rate * horizon / unmaintained), horizon)


def _cycle_under_minimal_repair(life: TimeDistribution, lattice: Array) -> _LatticeCycle:
    """Return a cycle that ends when a unit has worked for the age limit without a failure."""
    step, lag = lattice[1], _STEPS_PER_LIMIT
    # These are the cumulative hazards at the lattice points, and in the middle of each step.
    hazards = -life.log_survival(lattice)
    middles = -life.log_survival(lattice + step / 2)
    rises = np.diff(hazards)
    # `lasting[k]` is the probability that the cycle is under way in the middle of step k.
    ends, lasting = np.zeros(len(lattice)), np.ones(len(rises))
    ends[lag] = math.exp(-hazards[lag])
    left = 1 - ends[lag]
    for k in range(lag, len(rises)):
        # The cycle ends in this step if the unit failed one age limit earlier, and not since.
        ending = lasting[k - lag] * rises[k - lag] * math.exp(middles[k - lag] - middles[k])
        ending = min(ending, left)
        ends[k : k + 2] += ending / 2
        lasting[k], left = left - ending / 2, left - ending
    failures, work = (np.append(0, np.cumsum(lasting * rise)) for rise in (rises, step))
    return _LatticeCycle(ends, failures, work)
