"""A component's two times, each with its mean, its shape, and what is uncertain about it."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from hierarchy.base.arrays import Array
from hierarchy.base.units import Hours
from hierarchy.inputs.fitting import families, frailty
from hierarchy.inputs.fitting.families import Choice, Law
from hierarchy.inputs.fitting.frailty import SPANS, Variation
from hierarchy.inputs.fitting.history import History, Spells
from hierarchy.model.component import Component
from hierarchy.model.distributions import PhaseType
from hierarchy.model.fitted import Fitted, knots
from hierarchy.model.times import Uncertain

LEVEL = 0.95  # of the intervals for the means
UNKNOWN_REPAIR = 1.0  # hours, where a log has no finished stop at all
_HALF = 0.5  # the events that none counts as, by Jeffreys' rule
_SHORTEST = 1 / 3600  # hours; a mean of stops that were all logged as 0
_FEW_RUNS, _FEW_REPAIRS = 1.0, 2.0  # the least dispersion of a few; repairs often have a long tail
_DOUBT = 4  # over the number of times, widens a dispersion as Student's law does a normal one
_RAREST = 0.05  # over the number of times: the chance beyond which a tail is not counted
_NARROWEST = 0.1  # of the variance of a time's logarithm, which is never put down to the days
_SMOOTHEST = 0.45  # the cv of a phase-type time, which then has five phases
_NEGLIGIBLE = 1e-4  # the variance of a factor
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(11)


class Time(NamedTuple):
    """`mean` is known as well as that of so many exponential times as `events`."""

    spells: Spells
    law: Law
    mean: float
    dispersion: float
    variation: Variation

    @property
    def events(self) -> float:
        """Fewer than it has, if they vary much or share their days."""
        between = self.variation.variances @ self.variation.shares
        ended = max(self.spells.is_ended.sum(), _HALF)
        return max(1 / (self.dispersion / ended + between), _HALF)

    @property
    def interval(self) -> Array:
        """For the mean. It is the exact one of the chi-squared law for exponential times."""
        tails = np.array([1 + LEVEL, 1 - LEVEL]) / 2
        return self.mean * self.events / special.gammaincinv(self.events, tails)

    @property
    def cv(self) -> float:
        """Of all its times together."""
        return Fitted(self.law.family, 1.0, self.law.shape).cv

    def phase_type(self) -> Any:
        """Its mean and cv in a few phases."""
        mean = Hours(self.mean)
        return (
            mean
            if self.law.family == "exponential"
            else PhaseType.fit(mean, max(self.cv, _SMOOTHEST))
        )


class Estimate(NamedTuple):
    """Of one component. `day` has the observed hours of one."""

    name: str
    machines: int
    life: Time
    repair: Time
    day: float

    def phase_type(self) -> Component:
        """Without any factor."""
        return Component(
            self.name,
            mttf=self.life.phase_type(),
            mttr=self.repair.phase_type(),
            count=self.machines,
        )

    def component(self, every: Array = 24.0 * SPANS) -> Component:
        """`every` has the hours for which each span's factor holds.

        On average over all its factors, it fails as often and is down as long as the log says.
        """
        times = self.life, self.repair
        held = [_held(time, self.day) for time in times]
        means = _means([time.mean for time in times], held)
        means *= np.exp([time.variation.variances.sum() for time in times] - np.array(held))
        means[0] *= 1 + 1 / self.life.events
        mttf, mttr = (_uncertain(*each, every) for each in zip(times, means, held, strict=True))
        return Component(self.name, mttf=mttf, mttr=mttr, count=self.machines)


def _held(time: Time, day: float) -> float:
    """The part of its factors' variance that holds for a whole time, and does not average out."""
    own, spans = knots(time.law.family, time.law.shape), day * SPANS[:, None]
    lengths = (own.times[1:] + own.times[:-1]) / 2
    holds = spans / (spans + time.mean * lengths) @ (lengths * np.diff(own.chances))
    return float(time.variation.variances @ holds)


def _means(observed: list[float], held: list[float]) -> Array:
    """Those that give the observed ones, since a day of short times has more of them."""
    lives, repairs = (np.exp(math.sqrt(each) * _NODES - each / 2) for each in held)
    means, factors = np.array(observed), np.array(np.meshgrid(lives, repairs))
    for _ in range(30):
        times = means[:, None, None] * factors
        cycles = np.outer(_WEIGHTS, _WEIGHTS) / times.sum(axis=0)
        means *= observed / ((times * cycles).sum(axis=(1, 2)) / cycles.sum())
    return means


