"""Read SigMF recordings. The `sigmf` library interprets and checks the metadata; the samples are streamed."""

import difflib
import itertools
import json
import math
import re
import tarfile
import warnings
import zipfile
from collections.abc import Callable, Iterator
from datetime import datetime, timezone
from functools import partial
from pathlib import Path, PurePosixPath
from types import ModuleType
from typing import IO, Any

import numpy as np

from ..errors import InputError, require
from ..text import read_text
from .recording import Capture, Recording, chosen_channel, log, read_interleaved

MAX_META_BYTES = 64 << 20
MAX_DEPTH = 32
MAX_MEMBERS = 1000
MAX_CHANNELS = 256
META, DATA = ".sigmf-meta", ".sigmf-data"


def library() -> ModuleType:
    return require("sigmf", "SigMF", "run `pip install sigmf`, or use the gr-ofdmsync launcher")


def _check_keys(name: str, section: dict[str, Any], known: dict[str, Any]) -> None:
    """Refuse what looks like a misspelt core key, which would otherwise be passed over in silence."""
    for key in section.keys() - known.keys():
        spelt = key.lower() if ":" in key else f"core:{key.lower()}"
        meant = difflib.get_close_matches(spelt, known.keys() - section.keys(), n=1, cutoff=0.85)
        if meant:
            raise InputError(f"{name}: unknown key {key!r}: did you mean {meant[0]!r}?")


def _parse(stream: IO[bytes], name: str) -> dict[str, Any]:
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
            raise InputError(f"{name}: unknown key {key!r}: did you mean {meant!r}?")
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


def _validate(name: str, metadata: dict[str, Any]) -> None:
    sigmf = library()
    import jsonschema

    sections = sigmf.schema.get_schema()["properties"]
    items = sections["captures"]["items"]
    if not (
        isinstance(metadata["global"], dict) and all(isinstance(metadata[k], list) for k in ("captures", "annotations"))
    ):
        raise InputError(f"{name}: global must be an object, and captures and annotations lists")
    _check_keys(name, metadata["global"], sections["global"]["properties"])
    for capture in metadata["captures"]:
        if isinstance(capture, dict):
            _check_keys(name, capture, items.get("anyOf", [items])[0]["properties"])
    # Only what we rely on is held to the schema: recorders write much else in older or looser forms.
    used = {
        "global": "datatype sample_rate num_channels trailing_bytes dataset offset",
        "captures": "sample_start frequency header_bytes global_index",
    }
    keys = {section: [f"core:{key}" for key in names.split()] for section, names in used.items()}
    info = {key: value for key, value in metadata["global"].items() if key in keys["global"]}
    captures = [
        {key: value for key, value in each.items() if key in keys["captures"]} if isinstance(each, dict) else each
        for each in metadata["captures"]
    ]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            sigmf.SigMFFile({"global": dict(info), "captures": captures, "annotations": []}).validate()
    except jsonschema.ValidationError as error:
        where = "/".join(map(str, error.absolute_path))
        raise InputError(f"{name} is not valid SigMF: {where}: {error.message[:160]}") from None
    for section in (info, *captures):  # NaN passes every bound of the schema
        for key, value in section.items():
            if isinstance(value, float) and math.isnan(value):
                raise InputError(f"{name} is not valid SigMF: {key} is NaN: give a number, or leave it out")


def _time(text: Any) -> float | None:
    match = re.fullmatch(r"(\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d)(\.\d+)?Z", str(text))
    try:
        whole = datetime.fromisoformat(match[1] if match else "").replace(tzinfo=timezone.utc).timestamp()
    except ValueError:
        return None
    return whole + float(match[2] or 0) if match and whole >= 0 else None


