"""The event queue and the main loop of the discrete-event simulation.

`kinds` lists the kinds of event. `queue` holds the pending events on their clocks, and `builder`
lays it out. `loop` takes the events in order and passes them to a model, of which it knows nothing.
"""
