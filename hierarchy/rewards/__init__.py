"""Markov reward models, their analyses, and the Datasets that hold the results.

- `model` defines `RewardModel`, for a continuous-time Markov chain (CTMC). Start there.
- `discrete` defines its counterpart for a discrete-time Markov chain (DTMC).
- `reward_process` holds a model's data: the chain, its initial distribution and its rewards.
- `query` selects one reward and a tolerance. Each function in `analyses/` takes such a query.
- `results` builds the Datasets, and validates the axes that the user asks for.
- `timing` converts between calendar time and the chain's clock, which may stop off shift.
- `transitions` labels a chain's transitions as failures or repairs, so that they can be counted.
- `analysis_call` records a call of an analysis, so that it can be repeated on a perturbed model.
- `error_context` adds the user's call to the errors that a solver raises.
"""
