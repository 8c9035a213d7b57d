"""The event queue and the main loop of the discrete-event simulation.

`kinds` lists the kinds of event. `queue` holds the pending events on their clocks, and `builder`
lays it out. `loop` takes the events in order and passes them to a model, of which it knows nothing.

- *Operating time* counts the hours on shift, and *calendar time* counts all hours.
- A *usage clock* advances at a variable speed relative to its parent clock. Wear that depends on a
  load is timed on it.
- A *timer* names the slot on a clock in which its owner keeps one pending event.
- A *moment* is a time at which events are due. In one *step*, the loop handles them all and then
  lets the model *settle*, which is to draw their joint consequences.
"""
