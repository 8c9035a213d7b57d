"""The characteristic function of accumulated reward, E exp(i w Y(t)), at many frequencies at once.

It solves Kolmogorov's equations with i w times the reward rates added to the diagonal, with one
column for each frequency w. `problem` poses these equations, and `characteristic` chooses the
cheapest method. Each method has a cost in the unit of `cost_model`.

- `sparse_stepping` serves a DTMC, or a CTMC through the Taylor steps of `taylor`.
- `dense_squaring` serves a small CTMC at any horizon.
- `resolvent_series` serves a stiff CTMC, after `reduction` has removed the irrelevant states.
- `constant_pieces` and `adaptive_ode` serve rates that vary with time.
- `timetabled` serves a chain on a timetable.

`support_windows` bounds the range of the accumulated reward, from its moments.
"""
