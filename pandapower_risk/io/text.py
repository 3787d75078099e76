"""A file's bytes, and the text that they hold."""

from __future__ import annotations

import codecs
import gzip
import os
import re
import zlib
from pathlib import Path

from ..errors import InputError, warn

MOST_BYTES = 500_000_000
_MARKS = (
    *((mark, "utf-32") for mark in (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)),
    *((mark, "utf-16") for mark in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)),
    (codecs.BOM_UTF8, "utf-8"),
)
_INVISIBLE = "\ufeff\u200b\u200e\u200f\x1a"
# Enough bytes to tell UTF-16 and UTF-32 by the zeros in their digits and separators.
_GLANCE = 200
# Half of such bytes are zero in UTF-16, and three quarters in UTF-32. From these shares on, each is taken.
_ZEROS_OF_UTF16, _ZEROS_OF_UTF32 = 0.125, 0.6
# A letter or sign of several bytes in UTF-8. Those that start with DF are left out: in Windows-1252 that
# is a German sharp s before a quotation mark.
_UTF8_LETTER = re.compile(rb"[\xc2-\xde][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}|[\xf0-\xf4][\x80-\xbf]{3}")

Source = str | os.PathLike[str]


def read_bytes(path: Source) -> bytes:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"A file's path is needed, and this is a {type(path).__name__}.")
    file = Path(path).expanduser()
    try:
        with file.open("rb") as handle:
            packed = handle.read(2) == b"\x1f\x8b"
        if not packed:
            refuse_large(file, file.stat().st_size)
        with gzip.open(file) if packed else file.open("rb") as source:
            data = source.read(MOST_BYTES + 1) if packed else source.read()
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{file} cannot be read: {getattr(error, 'strerror', None) or error}.") from error
    refuse_large(file, len(data))
    return bytes(data)


def refuse_large(name: object, size: int) -> None:
    if size > MOST_BYTES:
        raise InputError(
            f"{name} is over the limit of {MOST_BYTES // 10**6} MB. Load it with pandas, and pass the table."
        )


def decode(data: bytes, name: str, encoding: str | None = None, *, quiet: bool = False) -> str:
    """`quiet` is for files whose accents are mostly in comments: there no byte is worth a message."""
    known = encoding or _marked_encoding(data)
    try:
        text = data.decode(known or "utf-8")
    except UnicodeDecodeError as error:
        text = _decode_damaged(data, name, known, error.start, quiet)
    except (UnicodeError, LookupError, TypeError) as error:
        raise InputError(f"{name} is not text in {known}: {error}") from error
    for character in _INVISIBLE:
        text = text.replace(character, "")
    return text


def as_utf8(data: bytes, name: str, encoding: str | None) -> bytes:
    """The text in UTF-8. Plain ASCII, which most large files are, is not copied."""
    if encoding or not data.isascii() or b"\0" in data[:_GLANCE] or b"\x1a" in data:
        data = decode(data, name, encoding).encode(errors="replace")
    if b"\0" in data:
        data = data.rstrip(b"\0")
        if (at := data.find(b"\0")) >= 0:
            line = _line_after(data[:at].decode())
            raise InputError(f"{name}, line {line}: a zero byte, so the file is damaged or is not text.")
    return data


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    start = data[:_GLANCE].rstrip(b"\0")
    zeros = start.count(0)
    if zeros < max(2, _ZEROS_OF_UTF16 * len(start)):
        return None
    bits = 32 if zeros > _ZEROS_OF_UTF32 * len(start) else 16
    leading, trailing = start[:: bits // 8], start[bits // 8 - 1 :: bits // 8]
    big_endian = leading.count(0) > trailing.count(0)
    return f"utf-{bits}-{'be' if big_endian else 'le'}"


def _decode_damaged(data: bytes, name: str, known: str | None, at: int, quiet: bool) -> str:
    line = _line_after(data[:at].decode(known or "utf-8", errors="replace"))
    place = f"{name}, line {line}: the byte 0x{data[at]:02X}"
    if known:
        raise InputError(f"{place} is not text in {known}. Retype that line, or pass the right encoding=.")
    if _UTF8_LETTER.search(data):
        if quiet:
            return data.decode(errors="replace")
        # In either encoding, one name could come out in two spellings.
        raise InputError(
            f"{place} is not UTF-8, as other letters of the file are. Retype that line, or pass encoding=."
        )
    if not quiet:
        warn(
            f"{place} is not UTF-8, so the file is read as Windows-1252. If names look wrong, pass encoding=."
        )
    return data.decode("cp1252", errors="replace")


def _line_after(text: str) -> int:
    return 1 + text.count("\n") + text.count("\r") - text.count("\r\n")