def _recording(
    name: str, metadata: dict[str, Any], open_data: Callable[[], IO[bytes]], size: int, channel: int | None
) -> Recording:
    info = metadata["global"]
    datatype = info["core:datatype"]
    if not re.fullmatch(r"[cr]([fiu](16|32|64)_[lb]e|[iu]8(_[lb]e)?)", datatype):
        raise InputError(f"{name}: core:datatype {datatype!r} is not one of SigMF's, such as cf32_le, ci16_be or cu8")
    kind = library().sigmffile.dtype_info(datatype)
    if not kind["is_complex"]:
        raise InputError(f"{name} is real-valued ({datatype}): record complex samples")
    channels = int(info.get("core:num_channels", 1))
    if channels > MAX_CHANNELS:
        raise InputError(f"{name} has {channels} channels, and the limit is {MAX_CHANNELS}: save one by itself")
    width, antenna = kind["sample_size"] * channels, chosen_channel(name, channels, channel)
    captures = metadata["captures"] or [{"core:sample_start": 0}]
    # Indices count from core:offset in one part of the specification and from the file's start in another.
    origin = info.get("core:offset", 0) if captures[0]["core:sample_start"] >= info.get("core:offset", 0) else 0
    starts = [int(capture["core:sample_start"] - origin) for capture in captures]
    headers = [int(capture.get("core:header_bytes", 0)) for capture in captures]
    total = size - sum(headers) - int(info.get("core:trailing_bytes", 0))
    if total < starts[-1] * width:
        log.warning("%s: the data end before the last capture begins: the file was cut off", name)

    def read() -> Iterator[np.ndarray]:
        with open_data() as stream:
            edges = [0, *(start * width for start in starts), max(total, 0)]
            for header, first, end in zip([0, *headers], edges, edges[1:]):
                stream.seek(header, 1)
                length = max(0, min(end, total) - first)
                yield from read_interleaved(stream, name, kind["component_dtype"], length, antenna, channels)

    marks = [
        Capture(start, capture.get("core:frequency"), _time(capture.get("core:datetime")))
        for start, capture in zip(starts, captures)
    ]
    return Recording(
        name, read, max(total, 0) // width, info.get("core:sample_rate"), marks, metadata=metadata, channels=channels
    )


def _sibling(path: Path, suffix: str) -> Path:
    wanted = (path.stem + suffix).lower()
    found = (each for each in path.parent.iterdir() if each.stem == path.stem and each.name.lower() == wanted)
    return next(found, path.with_suffix(suffix))


def open_pair(path: Path, channel: int | None) -> Recording:
    """Open a recording by either of its two files."""
    meta = _sibling(path, META)
    if not meta.is_file():
        raise InputError(f"{meta} is missing: put it beside the data, or give the samples' --format and --rate")
    with meta.open("rb") as stream:
        metadata = _parse(stream, str(meta))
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
            members = {each.filename: (partial(archive.open, each), each.file_size) for each in archive.infolist()}
        else:
            tar = tarfile.open(fileobj=stream)  # noqa: SIM115 (read for as long as the recording is)
            files = (each for each in itertools.islice(tar, MAX_MEMBERS + 1) if each.isfile())
            members = {each.name: (partial(tar.extractfile, each), each.size) for each in files}
    except Exception as error:  # each decompressor has its own
        raise InputError(f"{name} is not a SigMF archive, or is damaged ({str(error).splitlines()[0]})") from None
    metas = [key for key in members if key.endswith(META) and not PurePosixPath(key).name.startswith("._")]
    if len(metas) != 1 or len(members) > MAX_MEMBERS:
        raise InputError(f"{name} holds {len(metas)} recordings in {len(members)} files: unpack it and give one {META}")
    metadata = _parse(members[metas[0]][0](), f"{name}:{metas[0]}")
    dataset, meta = metadata["global"].get("core:dataset"), PurePosixPath(metas[0])
    options = [str(meta.parent / dataset) if dataset else "", str(meta.with_suffix(DATA))]
    data = next((key for key in options if key in members), None)
    if data is None:
        raise InputError(f"{name} holds no {options[0] or options[1]}: the archive is incomplete")
    return _recording(name, metadata, *members[data], channel)
