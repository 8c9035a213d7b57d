"""The equipment layer: units that fail and get repaired, with their crews, stocks and calendars.

The layer knows nothing of material. It publishes the capacity of each component instance. It
receives their loads as the speeds of usage clocks, or as the argument of `propose_failure`. Its
rules are written independently of those of the exact engine in `structure/`, so that each engine
checks the other.

Start with `records`, which defines the parameters and the state, and `handlers`, which has the
entry points. The rules are in `units`, `lives`, `elements`, `crews`, `stocks`, `schedules` and
`factors`. `starting_ages` draws the ages of maintained units at time 0. `unit_sets` has the waiting
lines, and `statistics` counts what happens. `builder` turns a plant into the tables, with
`life_builder` and `calendar_builder`. `time_scales` estimates the work of a run and the relaxation
time.

`hierarchy.simulation` defines instance, load, settle, mark, null event and the other shared terms.
A *position* is a place for one working unit, and an intact unit without one is a *spare*. A *life*
is a time to failure, or to an element's transition. *Minimal repair* leaves a unit's age as it was.
"""
