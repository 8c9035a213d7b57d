"""Questions about a whole plant: what it will make, what to improve, and where to put buffers.

`forecasts/` answers the first, and is the place to start. `sensitivities/` ranks the components by
the gain from improving them, and `allocation` searches for the best buffer sizes. `subsystem` makes
a submodel of a whole plant. `engines` says whether a plant can be solved exactly, simulated, or
both.

A chain is *on a timetable* if it must be followed through calendar time piece by piece, as when its
crews work other hours than the plant. `hierarchy.simulation` defines the terms of a simulation.
"""
