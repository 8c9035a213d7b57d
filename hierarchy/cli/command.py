"""The `performability` command. Whatever goes wrong becomes one message."""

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

_COMPILING = "compiling for the first time. That takes up to a minute, and is kept for later."
_INTERRUPTED = 130
# The library's messages name its arguments. Here they name the flags.
_FLAGS = (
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


def _say(words: object, kind: str = "") -> None:
    text = str(words)
    for pattern, flag in _FLAGS:
        text = re.sub(pattern, flag, text)
    print(f"performability: {kind}{text}", file=sys.stderr)


@contextmanager
def _plain_warnings() -> Iterator[None]:
    """Each of the library's once, without its place in the code."""
    said: set[str] = set()

    def show(message: Any, category: type[Warning], *_: Any, **__: Any) -> None:
        words = str(message).split(": ", 1)[-1]  # without the name of the file
        if category is UserWarning and words not in said:
            said.add(words)
            _say(message, "warning: ")

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield


def main(arguments: Sequence[str] | None = None) -> int:
    """Gives the exit status."""
    for stream in (sys.stdout, sys.stderr):  # a console may lack a name's letters
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    given = parser().parse_args(arguments)
    try:
        with _plain_warnings(), before_compiling(partial(_say, _COMPILING)):
            given.run(given)
    except (ModelError, TooLargeError, ConvergenceError, OSError) as error:
        _say(error, "error: ")
        return 1
    except MemoryError:
        _say("there is not enough memory.", "error: ")
        return 1
    except KeyboardInterrupt:
        _say("interrupted.")
        return _INTERRUPTED
    return 0
