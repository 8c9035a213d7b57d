"""Everything that the analyses need to know of a model."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from hierarchy.base import checks
from hierarchy.base.arrays import Array
from hierarchy.base.errors import ModelError
from hierarchy.base.frozen import FrozenMap
from hierarchy.markov.chains.any_chain import AnyChain
from hierarchy.markov.chains.discrete import SlotChain
from hierarchy.markov.chains.reward import Reward
from hierarchy.markov.chains.timetabled import Timetabled
from hierarchy.model import matrices
from hierarchy.model.calendar import Calendar
from hierarchy.rewards.timing import Planned, Timing


@attrs.frozen(eq=False)
class Process:
    """A chain, where it starts, where it works, and what it earns.

    Rewards are made on demand, because a large model may offer hundreds. `per_part` has the weight
    of throughput in those that contain it, and so share its noise.
    """

    chain: AnyChain
    initial: Array
    working: Array
    rewards: Mapping[str, Callable[[], Reward]]
    time_unit: str = "h"
    noise: Callable[[], Array] | None = None  # the variance rate of each state's throughput
    per_part: Mapping[str, float] = FrozenMap({"throughput": 1.0})
    own_timing: Timing | None = None
    planned: Mapping[str, Sequence[Planned]] = FrozenMap({})  # what rewards earn beside the chain

    @property
    def timing(self) -> Timing:
        """Its calendar."""
        return self.own_timing or Timing(Calendar(self.time_unit))

    @property
    def reward_names(self) -> tuple[str, ...]:
        """What `reward=` accepts."""
        return tuple(dict.fromkeys([*self.rewards, "uptime"]))

    def reward(self, name: str) -> Reward:
        """The reward called `name`."""
        if self._counts_no_maintenance(name):
            return Reward(np.zeros(len(self.chain)))
        if not isinstance(name, str) or name not in self.reward_names:
            raise checks.unknown("reward=", "reward", name, self.reward_names)
        if name in self.rewards:
            return self.rewards[name]()
        return Reward(self.timing.while_on_shift(self.working.astype(np.float64)))

    def _counts_no_maintenance(self, name: object) -> bool:
        """So that one formula for costs serves a plant with maintenance, and one without."""
        kind, dot, owner = str(name).partition(".")
        is_of_a_plant = "stoppages" in self.rewards and f"failures{dot}{owner}" in self.rewards
        return kind == "maintenances" and is_of_a_plant and name not in self.rewards

    def noisy(self, name: str) -> Reward:
        """The reward called `name`, with the randomness of processing itself."""
        reward = self.reward(name)
        is_counted = reward.impulses is not None or name in self.planned
        is_counted = is_counted and not (self.noise and name in self.per_part)
        if name == "uptime" or is_counted or isinstance(self.chain, SlotChain):
            return reward  # nothing was replaced by its mean
        if name not in self.per_part or not (self.noise or "variance_rate" in self.rewards):
            raise ModelError(
                f"processing_noise=True has nothing to add to {name!r}. It applies to the "
                "throughput of a composed model, also within with_reward, or of a chain with a "
                "reward 'variance_rate'."
            )
        noise = self.noise() if self.noise else self.reward("variance_rate").rate
        if noise.min() < 0:
            raise ModelError(
                f"The reward 'variance_rate' is {noise.min():g}. It cannot be negative."
            )
        noise = self.timing.while_on_shift(noise) * self.per_part[name] ** 2
        return attrs.evolve(reward, noise=noise) if noise.any() else reward


@attrs.frozen(eq=False)
class Ready:
    """A reward that is already made."""

    reward: Reward

    def __call__(self) -> Reward:
        return self.reward


def described(
    owner: str, chain: AnyChain, rewards: Any, initial: Any, working: Any, impulses: Any = None
) -> Process:
    """The process of a chain of the user's own, with the rest of the description checked."""
    size = len(chain)
    earned = {
        checks.name("reward", name): Reward(matrices.vector(owner, f"reward {name!r}", rates, size))
        for name, rates in checks.mapping(owner, "rewards", rewards, "name to rates").items()
    }
    if working is None:
        working = next(iter(earned.values())).rate != 0 if earned else np.ones(size, bool)
    for name, amounts in checks.mapping(owner, "impulses", impulses, "name to matrix").items():
        assert not isinstance(chain, SlotChain | Timetabled)
        events = matrices.impulses(
            owner, f"impulses {checks.name('reward', name)!r}", chain, amounts
        )
        earned[name] = Reward(earned[name].rate if name in earned else np.zeros(size), events)
    return Process(
        chain,
        matrices.distribution(owner, "initial", initial, size),
        matrices.mask(owner, "working", working, size),
        {name: Ready(reward) for name, reward in earned.items()},
        "slot" if isinstance(chain, SlotChain) else "h",
    )
