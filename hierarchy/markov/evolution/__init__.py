"""Transient solvers for the state probabilities of a chain and the moments of its reward.

`propagators` is the entry point: it returns the solver for any kind of chain.

- Constant rates: `equations` poses x' = A x. `solver_selection` chooses by cost among
  `uniformisation`, its accelerated form `momentum`, `steady_state_detection`, `squaring` and the
  implicit method `rational_chebyshev`.
- Discrete time: `slot_recursion` takes one slot after another, and `squaring` takes many at once.
- Varying rates: `ode` chooses between `piecewise_constant` and `adaptive_integration`, which uses
  `collocation` on a small chain.
- Timetables: `timetable_solver` leads one of the `timetable_propagators` from piece to piece.
  `ageing_series` crosses a piece in which the rates age.

`piece_solver` crosses a piece of constant rates, both for varying rates and on a timetable.
`laguerre` is the rational approximation of the exponential that the distributions use.
"""
