"""The `performability` command, which starts in `command`.

`arguments` has the flags and their help. `forecast`, `fit` and `example` are the subcommands, and
`given` reads what they share.
"""

from hierarchy.cli.command import main

__all__ = ["main"]
