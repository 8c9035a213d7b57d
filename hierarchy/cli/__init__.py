"""The `performability` command.

`command` holds the entry point, and `arguments` defines the flags and their help. The subcommands
are in `forecast`, `fit` and `example`. `options` parses and checks the flags that they share.
"""

from hierarchy.cli.command import main

__all__ = ["main"]
