"""The exact distribution of accumulated reward on a DTMC, by enumerating the totals.

This is equation (7) of Angius, Horváth and Colledani. It carries the joint probability of the state
and of each total that can occur from one slot (step) to the next. The totals need not be whole
numbers, and those whose probability is negligible are dropped.
"""

import numpy as np

from hierarchy.base import limits
from hierarchy.base.arrays import Array
from hierarchy.base.compilation import kernel
from hierarchy.markov.accuracy import ROUNDING, Accuracy
from hierarchy.markov.chains.discrete import SlotChain
from hierarchy.markov.chains.reward import merged_levels
from hierarchy.markov.cost_model import CALL_OVERHEAD
from hierarchy.markov.distributions import costs
from hierarchy.markov.distributions.method import group_indices
from hierarchy.markov.distributions.point_masses import lattice_step, snap_to_nearest

_NEGLIGIBLE = 1e-20  # the probability below which a total is dropped
_REMEDY = "Use method='inversion', or round the rewards to a common step."


class Enumeration:
    """A `method.DistributionMethod` for a DTMC. Its levels are the distinct reward rates."""

    instant_cost = costs.INSTANT_ENUMERATION  # Up to this cost, no other method is considered.

    def __init__(self, chain: SlotChain, initial: Array, rate: Array) -> None:
        self._chain, self._transition = chain, chain.stepper(forward=True)
        self._levels, self._level_of_state = merged_levels(rate)
        # This is the spacing of the lattice on which the totals lie, or None if there is none.
        self._step = lattice_step(self._levels - self._levels[0])
        self._joint = initial[:, None].copy()  # (states, totals), after the last slot so far
        self._by_slot = [(np.zeros(1), np.ones(1))]  # each slot's totals, and their probabilities
        self._n_totals = 0  # summed over the slots so far
        self.accuracy = Accuracy("enumeration of totals", ROUNDING)

    def cost(self, horizon: float) -> float:
        """Return a rough count of the multiplications needed to reach `horizon`."""
        # The number of slots spent at one level has a spread of the order of sqrt(horizon). The
        # factor 40 is a rough allowance for all its values that are not negligible.
        counts = min(horizon, 40 * np.sqrt(horizon)) + 1
        # The totals grow with the combinations of these counts. The caps prevent an overflow.
        totals = min(counts, 1e6) ** min(len(self._levels) - 1, 20) / max(1, len(self._levels) - 1)
        if self._step is not None:
            totals = min(totals, counts * np.ptp(self._levels) / self._step + 1)
        # The weights of the matrix's entries and of each total's overhead are rough calibrations.
        return float(horizon * (totals * (self._chain.entries / 4 + 50) + CALL_OVERHEAD))

    def _rounding_scale(self, slot: int) -> float:
        """Return the scale of a total's rounding: a bound on its size, with a margin of 100."""
        return 100 * (slot + 1) * float(np.abs(self._levels).max())

    def _next_totals(self, slot: int) -> tuple[Array, Array]:
        """Return the totals after `slot` slots, and their indices by (level, previous total)."""
        sums = np.add.outer(self._levels, self._by_slot[-1][0])
        if self._step is not None:
            origin = slot * self._levels[0]
            sums = origin + np.round((sums - origin) / self._step) * self._step
        # Totals that differ only by rounding are merged.
        totals, index = np.unique(sums, return_inverse=True)
        is_new = np.append(True, np.diff(totals) > 1e-15 * self._rounding_scale(slot))
        return totals[is_new], (np.cumsum(is_new) - 1)[index].reshape(sums.shape)

    def _advance_to(self, horizon: int) -> None:
        self._chain.check_work(horizon, columns=1)
        while (slot := len(self._by_slot)) <= horizon:
            totals, index = self._next_totals(slot)
            self._n_totals += len(totals)
            subject = f"The exact distribution at slot {slot}"
            limits.check("reward_levels", len(totals), subject, _REMEDY)
            # This allows for five arrays like `joint`, and two doubles for each stored total.
            memory = 40 * len(self._joint) * len(totals) + 16 * self._n_totals
            limits.check("memory", memory, subject, _REMEDY)
            joint = np.zeros((len(self._joint), len(totals)))
            _add_rewards(self._joint, self._level_of_state, index, joint)
            masses = joint.sum(axis=0)
            keep = masses > _NEGLIGIBLE
            joint = np.ascontiguousarray(joint[:, keep])
            self._joint = np.empty_like(joint)
            self._transition(joint, self._joint)
            self._by_slot.append((totals[keep], masses[keep]))
        # The error covers the rounding in each slot, and the totals that were dropped.
        error = ROUNDING + 1e-16 * horizon + _NEGLIGIBLE * self._n_totals * len(self._levels)
        self.accuracy |= Accuracy("", error)

    def cdf(self, times: Array, amounts: Array, *, strict: bool, refine: bool = True) -> Array:
        self._advance_to(int(times.max()))
        result = np.empty(len(times))
        for slot, points in group_indices(times):
            totals, masses = self._by_slot[int(slot)]
            snapped = snap_to_nearest(amounts[points], totals, self._rounding_scale(int(slot)))
            below = np.searchsorted(totals, snapped, side="left" if strict else "right")
            cumulative = np.append(0, np.cumsum(masses))
            result[points] = cumulative[below] / cumulative[-1]
        return result

    def bounds(self, times: Array) -> tuple[Array, Array]:
        self._advance_to(int(times.max()))
        low, high = np.array([self._by_slot[int(slot)][0][[0, -1]] for slot in times]).T
        return low, high

    def snap(self, times: Array, amounts: Array) -> Array:
        self._advance_to(int(times.max()))
        result = amounts.copy()
        for slot, points in group_indices(times):
            # Only the totals can occur, so every amount moves to the nearest one, however far.
            totals, _ = self._by_slot[int(slot)]
            result[points] = snap_to_nearest(amounts[points], totals, scale=np.inf)
        return result


@kernel
def _add_rewards(joint: Array, level_of_state: Array, new_total: Array, out: Array) -> None:
    """Add one slot's reward: out[state, total + reward of the state] += joint[state, total].

    `new_total[level, total]` is the column of `out` that holds that sum.
    """
    for state in range(len(joint)):
        for total in range(joint.shape[1]):
            out[state, new_total[level_of_state[state], total]] += joint[state, total]
