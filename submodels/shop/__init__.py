"""A flexible manufacturing system with any processing times, by simulation.

Start with `shop`. Its `layout` is what is left of it without names and order. `simulation` makes
tables of that, and the `floor` moves the pallets through them.
"""
