"""Normalisation of a cell's text, which removes what spreadsheets and exports add to it."""

import re
import unicodedata
from typing import Any, NamedTuple

MAX_LENGTH = 200  # characters of a cell that are parsed; patterns are slow on a long text
BOOLEANS = {"yes": True, "true": True, "1": True, "no": False, "false": False, "0": False}

_TERMINAL_COLOUR = re.compile(r"\x1b\[[0-9;]*m")
_ESCAPED_CONTROL = re.compile(r"_x00[01][0-9A-F]_")  # how a workbook stores a control character
_JOINERS = "\u200c\u200d"  # These are invisible, but some scripts need them for spelling.


class UnreadableCell(NamedTuple):
    """A cell without a usable value, such as "#DIV/0!". It matters only if it is read."""

    reason: str


def printable(text: str) -> str:
    """Return `text` with single spaces, and without control characters or terminal colours."""
    if not text.isprintable() or "_x00" in text:
        text = _ESCAPED_CONTROL.sub(" ", _TERMINAL_COLOUR.sub("", text))
        # Cc and Cf are the Unicode categories of control and of invisible format characters.
        text = "".join(
            c
            for c in text
            if c.isspace() or c in _JOINERS or unicodedata.category(c) not in ("Cc", "Cf")
        )
    return " ".join(text.split())


def normalize(cell: Any) -> str:
    """Return a cell as printable lower-case text, for comparing and parsing.

    The leading apostrophe and the `="..."` by which a spreadsheet marks text are removed.
    """
    text = printable(unicodedata.normalize("NFKC", str(cell)))
    text = text.replace("−", "-").lower().lstrip("'")
    return text[2:-1] if text.startswith('="') and text.endswith('"') else text


def as_name(cell: Any) -> str:
    """Return a cell as a name, keeping its case. A spreadsheet holds machine 7 as the float 7.0."""
    if isinstance(cell, float) and cell.is_integer():
        cell = int(cell)
    name = unicodedata.normalize("NFC", printable(str(cell)))
    return re.sub(r"^'(?=[-+=@])", "", name)  # The apostrophe only kept it from being a formula.
