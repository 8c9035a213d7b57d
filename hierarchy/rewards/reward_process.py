"""The Markov reward process: all the data that the analyses need from a model."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from hierarchy.base import checks
from hierarchy.base.arrays import Array
from hierarchy.base.errors import ModelError
from hierarchy.base.frozen import FrozenMap
from hierarchy.base.identifiers import identified_as
from hierarchy.markov.chains.any_chain import AnyChain
from hierarchy.markov.chains.reward import Reward
from hierarchy.model import matrices
from hierarchy.model.calendar import Calendar
from hierarchy.rewards.timing import ScheduledReward, Timing


@identified_as(
    # Digests of cached results identify the class and its fields by these names.
    "Process",
    throughput_weights="per_part",
    explicit_timing="own_timing",
    scheduled_rewards="planned",
)
@attrs.frozen(eq=False)
class RewardProcess:
    """A Markov chain with its initial distribution, its working states and its named rewards.

    Attributes
    ----------
    initial, working
        The probability of each state at time 0, and the mask of the states that count as up.
    rewards
        A function for each name, which builds that reward. Rewards are built on demand because a
        large model may offer hundreds.
    noise
        A function that returns the variance rate of the throughput in each state, if the model has
        submodels that can give one.
    throughput_weights
        The weight of the throughput in each reward that contains it. Those rewards inherit its
        processing noise.
    explicit_timing
        The model's calendar, or None if it has no shifts, no dates and no timetable.
    scheduled_rewards
        For each reward, the amounts that it earns at fixed times, whatever the chain does.
    """

    chain: AnyChain
    initial: Array
    working: Array
    rewards: Mapping[str, Callable[[], Reward]]
    time_unit: str = "h"
    noise: Callable[[], Array] | None = None
    throughput_weights: Mapping[str, float] = FrozenMap({"throughput": 1.0})
    explicit_timing: Timing | None = None
    scheduled_rewards: Mapping[str, Sequence[ScheduledReward]] = FrozenMap({})

    @property
    def timing(self) -> Timing:
        """The relation between calendar time and the chain's clock."""
        return self.explicit_timing or Timing(Calendar(self.time_unit))

    @property
    def reward_names(self) -> tuple[str, ...]:
        """The names that `reward=` accepts, which always include "uptime"."""
        return tuple(dict.fromkeys([*self.rewards, "uptime"]))

    def reward(self, name: str) -> Reward:
        """Return the reward called `name`."""
        if self._is_absent_maintenance_count(name):
            # A zero count lets one cost formula serve plants with and without maintenance.
            return Reward(np.zeros(len(self.chain)))
        if not isinstance(name, str) or name not in self.reward_names:
            raise checks.unknown_name_error("reward=", "reward", name, self.reward_names)
        if name in self.rewards:
            return self.rewards[name]()
        uptime = self.timing.while_on_shift(self.working.astype(np.float64))
        return Reward(uptime)

    def _is_absent_maintenance_count(self, name: object) -> bool:
        """Return whether `name` counts the maintenances of a plant or component that has none."""
        kind, dot, component = str(name).partition(".")
        # Only a plant has the reward "stoppages", and it has "failures.<name>" for each component.
        is_in_plant = "stoppages" in self.rewards and f"failures{dot}{component}" in self.rewards
        return kind == "maintenances" and is_in_plant and name not in self.rewards

    def reward_with_noise(self, name: str) -> Reward:
        """Return the reward called `name`, with processing noise added as a Brownian term."""
        reward = self.reward(name)
        has_counts = reward.impulses is not None or name in self.scheduled_rewards
        has_submodel_throughput = self.noise is not None and name in self.throughput_weights
        is_exact_count = has_counts and not has_submodel_throughput
        if name == "uptime" or is_exact_count or self.chain.is_discrete:
            # Processing noise is the variance that is lost when a submodel is replaced by its mean
            # rate. These rewards come from the chain itself, and so have lost none.
            return reward
        has_variance_rate = self.noise is not None or "variance_rate" in self.rewards
        if name not in self.throughput_weights or not has_variance_rate:
            raise ModelError(
                f"processing_noise=True has nothing to add to {name!r}. It applies to the "
                "throughput of a composed model or of a chain with a reward 'variance_rate', and "
                "to rewards that with_reward builds from that throughput."
            )
        variance_rates = self.noise() if self.noise else self.reward("variance_rate").rate
        if variance_rates.min() < 0:
            raise ModelError(
                f"The reward 'variance_rate' is {variance_rates.min():g}. It cannot be negative."
            )
        noise = self.timing.while_on_shift(variance_rates) * self.throughput_weights[name] ** 2
        return attrs.evolve(reward, noise=noise) if noise.any() else reward


@identified_as("Ready")
@attrs.frozen(eq=False)
class PrecomputedReward:
    """An entry of a process's `rewards` that returns a reward which is already built."""

    reward: Reward

    def __call__(self) -> Reward:
        return self.reward


def checked_process(
    owner: str, chain: AnyChain, rewards: Any, initial: Any, working: Any, impulses: Any = None
) -> RewardProcess:
    """Validate the arguments of `RewardModel`, and return the process that they describe.

    `owner` is the name by which errors refer to the model. By default the working states are those
    in which the first reward has a rate other than 0, or all states if there is no reward.
    """
    size = len(chain)
    by_name = {
        checks.name("reward", name): Reward(matrices.vector(owner, f"reward {name!r}", rates, size))
        for name, rates in checks.mapping(owner, "rewards", rewards, "name to rates").items()
    }
    if working is None:
        working = next(iter(by_name.values())).rate != 0 if by_name else np.ones(size, bool)
    for name, amounts in checks.mapping(owner, "impulses", impulses, "name to matrix").items():
        assert chain.has_constant_rates or chain.has_varying_rates
        field = f"impulses {checks.name('reward', name)!r}"
        rates = by_name[name].rate if name in by_name else np.zeros(size)
        by_name[name] = Reward(rates, matrices.impulses(owner, field, chain, amounts))
    return RewardProcess(
        chain,
        matrices.distribution(owner, "initial", initial, size),
        matrices.mask(owner, "working", working, size),
        {name: PrecomputedReward(reward) for name, reward in by_name.items()},
        time_unit="slot" if chain.is_discrete else "h",
    )
