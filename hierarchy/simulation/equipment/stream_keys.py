"""The keys of random streams, which give different designs common random numbers."""

import hashlib


def stream_key(*names: object) -> int:
    """Return the key of a random stream. It depends on names alone, and not on other equipment."""
    return int.from_bytes(hashlib.blake2b(repr(names).encode(), digest_size=8).digest())
