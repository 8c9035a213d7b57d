"""The distribution of accumulated reward: exact methods, and transform inversion."""
