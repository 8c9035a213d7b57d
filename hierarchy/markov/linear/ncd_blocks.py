"""Finds the nearly completely decomposable (NCD) blocks of a CTMC.

The states of such a block exchange far more probability flow with each other than with the rest of
the chain. The blocks are found by single-linkage clustering, in which transitions join the states
in order of falling flow. Two sets stay apart if the transition that would join them carries far
less flow than the busiest transition of each. That rule detects both a single weak transition and
a barrier that consists of many moderately unlikely ones.
"""

import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.base.compilation import inlined, kernel, signed
from hierarchy.markov.chains.continuous import Chain

# Sets stay apart if the busiest transition of each carries over this many times the flow that would
# join them. Krylov steps cope with a smaller ratio unaided.
_FLOW_RATIO = 1e3


def is_stiff(chain: Chain) -> bool:
    """Return whether the rates alone are far enough apart to suggest that there are blocks."""
    return bool(_FLOW_RATIO * chain.rates.data.min() < chain.exit_rates.max())


def find_blocks(chain: Chain, probability: Array) -> Array:
    """Return the number of each state's block, counting from 0.

    `probability` estimates the stationary distribution. Its ratios need to be right only within
    each block.
    """
    rates = chain.rates
    source = np.repeat(np.arange(len(chain), dtype=np.int32), np.diff(rates.indptr))
    flow = probability[source] * rates.data
    by_falling_flow = np.argsort(-flow, kind="stable")
    parent, peak_flow = np.arange(len(chain)), np.zeros(len(chain))
    _merge_states(by_falling_flow, source, rates.indices, flow, parent, peak_flow)
    return np.unique(parent, return_inverse=True)[1]


@inlined
def _find_root(parent: Array, state: int) -> int:
    """Return the root of a state's tree in a union-find forest, halving the path to it."""
    while parent[state] != state:
        parent[state] = parent[parent[state]]
        state = parent[state]
    return state


@kernel
def _merge_states(
    edges: Array, source: Array, target: Array, flow: Array, parent: Array, peak_flow: Array
) -> None:
    """Merge the ends of `edges` in turn by union-find, and leave each state's root in `parent`.

    `peak_flow` holds, for each root, the flow of the busiest transition in its set.
    """
    for edge in edges:
        busier = _find_root(parent, signed(source[edge]))
        quieter = _find_root(parent, signed(target[edge]))
        if peak_flow[busier] < peak_flow[quieter]:
            busier, quieter = quieter, busier
        if peak_flow[quieter] <= _FLOW_RATIO * flow[edge]:
            parent[quieter] = busier
            if peak_flow[busier] == 0:
                peak_flow[busier] = flow[edge]
    for state in range(len(parent)):
        parent[state] = _find_root(parent, state)
