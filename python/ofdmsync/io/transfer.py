# SPDX-License-Identifier: GPL-3.0-or-later
"""A file as numbered packets. There is no way back to the sender, so it repeats them until all have arrived."""

import struct
import zlib

from ..dsp.errors import InputError

MAX_BYTES = 16 << 20
_HEADER = struct.Struct("<4sIII")  # a mark, the whole file's CRC-32, this packet's index, and the number of packets
_MARK = b"ofsy"
_CHUNK = 240  # bytes of the file in each packet


def to_packets(data: bytes) -> list[bytes]:
    if len(data) > MAX_BYTES:
        raise InputError(f"the file is larger than the limit of {MAX_BYTES >> 20} MiB: send it in parts")
    chunks = [data[first : first + _CHUNK] for first in range(0, max(len(data), 1), _CHUNK)]
    checksum = zlib.crc32(data)
    return [_HEADER.pack(_MARK, checksum, index, len(chunks)) + chunk for index, chunk in enumerate(chunks)]


class Collector:
    """Gathers one file's packets, in any order. Those of another file begin it afresh."""

    def __init__(self) -> None:
        self._checksum = 0
        self.count = 0
        self.chunks: dict[int, bytes] = {}
        self.data: bytes | None = None  # once it is whole

    def add(self, packet: bytes) -> None:
        if self.data is not None or len(packet) < _HEADER.size:
            return
        mark, checksum, index, count = _HEADER.unpack_from(packet)
        if mark != _MARK or not index < count <= MAX_BYTES // _CHUNK + 1:
            return
        if (checksum, count) != (self._checksum, self.count):
            self._checksum = checksum
            self.count = count
            self.chunks = {}
        self.chunks[index] = packet[_HEADER.size :]
        if len(self.chunks) == count:
            data = b"".join(self.chunks[number] for number in range(count))
            self.data = data if zlib.crc32(data) == checksum else None
