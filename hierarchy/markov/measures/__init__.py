"""The measures of a Markov reward model, each posed as equations for the solvers below.

- `transient`: state probabilities, expected rewards and survival probabilities over time.
- `moments`: the moments of accumulated reward.
- `completion`: the moments of the time to accumulate a given reward.
- `long_run`: limiting distributions, absorption and mean times, for a CTMC or a DTMC.
- `periodic_long_run`: the same for a chain on a periodic timetable.
- `variance`: the asymptotic variance rate of accumulated reward.
- `adjoint`: the derivatives of an expected reward with respect to the transition rates.
- `estimates`: values with an absolute error, and the relative error that is reported for them.
"""
