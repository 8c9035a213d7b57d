"""What a transform is taken of, and at which frequencies."""

from functools import cached_property
from typing import NamedTuple

import attrs
import numpy as np

from hierarchy.base import limits
from hierarchy.base.arrays import Array
from hierarchy.markov.chains.any_chain import AnyChain
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.chains.reward import Reward
from hierarchy.markov.evolution.steady_detection import mixing_steps, pace_of

_PATIENCE = 5000  # steps, in which to see a chain mix


class Waves(NamedTuple):
    """The columns of a transform. An imaginary frequency i s gives E exp(-s Y)."""

    frequencies: Array  # applied to the reward's rates and noise
    phases: Array  # (amounts, columns): by which each of the distinct impulses turns a column
    centre: float = 0.0  # a rate that is taken off the reward, so that the columns turn less

    def part(self, columns: slice | Array) -> "Waves":
        """Some of the columns."""
        return Waves(self.frequencies[columns], self.phases[:, columns], self.centre)

    def parts(self, size: int) -> list["Waves"]:
        """All the columns, so many at a time."""
        return [self.part(slice(k, k + size)) for k in range(0, len(self.frequencies), size)]


@attrs.frozen(eq=False, slots=False)
class Total:
    """The reward that a chain has earned, counted only if it is then in the mask `final`.

    For the methods that run forward, `initial` may have a column for each wave.
    """

    chain: AnyChain
    initial: Array
    reward: Reward
    final: Array

    @cached_property
    def amounts(self) -> Array:
        """The distinct amounts of the impulses, in order."""
        return self.reward.amounts()

    @cached_property
    def _kinds(self) -> tuple[Array, Array]:
        noise = 0 if self.reward.noise is None else self.reward.noise
        return np.unique(self.reward.rate + 1j * noise, return_inverse=True)

    @property
    def kind(self) -> Array:
        """Of each state. Those of one kind share their rate and their noise."""
        return self._kinds[1]

    @cached_property
    def _mixing(self) -> dict[float, float | None]:
        return {}

    def mixing_time(self, horizon: float) -> float | None:
        """About when a chain with constant rates has forgotten its start, if that is sooner."""
        assert isinstance(self.chain, Chain)
        if horizon not in self._mixing:
            pace = pace_of(self.chain)
            affordable = limits.current().work / (100 * (self.chain.rates.nnz + 1e4))
            steps = mixing_steps(self.chain, min(pace * horizon / 2, affordable, _PATIENCE))
            self._mixing[horizon] = steps and steps / pace
        return self._mixing[horizon]

    def exponents(self, waves: Waves) -> Array:
        """What each column adds to the generator's diagonal, of shape (kinds, columns)."""
        rate, noise = self._kinds[0].real[:, None] - waves.centre, self._kinds[0].imag[:, None]
        return 1j * rate * waves.frequencies - noise * waves.frequencies**2 / 2

    def turns(self, waves: Waves) -> Array:
        """What an impulse adds to the rate of its event, as a share; (amounts, columns)."""
        return np.expm1(1j * waves.phases)

    def start(self, waves: Waves) -> Array:
        """The backward equations' columns at time 0."""
        return self.final[:, None] * np.ones(len(waves.frequencies), complex)
