"""Buffered production lines (transfer lines) in discrete time, solved exactly as a DTMC.

Start with `line`. `machine` describes one machine, and `states` generates the line's Markov chain.
"""
