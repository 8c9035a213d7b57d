"""The interface that every kind of Markov chain offers to the solvers and the analyses."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.markov.chains.reward import Reward

if TYPE_CHECKING:
    from hierarchy.markov.chains.continuous import Chain


class MarkovChain(ABC):
    """A Markov chain on a finite set of states. The defaults are those of a homogeneous CTMC.

    Exactly one of the four flags is true. Each subclass declares them as literals, so a test of a
    flag also narrows the type `AnyChain` for the type checker.
    """

    has_constant_rates: ClassVar[bool]  # The chain is a homogeneous CTMC.
    is_discrete: ClassVar[bool]  # The chain is a DTMC, and its time counts steps, called slots.
    has_varying_rates: ClassVar[bool]  # The generator is a function of time.
    is_timetabled: ClassVar[bool]  # The states and rates change at the times of a timetable.

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def restricted_to(self, keep: Array) -> Self:
        """Return the chain restricted to the states of the mask `keep`.

        Probability that moves to any other state leaks, which means that it is lost for good.
        """

    @abstractmethod
    def transition_graph(self, time: float = 0.0) -> "Chain":
        """Return a CTMC that has an edge for every transition that can occur from `time` on.

        Its first `len(self)` states are this chain's. Only a DTMC adds more: one slot may be a
        product of several matrices, and the further states lie between them.
        """

    def average(self, horizon: float) -> "Chain":
        """Return a CTMC whose rates are typical of this chain between time 0 and the horizon."""
        return self.transition_graph()

    @property
    def edges_per_step(self) -> int:
        """The number of edges of `transition_graph` that make up one transition of this chain."""
        return 1

    def padded(self, values: Array, fill: float = 0) -> Array:
        """Append `fill` to `values` once for each further state of `transition_graph`."""
        return values

    def reachable(self, start: Array, *, backward: bool = False, time: float = 0.0) -> Array:
        """Return the mask of the states that the mask `start` can reach from `time` on.

        If `backward`, return the mask of the states that can reach `start` instead.
        """
        graph = self.transition_graph(time)
        return graph.reachable(self.padded(start), backward=backward)[: len(self)]

    @property
    def has_steady_state(self) -> bool:
        """Whether the rates are constant or periodic, so that long-run averages are defined."""
        return True

    def round_up(self, times: Array) -> Array:
        """Round times up to those at which the chain is defined, which for a DTMC are whole."""
        return times

    def discontinuities(self, horizon: float) -> Array:
        """Return the sorted times in (0, horizon) at which a varying rate or its slope jumps.

        The boundaries of a timetable are not included.
        """
        return np.empty(0)

    def panels(self, horizon: float) -> Array:
        """Return the ends of quadrature panels on [0, horizon] that straddle no discontinuity."""
        return np.array([0.0, horizon])

    def onset_exponent(self) -> float:
        """Return the p <= 1 for which the probability of a transition by a small t grows like t^p.

        It is below 1 only if a rate is infinite at age 0, as with a Weibull shape below 1.
        """
        return 1.0

    def reward_bounds(
        self, reward: Reward, times: Array, negligible: float = 0.0
    ) -> tuple[Array, Array]:
        """Return a lower and an upper bound on the accumulated reward at each time.

        Each bound holds except with probability `negligible`.
        """
        return reward.bounds(times, negligible)