def _uncertain(time: Time, mean: float, held: float, every: Array) -> Uncertain:
    """The fitted shape includes the spread between days, which the factors now take over."""
    law, own = time.law, knots(time.law.family, time.law.shape)
    logs, chances = np.log((own.times[1:] + own.times[:-1]) / 2), np.diff(own.chances)
    if held:
        spread = chances @ (logs - chances @ logs) ** 2
        law = law.narrowed(math.sqrt(max(1 - held / spread, _NARROWEST)))
    found: Any = Hours(mean)
    found = found if law.family == "exponential" else Fitted(law.family, found, law.shape)
    for variance, hours in zip(time.variation.variances, every, strict=True):
        if variance > _NEGLIGIBLE:
            cv = _rounded(math.sqrt(math.expm1(variance)))
            found = Uncertain(found, cv=cv, every=Hours(hours) if hours < np.inf else None)
    return Uncertain(found, cv=_rounded(time.events**-0.5))


def _rounded(cv: float) -> float:
    return float(f"{cv:.3g}")


def _chosen(spells: Spells) -> Choice:
    """A time whose beginning was not seen has no known age, and so says nothing of the shape."""
    lengths, is_ended = spells.lengths[spells.is_begun], spells.is_ended[spells.is_begun]
    return families.choose(lengths[is_ended], lengths[~is_ended])


def _dispersion(spells: Spells, choice: Choice, window: float, usual: float) -> float:
    """The squared cv. A sample seldom shows the tail, so the plausible families' counts too."""
    if (ended := int(spells.is_ended.sum())) < 2 or not spells.lengths.any():
        return usual if ended else 1.0
    residuals = spells.is_ended - spells.lengths * ended / spells.lengths.sum()
    seen = residuals @ residuals / (ended - 1)
    if not choice.plausible:
        return max(seen, usual)
    weights, laws = zip(*choice.plausible, strict=True)
    fitted = np.average([law.dispersion(window, _RAREST / ended) for law in laws], weights=weights)
    return float(max(seen, fitted, 1e-12)) * (1 + _DOUBT / ended)


def _cost_of_cuts(repairs: Spells, law: Law) -> float:
    """By how much the mean's variance grows where edges hide the long repairs.

    That is Greenwood's sum for the area under Kaplan and Meier's curve, over the same without cuts.
    """
    order = np.argsort(repairs.lengths[repairs.is_begun], kind="stable")
    lengths, is_ended = (
        each[repairs.is_begun][order] for each in (repairs.lengths, repairs.is_ended)
    )
    if law.family == "exponential" or is_ended.all():
        return 1.0
    uncut = np.cumprod(1 - ~is_ended / np.arange(len(order), 0, -1))[is_ended]
    squares = law.remaining(lengths[is_ended]) ** 2 / uncut
    return max(float(np.sum(squares / uncut) / squares.sum() * is_ended.mean()), 1.0)


def _mean_repair(repairs: Spells, law: Law, usual: float) -> float:
    """A repair that is cut counts with what its family expects to be left of it."""
    lengths, is_ended = repairs.lengths[repairs.is_begun], repairs.is_ended[repairs.is_begun]
    if law.family != "exponential":
        return (lengths.sum() + law.remaining(lengths[~is_ended]).sum()) / len(lengths)
    if repairs.is_ended.any():
        return repairs.lengths.sum() / repairs.is_ended.sum()
    return repairs.lengths.sum() + max(repairs.lengths.sum(), usual or UNKNOWN_REPAIR)


def of(history: History, usual_repair: float) -> Estimate:
    """`usual_repair` serves if none of its own repairs was seen to end."""
    (runs, repairs), periods = history.spells(), history.periods
    by_day = frailty.jointly(frailty.of(runs, periods), frailty.of(repairs, periods))
    choice = _chosen(runs)
    # However a machine's runs are distributed, it fails once in a mean run's hours up.
    mean = runs.lengths.sum() / max(runs.is_ended.sum(), _HALF)
    dispersion = _dispersion(runs, choice, periods.hours, _FEW_RUNS)
    life = Time(runs, choice.law, max(mean, _SHORTEST), dispersion, by_day[0])
    choice = _chosen(repairs)
    mean = _mean_repair(repairs, choice.law, usual_repair)
    dispersion = _dispersion(repairs, choice, periods.hours, _FEW_REPAIRS)
    dispersion *= _cost_of_cuts(repairs, choice.law)
    repair = Time(repairs, choice.law, max(mean, _SHORTEST), dispersion, by_day[1])
    return Estimate(history.name, history.count, life, repair, frailty.hours_of_a_day(periods))
