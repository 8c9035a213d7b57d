"""The compiled simulation, in which an event costs the logarithm of the plant's size.

Start with `world`, the arrays that every kernel reads, and `loop`. `timers` says what comes next,
`wall` does the same for the calendar, `units` and `queues` say what it does, and `factors` stretch
the times. The plant's output then follows from `capacities` and `buffers` for a flow, or from the
`configurations` that have been met. `ledger` writes down what is asked.
"""
