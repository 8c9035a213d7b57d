"""Questions about a whole plant: what it will make, what to improve, and which design to choose.

Start with `forecasts/`. `sensitivities/` ranks the components by what improving them gains, and
`allocation` places buffers. `engines` says which engine can take a plant. `sweeps/` runs a study
over a grid, and `subsystem` makes a submodel of a whole plant. `outlook` asks all that a report
of the command has to say.
"""
