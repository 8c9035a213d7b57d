"""The wells of a chain: sets of states that pass far more flow among themselves than they let out.

Edges join the states in order of falling flow. Two sets stay apart if the edge that would join them
carries far less than the busiest edge of each. That finds a single weak edge, and a long climb over
many moderate ones, alike.
"""

import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.base.compilation import inlined, kernel, signed
from hierarchy.markov.chains.continuous import Chain

_DEPTH = 1e3  # of a well, as a ratio of flows; Krylov steps get out of shallower ones unaided


def is_stiff(chain: Chain) -> bool:
    """Whether the rates alone suggest that there are wells."""
    return bool(_DEPTH * chain.rates.data.min() < chain.exit.max())


def wells(chain: Chain, probability: Array) -> Array:
    """Each state's well, numbered from 0, given probabilities that are right within each."""
    rates = chain.rates
    source = np.repeat(np.arange(len(chain), dtype=np.int32), np.diff(rates.indptr))
    flow = probability[source] * rates.data
    falling = np.argsort(-flow, kind="stable")
    leader, peak = np.arange(len(chain)), np.zeros(len(chain))
    _join(falling, source, rates.indices, flow, leader, peak)
    return np.unique(leader, return_inverse=True)[1]


@inlined
def _find(leader: Array, state: int) -> int:
    while leader[state] != state:
        leader[state] = leader[leader[state]]
        state = leader[state]
    return state


@kernel
def _join(
    falling: Array, source: Array, target: Array, flow: Array, leader: Array, peak: Array
) -> None:
    for edge in falling:
        high, low = _find(leader, signed(source[edge])), _find(leader, signed(target[edge]))
        if peak[high] < peak[low]:
            high, low = low, high
        if peak[low] <= _DEPTH * flow[edge]:
            leader[low] = high
            if peak[high] == 0:
                peak[high] = flow[edge]
    for state in range(len(leader)):
        leader[state] = _find(leader, state)
