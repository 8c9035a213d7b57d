"""Steady-state output analysis for the submodels that are solved by discrete-event simulation.

These are `Shop` and a simulated `PetriNet`. Start with `run_length`, which removes the warm-up and
decides when a run stops. `batch_means` estimates long-run rates and their standard errors, with
control variates. `delays` checks the distributions that a user gives as times.
"""
