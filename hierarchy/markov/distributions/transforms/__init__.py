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

The parent folder defines the terms of the model. In addition:

- The transform is the characteristic function, or at imaginary frequencies the Laplace transform.
- x is the solution, with the shape (states, columns). A batch is some columns solved together.
- A column rotates as its complex phase turns. The faster it does, the shorter the steps must be.
- `final` marks the states in which a path must end to count, and `amounts` are the distinct
  impulse rewards.
- `order` is the number of weighted integrals over time that a completion time's moments need.
- The numbers in the formulas of cost and of batch size are rough calibrations.
"""
