"""The reader of downtime logs, which returns one row for each stop.

Start with `read`. `vocabulary` gives the meanings of a log's headings, and `log_table` holds the
cells by column. `timestamps` parses the dates and times, and `intervals` combines them into the
start and the duration of each stop. `states` finds the stops in a log that also records running.

Times are floats in microseconds, with NaN for a missing one. Wall-clock time is the plant's local
time, without any offset from UTC. A mapping called `columns` gives the column of each field.
"""
