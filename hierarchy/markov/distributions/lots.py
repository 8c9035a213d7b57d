"""Choosing the method for a completion time."""

from contextlib import suppress
from functools import cache, cached_property, reduce
from operator import or_
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from hierarchy.base import limits
from hierarchy.base.arrays import Array
from hierarchy.base.errors import ConvergenceError, TooLargeError
from hierarchy.markov.accuracy import DEFAULT_TOLERANCE, Accuracy
from hierarchy.markov.chains.any_chain import AnyChain
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.chains.discrete import SlotChain
from hierarchy.markov.chains.reward import Always, Reward, merged_levels
from hierarchy.markov.chains.varying import VaryingChain
from hierarchy.markov.distributions import completion_transform
from hierarchy.markov.distributions import quantiles
from hierarchy.markov.distributions.choice import Laws
from hierarchy.markov.distributions.completion_curve import Unfinished
from hierarchy.markov.distributions.root_search import Crossing
from hierarchy.markov.distributions.completion_tail import Fate
from hierarchy.markov.distributions.completion_tail import Tail
from hierarchy.markov.distributions.fourier_inversion import ACCEPTED
from hierarchy.markov.distributions.fourier_inversion import AIM
from hierarchy.markov.distributions.method import lattice_step
from hierarchy.markov.distributions.completion_transform import Factorised
from hierarchy.markov.distributions.completion_transform import Finish
from hierarchy.markov.distributions.characteristic_peaks import longest_series
from hierarchy.markov.distributions.transforms.waves import Total
from hierarchy.markov.measures.completion import Completion, in_continuous_time, in_slots
from hierarchy.markov.measures.moments import Moments, accumulate
from hierarchy.markov.measures.transient import expected

_MOST_FOR_RECURSION = 500_000  # entries of a chain in discrete time
_FINEST = 1e-13  # tolerance for the probabilities behind a moment
_USEFUL = 1e-2  # the error up to which moments are better than a refusal
_ROUGH = 1e-6  # tolerance for a guess
_NARROW = 3  # a mean over its deviation, from which the deviation needs finer chances
_SURE = 9  # deviations past the mean by which a normal time has ended
_TRANSFORM = "transform in the lot"


class _Outcome(NamedTuple):
    """One lot's `Finish`, whether it is certain, and the method."""

    finish: Finish
    certain: bool
    method: str = ""

    @property
    def error(self) -> float:
        return self.finish.error if self.certain else self.finish.dying_error


