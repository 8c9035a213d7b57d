"""Readers of equipment tables, plant tables and logs of stops, and the fitting of times to a log.

The entry points are `equipment` (`read_equipment`), `plants` (`read_plant`), `logs` (`read_log`)
and `fitting` (`fit` and `backtest`). Each reader takes three steps, with these shared modules:

1. `sheets` turns a file or a DataFrame into rows of cells.
2. `headings` finds the header and matches each heading to a field, using the reader's vocabulary
   (`table_vocabulary`, `plants.vocabulary` or `logs.vocabulary`). `layout` tells rows of data from
   comments, totals and units.
3. `cells`, `quantities` and `date_text` parse the cells, as do `base.time_of_day` and `base.dates`.
   `equipment_table` turns a row into a component.

`messages` adds the file, the row and the column to errors and warnings.

A field is a quantity that a reader looks for, such as "mttf". A heading is the text above a column,
and the header is the row of headings. A list called `notes` collects warnings, which
`messages.reading` issues at the end. An `owner` is the name with which an error message begins.
"""
