"""The fitting of components to a log of stops, and the backtesting of forecasts from such fits.

Start with `fit`. `periods` holds the observed periods and their clock, and `history` cuts the stops
into censored runs and repairs on that clock. For the runs and for the repairs, `families` chooses a
distribution by maximum likelihood, and `frailty` estimates how much they vary between days, weeks
and months. `estimate` combines these with the mean and its confidence interval. `diagnostics` tests
the model's assumptions. `backtest` repeats the fit for each period, from the stops before it alone.

These terms are shared:

- An instant is a number of microseconds since 1970. The clock counts only the observed hours.
- A component is one machine, or a pool of identical machines.
- A spell is a run (a time up) or a repair. Its age is the time since it began, which is unknown if
  its start was not observed. An event is the observed end of a spell.
- A factor is a random multiplier of mean 1 on a mean time, as in `Uncertain`. There is one for each
  of three time scales, and it is drawn afresh for each block of 1, 7 or 28 days.
- A dispersion is a squared coefficient of variation (cv).
"""
