# SPDX-License-Identifier: GPL-3.0-or-later
"""Read SigMF recordings, as a pair of files or an archive, and hold their metadata to the specification, version 1.2.

Debian 12 has no package of the `sigmf` library, so that library serves only the tests, as their oracle.
"""

import difflib
import itertools
import json
import re
import tarfile
import zipfile
from collections.abc import Callable, Iterator
from datetime import datetime, timezone
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, Any

import numpy as np

from ...dsp.errors import InputError, option
from ..files import Document, read_text
from .recording import Capture, Recording, chosen_channel, log, read_interleaved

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


def _check_keys(name: str, section: Document, known: dict[str, _Rule | None]) -> None:
    """Warn of what looks like a misspelt core key, and refuse it if the samples cannot be read without that key."""
    for key in section.keys() - known.keys():
        spelt = key.lower() if ":" in key else f"core:{key.lower()}"
        missing = known.keys() - section.keys() if spelt.startswith("core:") else ()
        for meant in difflib.get_close_matches(spelt, missing, n=1, cutoff=0.85):
            if meant in _NEEDED:
                raise InputError(f"{name}: unknown key {key!r}: did you mean {meant!r}?")
            if known[meant]:
                log.warning("%s: unknown key %r is passed over: did you mean %r?", name, key, meant)


def read_metadata(stream: IO[bytes], name: str) -> Document:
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
    empty: Document = {"global": {}, "captures": [], "annotations": []}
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


def _mend_header(name: str, info: Document) -> None:
    if re.fullmatch(r"[cr][fiu](16|32|64)", str(info.get("core:datatype"))):
        log.warning("%s: core:datatype %s has no byte order: taking it as little-endian", name, info["core:datatype"])
        info["core:datatype"] += "_le"
    extensions = info.get("core:extensions")
    for extension in extensions if isinstance(extensions, list) else []:
        if isinstance(extension, dict) and extension.get("optional") is False and extension.get("name") != "ofdmsync":
            log.warning(
                "%s requires the SigMF extension %r, which we lack: it may be misread", name, extension.get("name")
            )


def _check_section(name: str, where: str, section: object, known: dict[str, _Rule | None], needed: str) -> None:
    if not isinstance(section, dict):
        raise InputError(f"{name} is not valid SigMF: {where} must be an object")
    _check_keys(name, section, known)
    if needed not in section:
        raise InputError(f"{name} is not valid SigMF: {where} lacks {needed}")
    for key, value in section.items():
        if (rule := known.get(key)) and not rule[1](value):
            raise InputError(f"{name} is not valid SigMF: {where}/{key} must be {rule[0]}, not {json.dumps(value):.80}")


def _validate(name: str, metadata: Document) -> None:
    if not all(isinstance(metadata[key], list) for key in ("captures", "annotations")):
        raise InputError(f"{name}: global must be an object, and captures and annotations lists")
    _check_section(name, "global", metadata["global"], _GLOBAL, "core:datatype")
    for number, capture in enumerate(metadata["captures"]):
        _check_section(name, f"captures/{number}", capture, _CAPTURE, START)
    starts = [capture[START] for capture in metadata["captures"]]
    if starts != sorted(starts):
        raise InputError(f"{name} is not valid SigMF: the captures must be in the order of their {START}")


MAX_MEMBERS = 1000
MAX_CHANNELS = 256
META = ".sigmf-meta"
DATA = ".sigmf-data"


def _time(text: object) -> float | None:
    match = re.fullmatch(r"(\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d)(\.\d+)?Z", str(text))
    try:
        whole = datetime.fromisoformat(match[1] if match else "").replace(tzinfo=timezone.utc).timestamp()
    except ValueError:
        return None
    return whole + float(match[2] or 0) if match and whole >= 0 else None


