# SPDX-License-Identifier: GPL-3.0-or-later
"""WAV and RF64 files. Neither `wave` nor SciPy streams floats or reads past an unfinished header."""

import re
import struct
from collections.abc import Iterator
from typing import IO

import numpy as np

from ...dsp.errors import InputError, option
from .recording import PIECE, Capture, Recording, log, read_blocks, to_complex, with_zero_q

_PCM = 1
_FLOAT = 3
_EXTENSIBLE = 0xFFFE
_TYPES = {
    (_PCM, 8): "u1",
    (_PCM, 16): "<i2",
    (_PCM, 24): "",
    (_PCM, 32): "<i4",
    (_FLOAT, 32): "<f4",
    (_FLOAT, 64): "<f8",
}
_MAX_HEADER = 16 << 20
KIWISDR = "kiwisdr"
_NO_FIX = 252  # and above, in a KiwiSDR's count of seconds since its last GPS solution
_GPS_JITTER = 1e-6  # seconds
_MOST_STAMPS = 100_000  # an hour at 12 kS/s
_ROUNDING_STD = 12**-0.5  # Hz
_ROUND_RATE = 25  # Hz. Every usual rate is a multiple of it, so any other is taken to have been rounded


def _chunks(stream: IO[bytes], name: str) -> tuple[dict[bytes, bytes], int, int]:
    """Read up to the samples. Return the chunks before them, their stated size and their place in the file."""
    riff = stream.read(12)
    if riff[:4] not in (b"RIFF", b"RF64", b"BW64") or riff[8:] != b"WAVE":
        raise InputError(f"{name} is not a WAV file: if it holds raw samples, give {option('format')}")
    chunks: dict[bytes, bytes] = {}
    place = 12
    while len(head := stream.read(8)) == 8:
        kind, size = struct.unpack("<4sI", head)
        place += 8
        if kind == b"data":
            if len(chunks.get(b"ds64", b"")) >= 16:
                size = struct.unpack_from("<Q", chunks[b"ds64"], 8)[0]
            return chunks, size, place
        place += size + size % 2
        if place > _MAX_HEADER:
            break
        chunks[kind] = stream.read(size + size % 2)
    raise InputError(f"{name} is damaged: its WAV header leads to no data chunk within {_MAX_HEADER >> 20} MiB")


def _data(stream: IO[bytes], name: str, width: int, size: int | None) -> Iterator[bytes]:
    """Yield the samples of every data chunk, joined into long pieces. A KiwiSDR writes one for each 512 samples."""
    held: list[bytes] = []
    count = 0
    while True:
        for data in read_blocks(stream, name, width, size):
            held = [*held, data]
            count = count + len(data)
            if count >= PIECE or size is None:
                yield b"".join(held)
                held = []
                count = 0
        size = None if size is None else _next_data(stream, name, size)
        if size is None:
            yield b"".join(held)
            return


def _next_data(stream: IO[bytes], name: str, size: int) -> int | None:
    """Pass over the chunks that follow one of `size` bytes, and return the size of the next with samples."""
    stream.read(size % 2)
    while len(head := stream.read(8)) == 8 and head[:3] not in (b"ID3", b"TAG"):
        kind, size = struct.unpack("<4sI", head)
        if kind == b"data":
            return size
        if size > _MAX_HEADER or not all(32 <= letter < 127 for letter in kind):
            log.warning("%s goes on after the samples that its header counts, and that rest is left out", name)
            break
        stream.read(size + size % 2)
    return None


