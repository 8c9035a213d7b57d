"""A flexible manufacturing system with general processing times, by discrete-event simulation.

Start with `shop`, which holds `Shop`. `layout` reduces a shop to a canonical form without names.
`simulation` turns that into arrays and estimates the measures, and `event_loop` is the compiled
kernel that moves the pallets.
"""
