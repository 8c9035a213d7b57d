"""What the user describes: components, their times, calendars and the flow of material.

Equipment:

- `component` and `maintenance` describe units, their preventive maintenance and their spare parts.
- `up` is the configuration of working units that a `configure` function receives.

Random times:

- `times` checks a life, repair time or delay, and adapts it to the interface `time_distribution`.
- `distributions` has the Weibull, deterministic and phase-type times, `fitted` those that were
  fitted to a log, and `foreign_distribution` the adapter for SciPy's.
- `phase_type_survival` computes the survival function of a phase-type time.
- `quantile_knots` tabulates a quantile function, and `sampling_tables` packs such tables for the
  simulators.

Calendars:

- `shifts` is a weekly pattern of hours, which `shift_text` parses and `shift_calendar` lays on a
  time axis. `calendar` is that axis: a plant's time unit, start date and shifts.

Material and raw matrices:

- `flow` describes a production line, `flow_tree` walks its branches, and `flow_evaluation` computes
  its output, loads and losses when it has no buffers.
- `matrices` checks the generators, vectors and distributions that users give directly.

The modules share these terms:

- A *component* is a number of identical units. An *element* is one machine with a Markov chain of
  its own and a performance in each state (`multistate.Element`). A *group* is a number of
  interchangeable copies of a cell (`structure.Group`).
- A *configuration* says how many units of each component are up, and which state each element has.
- The *exact engine* solves a plant's Markov chain, so it needs times that such a chain can hold.
- A *knot* is a corner of a piecewise-linear function.
- A flow's *needs* are the units that must be up for it to run, such as a compressor. A unit's
  *load* is its utilisation.
- `owner`, `field` and `subject` are the words by which an error names an object and its argument.
"""
