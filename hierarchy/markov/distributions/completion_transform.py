"""The moments of a completion time, from their Laplace transform in the size of the lot.

P(C > t) = P(Y(t) < x), so the transform of E C^k in x is the integral over all time of
k t^(k-1) E exp(-s Y(t)) / s. That takes in every tail, however long and rare. And the moments are
smooth in x, so few values of s are needed, even where the distribution of C itself is sharp.
"""

from collections.abc import Callable
from functools import partial
from math import ceil
from typing import NamedTuple

import numpy as np
from scipy import special

from hierarchy.base import limits
from hierarchy.base.arrays import Array
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.chains.reward import Reward
from hierarchy.markov.chains.varying import VaryingChain
from hierarchy.markov.distributions.method import lattice_step
from hierarchy.markov.distributions.transforms.characteristic import integrated
from hierarchy.markov.distributions.transforms.condensed import Condensed
from hierarchy.markov.distributions.transforms.waves import Total, Waves
from hierarchy.markov.linear.complex_systems import Factors
from hierarchy.markov.linear.fill_pattern import fill_pattern
from hierarchy.markov.measures.moments import shifted, unscaled

_PERIOD = 4  # lots; rounding grows by e to the damping over this
_DAMPING = 28.0  # over a period, and more for each order, since a moment grows with the lot
_PER_ORDER = 1.7
_TAPER, _TAPER_REACH = 5.5, 8  # in terms, and in tapers; the next singularity is a lot away
_ROUNDING = 4e-15  # of the terms, relative to their size
_ALIASED = 1e-11  # what the damping leaves of the moments a period further on, with a margin
_AFFORDABLE = 3e10  # multiplications
_TERMS_PER_PHASE = 4  # L phases in series make up to 0.8 L ripples in a lot
_CHEAP_TERMS = 600  # with rates that vary, beyond which a slowly converging sum may settle


class Finish(NamedTuple):
    """For one lot: the chance of never finishing it, or else the moments about `pivot`."""

    dying: float
    moments: Array
    errors: Array  # absolute; at order 0, that of `dying`
    pivot: float = 0.0

    def about_the_mean(self) -> tuple[float, Array]:
        """The mean, and the central moments."""
        central = shifted(self.moments, -self.moments[1])
        central[1], central[2] = 0, max(central[2], 0)
        return float(self.pivot + self.moments[1]), central

    @property
    def dying_error(self) -> float:
        """That of the chance of never finishing."""
        return max(float(self.errors[0]), _ALIASED)

    @property
    def error(self) -> float:
        """The largest of the raw moments, the deviation and the skewness, each at its own scale."""
        (mean, central), errors = self.about_the_mean(), np.append(0, self.errors[1:])
        raw = np.maximum(np.abs(shifted(central, np.array(mean))), 1e-300)
        found = list(shifted(errors, np.array(self.pivot)) / raw)
        doubts, deviation = shifted(errors, np.abs(self.moments[1])), np.sqrt(central[2])
        least = np.sqrt(max(central[2] - doubts[2], 0))
        found.append(
            max(deviation - least, np.sqrt(central[2] + doubts[2]) - deviation)
            / max(mean, deviation)
        )
        if len(central) > 3 and least:
            found.append(doubts[3] / max(deviation**3, abs(central[3])))
        return float(max(*found, _ALIASED))


class _Contour(NamedTuple):
    """The points s of Bromwich's integral, and two sets of weights, an error apart."""

    points: Array
    weights: Array

    def inverse(self, values: Array) -> tuple[Array, Array]:
        """The values at the lot and their errors, from transforms of shape (orders, points)."""
        best, other = (values @ self.weights.T).real.T
        return best, np.abs(best - other) + _ROUNDING * np.abs(values) @ np.abs(self.weights[0])


def damping_for(lot: float, order: int, reward: Reward) -> tuple[float, float]:
    """The real part of s, and the period. Noise can take Y below 0, and that must fade too."""
    depth, period = _DAMPING + _PER_ORDER * order, _PERIOD * lot
    if reward.noise is not None and (producing := reward.rate > 0).any():
        period = max(period, 1.5 * depth * (reward.noise[producing] / reward.rate[producing]).max())
    return depth / period, period


def _tapered(lot: float, damping: float, period: float, plain: float) -> _Contour:
    """For a smooth function of the lot: `plain` terms in full for a period of four lots."""
    stretch = period / lot / _PERIOD
    taper = stretch * _TAPER
    middles = stretch * plain * np.array([1.0, 0.5]) + _TAPER_REACH * taper
    terms = np.arange(ceil(middles[0] + _TAPER_REACH * taper))
    points = damping + 2j * np.pi * terms / period
    weights = np.where(terms, 2, 1) * np.exp(points * lot) / period
    return _Contour(points, weights * special.ndtr((middles[:, None] - terms) / taper))


