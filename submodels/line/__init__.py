"""Buffered production lines (transfer lines) in discrete time, solved exactly as a DTMC.

Start with `line`. `machine` describes one machine, and `states` generates the line's Markov chain.

A slot is one step of time. Within a slot each machine has one turn, from upstream to downstream.
A buffer's level is the number of parts in it.
"""
