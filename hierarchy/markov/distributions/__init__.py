"""The distribution of accumulated reward, and through it that of the completion time.

Start with `law`, which says what every method offers, and `choice`, which picks one. `sericola` and
`enumeration` are exact. `inversion` sums a `fourier_series` of the `characteristic` function, which
`long_horizons` reaches without stepping. `completion_curve` follows a lot over time, on `panels`.
`moment_bounds` needs only moments.
"""
