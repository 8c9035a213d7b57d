"""The kinds of chain, and what they earn. They describe, and solve nothing.

Start with `continuous`, whose rates are constant. `discrete` moves in slots, and `varying` has
rates that depend on time; a `timetabled` one jumps at the boundaries of a `timetable`. `any_chain`
is one of the four, and `reward` serves them all. `scan` finds where rates jump, from `samples` of
their `readings`. `connection` shows quickly that a large chain is irreducible.
"""
