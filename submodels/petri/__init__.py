"""Generalised stochastic Petri nets.

Start with `net`, whose `description` and `transitions` are checked on construction, and become the
tables of `rules`. `reachability` finds the markings, `tangible` makes a chain of them, and
`measures` reads it. `simulation` plays the `token_game` instead. Expressions go through `parser`,
`expressions` and `stack_machine`. `growth` and `refusals` explain a net that has no answer, and
`formats` reads and writes files.
"""
