"""Steady-state output analysis for the submodels that are solved by discrete-event simulation.

These are `Shop` and a simulated `PetriNet`. Start with `run_length`, which removes the warm-up and
decides when a run stops. `batch_means` estimates long-run rates and their standard errors, with
control variates. `rare_events` adds the errors of events that a run has seen seldom or never.
`delays` checks the distributions that a user gives as times.

An epoch is one instant of simulated time, with all its events. A batch is a stretch of consecutive
epochs, which is held as a row of totals. Its column 0 is the elapsed time, and each other column is
a count of events, an integral over time or a control variate. A column's rate is its total per unit
of time. Weights are a vector with an entry for each column, which defines a weighted sum of rates.
"""
