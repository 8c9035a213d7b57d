"""A whole plant in a table: its equipment, its stages and its settings.

Start with `read`. `headings` has the further columns, `stages` makes a flow of them, and `upkeep`
the maintenance and the stocks. `spread` has the times that are not exponential. The `settings` are
found as `entries`, whose cells are `values`. `written` is the way back from components to a table.
"""
