"""The entry point of the `performability` command.

It runs a subcommand, and prints each of the library's errors and warnings as one message without a
traceback.
"""

import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

from hierarchy.base.errors import ConvergenceError, ModelError, TooLargeError
from hierarchy.base.numba_internals import before_compiling
from hierarchy.cli.arguments import parser

_COMPILING_NOTICE = (
    "compiling for the first time. That takes up to a minute, and is kept for later."
)
_INTERRUPTED_STATUS = 130  # the shell's convention: 128 plus the number of SIGINT
# The library's messages suggest Python arguments. These regular expressions and their replacements,
# applied in order, make them suggest the command's flags instead.
_ARGUMENTS_TO_FLAGS = (
    (
        r"columns=\{'start': [.]+, 'date': [.]+\}",
        '--column "start=HEADING" --column "date=HEADING"',
    ),
    (r"columns=\{'([^']*)': None\}", r'--column "\1="'),
    (
        r"columns=\{'([^']*)': (?:'(.*?)'|\.\.\.)\}",
        lambda m: f'--column "{m[1]}={m[2] or "HEADING"}"',
    ),
    (r"crews=\{'([^']*)': 1\}", r'--crews "\1=1"'),
    (r"(?:Plant\()?start='(.*?)'\)?", r"--start \1"),
    (r"dayfirst=(?:True or (?:dayfirst=)?False)?", "--day-first or --month-first"),
    (r"(no column is the mttf.*)", r"\1 A log of stops goes to `performability fit` first."),
    (r"skip_incomplete=True", "--skip-incomplete"),
    (r"\b(decimal|encoding)='(.*?)'", r'--\1 "\2"'),
    (r"\bcolumns=", "--column"),
    (r"\btime_unit=", "--unit"),
    (r"\b(sheet|origin|down|same|lot|time)=(?=[ .,:;]|$)", r"--\1"),
    (r"down=\[[.]+\]", "--down STATE"),
    (r"fit\(same=\)", "--same"),
    (r" Say when it was kept, as observed=\[.*?\][.]", ""),
    (r"the option time unit", "--unit"),
    (r"\bobserved=", "--shifts"),
    (r"the option (\w+)", r"--\1"),
    (
        r"To (?:raise the limit|go further), run inside `with hy\.limits\((\w+)=\.\.\.\):`\.",
        r"To raise it, pass --limit \1=NUMBER.",
    ),
)


def _print_message(message: object, prefix: str = "") -> None:
    """Print a message on standard error, with flags in place of the Python arguments it names."""
    text = str(message)
    for pattern, flag in _ARGUMENTS_TO_FLAGS:
        text = re.sub(pattern, flag, text)
    print(f"performability: {prefix}{text}", file=sys.stderr)


@contextmanager
def _plain_warnings() -> Iterator[None]:
    """Print each distinct `UserWarning` once, without its source location, and hide the others."""
    shown: set[str] = set()

    def show(message: Any, category: type[Warning], *_: Any, **__: Any) -> None:
        text = str(message).split(": ", 1)[-1]  # without the leading name of the input file
        if category is UserWarning and text not in shown:
            shown.add(text)
            _print_message(message, "warning: ")

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command with `arguments`, or else with `sys.argv`, and return the exit status."""
    for stream in (sys.stdout, sys.stderr):  # A console may be unable to encode a machine's name.
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    args = parser().parse_args(arguments)
    try:
        with _plain_warnings(), before_compiling(partial(_print_message, _COMPILING_NOTICE)):
            args.run(args)
    except (ModelError, TooLargeError, ConvergenceError, OSError) as error:
        _print_message(error, "error: ")
        return 1
    except MemoryError:
        _print_message("there is not enough memory.", "error: ")
        return 1
    except KeyboardInterrupt:
        _print_message("interrupted.")
        return _INTERRUPTED_STATUS
    return 0
