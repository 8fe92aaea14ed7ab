"""Decode the text files that people write, whatever their editor made of them."""

import codecs
import io
from typing import IO

from .errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def encoding_of(head: bytes) -> str:
    """Go by the byte-order mark, or by where the zero bytes of unmarked UTF-16 fall."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[:200:2].count(0), head[1:200:2].count(0)
    if max(even, odd) > 0.4 * len(head[:200]) and not min(even, odd):
        return "utf-16-be" if even else "utf-16-le"
    return "utf-8-sig"


def text_stream(stream: io.BufferedReader) -> IO[str]:
    """Return the text of a binary stream. Bytes of another code page can only spoil comments and titles."""
    return io.TextIOWrapper(stream, encoding_of(stream.peek(200)), errors="replace")


def read_text(stream: IO[bytes], name: str, limit: int) -> str:
    """Return a small file's text, with plain line ends."""
    data = stream.read(limit + 1)
    if len(data) > limit:
        raise InputError(f"{name} is larger than the limit of {limit >> 20} MiB for such a file: is it the right one?")
    try:
        text = data.decode(encoding_of(data))
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
    text = text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a\0")
    if not text.strip():
        raise InputError(f"{name} is empty")
    return text
