"""Discrete-event Monte Carlo simulation of a plant, written from its rules and not from its chain.

Start with `simulate`. Each of the four layers imports only those after it in this list:

- `experiment`: replications, stopping rules, estimators and common random numbers.
- `material`: how the output arises from the capacities of the equipment.
- `equipment`: units, crews, stocks and calendars.
- `events`: the event queue and the main loop.

The work of a run is compiled by Numba, and an event takes a time that grows with the logarithm of
the plant's size. With `NUMBA_DISABLE_JIT=1` the same code runs as plain Python, and gives the same
numbers. `docs/guides/extending-the-simulator.md` shows how to add a statistic or a kind of event.

The layers share these terms. `events` defines those of time, and `experiment` those of sampling.

- A *component* has identical *units*, which fail one by one. An *element* has no units: it moves
  between states, each with a performance. An *instance* is either one in one copy of its group.
- `up` has an entry for each instance: its working units, or an element's state. A *configuration*
  is one value of `up`. A *capacity* is a number of working units, or an element's performance.
- A *load* is the share of the time in which a working unit is busy. A unit that *fails by
  operation* wears in proportion to its load.
- To *settle* is to draw the consequences of one moment's events: spares take over, parts and crews
  are assigned, and the output changes. A handler *marks* an instance, a pool of crews or a stage to
  have it updated then. (The *settling time* of a submodel is unrelated.)
- A *random factor* is the lognormal multiplier of an `Uncertain` time.
- A *null event* neither stops nor restores a unit: a rejected failure, or a change of shift, crews
  or random factor. These never cease, so `experiment.stalls` discounts them in timing a stall.
- A *stream key* is a hash of the names of a random stream's owner. Mixed with the *run key*, which
  identifies the run, it seeds that stream.
- A *detailed* run also keeps statistics by component, pool and stage.
"""
