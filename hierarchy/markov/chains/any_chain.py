"""The kinds of chain that the analyses accept."""

from hierarchy.base.arrays import Array
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.chains.discrete import SlotChain
from hierarchy.markov.chains.reward import Reward
from hierarchy.markov.chains.timetabled import Timetabled
from hierarchy.markov.chains.varying import VaryingChain

AnyChain = Chain | SlotChain | VaryingChain | Timetabled


def reachable(chain: Chain | SlotChain, start: Array, *, backward: bool = False) -> Array:
    """The mask of states that the mask `start` leads to, or that lead to it."""
    if isinstance(chain, SlotChain):
        return chain.embedded.reachable(chain.padded(start), backward=backward)[: len(chain)]
    return chain.reachable(start, backward=backward)


def extremes(
    chain: AnyChain, reward: Reward, times: Array, negligible: float = 0.0
) -> tuple[Array, Array]:
    """What the total by each time cannot go below or above, but for a `negligible` chance."""
    if isinstance(chain, Timetabled):
        return chain.extremes(reward, times, negligible)
    return reward.extremes(times, negligible)
