"""The kinds of chain that the analyses accept."""

from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.chains.discrete import SlotChain
from hierarchy.markov.chains.varying import VaryingChain
from hierarchy.markov.compute.compilation import Array

AnyChain = Chain | SlotChain | VaryingChain


def reachable(chain: Chain | SlotChain, start: Array, *, backward: bool = False) -> Array:
    """The mask of states that the mask `start` leads to, or that lead to it."""
    if isinstance(chain, SlotChain):
        return chain.embedded.reachable(chain.padded(start), backward=backward)[: len(chain)]
    return chain.reachable(start, backward=backward)
