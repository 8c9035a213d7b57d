"""The kinds of chain that the analyses accept."""

import numpy as np

from hierarchy.markov.chain import Chain
from hierarchy.markov.compiled import Array
from hierarchy.markov.slots import SlotChain
from hierarchy.markov.varying import VaryingChain

AnyChain = Chain | SlotChain | VaryingChain


def reachable(chain: Chain | SlotChain, start: Array, *, backward: bool = False) -> Array:
    """The mask of states that the mask `start` leads to, or that lead to it."""
    if isinstance(chain, SlotChain):
        return chain.embedded.reachable(chain.padded(start), backward=backward)[: len(chain)]
    return chain.reachable(start, backward=backward)


def merged_levels(values: Array) -> tuple[Array, Array]:
    """The distinct values in order, and each one's index. Differences of rounding do not count."""
    distinct, index = np.unique(values, return_inverse=True)
    is_new = np.append(True, np.diff(distinct) > 1e-13 * np.abs(distinct[1:]))
    return distinct[is_new], (np.cumsum(is_new) - 1)[index]
