"""What a chain earns: rates in its states, amounts at its events, and noise."""

from collections.abc import Callable

import attrs
import numpy as np
from scipy import sparse

from hierarchy.base.arrays import Array, Sparse


@attrs.frozen(eq=False)
class Impulses:
    """Amounts earned at events. An event is one of the chain's transitions, or a loop.

    On a timetabled chain, each has the `label` of its edge.
    """

    source: Array
    target: Array
    rate: Array
    amount: Array
    label: Array | None = None

    def only(self, chosen: Array) -> "Impulses":
        """The events of a mask."""
        ends = self.source[chosen], self.target[chosen]
        label = None if self.label is None else self.label[chosen]
        return Impulses(*ends, self.rate[chosen], self.amount[chosen], label)

    def matrix(self, weight: Array, size: int) -> Sparse:
        """The events' rates, each times its `weight`, as a matrix."""
        return sparse.csr_array((self.rate * weight, (self.source, self.target)), (size, size))

    def renumbered(self, number: Array) -> "Impulses":
        """The events between the states' new numbers, without those of a state numbered -1."""
        source, target = number[self.source], number[self.target]
        return attrs.evolve(self, source=source, target=target).only((source >= 0) & (target >= 0))


@attrs.frozen(eq=False)
class Reward:
    """What a chain earns: a rate in each state, amounts at events, and Brownian noise.

    `impulses(t)` gives the events at time t. `noise` is a variance rate in each state.
    """

    rate: Array
    impulses: Callable[[float], Impulses] | None = None
    noise: Array | None = None

    def mean_rate(self, time: float = 0.0) -> Array:
        """The expected earnings per unit of time in each state."""
        if self.impulses is None:
            return self.rate
        events = self.impulses(time)
        return self.rate + np.bincount(events.source, events.rate * events.amount, len(self.rate))

    def amounts(self) -> Array:
        """The distinct amounts of the impulses, in order."""
        return np.empty(0) if self.impulses is None else np.unique(self.impulses(1.0).amount)

    def count_of(self, amount: float) -> "Reward":
        """The reward that counts the impulses of one amount."""

        def counted(time: float) -> Impulses:
            assert self.impulses is not None
            events = self.impulses(time)
            own = events.only(events.amount == amount)
            return attrs.evolve(own, amount=np.ones(len(own.amount)))

        return Reward(np.zeros(len(self.rate)), counted)

    def impulses_within(self, keep: Array) -> "Reward":
        """The impulses alone, between the states of the mask `keep` as `within` numbers them."""
        number, impulses = np.where(keep, np.cumsum(keep) - 1, -1), self.impulses
        assert impulses is not None
        return Reward(np.zeros(keep.sum()), lambda time: impulses(time).renumbered(number))

    def extremes(self, times: Array, negligible: float = 0.0) -> tuple[Array, Array]:
        """What the total by each time cannot go below or above, but for a `negligible` chance."""
        amounts, reach = self.amounts(), np.zeros(len(times))
        if self.noise is not None and negligible:  # noise is a martingale with normal tails
            reach = np.sqrt(-2 * np.log(negligible) * self.noise.max() * times)
        is_wild, has_begun = self.noise is not None and not negligible, times > 0
        falls = has_begun & (is_wild or (amounts < 0).any())
        rises = has_begun & (is_wild or (amounts > 0).any())
        return (
            np.where(falls, -np.inf, self.rate.min() * times - reach),
            np.where(rises, np.inf, self.rate.max() * times + reach),
        )

    def less(self, centre: float) -> "Reward":
        """This reward, minus `centre` per unit of time."""
        return attrs.evolve(self, rate=self.rate - centre)


@attrs.frozen(eq=False)
class Always:
    """Impulses that do not vary with time."""

    events: Impulses

    def __call__(self, time: float) -> Impulses:
        return self.events


def merged_levels(values: Array) -> tuple[Array, Array]:
    """The distinct values in order, and each one's index. Differences of rounding do not count."""
    distinct, index = np.unique(values, return_inverse=True)
    is_new = np.append(True, np.diff(distinct) > 1e-13 * np.abs(distinct[1:]))
    return distinct[is_new], (np.cumsum(is_new) - 1)[index]
