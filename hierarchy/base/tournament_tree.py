"""A tournament tree: the least of many keys, at the logarithm of their number for each change."""

import numpy as np

from hierarchy.base.arrays import Array
from hierarchy.base.compilation import inlined, signed

EMPTY = 2**63 - 1  # the key of a leaf that never wins


@inlined
def compete(tree: Array, offset: int, place: int, key: int) -> None:
    """Set a leaf of the tournament at `offset`. Its place 1 then holds the least key."""
    start, at, one = np.uint64(offset), np.uint64(place), np.uint64(1)
    tree[start + at] = key
    while at > one:
        key = min(key, tree[start + (at ^ one)])
        at >>= one
        tree[start + at] = key


@inlined
def time_key(due: float, leaf: int, mask: int) -> int:
    """The time's own bits, with the leaf in those of `mask`, so that it names both."""
    return signed(np.float64(due).view(np.int64) & ~mask) | leaf
