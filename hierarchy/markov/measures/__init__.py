"""The measures of a Markov reward model, each posed as equations for the solvers below.

- `transient`: state probabilities, expected rewards and survival probabilities over time.
- `moments`: the moments of accumulated reward.
- `spread`: the errors of the variance and the skewness that follow from moments.
- `completion`: the moments of the time to accumulate a given reward.
- `long_run`: limiting distributions, absorption and mean times, for a CTMC or a DTMC.
- `periodic_long_run`: the same for a chain on a periodic timetable.
- `variance`: the asymptotic variance rate of accumulated reward.
- `adjoint`: the derivatives of an expected reward with respect to the transition rates.
- `estimates`: values with an absolute error, and the relative error that is reported for them.

The modules share these terms.

- Y(t) is the reward that has accumulated until time t. A *lot* is an amount of it to be reached.
- The *order* is that of the highest moment.
- A *centre* is a rate that is subtracted from the reward's, so that moments do not cancel.
- An *observer* is a function of the state, as a row vector, whose expectation is reported.
- The *gain* is the long-run reward rate. The *bias* of a state is the expected total by which the
  reward from that state exceeds the gain; it solves Poisson's equation.
- A *slot* is one step of a DTMC, and a chain *leaks* if probability can leave it for good.
  `chains` defines these, and the pieces and modes of a timetable.
"""
