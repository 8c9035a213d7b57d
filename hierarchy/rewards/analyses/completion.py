"""The time that a lot takes: its moments, its distribution, and due dates."""

from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from hierarchy.markov import limits
from hierarchy.markov.accuracy import Accuracy
from hierarchy.markov.chains.any_chain import reachable
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.chains.discrete import SlotChain
from hierarchy.markov.chains.reward import merged_levels
from hierarchy.markov.chains.varying import VaryingChain
from hierarchy.markov.compute.compilation import Array
from hierarchy.markov.distributions.completion_curve import Unfinished
from hierarchy.markov.distributions.law import lattice_step
from hierarchy.markov.errors import ModelError
from hierarchy.markov.measures.completion import Completion, in_continuous_time, in_slots
from hierarchy.markov.measures.moments import Moments, accumulate
from hierarchy.markov.measures.transient import expected
from hierarchy.output import results
from hierarchy.rewards.analyses.distribution import laws
from hierarchy.rewards.question import Question, checked_order

_MOST_FOR_RECURSION = 500_000  # entries of a chain in discrete time


class _Lots:
    """The completion times of some lots, by recursion where there is one, else by duality."""

    def __init__(self, question: Question, lots: Array, method: str) -> None:
        self._question, self._lots, self._method = question, lots, method
        self._chain, self._initial = question.process.chain, question.process.initial
        self._rate, impulses = question.reward.rate, question.reward.impulses
        if (
            min(self._rate.min(), 0 if impulses is None else impulses(1.0).amount.min(initial=0))
            < 0
        ):
            raise ModelError(
                f"The reward {question.name!r} can be negative, so a finished lot could be lost "
                "again. Use distribution() for the chance of being above an amount at a time."
            )
        self.laws = laws(question, method)
        levels, slotted = merged_levels(self._rate)[0], isinstance(self._chain, SlotChain)
        self._curves = [Unfinished(self.laws, lot, levels, slotted=slotted) for lot in lots]

    def solve(self, order: int) -> Completion:
        """The chances of finishing, and the moments."""
        chain, reward, lots = self._chain, self._question.reward, self._lots
        arguments = self._initial, self._rate, lots, order, self._question.tolerance
        if isinstance(chain, Chain) and reward.impulses is None and reward.noise is None:
            return in_continuous_time(chain, *arguments)
        if isinstance(chain, SlotChain) and self._rate.any() and self._method != "inversion":
            totals = lots.max() / (lattice_step(self._rate) or self._rate.max() / 1e4)
            small = (
                chain.entries <= _MOST_FOR_RECURSION and totals <= limits.current().reward_levels
            )
            if small or self._method == "exact":
                return in_slots(chain, *arguments)
        return self._by_duality(order)

    def _guess(self, lot: float) -> float:
        """A time by which the lot is nearly surely done, going by the first part of the run."""
        quickest = lot / (self._question.reward.mean_rate(1.0).max() or 1.0)
        times = quickest * np.array([0.125, 0.25])
        if isinstance(self._chain, SlotChain):
            times = np.ceil(times) + np.arange(2)
        for _ in range(40):  # a count of ageing failures starts far below its later rate
            early = expected(self._chain, self._initial, [self._question.reward], times, 1e-6)
            if early.integrals[1, 0] <= lot / 2 or isinstance(self._chain, SlotChain):
                break
            times /= 2
        moments = accumulate(self._chain, self._initial, self._question.reward, times, 2, 1e-6)
        with np.errstate(all="ignore"):
            rate, spread = (
                np.diff(x)[0] / np.diff(times)[0] for x in (moments.mean, moments.variance)
            )
            guess = lot / rate + 9 * np.sqrt(max(spread, 0) * lot / rate**3)
        return 1.001 * float(guess if 0 < guess < 100 * times[1] else 8 * times[1])

    def _fate(self, horizon: float) -> tuple[bool, bool]:
        """Whether the chain can earn anything, and whether it can stop earning for good."""
        chain = (
            self._chain.average(horizon) if isinstance(self._chain, VaryingChain) else self._chain
        )
        alive = reachable(chain, self._question.reward.mean_rate(horizon) > 0, backward=True)
        started = self._initial > 0
        return bool(alive[started].any()), bool((reachable(chain, started) & ~alive).any())

    def _by_duality(self, order: int) -> Completion:
        probability, mean = (self._lots == 0) * 1.0, np.zeros(len(self._lots))
        certain, central = self._lots == 0, np.eye(order + 1)[[0] * len(self._lots)]
        for k in np.flatnonzero(self._lots > 0):
            curve, guess = self._curves[k], self._guess(self._lots[k])
            earns, may_die = self._fate(guess)
            if not earns:
                continue
            curve.extend_until(guess, 0, may_die=may_die)
            # In discrete time a small lot may be done before the chain can die.
            is_done = isinstance(self._chain, SlotChain) and curve.last == 0
            certain[k] = is_done or not self._fate(curve.horizon)[1]
            probability[k] = 1 if certain[k] else 1 - max(curve.last, 0)
            if certain[k]:
                mean[k], central[k] = curve.moments(order)
        return Completion(probability, certain, Moments(mean, central, Accuracy()))

    def cdf(self, times: Array) -> Array:
        """P(C <= t), of shape (lots, times), and monotone in time."""
        order = np.argsort(times)
        if isinstance(self._chain, SlotChain) and all(
            c.horizon >= times.max() for c in self._curves
        ):
            late = np.array([curve(times[order]) for curve in self._curves])
        else:
            late = self.laws.grid(times[order], self._lots, strict=True).T
        return np.maximum.accumulate(1 - late, axis=1)[:, np.argsort(order)]

    def due_dates(self, solved: Completion, chances: Array) -> Array:
        """Of shape (lots, chances); infinite where the lot is not finished that surely."""
        dates = np.zeros((len(self._lots), len(chances)))
        for k in np.flatnonzero(self._lots > 0):
            possible = chances < solved.probability[k]
            if solved.certain[k] and solved.moments.variance[k] == 0:
                dates[k] = np.where(chances > 0, solved.moments.mean[k], 0)
                continue
            dates[k] = np.where(chances > 0, np.inf, 0)
            if (possible := possible & (chances > 0)).any():
                most, curve = chances[possible].max(), self._curves[k]
                guess = curve.horizon
                if solved.certain[k]:
                    deviations = max(special.ndtri(most), 0) + 1
                    guess = solved.moments.mean[k] + deviations * np.sqrt(
                        solved.moments.variance[k]
                    )
                curve.extend_until(guess or self._guess(self._lots[k]), 1 - most, may_die=False)
                dates[k, possible] = curve.due_dates(chances[possible])
        return dates


