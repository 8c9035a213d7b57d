"""Markov reward models, their analyses, and the Datasets that hold the results.

- `model` defines `RewardModel`, for a continuous-time Markov chain (CTMC). Start there.
- `discrete` defines its counterpart for a discrete-time Markov chain (DTMC).
- `reward_process` holds a model's data: the chain, its initial distribution and its rewards.
- `query` selects one reward and a tolerance. Each analysis in `analyses/` takes such a query.
- `results` builds the Datasets, and validates the axes that the user asks for.
- `averaging` puts averages per part into a result, for a measure such as the lead time.
- `timing` converts between calendar time and the chain's clock, which may stop off shift.
- `transitions` labels a chain's transitions as failures or repairs, so that they can be counted.
- `analysis_call` records a call of an analysis, so that it can be repeated on a perturbed model.
- `error_context` adds the user's call to the errors that a solver raises.

The modules share these terms:

- A *reward* is earned at a rate in each state, and in *impulses* at transitions. Y(t) is its total
  from time 0 to t. A *scheduled* reward is earned at fixed times, whatever the chain does.
- The *order* of a moment is its power. A *lot* is an amount of Y that is to be completed.
- A *stoppage* is a transition from a working state to one that is not. A *failure* is that of one
  unit, and need not stop the system.
- *Calendar time* counts all hours, and the user's times are in it. *The chain's clock* is the time
  in which the chain is solved. It counts only the hours on shift if nothing happens outside them,
  and is otherwise calendar time.
- A chain *on a timetable* runs in calendar time, and changes its rates and jumps at fixed times,
  such as the ends of shifts. Each of its states is either on or off shift.
- *Processing noise* is the randomness of output within a state; see `composition.processing_noise`.
- A *digest* is the hash by which a sweep's store recognises a model; see `base.identifiers`.
"""
