"""Read SigMF metadata, and hold what we rely on to the specification, version 1.2.

Debian 12 has no package of the `sigmf` library, so that only serves the tests, as their oracle.
"""

import difflib
import json
import re
from collections.abc import Callable
from typing import IO, Any

import numpy as np

from ..errors import InputError
from ..text import read_text
from .recording import log

MAX_META_BYTES = 64 << 20
MAX_DEPTH = 32
START = "core:sample_start"

_Rule = tuple[str, Callable[[Any], bool]]
_COUNT: _Rule = "a whole number from 0 up", lambda x: type(x) in (int, float) and 0 <= x < 2**63 and x == int(x)
_TEXT: _Rule = "text", lambda x: isinstance(x, str) and x != ""


def _core(unchecked: str, **rules: _Rule) -> dict[str, _Rule | None]:
    """Recorders write the keys that we do not use in older or looser forms, so those have no rule."""
    return {f"core:{key}": rules.get(key) for key in (*unchecked.split(), *rules)}


_GLOBAL = _core(
    "author collection data_doi description extensions geolocation hw license meta_doi metadata_only recorder sha512 "
    "version",
    datatype=_TEXT,
    dataset=_TEXT,
    sample_rate=("a number above 0 and up to 1e12", lambda x: type(x) in (int, float) and 0 < x <= 1e12),
    num_channels=("a whole number from 1 up", lambda x: _COUNT[1](x) and x > 0),
    offset=_COUNT,
    trailing_bytes=_COUNT,
)
_CAPTURE = _core(
    "datetime geolocation",
    frequency=("a number within ±1e12", lambda x: type(x) in (int, float) and abs(x) <= 1e12),
    sample_start=_COUNT,
    global_index=_COUNT,
    header_bytes=_COUNT,
)


_NEEDED = "core:datatype", "core:sample_rate", "core:num_channels", START


def _check_keys(name: str, section: dict[str, Any], known: dict[str, _Rule | None]) -> None:
    """Warn of what looks like a misspelt core key, and refuse it if the samples cannot be read without that key."""
    for key in section.keys() - known.keys():
        spelt = key.lower() if ":" in key else f"core:{key.lower()}"
        missing = known.keys() - section.keys() if spelt.startswith("core:") else ()
        for meant in difflib.get_close_matches(spelt, missing, n=1, cutoff=0.85):
            if meant in _NEEDED:
                raise InputError(f"{name}: unknown key {key!r}: did you mean {meant!r}?")
            if known[meant]:
                log.warning("%s: unknown key %r is passed over: did you mean %r?", name, key, meant)


def read_metadata(stream: IO[bytes], name: str) -> dict[str, Any]:
    text = read_text(stream, name, MAX_META_BYTES)
    brackets = np.frombuffer(re.sub(r'"[^"\\]*(?:\\.[^"\\]*)*"?|[^\[\]{}"]+', "", text).encode(), np.uint8)
    if len(brackets) and np.cumsum(np.where(np.isin(brackets, list(b"[{")), 1, -1)).max() > MAX_DEPTH:
        raise InputError(f"{name} is nested deeper than the limit of {MAX_DEPTH} levels")
    try:
        metadata = json.loads(text)
    except ValueError as error:
        raise InputError(f"{name} is not valid JSON ({error}): it must be one {{...}} object, with no title") from None
    if not isinstance(metadata, dict):
        raise InputError(f"{name} is not SigMF metadata: it must be an object with global, captures and annotations")
    empty: dict[str, Any] = {"global": {}, "captures": [], "annotations": []}
    for key in metadata.keys() - empty.keys():  # recorders add objects of their own, which are passed over
        for meant in difflib.get_close_matches(key.lower(), empty.keys() - metadata.keys(), n=1, cutoff=0.8):
            if meant != "annotations":
                raise InputError(f"{name}: unknown key {key!r}: did you mean {meant!r}?")
            log.warning("%s: unknown key %r is passed over: did you mean %r?", name, key, meant)
    metadata = {key: metadata.get(key, value) for key, value in empty.items()}
    if isinstance(metadata["global"], dict):
        _mend_header(name, metadata["global"])
    _validate(name, metadata)
    return metadata


def _mend_header(name: str, info: dict[str, Any]) -> None:
    if re.fullmatch(r"[cr][fiu](16|32|64)", str(info.get("core:datatype"))):
        log.warning("%s: core:datatype %s has no byte order: taking it as little-endian", name, info["core:datatype"])
        info["core:datatype"] += "_le"
    extensions = info.get("core:extensions")
    for each in extensions if isinstance(extensions, list) else []:
        if isinstance(each, dict) and each.get("optional") is False and each.get("name") != "ofdmsync":
            log.warning("%s requires the SigMF extension %r, which we lack: it may be misread", name, each.get("name"))


def _check_section(name: str, where: str, section: Any, known: dict[str, _Rule | None], needed: str) -> None:
    if not isinstance(section, dict):
        raise InputError(f"{name} is not valid SigMF: {where} must be an object")
    _check_keys(name, section, known)
    if needed not in section:
        raise InputError(f"{name} is not valid SigMF: {where} lacks {needed}")
    for key, value in section.items():
        if (rule := known.get(key)) and not rule[1](value):
            raise InputError(f"{name} is not valid SigMF: {where}/{key} must be {rule[0]}, not {json.dumps(value):.80}")


def _validate(name: str, metadata: dict[str, Any]) -> None:
    if not all(isinstance(metadata[key], list) for key in ("captures", "annotations")):
        raise InputError(f"{name}: global must be an object, and captures and annotations lists")
    _check_section(name, "global", metadata["global"], _GLOBAL, "core:datatype")
    for number, capture in enumerate(metadata["captures"]):
        _check_section(name, f"captures/{number}", capture, _CAPTURE, START)
    starts = [capture[START] for capture in metadata["captures"]]
    if starts != sorted(starts):
        raise InputError(f"{name} is not valid SigMF: the captures must be in the order of their {START}")
