"""The kinds of Markov chain and their rewards. These modules describe models, and solve nothing.

- `protocol` is the interface of every chain, and `any_chain` is the union of the four kinds.
- `continuous` is the CTMC with constant rates. Read it first.
- `discrete` is the DTMC, whose time counts slots.
- `varying` is the non-homogeneous CTMC, whose rates are functions of time.
- `timetabled` is the CTMC that changes its mode at the boundaries of a `timetable`.
- `reward` holds rate rewards, impulse rewards and Brownian noise.
- `jump_scan` finds the discontinuities of varying rates, by `bisection` of a `rate_sketch`.
  `time_tracing` predicts the pieces that are too brief for its grid.
- `irreducibility` is a quick test for large chains.

The modules share these terms.

- An *edge* is a transition between two states. A *mask* is a Boolean array over states or edges.
- Probability *leaks* when it leaves the chain for good, as in a killed Markov process.
- A *slot* is one step of a DTMC, whose transition matrix is a product of sparse *factors*.
- Where rates vary, an edge's *label* says which function of time, or *factor*, multiplies its
  rate. A rate *ages* if its factor follows a Weibull hazard.
- A *piece* is an interval between two discontinuities of the rates, or two boundaries of a
  timetable.
- On a timetable each piece has a *mode*, such as a shift, with states and edges of its own.
- A *jump* is a discontinuity of a varying rate or, on a timetable, the instantaneous transition
  at a boundary.
"""
