"""Transient solvers for the state probabilities of a chain and the moments of its reward.

`propagators` is the entry point: it returns the solver for any kind of chain.

- Constant rates: `equations` poses x' = A x. `solver_selection` chooses by cost among
  `uniformisation`, its accelerated form `momentum`, `steady_state_detection`, `squaring` and the
  implicit method `rational_chebyshev`.
- Discrete time: `slot_recursion` takes one slot after another, and `squaring` takes many at once.
- Varying rates: `ode` chooses between `piecewise_constant` and `adaptive_integration`, which uses
  `collocation` on a small chain.
- Timetables: `timetable_solver` goes from piece to piece, and calls one of the
  `timetable_propagators` to cross each. `ageing_series` crosses a piece in which the rates age.

`piece_solver` crosses a piece of constant rates, both for varying rates and on a timetable.
`laguerre` is the rational approximation of the exponential that the distributions use.

The modules share these terms.

- Y is the accumulated reward. Its *scaled moments* are E[Y^k; state] / k!, for k from 0 up to the
  *order*. A solution x has the shape (states, order + 1), and column k holds moment k. At order 0
  there are only the state probabilities.
- The *forward* equations give these by final state, and the *backward* ones by initial state.
- An *observer* is a row vector over the states. Solvers report only `observers @ x`.
- A *centre* is a rate that is subtracted from every reward rate, to avoid cancellation.
- A *cost* is a number of multiplications, as `cost_model` defines it.

These come from `chains`.

- A chain *leaks* if probability can leave it for good. A *slot* is one step of a DTMC.
- A *piece* is an interval of time between two discontinuities of the rates.
- On a timetable each piece has a *mode*, a set of states with their edges. (A slow or oscillating
  mode, however, is an eigenmode of the generator.)
- An edge's rate is multiplied by the *factor* of its *label*. Label 0 has the factor 1. The others
  *age*: their factors follow Weibull hazards.
"""
