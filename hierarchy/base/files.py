"""Reading users' files as they were saved, and writing files that are either whole or absent."""

import codecs
import os
import re
import uuid
from pathlib import Path
from typing import Any

from hierarchy.base import limits
from hierarchy.base.errors import ModelError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
# What another code page looks like when it is read as the Western one.
_FOREIGN = re.compile(
    r"[À-ÖØ-öø-ÿ]{4}|[^\W\d][¡-¬¯±-³¶¸-¿\x80-\x9f†‡ˆ˜‰ƒ][^\W\d]|[ìùø]í|[£¥¯][a-z]{2}"
    r"|[¡-¿]{4}|([°-¿][À-ÿ]){2}"
)


def read_bytes(path: Any, limit: str = "file_bytes") -> bytes:
    """The content of a user's file, within the limit on its size."""
    if not isinstance(path, str | os.PathLike):
        raise ModelError(f"Expected the path of a file, got {path!r}.")
    try:
        with Path(path).expanduser().open("rb") as file:
            size = os.fstat(file.fileno()).st_size
            limits.check(limit, size, f"The file {os.fspath(path)!r}", "Export less of it.")
            return file.read(size or int(min(limits.current().file_bytes, 2**26)))
    except OSError as error:
        raise ModelError(f"Cannot read {os.fspath(path)!r}: {error.strerror}.") from error


def decode(content: bytes, encoding: str | None, remedy: str) -> str:
    """Text, by its byte-order mark, else as UTF-16 or UTF-8 if it is, else in `encoding`.

    Without one, Windows' Western code page is taken, unless the result looks like another.
    """
    found = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if found is None and content[:400].count(0) > len(content[:400]) / 5:
        found = "utf-16-le" if content[1:400:2].count(0) > content[:400:2].count(0) else "utf-16-be"
    try:
        return content.decode(found or "utf-8").lstrip("\ufeff")
    except UnicodeError as error:
        if found is not None:
            raise ModelError(f"it is not valid {found}: {error}. Save it again.") from None
    if encoding is not None and encoding.lower().startswith("utf"):
        encoding = None  # it was saved again in a code page, and the declaration left behind
    try:
        text = content.decode(encoding or "cp1252")
    except (UnicodeError, LookupError) as error:
        raise ModelError(f"its text cannot be decoded: {error}. {remedy}") from None
    if encoding is None and (odd := _FOREIGN.search(text)):
        line = text.count("\n", 0, odd.start()) + 1
        raise ModelError(
            f"it is not UTF-8, and in the Western code page line {line} has {odd[0]!r}. {remedy}"
        )
    return text


def write_atomically(path: Path, content: bytes) -> None:
    """Replace `path` in one step, once the content is on disk."""
    draft = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def save(path: str | os.PathLike[str], content: bytes) -> None:
    """Write a user's file in one step, or say why that cannot be done."""
    try:
        write_atomically(Path(path).expanduser(), content)
    except OSError as error:
        raise ModelError(f"Cannot write {os.fspath(path)!r}: {error.strerror}.") from error
