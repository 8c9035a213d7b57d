"""The function `forecast`, and what it needs beyond the two engines.

`forecast` checks the arguments and chooses the engine. `exact` computes the variables from the
plant's Markov chain, and `simulation/experiment/runner.py` estimates the same ones by simulation.
`description` records the plant's inputs and assumptions for a report.
"""
