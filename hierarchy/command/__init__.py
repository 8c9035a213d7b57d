"""The parts of the `performability` command, which starts in `hierarchy.cli`.

`arguments` has the flags and their help. `forecast`, `fit` and `example` are the subcommands, and
`given` reads what they share.
"""
