"""A tournament tree: a priority queue in which changing any of n keys takes log n steps.

A tree with n leaves, a power of two, takes 2n places in an array. The leaves are at the places from
n to 2n - 1, and place k holds the lesser of the keys at 2k and 2k + 1. Place 1 holds the least key.
"""

import numpy as np

from hierarchy.base.compilation import signed
from hierarchy.base.portable_kernels import inlined
from hierarchy.base.records import Table

EMPTY = 2**63 - 1  # This key never wins.


def leaves_for(count: int) -> int:
    """Return the number of leaves of the smallest tree that holds `count` keys."""
    return 1 << max(count - 1, 0).bit_length()


@inlined
def set_leaf(tree: Table[int], offset: int, place: int, key: int) -> None:
    """Set the key of the leaf at `place`, in the tree that starts at `offset` in the array."""
    # Unsigned indices spare Numba the check for a negative one.
    start, node, one = np.uint64(offset), np.uint64(place), np.uint64(1)
    tree[start + node] = key
    while node > one:
        key = min(key, tree[start + (node ^ one)])  # `node ^ one` is the sibling.
        node >>= one
        tree[start + node] = key


@inlined
def time_key(time: float, leaf: int, mask: int) -> int:
    """Return a key that sorts by a time of at least 0, and whose bits in `mask` name its leaf.

    Doubles that are not negative sort as their bit patterns do. The leaf's number replaces the
    lowest bits, so times that differ only in those bits sort by leaf. `signed` casts to int64.
    """
    return signed(np.float64(time).view(np.int64) & ~mask) | leaf
