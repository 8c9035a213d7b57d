"""The kinds of Markov chain and their rewards. These modules describe models, and solve nothing.

- `protocol` is the interface of every chain, and `any_chain` is the union of the four kinds.
- `continuous` is the CTMC with constant rates. Read it first.
- `discrete` is the DTMC, whose time counts slots.
- `varying` is the non-homogeneous CTMC, whose rates are functions of time.
- `timetabled` is the CTMC that changes its mode at the boundaries of a `timetable`.
- `reward` holds rate rewards, impulse rewards and Brownian noise.
- `jump_scan` finds the discontinuities of varying rates, by `bisection` of a `rate_sketch`.
- `irreducibility` is a quick test for large chains.
"""
