"""The reader of plant tables, which give a plant's equipment, its stages and its settings.

Start with `read`. `vocabulary` lists the columns beyond those of an equipment table. From them,
`stages` builds the flow, `maintenance` the preventive maintenance, `stocks` the stocks of spare
parts, and `distributions` the times that are not exponential. `setting_entries` finds the settings,
`setting_values` parses their cells, and `settings` combines them with the user's options.
`fitted_table` goes the other way, from fitted components to a table.
"""
