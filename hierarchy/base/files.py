"""Reading users' files with detection of their encoding, and writing files atomically."""

import codecs
import os
import re
import uuid
from pathlib import Path
from typing import Any

from hierarchy.base import limits
from hierarchy.base.errors import ModelError

_CHUNK_BYTES = 2**20
# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
# The characters that XML 1.0 does not allow.
NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
# A heuristic: sequences that are rare in Western text, such as four accented letters in a row or a
# symbol inside a word, but that appear when text in another code page is decoded as Windows-1252.
_MOJIBAKE = re.compile(
    r"[À-ÖØ-öø-ÿ]{4}|[^\W\d][¡-¬¯±-³¶¸-¿\x80-\x9f†‡ˆ˜‰ƒ][^\W\d]|[ìùø]í|[£¥¯][a-z]{2}"
    r"|[¡-¿]{4}|([°-¿][À-ÿ]){2}"
)


def read_bytes(path: Any, limit: str = "file_bytes") -> bytes:
    """Return the content of a user's file, after checking its size against the named limit."""
    if not isinstance(path, str | os.PathLike):
        raise ModelError(f"Expected the path of a file, got {path!r}.")
    try:
        with Path(path).expanduser().open("rb") as file:
            subject, remedy = f"The file {os.fspath(path)!r}", "Export less of it."
            limits.check(limit, size := os.fstat(file.fileno()).st_size, subject, remedy)
            if size:
                return file.read(size)
            # A pipe or a device reports the size 0, and may never end, so each chunk is checked.
            content = bytearray()
            while chunk := file.read(_CHUNK_BYTES):
                content += chunk
                limits.check(limit, len(content), subject, remedy)
            return bytes(content)
    except OSError as error:
        raise ModelError(f"Cannot read {os.fspath(path)!r}: {error.strerror}.") from error


def _wide_or_marked_encoding(content: bytes) -> str | None:
    """Return the encoding that a byte-order mark or the zero bytes of UTF-16 reveal, or None."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:400]
    # In UTF-16, half the bytes of Latin text are zero. A fifth leaves a margin for other letters.
    if head.count(0) > len(head) / 5:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return None


def decode(content: bytes, encoding: str | None, remedy: str) -> str:
    """Return the text of a file, as Unicode if it is valid as such, and otherwise in `encoding`.

    Without an `encoding` the fallback is Windows-1252, the Western code page, unless the result
    looks like text from another one. The caller puts the file's name in front of any error.
    `remedy` is the advice that ends the message if the code page does not fit.
    """
    detected = _wide_or_marked_encoding(content)
    try:
        return content.decode(detected or "utf-8").lstrip("\ufeff")
    except UnicodeError as error:
        if detected is not None:
            raise ModelError(f"it is not valid {detected}: {error}. Save it again.") from None
    if encoding is not None and encoding.lower().startswith("utf"):
        encoding = None  # The file was saved again in a code page, but still declares Unicode.
    try:
        text = content.decode(encoding or "cp1252")
    except (UnicodeError, LookupError) as error:
        raise ModelError(f"its text cannot be decoded: {error}. {remedy}") from None
    if encoding is None and (garbled := _MOJIBAKE.search(text)):
        line = text.count("\n", 0, garbled.start()) + 1
        raise ModelError(
            f"it is not UTF-8, and in the Western code page line {line} has {garbled[0]!r}. "
            f"{remedy}"
        )
    return text


def write_atomically(path: Path, content: bytes) -> None:
    """Replace `path` in one step, once the content is on disk."""
    temporary = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with temporary.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def save(path: str | os.PathLike[str], content: bytes) -> None:
    """Write a user's file atomically, and report a failure as a `ModelError`."""
    try:
        write_atomically(Path(path).expanduser(), content)
    except OSError as error:
        raise ModelError(f"Cannot write {os.fspath(path)!r}: {error.strerror}.") from error
