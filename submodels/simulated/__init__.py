"""What the submodels that are simulated share: a `Shop`, and a net with general delays.

Start with `run`, the rule by which a simulation stops. `batches` finds the errors of what it has
seen, and `delays` are the times that it draws.
"""
