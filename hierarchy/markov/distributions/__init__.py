"""The distribution of accumulated reward, and through it that of the completion time.

Start with `law`, which says what every method offers, and `choice`, which picks one. `sericola` and
`enumeration` are exact. `rays` inverts one point at a time. `inversion` sums the `fourier_series`
of a `spectrum`, with its `atoms`, `kinks` and `revivals`; its modes come from `transforms`.
`quantiles` searches any of them for a `crossing`. For completion times, start with `lots`; on a
calendar, with `stopped_lots` or `timetabled_lots`. `moment_bounds` needs only moments.
"""
