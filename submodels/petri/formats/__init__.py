"""Nets in other tools' files.

Start with `files`, which opens a `document` and hands it to `pnml` or `pnpro`. Each checks the
file's `vocabulary` and fills a `draft`. `whole_numbers` is GreatSPN's arithmetic. `pnpro_writer`
saves a net, with expressions in `greatspn_syntax`. `densities` are GreatSPN's general delays.
"""
