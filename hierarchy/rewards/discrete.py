"""`DiscreteRewardModel` is a reward model on a discrete-time Markov chain (DTMC)."""

from collections.abc import Mapping
from typing import Any

from numpy.typing import ArrayLike

from hierarchy.markov.chains.discrete import SlotChain
from hierarchy.model import matrices
from hierarchy.rewards.model import RewardModel
from hierarchy.rewards.reward_process import checked_process


class DiscreteRewardModel(RewardModel):
    """A discrete-time Markov chain that earns rewards, with the methods of `RewardModel`.

    Time counts whole slots. Each slot earns the reward of the state in which it starts, so Y(n)
    sums over slots 0 to n - 1. `reliability` at n covers the states 0 to n. The long run of a
    periodic chain is its average over time. A slot has no length, so a time cannot be given as a
    timedelta or as text.

    Parameters
    ----------
    transitions : array_like or sparse matrix
        A stochastic matrix: each row holds the probabilities of the next state.
    rewards : mapping of str to array_like
        For each name, the amount that a slot earns in each state.
    initial : int or array_like, default 0
        The index of the first state, or a distribution over the states.
    working : array_like, optional
        The working states, as a mask or a list of indices. One 0 or 1 for each state is read as a
        mask. By default, they are the states in which the first reward is not 0.

    Examples
    --------
    >>> import hierarchy as hy
    >>> machine = hy.DiscreteRewardModel([[0.9, 0.1], [0.5, 0.5]], {"throughput": [1, 0]})
    >>> machine.accumulated([1, 2, 3]).reward_mean.values.round(3).tolist()
    [1.0, 1.9, 2.76]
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
        self._process = checked_process(owner, chain, rewards, initial, working)
