"""Generalised stochastic Petri nets.

Start with `net`, whose `description` and `transitions` are checked on construction. `reachability`
finds the markings, `tangible` makes a chain of them, and `measures` reads it. Expressions go
through `parser`, `expressions` and `stack_machine`. `growth` explains a net that is too large, and
`formats` reads and writes files.
"""
