"""The distribution of accumulated reward Y(t), and through it that of the completion time.

Start with `method`, the protocol that the four methods implement, and `distribution_solver`, which
chooses among them by their `costs`.

- `sericola` is exact on a CTMC, and `enumeration` on a DTMC.
- `ray_inversion` inverts one point at a time, at a cost that hardly depends on stiffness.
- `fourier_inversion` serves every kind of chain. It takes the characteristic function from
  `transforms`, keeps it in `fourier_coefficients`, and sums it in `fourier_series`. It allows for
  the `breakpoints` of the distribution function and for later `characteristic_peaks`.

Both inversions treat the `point_masses` apart. `atoms`, `impulse_lattice` and `timetabled_atoms`
find them. `quantiles` applies a `root_search` to any of the methods, and `moment_bounds` bounds the
distribution from its moments alone.

For completion times, start with `completion_solver`. It takes the moments from a
`completion_transform`, or by integrating the `completion_survival` function, which is a
`piecewise_chebyshev` interpolant. `completion_tail` bounds what lies beyond. On a calendar, start
with `completion_on_shifts`, or with `completion_on_timetable` and its `timetabled_survival`.

A run is a sample path of the chain, a level is a distinct reward rate, a lot is the amount that is
to be completed, and a slot is one step of a DTMC.
"""
