"""Open any recording, from a file or from standard input."""

import io
import re
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import IO

import numpy as np

from ...dsp import checks
from ..errors import InputError
from ..text import text_stream
from . import array_files, sigmf_reader
from .formats import EXTENSIONS, FORMATS, RAW, REAL_EXTENSIONS, SIGMF_ARCHIVES
from .recording import Capture, Recording, read_interleaved
from .text_samples import open_text
from .wav_file import open_wav

_GQRX = re.compile(r"gqrx_\d{8}_\d{6}_(\d+)_(\d+)_fc\.raw", re.IGNORECASE)
_SIGNATURES = {
    "wav": rb"(RIFF|RF64|BW64)....WAVE",
    "npy": rb"\x93NUMPY",
    "mat": rb"MATLAB \d",
    "sigmf": rb".{257}ustar",
}


def format_named(name: str) -> str:
    """Return the format that a --format value stands for. Extensions serve as names too."""
    word = name.lower().lstrip(".")
    return EXTENSIONS.get(word) or checks.choice("--format", word, FORMATS)


def _format_of(name: str, head: bytes) -> str:
    for kind, signature in _SIGNATURES.items():
        if re.match(signature, head, re.DOTALL):
            return kind
    extension = Path(name).suffix.lower().lstrip(".")
    if _GQRX.search(name):
        return "cf32"
    if name.lower().endswith(SIGMF_ARCHIVES):
        return "sigmf"
    if extension in REAL_EXTENSIONS:
        raise InputError(f"{name}: .{extension} means real-valued samples. If they are I and Q in turn, give --format")
    if extension not in EXTENSIONS:
        raise InputError(f"cannot tell the sample format of {name}: give --format ({', '.join(FORMATS)})")
    return EXTENSIONS[extension]


def spool(stream: IO[bytes]) -> IO[bytes]:
    """Return the rest of a stream as one that can seek, by way of a temporary file if it is a pipe."""
    if stream.seekable():
        return stream
    file = tempfile.TemporaryFile()  # noqa: SIM115 (read for as long as the recording is)
    shutil.copyfileobj(stream, file)
    file.seek(0)
    return file


def open_recording(source: str, format: str | None = None, variable: str | None = None) -> Recording:
    """Open a file, or standard input for "-". Without `format`, go by the content's signature, then by the name."""
    path, kind = Path(source), format_named(format) if format else None
    if kind in (None, "sigmf") and source != "-":
        if not path.exists() and Path(source + sigmf_reader.META).exists():
            return sigmf_reader.open_pair(Path(source + sigmf_reader.META))
        if path.exists() and path.suffix.lower() in (sigmf_reader.META, sigmf_reader.DATA):
            return sigmf_reader.open_pair(path)
    name = "standard input" if source == "-" else source
    try:
        stream: io.BufferedReader = io.BufferedReader(
            io.FileIO(sys.stdin.fileno(), closefd=False) if source == "-" else io.FileIO(path)
        )
    except OSError as error:
        raise InputError(f"cannot read {name}: {error.strerror}") from None
    if not stream.peek(1):
        raise InputError(f"{name} is empty")
    size = path.stat().st_size if source != "-" and path.is_file() else None
    recording = _open(stream, name, kind or _format_of(name, stream.peek(512)), size, variable)
    recording.paths, recording.once = [Path("/dev/stdin") if source == "-" else path], size is None
    named = _GQRX.search(name)
    if named:
        recording.captures, recording.samp_rate = [Capture(0, float(named[1]))], float(named[2]) or None
    return recording


def _open(stream: io.BufferedReader, name: str, kind: str, size: int | None, variable: str | None) -> Recording:
    if kind == "wav":
        return open_wav(stream, name, size)
    if kind == "npy":
        return array_files.open_npy(stream, name, lambda: spool(stream))
    if kind == "mat":
        return array_files.open_mat(spool(stream), name, variable)
    if kind == "sigmf":
        return sigmf_reader.open_archive(spool(stream), name)
    if kind == "text":
        return open_text(text_stream(stream), name)
    dtype = np.dtype(RAW[kind])
    length = None if size is None else size // (2 * dtype.itemsize)
    return Recording(name, lambda: read_interleaved(stream, name, dtype), length, raw_format=kind)


def replayable(recording: Recording, reopen: Callable[[], Recording]) -> Callable[[], Recording]:
    """Return a way to read a recording a second time. One from a pipe is copied to disk as it is first read."""
    if not recording.once:
        return reopen
    copy, read = tempfile.TemporaryFile(), recording.read  # noqa: SIM115 (read for as long as the recording is)

    def read_and_copy() -> Iterator[np.ndarray]:
        for piece in read():
            copy.write(piece.tobytes())
            yield piece
        copy.seek(0)

    recording.read = read_and_copy
    return lambda: replace(recording, read=lambda: read_interleaved(copy, recording.name, np.dtype(np.float32)))
