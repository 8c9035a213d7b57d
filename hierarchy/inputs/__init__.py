"""Reading the tables that a plant already keeps.

Start with `equipment`. `sheets` turns a file into rows of cells, `header` finds which column is
which, and `quantities` reads numbers and durations as people type them.
"""
