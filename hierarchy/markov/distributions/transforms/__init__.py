"""The characteristic function of accumulated reward, E exp(i w Y(t)), for many frequencies at once.

Start with `waves`, which poses the problem, and `characteristic`, which chooses by cost among
`by_steps`, `by_squaring`, `by_resolvents`, `by_pieces`, `by_timetable` and `by_ode`. `windows` says
where a total can lie, `taylor` takes the sparse steps, and `condensed` cuts a chain down for the
methods that factorise it.
"""
