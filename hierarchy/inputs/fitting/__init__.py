"""The fitting of components to a log of stops, and the backtesting of forecasts from such fits.

Start with `fit`. `periods` holds the observed periods and their clock, and `history` cuts the stops
into censored runs and repairs on that clock. For the runs and for the repairs, `families` chooses a
distribution by maximum likelihood, and `frailty` estimates how much they vary between days, weeks
and months. `estimate` combines these with the mean and its confidence interval. `diagnostics` tests
the model's assumptions. `backtest` repeats the fit for each period, from the stops before it alone.
"""
