"""Discrete-event Monte Carlo simulation of a plant, written from its rules and not from its chain.

Start with `simulate`. Each of the four layers imports only those after it in this list:

- `experiment`: replications, stopping rules, estimators and common random numbers.
- `material`: how the output arises from the capacities of the equipment.
- `equipment`: units, crews, stocks and calendars.
- `events`: the event queue and the main loop.

The work of a run is compiled by Numba, and an event takes a time that grows with the logarithm of
the plant's size. With `NUMBA_DISABLE_JIT=1` the same code runs as plain Python, and gives the same
numbers. `docs/guides/extending-the-simulator.md` shows how to add a statistic or a kind of event.
"""
