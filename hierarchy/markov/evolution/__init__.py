"""Following a chain through time.

Start with `equations`, which poses x' = A x, and `evolve`, which chooses by cost among
`uniformisation`, `momentum`, `steady_detection`, `squaring` and `implicit`. `slot_recursion` serves
discrete time. `ode` serves rates that vary, through `stepwise`, `run` and `collocation`. On a
timetable, a `walk` takes `carriers` across each piece, with `ageing_series` where it ages.
`laguerre` is the series that the distributions use for a matrix exponential.
"""
