"""The function `sensitivity`, which differentiates a reward with respect to each MTTF and MTTR.

`sensitivity` chooses the engine and builds the result from its `derivatives`. `exact` uses the
adjoint method, or `central_differences` for a chain on a timetable. `simulated` takes central
differences of simulations with common random numbers. `per_part` applies the quotient rule to an
average per part, such as the mean lead time.
"""
