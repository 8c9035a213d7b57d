"""The analyses of a Markov reward model. Each takes a `RewardQuery` and returns a Dataset.

An analysis validates the user's axes, calls the numerical methods in `hierarchy.markov`, and names
the arrays that they return. The methods of `RewardModel` document the variables, and the package
`hierarchy.rewards` defines the terms. `times` are always calendar times. `chain_times` are the same
instants on the chain's clock, which leaves out the hours off shift if nothing happens in them.

- `transient` gives availability, reliability and state probabilities over time. Start there.
- `steady` gives the long-run measures.
- `accumulated` gives the moments of the accumulated reward.
- `distribution` gives its distribution, its quantiles, and bounds from its moments.
- `completion` gives the time that it takes to accumulate a given amount.
- `failures` gives the expected numbers of failures and stoppages.
- `per_part` turns the means of a lead time into averages over the parts made.
- `moment_errors` states the errors of the statistics that `accumulated` and `completion` derive.
"""
