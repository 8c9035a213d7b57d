"""Generalised stochastic Petri nets.

Start with `net`, whose `description` and `transitions` are checked on construction. `reachability`
finds the markings, `tangible` makes a chain of them, and `measures` reads it. Expressions go
through `parser`, `expressions` and `stack_machine`. `files` reads `pnpro` and `pnml` into a
`draft`.
"""
