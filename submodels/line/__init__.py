"""Buffered production lines in discrete time.

Start with `line`. `machine` describes one machine, and `states` builds the line's chain.
"""
