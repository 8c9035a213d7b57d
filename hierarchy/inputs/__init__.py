"""Reading the tables that a plant already keeps, and fitting times to its logs.

Start with `equipment` or `plants`, or with `logs` and then `fitting`. `sheets` turns a file into
rows of cells, `layout` finds the header and the data among them, `header` says which column of
equipment is which, `equipment_table` reads its rows, and `quantities` numbers and durations as
people type them.
"""
