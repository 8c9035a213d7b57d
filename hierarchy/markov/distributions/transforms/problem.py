"""The equations of a transform: the chain and the reward, and the grid of frequencies.

For the accumulated reward Y(t) and the generator Q, E exp(i w Y(t)) = initial @ exp(t A) @ final,
where

    A = Q + diag(i w rate - w^2 noise / 2) + sum over the amounts a of (exp(i w a) - 1) E_a,

and E_a holds the rates of the events that earn the impulse a. The forward equations x' = x A start
from `initial`, and the backward equations x' = A x from `final`. x has one column for each w.
`noise` is the variance rate of the reward's Brownian noise in each state.
"""

from functools import cached_property
from typing import NamedTuple

import attrs
import numpy as np

from hierarchy.base import limits
from hierarchy.base.arrays import Array
from hierarchy.markov.chains.any_chain import AnyChain
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.chains.reward import Reward
from hierarchy.markov.chains.varying import VaryingChain
from hierarchy.markov.cost_model import STEP_OVERHEAD
from hierarchy.markov.evolution.steady_state_detection import aperiodic_rate, mixing_steps

_MOST_MIXING_STEPS = 5000  # the most uniformised steps that are spent on finding a mixing time


class FrequencyGrid(NamedTuple):
    """The frequencies of a transform, one for each column of its solution.

    An imaginary frequency i s gives the Laplace transform E exp(-s Y). The phase of an impulse is
    normally the frequency times its amount; other phases give the joint transform of the numbers
    of impulses of each amount.
    """

    frequencies: Array  # They apply to the reward's rates and noise.
    phases: Array  # (amounts, columns): the angle by which each distinct impulse rotates a column
    centre: float = 0.0  # This rate is subtracted from the reward, so that the columns rotate less.

    def select(self, columns: slice | Array) -> "FrequencyGrid":
        """Return the grid of some of the columns."""
        return FrequencyGrid(self.frequencies[columns], self.phases[:, columns], self.centre)

    def batches(self, size: int) -> list["FrequencyGrid"]:
        """Split the grid into grids of at most `size` columns."""
        return [self.select(slice(k, k + size)) for k in range(0, len(self.frequencies), size)]

    def for_part(self, whole: "TransformProblem", part: "TransformProblem") -> "FrequencyGrid":
        """Return the grid for `part`, given that this one has a row for each impulse of `whole`."""
        return self._replace(phases=self.phases[np.isin(whole.amounts, part.amounts)])


@attrs.frozen(eq=False, slots=False)
class TransformProblem:
    """The accumulated reward whose transform is wanted, on the paths that end in the mask `final`.

    For the methods that run forward, `initial` may have a column for each frequency.
    """

    chain: AnyChain
    initial: Array
    reward: Reward
    final: Array

    @property
    def constant_chain(self) -> Chain:
        """The chain, for a method that needs constant rates."""
        assert self.chain.has_constant_rates
        return self.chain

    @property
    def varying_chain(self) -> VaryingChain:
        """The chain, for a method that needs rates that are functions of time."""
        assert self.chain.has_varying_rates
        return self.chain

    @cached_property
    def amounts(self) -> Array:
        """The distinct amounts of the impulses, in increasing order."""
        return self.reward.amounts()

    @cached_property
    def _levels(self) -> tuple[Array, Array]:
        return reward_levels(self.reward)

    @property
    def level(self) -> Array:
        """The index of each state's reward level. States of one level share rate and noise."""
        return self._levels[1]

    @cached_property
    def _mixing_times(self) -> dict[float, float | None]:
        return {}

    def mixing_time(self, horizon: float) -> float | None:
        """Estimate the mixing time of a chain with constant rates.

        The result is None if that time is beyond half the horizon, or too expensive to find.
        """
        if horizon not in self._mixing_times:
            chain = self.constant_chain
            rate = aperiodic_rate(chain)
            # The estimate may take a hundredth of the limit on work.
            affordable = limits.current().work / (100 * (chain.rates.nnz + STEP_OVERHEAD))
            steps = mixing_steps(chain, min(rate * horizon / 2, affordable, _MOST_MIXING_STEPS))
            self._mixing_times[horizon] = steps and steps / rate  # None stays None.
        return self._mixing_times[horizon]

    def exponents(self, grid: FrequencyGrid) -> Array:
        """Return the terms added to the generator's diagonal, with the shape (levels, columns)."""
        levels = self._levels[0][:, None]
        rate, noise = levels.real - grid.centre, levels.imag  # A level is stored as rate + i noise.
        return 1j * rate * grid.frequencies - noise * grid.frequencies**2 / 2

    def impulse_factors(self, grid: FrequencyGrid) -> Array:
        """Return exp(i phase) - 1, with the shape (amounts, columns).

        An impulse adds this multiple of its event's rate to the generator's entry for that event.
        """
        return np.expm1(1j * grid.phases)

    def backward_start(self, grid: FrequencyGrid) -> Array:
        """Return the columns of the backward equations at time 0."""
        return self.final[:, None] * np.ones(len(grid.frequencies), complex)


def reward_levels(reward: Reward) -> tuple[Array, Array]:
    """Return the distinct values of rate + i noise, and the index among them of each state."""
    noise = 0 if reward.noise is None else reward.noise
    return np.unique(reward.rate + 1j * noise, return_inverse=True)