class Lots:
    """The completion times of some lots, for a reward that is never negative."""

    def __init__(
        self,
        chain: AnyChain,
        initial: Array,
        reward: Reward,
        lots: Array,
        method: str,
        tolerance: float | None,
    ) -> None:
        self._chain, self._initial, self._reward = chain, initial, reward
        self._lots, self._method, self._stated = lots, method, tolerance
        self._fate = Fate(chain, initial, reward)
        self.laws = Laws(chain, initial, reward, method, tolerance)
        self._curves = {lot: self._curve(self.laws, lot) for lot in lots.tolist()}
        self._finer: dict[float, Laws] = {}  # behind the curves that have been replaced

    def _curve(self, laws: Laws, lot: float) -> Unfinished:
        levels = merged_levels(self._reward.rate)[0]
        return Unfinished(laws, lot, levels, slotted=isinstance(self._chain, SlotChain))

    def curve(self, lot: float) -> Unfinished:
        """The chance that one of the lots is unfinished, as far as it has been followed."""
        return self._curves[lot]

    @property
    def accuracy(self) -> Accuracy:
        """Of all the chances asked so far."""
        return reduce(or_, (laws.accuracy for laws in self._finer.values()), self.laws.accuracy)

    def solve(self, order: int) -> Completion:
        """The chances of finishing, and the moments."""
        chain, reward, lots = self._chain, self._reward, self._lots
        arguments = self._initial, reward.rate, lots, order, self._stated or DEFAULT_TOLERANCE
        if isinstance(chain, Chain) and reward.impulses is None and reward.noise is None:
            return in_continuous_time(chain, *arguments)
        if isinstance(chain, SlotChain) and reward.rate.any() and self._method != "inversion":
            totals = lots.max() / (lattice_step(reward.rate) or reward.rate.max() / 1e4)
            is_small = chain.entries <= _MOST_FOR_RECURSION
            if self._method == "exact" or (is_small and totals <= limits.current().reward_levels):
                return in_slots(chain, *arguments)
        return self._lot_by_lot(order)

    def _lot_by_lot(self, order: int) -> Completion:
        probability, certain = np.ones(len(self._lots)), np.ones(len(self._lots), bool)
        mean, central = np.zeros(len(self._lots)), np.eye(order + 1)[[0] * len(self._lots)]
        accuracy = Accuracy()
        for k in np.flatnonzero(self._lots > 0):
            outcome = self._outcome(lot := float(self._lots[k]), order)
            if not outcome.error <= (self._stated or _USEFUL):
                raise ConvergenceError(
                    f"The completion time of a lot of {lot:g} reached an error of "
                    f"{outcome.error:.1e} only. Pass a tolerance above that or a lower order, or "
                    "ask for distribution() at the times that matter."
                )
            accuracy |= Accuracy(outcome.method, outcome.error)
            if outcome.certain:
                mean[k], central[k] = outcome.finish.about_the_mean()
            else:
                certain[k], probability[k] = False, np.clip(1 - outcome.finish.dying, 0, 1)
        return Completion(probability, certain, Moments(mean, central, accuracy))

    def _outcome(self, lot: float, order: int) -> _Outcome:
        if not self._fate.alive(0.0)[self._initial > 0].any():
            return _Outcome(Finish(1.0, np.zeros(order + 1), np.zeros(order + 1)), False)
        if self._factorised is not None and (finish := self._factorised.finish(lot, order)):
            certain = self._fate.is_certain(lot, 0.0, self._fate.alive(0.0))
            return _Outcome(finish, certain, _TRANSFORM)
        (guess, narrowness), aim = self._guess(lot), self._stated or AIM
        damping = completion_transform.damping_for(lot, order, self._reward)[0]
        tail = self._fate.tail(lot, guess, damping, aim / 100, order)
        horizon = float(tail.times[-1])
        certain = self._fate.is_certain(lot, horizon, tail.alive)
        if isinstance(self._chain, VaryingChain) and self._reward.impulses is None:
            total = Total(self._chain, self._initial, self._reward, tail.alive.astype(float))
            finish = completion_transform.with_varying_rates(total, lot, order * certain, horizon, aim)
            return _Outcome(finish, certain, _TRANSFORM)
        if not certain:
            dying = self.laws.grid(tail.times[-1:], np.array([lot]), strict=True).item()
            errors = np.array([self.laws.errors.max() + tail.bounds[-1]])
            return _Outcome(Finish(dying, np.ones(1), errors), False)

        return _Outcome(self._by_curve(lot, order, guess, narrowness, tail), True)

    def _by_curve(
        self, lot: float, order: int, guess: float, narrowness: float, tail: Tail
    ) -> Finish:
        """The moments magnify the error of the chances, so those may have to be finer."""

        def finished(curve: Unfinished) -> Finish:
            curve.extend_until(guess, 0)
            return curve.finish(order, tail)

        @cache
        def refined(tolerance: float) -> Finish | None:
            laws = Laws(self._chain, self._initial, self._reward, self._method, tolerance)
            with suppress(ConvergenceError, TooLargeError):
                finish = finished(curve := self._curve(laws, lot))
                if isinstance(self._chain, SlotChain):  # its chances are read off the curve
                    self._curves[lot], self._finer[lot] = curve, laws
                return finish
            return None

        wanted, finish = self._stated or ACCEPTED, None
        if self._stated and isinstance(self._chain, SlotChain) and narrowness > _NARROW:
            magnified = narrowness if order < 3 else 5 * narrowness**3
            finish = refined(max(wanted / magnified, _FINEST))
        finish = finish or finished(self._curves[lot])
        if finish.error > wanted:  # as with a long tail
            reached = min(self._finer.get(lot, self.laws).accuracy.error, self._stated or AIM)
            finish = refined(max(reached * wanted / finish.error / 10, _FINEST)) or finish
        return finish

    @cached_property
    def _factorised(self) -> Factorised | None:
        """On the states that can be reached. Those that can earn no more leak away at once."""
        if not isinstance(self._chain, Chain):
            return None
        reached, reward = self._chain.reachable(self._initial > 0), self._reward
        chain, alive = self._chain.within(reached), self._fate.alive(0.0)[reached]
        moves = Chain.of(sparse.diags_array(alive.astype(float)) @ chain.rates).rates
        noise = None if reward.noise is None else reward.noise[reached] * alive
        impulses = reward.impulses and reward.impulses_within(reached).impulses
        own = Reward(reward.rate[reached], impulses and Always(impulses(0.0)), noise)
        phases = longest_series(chain, self._initial[reached])
        return Factorised(Chain(moves, 1.0 - alive), self._initial[reached], own, phases)

    def _early_times(self, lot: float) -> Array:
        """Two times, an eighth and a quarter of the way to the lot at its quickest."""
        quickest = lot / (self._reward.mean_rate(1.0).max() or 1.0)
        times = quickest * np.array([1 / 8, 1 / 4])
        if isinstance(self._chain, SlotChain):
            return np.ceil(times) + np.arange(2)
        for _ in range(40):  # a count of ageing failures starts far below its later rate
            made = expected(self._chain, self._initial, [self._reward], times, _ROUGH).integrals
            if made[1, 0] <= lot / 2:
                break
            times /= 2
        return times

    def _guess(self, lot: float) -> tuple[float, float]:
        """A time by which the lot is nearly surely done, and its mean over its deviation.

        Both go by the first part of the run. The second is 0 where that tells nothing.
        """
        times = self._early_times(lot)
        moments = accumulate(self._chain, self._initial, self._reward, times, 2, _ROUGH)
        rate = np.diff(moments.mean)[0] / np.diff(times)[0]
        variance_rate = max(np.diff(moments.variance)[0] / np.diff(times)[0], 0)
        with np.errstate(all="ignore"):
            mean, deviation = lot / rate, np.sqrt(variance_rate * lot / rate**3)
            guess = mean + _SURE * deviation
        if not 0 < guess < 100 * times[1]:
            guess, deviation = 8 * times[1], 0
        # A little late, so that a run without a failure does not finish right at the guess.
        return 1.001 * float(guess), float(mean / deviation) if deviation else 0.0

    def cdf(self, times: Array) -> Array:
        """P(C <= t), of shape (lots, times), and monotone in time."""
        order, curves = np.argsort(times), [self._curves[lot] for lot in self._lots.tolist()]
        if isinstance(self._chain, SlotChain) and all(c.horizon >= times.max() > 0 for c in curves):
            late = np.array([curve(times[order]) for curve in curves])
        else:
            late = self.laws.grid(times[order], self._lots, strict=True).T
        return np.maximum.accumulate(1 - late, axis=1)[:, np.argsort(order)]

    def due_dates(self, solved: Completion, chances: Array) -> Array:
        """Of shape (lots, chances); infinite where the lot is not finished that surely."""
        dates = np.where(np.outer(self._lots, chances) > 0, np.inf, 0.0)
        means, deviations = solved.moments.mean, np.sqrt(solved.moments.variance)
        for k in np.flatnonzero(self._lots > 0):
            lot, possible = float(self._lots[k]), (chances > 0) & (chances < solved.probability[k])
            if solved.certain[k] and deviations[k] == 0:
                dates[k, chances > 0] = means[k]
            elif possible.any() and solved.certain[k]:
                dates[k, possible] = self._dates(lot, chances[possible], means[k], deviations[k])
            elif possible.any():
                guess, _ = self._guess(lot)
                dates[k, possible] = self._dates(lot, chances[possible], guess, guess / 10)
        return dates

    def _dates(self, lot: float, chances: Array, mean: float, deviation: float) -> Array:
        """Given roughly where the completion time lies."""
        scores = special.ndtri(chances)
        if isinstance(self._chain, SlotChain):
            curve, late = self._curves[lot], mean + (max(scores.max(), 0) + 1) * deviation
            curve.extend_until(late, 1 - chances.max())
            return curve.due_slots(chances)
        is_steady = self._reward.impulses is None and self._reward.noise is None
        earliest, scale = lot / self._reward.rate.max() if is_steady else 0.0, min(deviation, mean)
        guesses = earliest + (mean - earliest) * _lognormal(
            scores, scale / max(mean - earliest, 1e-300)
        )
        searches = [
            Crossing(chance, earliest, np.inf, guess, scale)
            for chance, guess in zip(chances.tolist(), guesses.tolist(), strict=True)
        ]
        return quantiles.due_dates(self.laws, lot, searches)


def _lognormal(scores: Array, cv: float) -> Array:
    """The quantiles of a lognormal time of mean 1."""
    variance = np.log1p(min(cv, 3) ** 2)
    return np.exp(scores * np.sqrt(variance) - variance / 2)
