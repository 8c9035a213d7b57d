"""Monte Carlo simulation of a plant, written from its rules and not from its chain.

Start with `simulate`. `rules` turns a plant into clocks, `engine` is the compiled event loop,
`draws` stocks its random numbers, and `estimates` turns the runs into variables with errors.
"""