def _samples(data: bytes, dtype: str, channels: int) -> np.ndarray:
    if not dtype:  # 24 bits
        wide = np.zeros((len(data) // 3, 4), np.uint8)
        wide[:, 1:] = np.frombuffer(data, np.uint8).reshape(-1, 3)
    values = np.frombuffer(data, dtype) if dtype else wide.view("<i4").ravel()
    return to_complex(values) if channels == 2 else with_zero_q(values)


def _chunk_follows(stream: IO[bytes], end: int, file_size: int) -> bool:
    """Tell whether the file ends at `end` or goes on with another chunk, rather than with more samples."""
    place = stream.tell()
    stream.seek(end + end % 2)
    head = stream.read(8)
    stream.seek(place)
    named = len(head) == 8 and all(32 <= letter < 127 for letter in head[:4])
    return (
        len(head) < 8
        or head[:3] in (b"ID3", b"TAG")
        or (named and end + int.from_bytes(head[4:], "little") < file_size)
    )


def _frequency(chunk: bytes) -> float:
    """Return the centre frequency in an `auxi` chunk: after two times of 16 bytes, or in SDR Console's XML."""
    named = re.search(rb'RadioCenterFreq="(\d+)"', chunk.replace(b"\0", b""))
    if named or chunk.lstrip(b"\xff\xfe").startswith(b"<"):
        return float(named[1]) if named else 0.0
    return float(struct.unpack_from("<I", chunk, 32)[0]) if len(chunk) >= 36 else 0.0


def _gps_stamps(stream: IO[bytes], stamp: bytes, size: int, width: int) -> list[tuple[int, float]]:
    """Return the first sample and the GPS time of each of a KiwiSDR's chunks that has one. The stream stays put."""
    place = stream.tell()
    stamps: list[tuple[int, float]] = []
    count = 0
    while len(stamp) == 10 and len(stamps) < _MOST_STAMPS:
        age, _, seconds, nanoseconds = struct.unpack("<BBII", stamp)
        if age < _NO_FIX and (seconds or nanoseconds):
            stamps.append((count, seconds + nanoseconds * 1e-9))
        count += size // width
        stream.seek(size + size % 2, 1)
        heads = stream.read(26)
        if len(heads) < 26 or heads[:4] != b"kiwi" or heads[18:22] != b"data":
            break
        stamp = heads[8:18]
        size = int.from_bytes(heads[22:], "little")
    stream.seek(place)
    return stamps


def _gps_rate(stamps: list[tuple[int, float]], stated: int) -> tuple[float, float] | None:
    """Return the rate and its relative deviation. Steps over a lost chunk or the end of the GPS week are left out."""
    samples, seconds = np.diff(np.reshape(stamps, (-1, 2)), axis=0).T
    is_steady = np.abs(seconds * stated - samples) < 1e-3 * samples
    if not is_steady.any():
        return None
    runs = 1 + np.count_nonzero(np.diff(np.flatnonzero(is_steady)) > 1)
    span = seconds[is_steady].sum()
    rate = samples[is_steady].sum() / span
    jitter = max(_GPS_JITTER, np.std(seconds[is_steady] - samples[is_steady] / rate))
    return float(rate), float(jitter * np.sqrt(2 * runs) / span)


def open_wav(stream: IO[bytes], name: str, file_size: int | None) -> Recording:
    chunks, stated, place = _chunks(stream, name)
    header = chunks.get(b"fmt ", b"")
    if len(header) < 16:
        raise InputError(f"{name} is damaged: it has no format chunk before its samples")
    code, channels, rate, _, _, bits = struct.unpack_from("<HHIIHH", header)
    if code == _EXTENSIBLE and len(header) >= 26:
        code = struct.unpack_from("<H", header, 24)[0]
    if channels not in (1, 2):
        raise InputError(f"{name} has {channels} channels: save I and Q as two, or real samples as one")
    if (code, bits) not in _TYPES:
        raise InputError(f"{name} has WAV format {code} with {bits} bits: save it as 8, 16, 24 or 32-bit PCM, or float")
    # A recorder that was stopped, or that writes to a pipe, leaves zero, a huge number or an old one as the size.
    size: int | None = stated
    if file_size is None:
        size = stated if 0 < stated < 0x7FFF0000 else None
    elif place + stated > file_size or not _chunk_follows(stream, place + stated, file_size):
        log.warning("%s has an unfinished WAV header: reading to the end of the file", name)
        size = file_size - place
    dtype = _TYPES[code, bits]
    frequency = _frequency(chunks.get(b"auxi", b""))
    exact_rate = float(rate)
    rate_std = _ROUNDING_STD / rate if rate % _ROUND_RATE else 0.0
    if b"kiwi" in chunks:
        stamps = _gps_stamps(stream, chunks[b"kiwi"], stated, channels * bits // 8) if file_size else []
        exact_rate, rate_std = _gps_rate(stamps, rate) or (exact_rate, _ROUNDING_STD / max(rate, 1))
    return Recording(
        name,
        lambda: (_samples(data, dtype, channels) for data in _data(stream, name, channels * bits // 8, size) if data),
        None if size is None or b"kiwi" in chunks else size // (channels * bits // 8),
        exact_rate or None,
        [Capture(0, frequency)] if frequency else [],
        is_real=channels == 1,
        rate_std=rate_std,
        driver=KIWISDR if b"kiwi" in chunks else None,
    )
