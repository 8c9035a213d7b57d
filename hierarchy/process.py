"""Everything that the analyses need to know of a model."""

from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np

from hierarchy import checks, matrices
from hierarchy.markov.chain import Reward
from hierarchy.markov.compiled import Array
from hierarchy.markov.errors import ModelError
from hierarchy.markov.kinds import AnyChain
from hierarchy.markov.slots import SlotChain

# The usual symbols. Spelt out, these units would be read back from netCDF as durations.
_SYMBOLS = {"second": "s", "minute": "min", "hour": "h", "day": "d"}


def time_unit(owner: str, unit: Any) -> str:
    """A unit of time, as it is written in results."""
    if not isinstance(unit, str) or not unit.strip():
        raise ModelError(f"{owner}: time_unit must be text such as 'h', got {unit!r}.")
    return _SYMBOLS.get(unit.lower().removesuffix("s"), unit)


@attrs.frozen(eq=False)
class Process:
    """A chain, where it starts, where it works, and what it earns.

    Rewards are made on demand, because a large model may offer hundreds.
    """

    chain: AnyChain
    initial: Array
    working: Array
    rewards: Mapping[str, Callable[[], Reward]]
    time_unit: str = "h"

    @property
    def reward_names(self) -> tuple[str, ...]:
        """What `reward=` accepts."""
        return tuple(dict.fromkeys([*self.rewards, "uptime"]))

    def reward(self, name: str) -> Reward:
        """The reward called `name`."""
        if not isinstance(name, str) or name not in self.reward_names:
            raise checks.unknown("reward=", "reward", name, self.reward_names)
        if name in self.rewards:
            return self.rewards[name]()
        return Reward(self.working.astype(np.float64))

    def amount_unit(self, name: str) -> str:
        """The unit in which the reward `name` accumulates."""
        kind = name.partition(".")[0]
        if kind in ("uptime", "utilization", "blocking", "blocked", "starved", "idle"):
            return self.time_unit
        return "parts" if kind == "throughput" else "1"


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
        assert not isinstance(chain, SlotChain)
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
