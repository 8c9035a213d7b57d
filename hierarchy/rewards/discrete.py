"""`DiscreteRewardModel`: a reward model with time in slots."""

from collections.abc import Mapping
from typing import Any

from numpy.typing import ArrayLike

from hierarchy.base import matrices
from hierarchy.markov.chains.discrete import SlotChain
from hierarchy.rewards.model import RewardModel
from hierarchy.rewards.process import described


class DiscreteRewardModel(RewardModel):
    """A discrete-time Markov chain that earns rewards, with the methods of `RewardModel`.

    `transitions` is a dense or sparse stochastic matrix. Each slot earns the reward of the state
    in which it starts, so Y(n) sums over slots 0 to n - 1.
    """

    def __init__(
        self,
        transitions: Any,
        rewards: Mapping[str, ArrayLike],
        *,
        initial: int | ArrayLike = 0,
        working: ArrayLike | None = None,
    ) -> None:
        owner = type(self).__name__
        chain = SlotChain([matrices.stochastic(owner, "the transition matrix", transitions)])
        self._process = described(owner, chain, rewards, initial, working)
