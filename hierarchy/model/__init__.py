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
"""
