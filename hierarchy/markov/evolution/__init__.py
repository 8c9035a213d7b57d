"""Following a chain through time.

Start with `equations`, which poses x' = A x, and `evolve`, which chooses by cost among
`uniformisation`, `steady_detection`, `squaring` and `implicit`. `ode` serves rates that vary, and
`slot_recursion` discrete time.
"""
