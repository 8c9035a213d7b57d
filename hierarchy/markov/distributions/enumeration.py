"""The exact distribution in discrete time: equation (7) of Angius, Horváth and Colledani.

It keeps the joint probability of the state and each total that can occur. The totals need not be
whole numbers, and those whose probability is negligible are dropped.
"""

import numpy as np

from hierarchy.base import limits
from hierarchy.base.arrays import Array
from hierarchy.base.compilation import kernel
from hierarchy.markov.accuracy import ROUNDING, Accuracy
from hierarchy.markov.chains.discrete import SlotChain
from hierarchy.markov.chains.reward import merged_levels
from hierarchy.markov.distributions.method import by_time
from hierarchy.markov.distributions.method import lattice_step
from hierarchy.markov.distributions.method import snapped

_NEGLIGIBLE = 1e-20
_REMEDY = "Use method='inversion', or round the rewards to a common step."


class Enumeration:
    """A `Law` for a chain in discrete time."""

    def __init__(self, chain: SlotChain, initial: Array, rate: Array) -> None:
        self._chain, self._move = chain, chain.stepper(forward=True)
        self._levels, self._level = merged_levels(rate)
        self._step = lattice_step(self._levels - self._levels[0])
        self._joint = initial[:, None].copy()
        self._slots = [(np.zeros(1), np.ones(1))]  # each slot's totals, and their probabilities
        self._held = 0
        self.accuracy = Accuracy("enumeration of totals", ROUNDING)

    def cost(self, horizon: float) -> float:
        """A rough count of the multiplications needed to reach a horizon."""
        reach = min(horizon, 40 * np.sqrt(horizon)) + 1
        totals = min(reach, 1e6) ** min(len(self._levels) - 1, 20) / max(1, len(self._levels) - 1)
        if self._step is not None:
            totals = min(totals, reach * np.ptp(self._levels) / self._step + 1)
        return float(horizon * (totals * (self._chain.entries / 4 + 50) + 1e5))

    def _scale(self, slot: int) -> float:
        return 100 * (slot + 1) * float(np.abs(self._levels).max())

    def _extend(self, horizon: int) -> None:
        self._chain.check_work(horizon, 1)
        while (slot := len(self._slots)) <= horizon:
            reached = np.add.outer(self._levels, self._slots[-1][0])
            if self._step is not None:
                origin = slot * self._levels[0]
                reached = origin + np.round((reached - origin) / self._step) * self._step
            totals, place = np.unique(reached, return_inverse=True)
            is_new = np.append(True, np.diff(totals) > 1e-15 * self._scale(slot))
            totals, place = totals[is_new], (np.cumsum(is_new) - 1)[place].reshape(reached.shape)
            self._held += len(totals)
            subject = f"The exact distribution at slot {slot}"
            limits.check("reward_levels", len(totals), subject, _REMEDY)
            limits.check(
                "memory", 40 * len(self._joint) * len(totals) + 16 * self._held, subject, _REMEDY
            )
            earned = np.zeros((len(self._joint), len(totals)))
            _earn(self._joint, self._level, place, earned)
            mass = earned.sum(axis=0)
            keep = mass > _NEGLIGIBLE
            earned = np.ascontiguousarray(earned[:, keep])
            self._joint = np.empty_like(earned)
            self._move(earned, self._joint)
            self._slots.append((totals[keep], mass[keep]))
        error = ROUNDING + 1e-16 * horizon + _NEGLIGIBLE * self._held * len(self._levels)
        self.accuracy |= Accuracy("", error)

    def _each(self, times: Array) -> list[tuple[Array, int]]:
        self._extend(int(times.max()))
        return [(points, int(slot)) for slot, points in by_time(times)]

    def cdf(self, times: Array, amounts: Array, *, strict: bool, refine: bool = True) -> Array:
        result = np.empty(len(times))
        for points, slot in self._each(times):
            totals, mass = self._slots[slot]
            at = snapped(amounts[points], totals, self._scale(slot))
            below = np.searchsorted(totals, at, side="left" if strict else "right")
            cumulative = np.append(0, np.cumsum(mass))
            result[points] = cumulative[below] / cumulative[-1]
        return result

    def span(self, times: Array) -> tuple[Array, Array]:
        self._extend(int(times.max()))
        low, high = np.array([self._slots[int(slot)][0][[0, -1]] for slot in times]).T
        return low, high

    def snap(self, times: Array, amounts: Array) -> Array:
        result = amounts.copy()
        for points, slot in self._each(times):
            result[points] = snapped(amounts[points], self._slots[slot][0], np.inf)
        return result


@kernel
def _earn(joint: Array, level: Array, place: Array, earned: Array) -> None:
    for state in range(len(joint)):
        for total in range(joint.shape[1]):
            earned[state, place[level[state], total]] += joint[state, total]
