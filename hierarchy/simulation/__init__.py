"""Monte Carlo simulation of a plant, written from its rules and not from its chain.

Start with `simulate`. A `job` is a plant as tables: `rules` for its units and crews, `flow_tables`
for a flow, `clocks` for its calendar, and `factor_tables` for its uncertain times. A `worker` runs
blocks of it in the compiled `core`. `sampling` decides how many runs, and `estimates` turns them
into variables with errors, to which `qualified` adds those of the submodels, and `answers` names.
`met` solves new configurations, `dials` lays out the timers, and `counts` the rewards of events.
`pairs` compares variants of a plant, and `long_run` serves a Subsystem.
"""
