"""The union of the four kinds of Markov chain that the analyses accept."""

from hierarchy.base.arrays import Array
from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.chains.discrete import SlotChain
from hierarchy.markov.chains.reward import Reward
from hierarchy.markov.chains.timetabled import Timetabled
from hierarchy.markov.chains.varying import VaryingChain

AnyChain = Chain | SlotChain | VaryingChain | Timetabled


def reachable(chain: Chain | SlotChain, start: Array, *, backward: bool = False) -> Array:
    """Return `chain.reachable`."""
    return chain.reachable(start, backward=backward)


def extremes(
    chain: AnyChain, reward: Reward, times: Array, negligible: float = 0.0
) -> tuple[Array, Array]:
    """Return `chain.reward_bounds`."""
    return chain.reward_bounds(reward, times, negligible)
