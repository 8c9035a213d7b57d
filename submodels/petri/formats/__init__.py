"""Readers and a writer for the Petri net files of other tools.

Start with `files`, which holds `read_net` and `write_net`. To read a file, `xml_document` parses
it, and `pnml_reader` or `pnpro_reader` checks the tree against a `schema` and fills a `builder`.
`integer_arithmetic` reproduces GreatSPN's integer division. `pnpro_writer` saves a net, and
`greatspn_syntax` translates its expressions. `densities` reads and writes GreatSPN's general
delays.
"""