def completion(
    question: Question, lot: Any, time: Any, probability: Any, order: int, method: str
) -> xr.Dataset:
    """See `RewardModel.completion`."""
    lots, order = results.axis("lot", lot, least=0), checked_order(order)
    axes: dict[str, Any] = {"lot": lots, "order": np.arange(1, order + 1)}
    if time is not None:
        axes["time"] = question.times(time)
    if probability is not None:
        axes["probability"] = results.axis("probability", probability, least=0, most=1)
    batch = _Lots(question, lots, method)
    solved = batch.solve(max(order, 2))
    moments, certain = solved.moments, solved.certain
    figures = {
        "completion_mean": moments.mean,
        "completion_std": np.sqrt(moments.variance),
        "completion_dispersion": results.ratio(moments.variance, moments.mean),
    }
    if order >= 3:
        figures["completion_skewness"] = moments.skewness
    variables: dict[str, results.Entry] = {
        name: ("lot", np.where(certain, values, np.inf)) for name, values in figures.items()
    }
    variables["completion_probability"] = ("lot", solved.probability)
    raw = np.where(certain, moments.raw[:, 1 : order + 1].T, np.inf)
    variables["completion_moment"] = (("order", "lot"), raw)
    if solved.excess is not None:
        axes["excess"], joint = solved.excess
        variables["excess_probability"] = (("lot", "excess"), joint[:, :, 0].clip(0, 1))
        by_order = np.moveaxis(joint[:, :, 1 : order + 1], 2, 0)
        variables["excess_moment"] = (("order", "lot", "excess"), by_order)
    if time is not None:
        variables["completion_cdf"] = (("lot", "time"), batch.cdf(axes["time"]))
    if probability is not None:
        variables["due_date"] = (
            ("lot", "probability"),
            batch.due_dates(solved, axes["probability"]),
        )
    return question.answer(variables, axes, moments.accuracy | batch.laws.accuracy)
