"""The reader of plant tables, which give a plant's equipment, its stages and its settings.

Start with `read`. `vocabulary` lists the columns beyond those of an equipment table. From them,
`stages` builds the flow, `maintenance` the preventive maintenance, `stocks` the stocks of spare
parts, and `distributions` the times that are not exponential. `setting_entries` finds the settings,
`setting_values` parses their cells, and `settings` combines them with the user's options.
`fitted_table` goes the other way, from fitted components to a table.

A row is an `EquipmentRow`, which describes one component. A setting is a value for the whole plant,
such as its shifts, and its label is the text that names it. The checks of `base.checks` are given
the owner "The table", which `EquipmentRow.reading` replaces by the cell's row and column.
"""
