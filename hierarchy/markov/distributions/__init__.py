"""The distribution of accumulated reward Y(t), and through it that of the completion time.

Start with `method`, the protocol that the four methods implement, and `distribution_solver`, which
chooses among them by their `costs`.

- `sericola` is exact on a CTMC, and `enumeration` on a DTMC.
- `ray_inversion` inverts one point at a time, at a cost that hardly depends on stiffness.
- `fourier_inversion` serves every kind of chain. It takes the characteristic function from
  `transforms`, keeps it in `fourier_coefficients`, and sums it in `fourier_series`. It allows for
  the `breakpoints` of the distribution function and for later `characteristic_peaks`. It inverts
  the narrow `spikes` of close reward rates separately.

Both inversions treat the `point_masses` apart. `atoms`, `impulse_lattice` and `timetabled_atoms`
find them. `quantiles` applies a `root_search` to any of the methods, and `moment_bounds` bounds the
distribution from its moments alone.

For completion times, start with `completion_solver`. It takes the moments from a
`completion_transform`, or by integrating the `completion_survival` function, which is a
`piecewise_chebyshev` interpolant. `completion_tail` bounds what lies beyond. On a calendar, start
with `completion_on_shifts`, or with `completion_on_timetable` and its `timetabled_survival`.
`completion_series_plan` chooses the series that gives the central moments on a timetable.

These terms are used throughout.

- A run is a sample path of the chain, and a slot is one step of a DTMC.
- Y(t), a run's total, is the reward that it has earned by time t. A reward (`chains.reward`) has a
  rate in each state, impulses that are earned at events, and Brownian noise.
- A level is a distinct reward rate. For a quantile, it is instead the probability to be reached.
- A lot is an amount to be produced. Its completion time C is the first t at which Y(t) reaches it,
  and a due date is a quantile of C. `order` is the highest order of the moments that are wanted.
- An atom is a value of positive probability, and a lattice is a set of evenly spaced values.
- A support window is an interval that holds Y(t) except with negligible probability.
- `initial` is the initial distribution. A state leaks if probability leaves the chain from it.
- A timetable (`chains.timetable`) divides time into pieces. Each piece is in one mode, which has
  its own states and rates.
- A cost is a time, counted in the multiplications of a sparse product (`markov.cost_model`).
- `tolerance` is the error that the user allows, or None if they stated none. `negligible` is the
  absolute error that is allowed to one step of a computation.
"""
