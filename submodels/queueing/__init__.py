"""Closed queueing networks in product form.

Start with `station` and `closed`; `cells` adds blocking. Both multiply the `series` of their
stations. `routing` gives the visits, and `flow` the Markov chain behind a network's variance.
"""
