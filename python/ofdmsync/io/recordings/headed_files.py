# SPDX-License-Identifier: GPL-3.0-or-later
"""Raw samples behind a program's own header: GNU Radio's File Meta Sink, SDRangel's .sdriq, and Sun's .au."""

import io
import struct
import zlib
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from ...dsp.errors import InputError, option
from ..files import Document
from .recording import Capture, Recording, log, read_interleaved

SDRIQ_HEADER = struct.Struct("<IQQIII")  # rate, frequency, time, bits, filler, CRC-32 of the rest
_AU_HEADER = struct.Struct(">4s5I")  # magic, where the samples begin, their size, encoding, rate, channels
_AU_TYPES = {2: "i1", 3: ">i2", 5: ">i4", 6: ">f4", 7: ">f8"}
_META_HEADER_LEN = 149
_MOST_EXTRA = 1 << 20
_META_TYPES = {0: "i1", 1: "<i2", 2: "<i4", 5: "<f4", 6: "<f8"}
_PMT_NUMBERS = {0x03: ">i", 0x04: ">d", 0x0B: ">Q", 0x0D: ">q"}
_PMT_TUPLE = 0x0C
_PMT_ENTRY = (b"\x09\x07\x02", b"\x07\x07\x02")


def is_sdriq(head: bytes) -> bool:
    return len(head) >= SDRIQ_HEADER.size and zlib.crc32(head[:28]) == SDRIQ_HEADER.unpack_from(head)[-1]


def open_sdriq(stream: IO[bytes], name: str, size: int | None) -> Recording:
    head = stream.read(SDRIQ_HEADER.size)
    if not is_sdriq(head) or SDRIQ_HEADER.unpack(head)[3] not in (16, 24):
        raise InputError(
            f"{name} is not a .sdriq file of SDRangel 4.2.1 or later, or its header is damaged: "
            f"fix it with SDRangel's rescuesdriq, or give {option('format')} and {option('samp_rate')}"
        )
    rate, frequency, stamp, bits, *_ = SDRIQ_HEADER.unpack(head)
    dtype, gain = (np.dtype("<i2"), 1) if bits == 16 else (np.dtype("<i4"), 256)
    seconds = stamp / 1e3 if stamp > 1e11 else float(stamp)  # milliseconds since SDRangel 6.16.2
    return Recording(
        name,
        lambda: (piece * np.float32(gain) for piece in read_interleaved(stream, name, dtype)),
        size and (size - len(head)) // (2 * dtype.itemsize),
        float(rate) or None,
        [Capture(0, float(frequency) or None, seconds if 0 < seconds < 1e11 else None)],
    )


def open_au(stream: IO[bytes], name: str, size: int | None) -> Recording:
    magic, first, stated, code, rate, channels = _AU_HEADER.unpack(stream.read(_AU_HEADER.size).ljust(_AU_HEADER.size))
    if magic != b".snd" or not _AU_HEADER.size <= first <= _MOST_EXTRA:
        raise InputError(f"{name} is not a .au file: if it holds raw samples, give {option('format')}")
    if code not in _AU_TYPES or channels not in (1, 2):
        raise InputError(f"{name} has encoding {code} and {channels} channels: save it as 16-bit PCM, in one or two")
    stream.read(first - _AU_HEADER.size)
    if size and stated not in (0, 0xFFFFFFFF, size - first):
        log.warning("%s holds %d bytes of samples, and its header says %d: reading all", name, size - first, stated)
    dtype = np.dtype(_AU_TYPES[code])
    pieces = read_interleaved(stream, name, dtype, parts=channels)
    length = size and (size - first) // (channels * dtype.itemsize)
    return Recording(name, lambda: pieces, length, float(rate) or None, is_real=channels == 1)


def _pmt_value(stream: IO[bytes]) -> Any:
    (kind,) = stream.read(1)
    if kind == _PMT_TUPLE:
        return [_pmt_value(stream) for _ in range(min(4, int.from_bytes(stream.read(4), "big")))]
    if kind in (0, 1):
        return kind == 0
    return struct.unpack(_PMT_NUMBERS[kind], stream.read(struct.calcsize(_PMT_NUMBERS[kind])))[0]


def _meta_header(data: bytes) -> Document:
    """Read a serialised PMT dict of numbers. Return nothing if it is no header of a File Meta Sink."""
    stream = io.BytesIO(data)
    header = {}
    try:
        while stream.read(3) in _PMT_ENTRY:
            key = stream.read(int.from_bytes(stream.read(2), "big")).decode()
            header[key] = _pmt_value(stream)
    except (KeyError, ValueError, struct.error):
        return {}
    is_whole = all(type(header.get(key)) is int for key in ("strt", "bytes", "type", "size"))
    return header if is_whole and 0 <= header["strt"] - _META_HEADER_LEN <= _MOST_EXTRA else {}


def is_file_meta(head: bytes) -> bool:
    return bool(_meta_header(head[:_META_HEADER_LEN]))


def _segments(stream: IO[bytes], name: str) -> Iterator[tuple[int, int, Document]]:
    """Yield where each segment's samples begin, their size in bytes, and its header with any rx_freq."""
    end = stream.seek(0, io.SEEK_END)
    place = 0
    while place < end:
        stream.seek(place)
        header = _meta_header(stream.read(_META_HEADER_LEN))
        if not header:
            if place and end - place < _META_HEADER_LEN:
                log.warning("%s ends inside a header: it was cut off", name)
                return
            raise InputError(f"{name} has no File Meta Sink header at byte {place}: it is damaged, or only a .hdr file")
        _, found, rest = stream.read(header["strt"] - _META_HEADER_LEN).partition(b"\x00\x07rx_freq\x04")
        header["rx_freq"] = struct.unpack_from(">d", rest)[0] if found and len(rest) >= 8 else None
        first = place + header["strt"]
        size = header["bytes"]
        stream.seek(first)
        if is_file_meta(stream.read(_META_HEADER_LEN)):
            if size:
                raise InputError(f"{name} holds detached headers and no samples: give the file beside it")
        elif not size:  # a sink that was not closed leaves its last size at 0
            size = end - first
        yield first, max(0, min(size, end - first)), header
        place = first + size


def open_file_meta(stream: IO[bytes], name: str) -> Recording:
    header = next(_segments(stream, name))[2]
    if not header.get("cplx"):
        raise InputError(f"{name} is real-valued: record complex samples")
    dtype = np.dtype(_META_TYPES.get(header["type"], "V1"))
    if dtype.kind == "V" or header["size"] % (2 * dtype.itemsize):
        raise InputError(f"{name} states a type that does not fit its items of {header['size']} bytes: record it again")
    captures: list[Capture] = []
    count = 0
    rates = set()
    for _, size, segment in _segments(stream, name):
        stamp = segment.get("rx_time")
        seconds = float(sum(stamp)) if isinstance(stamp, list) else None
        if size:
            rates.add(segment.get("rx_rate"))
            captures.append(Capture(count, segment["rx_freq"] or None, seconds))
        count += size // (2 * dtype.itemsize)
    if len(rates) > 1:
        raise InputError(f"{name} changes its sample rate: record each rate to a file of its own")

    def read() -> Iterator[np.ndarray]:
        for first, size, _ in _segments(stream, name):
            stream.seek(first)
            yield from read_interleaved(stream, name, dtype, size)

    rate = rates.pop() if rates else None
    return Recording(name, read, count, float(rate) if isinstance(rate, float) and rate > 1 else None, captures)
