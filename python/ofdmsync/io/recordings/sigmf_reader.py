"""Read SigMF recordings, as a pair of files or an archive. The samples are streamed."""

import itertools
import re
import tarfile
import zipfile
from collections.abc import Callable, Iterator
from datetime import datetime, timezone
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, Any

import numpy as np

from ..errors import InputError
from .recording import Capture, Recording, chosen_channel, log, read_interleaved
from .sigmf_metadata import read_metadata

MAX_MEMBERS = 1000
MAX_CHANNELS = 256
META, DATA = ".sigmf-meta", ".sigmf-data"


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
    parts = 1 if datatype.startswith("r") else 2
    channels = int(info.get("core:num_channels", 1))
    if channels > MAX_CHANNELS:
        raise InputError(f"{name} has {channels} channels, and the limit is {MAX_CHANNELS}: save one by itself")
    bits = int(datatype[2:].split("_")[0])
    part = np.dtype(f"{'>' if datatype.endswith('_be') else '<'}{datatype[1]}{bits // 8}")
    width, antenna = parts * part.itemsize * channels, chosen_channel(name, channels, channel)
    captures = metadata["captures"] or [{"core:sample_start": 0}]
    # Indices count from core:offset in one part of the specification and from the file's start in another.
    origin = info.get("core:offset", 0) if captures[0]["core:sample_start"] >= info.get("core:offset", 0) else 0
    starts = [int(capture["core:sample_start"] - origin) for capture in captures]
    headers = [int(capture.get("core:header_bytes", 0)) for capture in captures]
    total = size - sum(headers) - int(info.get("core:trailing_bytes", 0))
    if total < starts[-1] * width:
        log.warning("%s: the data end before the last capture begins: the file was cut off", name)

    rates = {
        each["core:sample_rate"] for each in (info, *captures) if type(each.get("core:sample_rate")) in (int, float)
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
    found = (each for each in path.parent.iterdir() if each.stem == path.stem and each.name.lower() == wanted)
    return next(found, path.with_suffix(suffix))


def open_pair(path: Path, channel: int | None) -> Recording:
    """Open a recording by either of its two files."""
    meta = _sibling(path, META)
    if not meta.is_file():
        raise InputError(f"{meta} is missing: put it beside the data, or give the samples' --format and --rate")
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
    metadata = read_metadata(members[metas[0]][0](), f"{name}:{metas[0]}")
    dataset, meta = metadata["global"].get("core:dataset"), PurePosixPath(metas[0])
    options = [str(meta.parent / dataset) if dataset else "", str(meta.with_suffix(DATA))]
    data = next((key for key in options if key in members), None)
    if data is None:
        raise InputError(f"{name} holds no {options[0] or options[1]}: the archive is incomplete")
    return _recording(name, metadata, *members[data], channel)
