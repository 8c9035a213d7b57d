"""The reward structure of a Markov reward model: rate rewards, impulse rewards and noise."""

from collections.abc import Callable

import attrs
import numpy as np
from scipy import sparse

from hierarchy.base.arrays import Array, Sparse
from hierarchy.base.identifiers import identified_as

_SAME_LEVEL = 1e-13  # Values with a smaller relative difference differ only by rounding.


@attrs.frozen(eq=False)
class Impulses:
    """Impulse rewards: amounts that are earned at events. Each array has one entry per event.

    An event is one of the chain's transitions, or a self-loop. On a timetabled chain, each event
    has the `label` of its edge, which says how its rate ages; see `timetabled`.
    """

    source: Array
    target: Array
    rate: Array
    amount: Array
    label: Array | None = None

    def select(self, chosen: Array) -> "Impulses":
        """Return the events of the mask `chosen`."""
        ends = self.source[chosen], self.target[chosen]
        label = None if self.label is None else self.label[chosen]
        return Impulses(*ends, self.rate[chosen], self.amount[chosen], label)

    def matrix(self, weight: Array, size: int) -> Sparse:
        """Return the square matrix of the events' rates, each multiplied by its `weight`."""
        return sparse.csr_array((self.rate * weight, (self.source, self.target)), (size, size))

    def renumbered(self, number: Array) -> "Impulses":
        """Return the events between the states' new numbers, omitting any state numbered -1."""
        source, target = number[self.source], number[self.target]
        return attrs.evolve(self, source=source, target=target).select(
            (source >= 0) & (target >= 0)
        )


@attrs.frozen(eq=False)
class Reward:
    """A reward rate in each state, with optional impulse rewards and Brownian noise.

    `impulses(t)` gives the events at time t. `noise` is the variance per unit of time in each
    state, as in a second-order Markov reward model.
    """

    rate: Array
    impulses: Callable[[float], Impulses] | None = None
    noise: Array | None = None

    def mean_rate(self, time: float = 0.0) -> Array:
        """Return the expected reward per unit of time in each state, including the impulses."""
        if self.impulses is None:
            return self.rate
        events = self.impulses(time)
        return self.rate + np.bincount(events.source, events.rate * events.amount, len(self.rate))

    def amounts(self) -> Array:
        """Return the distinct amounts of the impulses, in increasing order."""
        # Only the rates of the events vary with time, so any time serves here.
        return np.empty(0) if self.impulses is None else np.unique(self.impulses(1.0).amount)

    def count_of(self, amount: float) -> "Reward":
        """Return the reward that counts the impulses of one amount."""

        def counted(time: float) -> Impulses:
            assert self.impulses is not None
            events = self.impulses(time)
            chosen = events.select(events.amount == amount)
            return attrs.evolve(chosen, amount=np.ones(len(chosen.amount)))

        return Reward(np.zeros(len(self.rate)), counted)

    def impulses_within(self, keep: Array) -> "Reward":
        """Return the impulses alone, for the chain restricted to the states of the mask `keep`."""
        number, impulses = np.where(keep, np.cumsum(keep) - 1, -1), self.impulses
        assert impulses is not None
        return Reward(np.zeros(keep.sum()), lambda time: impulses(time).renumbered(number))

    def bounds(self, times: Array, negligible: float = 0.0) -> tuple[Array, Array]:
        """Return a lower and an upper bound on the accumulated reward at each time.

        Each bound holds except with probability `negligible`. Impulses make a bound infinite, and
        so does noise if `negligible` is 0.
        """
        amounts, noise_margin = self.amounts(), np.zeros(len(times))
        if self.noise is not None and negligible:  # The noise is a martingale with normal tails.
            noise_margin = np.sqrt(-2 * np.log(negligible) * self.noise.max() * times)
        has_unbounded_noise, has_begun = self.noise is not None and not negligible, times > 0
        unbounded_below = has_begun & (has_unbounded_noise or (amounts < 0).any())
        unbounded_above = has_begun & (has_unbounded_noise or (amounts > 0).any())
        return (
            np.where(unbounded_below, -np.inf, self.rate.min() * times - noise_margin),
            np.where(unbounded_above, np.inf, self.rate.max() * times + noise_margin),
        )

    def minus_rate(self, centre: float) -> "Reward":
        """Return this reward with `centre` subtracted from the rate of every state."""
        return attrs.evolve(self, rate=self.rate - centre)


@identified_as("Always")
@attrs.frozen(eq=False)
class ConstantImpulses:
    """A value for `Reward.impulses` that gives the same events at every time."""

    events: Impulses

    def __call__(self, time: float) -> Impulses:
        return self.events


def merged_levels(values: Array) -> tuple[Array, Array]:
    """Return the sorted distinct values, and the index among them of each of the `values`.

    Values that differ only by rounding count as one.
    """
    distinct, index = np.unique(values, return_inverse=True)
    is_new = np.append(True, np.diff(distinct) > _SAME_LEVEL * np.abs(distinct[1:]))
    return distinct[is_new], (np.cumsum(is_new) - 1)[index]
