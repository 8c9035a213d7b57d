"""From a log of stops to components, and a check of how well they would have forecast it.

Start with `fit`. `periods` are the hours that were watched, and `history` cuts the stops into runs
and repairs on that clock. For each of the two, `families` chooses a distribution and `variation`
finds the good and bad days; `estimate` joins them with the mean and its uncertainty. `findings` is
what the model does not assume. `backtest` repeats all that for each period, from its past alone.
"""