def _recording(
    name: str, metadata: Document, open_data: Callable[[], IO[bytes]], size: int, channel: int | None
) -> Recording:
    info = metadata["global"]
    datatype = info["core:datatype"]
    if not re.fullmatch(r"[cr]([fiu](16|32|64)_[lb]e|[iu]8(_[lb]e)?)", datatype):
        raise InputError(f"{name}: core:datatype {datatype!r} is not one of SigMF's, such as cf32_le, ci16_be or cu8")
    parts = 1 if datatype.startswith("r") else 2
    channels = int(info.get("core:num_channels", 1))
    if channels > MAX_CHANNELS:
        raise InputError(f"{name} has {channels} channels, and the limit is {MAX_CHANNELS}: save one by itself")
    bits = int(datatype[2:].split("_")[0])
    part = np.dtype(f"{'>' if datatype.endswith('_be') else '<'}{datatype[1]}{bits // 8}")
    width = parts * part.itemsize * channels
    antenna = chosen_channel(name, channels, channel)
    captures = metadata["captures"] or [{"core:sample_start": 0}]
    # Indices count from core:offset in one part of the specification and from the file's start in another.
    origin = info.get("core:offset", 0) if captures[0]["core:sample_start"] >= info.get("core:offset", 0) else 0
    starts = [int(capture["core:sample_start"] - origin) for capture in captures]
    headers = [int(capture.get("core:header_bytes", 0)) for capture in captures]
    total = size - sum(headers) - int(info.get("core:trailing_bytes", 0))
    if total < starts[-1] * width:
        log.warning("%s: the data end before the last capture begins: the file was cut off", name)

    rates = {
        section["core:sample_rate"]
        for section in (info, *captures)
        if type(section.get("core:sample_rate")) in (int, float)
    }
    if len(rates) > 1:
        log.warning("%s changes its sample rate between captures, and all are read at one: save each by itself", name)

    def read() -> Iterator[np.ndarray]:
        with open_data() as stream:
            edges = [0, *(start * width for start in starts), max(total, 0)]
            for header, first, end in zip([0, *headers], edges, edges[1:]):
                stream.seek(header, 1)
                length = max(0, min(end, total) - first)
                yield from read_interleaved(stream, name, part, length, antenna, channels, parts)

    marks = [
        Capture(start, capture.get("core:frequency"), _time(capture.get("core:datetime")))
        for start, capture in zip(starts, captures)
    ]
    return Recording(
        name,
        read,
        max(total, 0) // width,
        info.get("core:sample_rate"),
        marks,
        metadata=metadata,
        channels=channels,
        is_real=parts == 1,
    )


def _sibling(path: Path, suffix: str) -> Path:
    wanted = (path.stem + suffix).lower()
    found = (entry for entry in path.parent.iterdir() if entry.stem == path.stem and entry.name.lower() == wanted)
    return next(found, path.with_suffix(suffix))


def open_pair(path: Path, channel: int | None) -> Recording:
    """Open a recording by either of its two files."""
    meta = _sibling(path, META)
    if not meta.is_file():
        raise InputError(
            f"{meta} is missing: put it beside the data, or give the samples' "
            f"{option('format')} and {option('samp_rate')}"
        )
    with meta.open("rb") as stream:
        metadata = read_metadata(stream, str(meta))
    dataset = metadata["global"].get("core:dataset")
    data = meta.with_name(PurePosixPath(dataset).name) if dataset else _sibling(path, DATA)
    if not data.is_file():
        raise InputError(f"{data} is missing: put it beside {meta.name}")
    recording = _recording(str(path), metadata, lambda: data.open("rb"), data.stat().st_size, channel)
    recording.paths = [meta, data]
    return recording


def open_archive(stream: IO[bytes], name: str, channel: int | None) -> Recording:
    """Open a tar archive, plain or compressed, or a zip. Nothing is unpacked to disk."""
    members: dict[str, tuple[Callable[[], Any], int]] = {}
    try:
        is_zip = stream.read(4) == b"PK\x03\x04"
        stream.seek(0)
        if is_zip:
            archive = zipfile.ZipFile(stream)
            members = {
                member.filename: (partial(archive.open, member), member.file_size) for member in archive.infolist()
            }
        else:
            tar = tarfile.open(fileobj=stream)  # noqa: SIM115 (read for as long as the recording is)
            files = (member for member in itertools.islice(tar, MAX_MEMBERS + 1) if member.isfile())
            members = {file.name: (partial(tar.extractfile, file), file.size) for file in files}
    except Exception as error:  # each decompressor has its own
        raise InputError(f"{name} is not a SigMF archive, or is damaged ({str(error).splitlines()[0]})") from None
    metas = [key for key in members if key.endswith(META) and not PurePosixPath(key).name.startswith("._")]
    if len(metas) != 1 or len(members) > MAX_MEMBERS:
        raise InputError(f"{name} holds {len(metas)} recordings in {len(members)} files: unpack it and give one {META}")
    metadata = read_metadata(members[metas[0]][0](), f"{name}:{metas[0]}")
    dataset = metadata["global"].get("core:dataset")
    meta = PurePosixPath(metas[0])
    options = [str(meta.parent / dataset) if dataset else "", str(meta.with_suffix(DATA))]
    data = next((key for key in options if key in members), None)
    if data is None:
        raise InputError(f"{name} holds no {options[0] or options[1]}: the archive is incomplete")
    return _recording(name, metadata, *members[data], channel)
