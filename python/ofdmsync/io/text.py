"""Decode the text files that people write, whatever their editor made of them."""

import codecs
import io
from collections.abc import Iterator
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


def parse_yaml(text: str, max_depth: int) -> object:
    """Return a YAML document with every scalar as a string. Raise ValueError or YAMLError if it is refused.

    Aliases and deep nesting are refused in a quick first pass, because loading them can take minutes.
    """
    import yaml

    loader = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
    depth = 0
    for event in yaml.parse(text, loader):
        depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
        if depth > max_depth:
            raise ValueError(f"lists are nested deeper than the limit of {max_depth} levels")
        if isinstance(event, yaml.AliasEvent):
            raise ValueError("YAML aliases (*name) are not supported: write the values out")
    for _, keys in mapping_keys(text):
        seen = set()
        for key, line in keys:
            if key in seen:
                raise ValueError(f"line {line}: {key} is given twice")
            seen.add(key)
    return yaml.load(text, loader)


def mapping_keys(text: str) -> Iterator[tuple[str, list[tuple[str, int]]]]:
    """Yield each YAML mapping: the key that it stands under ("" at the top), and its own keys with their lines."""
    import yaml

    waiting = [("", yaml.compose(text, getattr(yaml, "CBaseLoader", yaml.BaseLoader)))]
    while waiting:
        parent, node = waiting.pop()
        if isinstance(node, yaml.MappingNode):
            yield parent, [(str(key.value), key.start_mark.line + 1) for key, _ in node.value]
            waiting.extend((str(key.value), value) for key, value in node.value)