def _whole(steps: int, damping: float) -> _Contour:
    """For a function of a whole number of steps, whose finite sum needs no taper."""
    period, terms = _PERIOD * steps, np.arange(_PERIOD * steps // 2 + 1)
    turns = np.exp(2j * np.pi * (terms % _PERIOD) / _PERIOD)
    weights = np.where((terms == 0) | (terms == terms[-1]), 1, 2) * turns / period
    weights *= np.exp(damping * steps)
    return _Contour(damping + 2j * np.pi * terms / period, np.array([weights, weights]))


class Factorised:
    """For noise, or for impulses on a lattice, on the states of a chain that can still produce."""

    def __init__(self, chain: Chain, initial: Array, reward: Reward, phases: float) -> None:
        self._reward, self._phases = reward, phases
        pattern = fill_pattern(chain.rates)
        self._part = pattern and Condensed(chain, initial, reward, 1.0, 0.0, pattern)
        is_counted = reward.impulses is not None
        self._step = (
            lattice_step(reward.amounts()) if is_counted and not reward.rate.any() else None
        )
        self._applies = self._part is not None and (not is_counted or self._step is not None)

    def _contour(self, lot: float, order: int) -> _Contour | None:
        """None if it would cost too much."""
        assert self._part is not None
        damping, period = damping_for(lot, order, self._reward)
        plain = 40 + 2 * _TERMS_PER_PHASE * self._phases
        count = (
            (plain + 100) * period / lot / _PERIOD if self._step is None else 2 * lot / self._step
        )
        if (cost := self._part.systems.cost(count, order + 20)) > _AFFORDABLE:
            return None
        limits.check("work", cost, f"The completion time of {lot:g}", "Ask for a smaller lot.")
        if self._step is None:
            return _tapered(lot, damping, period, plain)
        steps = max(ceil(lot / self._step - 1e-9), 1)
        return _whole(steps, damping * period / (_PERIOD * steps))

    def finish(self, lot: float, order: int) -> Finish | None:
        """None if the method does not apply."""
        if not self._applies or (contour := self._contour(lot, order)) is None:
            return None
        assert self._part is not None
        if not self._factors(2 * contour.points[:1]).is_definite().all():
            return None  # noise without output outweighs the damping
        values, errors = self._inverse(contour, order, self._raw)
        dying, raw = values[0], np.append(1, values[1:])
        is_narrow = damping_for(lot, order, self._reward)[1] == _PERIOD * lot
        if self._step is not None or self._part.chain.leak.any() or not is_narrow:
            return Finish(dying, raw, errors)
        # Raw moments would leave a small deviation few digits, so take them again about the mean.
        pace = raw[1] / lot
        about, errors = self._inverse(contour, order, partial(self._centred, pace=pace))
        return Finish(0.0, np.append(1, about[1:]), np.append(0, errors[1:]), raw[1])

    def _inverse(
        self,
        contour: _Contour,
        order: int,
        transforms: Callable[[Factors, Array, int], list[Array]],
    ) -> tuple[Array, Array]:
        assert self._part is not None
        values = []
        for batch in self._part.systems.batches(len(contour.points), order):
            points = contour.points[batch]
            found = transforms(self._factors(points), points, order)
            values.append(self._part.initial @ np.array(found))
        return contour.inverse(unscaled(np.hstack(values).T).T)

    def _factors(self, points: Array) -> Factors:
        """Of minus the generator, damped at each point. On a lattice, that is per step."""
        part = self._part
        assert part is not None
        total = Total(part.chain, part.initial, part.reward, np.ones(len(part.chain)))
        waves = _waves(total, points / (self._step or 1))
        turns = total.turns(waves)
        gains = total.exponents(waves)[total.kind] + part.event_rates @ turns
        turns = np.vstack([np.ones(len(points)), turns])
        return part.systems.factorised(turns, part.chain.leak[:, None] - gains)

    def _raw(self, factors: Factors, points: Array, order: int) -> list[Array]:
        """From each state: the chance of dying first, and the moments over their factorials."""
        assert self._part is not None
        below = 1 / (points if self._step is None else np.expm1(points))  # the transform of Y < x
        found = [np.outer(np.ones(len(self._part.chain)), below)]
        for _ in range(order):
            found.append(factors.solve(found[-1]))
        return [factors.solve(np.outer(self._part.chain.leak, below)), *found[1:]]

    def _centred(self, factors: Factors, points: Array, order: int, pace: float) -> list[Array]:
        """The same for C - pace * x, from the series in z of E exp(z (C - pace * x)).

        With u = s + z * pace, its transform solves (u R - u^2 S / 2 - z - Q) f = r - u S / 2.
        """
        assert self._reward.noise is not None
        rate, noise = self._reward.rate[:, None], self._reward.noise[:, None]
        drift = 1 - pace * (rate - points * noise)
        found = [factors.solve(rate - points * noise / 2)]
        for k in range(1, order + 1):
            older = pace * found[-2] if k > 1 else -1
            found.append(factors.solve(drift * found[-1] + pace * noise / 2 * older))
        return found


def _waves(total: Total, points: Array) -> Waves:
    return Waves(1j * points, 1j * np.outer(total.amounts, points))


def with_varying_rates(total: Total, lot: float, order: int, horizon: float, aim: float) -> Finish:
    """By integrating to a `horizon` at which next to no run is left in the `final` states.

    Those are the ones that can still produce. Each jump of the rates can put a corner into the
    moments, so terms are added until they agree.
    """
    assert isinstance(total.chain, VaryingChain)
    damping, period = damping_for(lot, order, total.reward)
    quickest = min(lot / total.reward.rate.max(), horizon)
    plain = 30.0 + 8 * len(total.chain.jumps(1.5 * quickest))
    while True:
        contour = _tapered(lot, damping, period, plain)
        stopped, integrals = integrated(total, _waves(total, contour.points), horizon, order)
        values, errors = contour.inverse(np.vstack([stopped, integrals]) / contour.points)
        finish = Finish(values[0], np.append(1, values[1:]), errors)
        error = finish.error if order else finish.dying_error
        is_dear = len(contour.points) > _CHEAP_TERMS
        if (
            error <= aim
            or (is_dear and error <= 1e3 * aim)
            or len(contour.points) > 8 * _CHEAP_TERMS
        ):
            return finish
        plain *= 4
