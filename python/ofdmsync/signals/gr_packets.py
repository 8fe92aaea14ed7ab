# SPDX-License-Identifier: GPL-3.0-or-later
"""The bits of GNU Radio's OFDM packets: the header, the scramblers, the CRC-32, and the bits of each point.

A header has 12 bits of length, 12 of packet number and 8 of CRC. A payload ends in its CRC-32. The lowest bit is always
sent first.
"""

import numpy as np

from ..dsp.kernels.jit import kernel, routine
from .constellations import BPSK, PSK8, QAM16, QAM64, QPSK, all_points, constellation

HEADER_BITS = 32
FIELD_BITS = 12  # of the length, and of the number
CRC_BYTES = 4
MAX_PACKET_BYTES = (1 << FIELD_BITS) - 1 - CRC_BYTES
POINTS_OF = {1: BPSK, 2: QPSK, 3: PSK8, 4: QAM16, 6: QAM64}  # by the bits a point
HEADER_SEED = 0x6F
_PAYLOAD_SEED = 0x7F
_FLIPS = np.arange(32) >> np.arange(5)[:, None] & 1  # each choice among the five least sure bits of a header
_SURE_BIT = 4.0  # SNR times distance from the threshold, summed over the bits that are flipped
_PSK8_SIXTEENTHS = np.array([1, 7, 15, 9, 3, 5, 13, 11])  # the angle of each of GNU Radio's 8-PSK symbols
_CRC32_RESIDUE = 0xDEBB20E3  # what the register holds after a payload and its own CRC


def scrambler(count: int, seed: int) -> np.ndarray:
    """Return the bits of GNU Radio's `lfsr(0x8A, seed, 7)`."""
    register = seed
    bits = []
    for _ in range(count):
        bits.append(register & 1)
        register = register >> 1 | (register & 0x8A).bit_count() % 2 << 7
    return np.array(bits)


def payload_mask(is_scrambled: bool) -> np.ndarray:
    """Return the bytes that the longest packet is XORed with."""
    bits = scrambler(8 << FIELD_BITS, _PAYLOAD_SEED if is_scrambled else 0)
    return np.packbits(bits, bitorder="little")


def _crc32_table() -> np.ndarray:
    table = np.arange(256)
    for _ in range(8):
        table = table >> 1 ^ 0xEDB88320 * (table & 1)
    return table


_CRC32_TABLE = _crc32_table()


def header_words(lengths: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """Return the 32 bits of each header."""
    crc = np.full_like(lengths, 0xFF)
    for byte in (lengths & 0xFF, lengths >> 8, numbers & 0xFF, numbers >> 8):
        crc = crc ^ byte
        for _ in range(8):
            crc = (crc << 1 & 0xFF) ^ 0x07 * (crc >> 7)
    return lengths | numbers << FIELD_BITS | crc << 2 * FIELD_BITS


def header_fields(words: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the lengths and the packet numbers."""
    return words % (1 << FIELD_BITS), (words >> FIELD_BITS) % (1 << FIELD_BITS)


def checked_headers(bits: np.ndarray, sureness: np.ndarray) -> np.ndarray:
    """Return each row of bits as a header word, or 0 if its CRC fails. Few carriers hold only a part of a header.

    A header has no error-correcting code, so the least sure bits, such as those on faded carriers, are tried both ways.
    """
    count = bits.shape[1]

    def is_valid(words: np.ndarray) -> np.ndarray:
        return header_words(*header_fields(words)) % (1 << count) == words

    words = bits @ (1 << np.arange(count))
    bad = np.flatnonzero(~is_valid(words))
    if len(bad):
        weakest = np.argsort(sureness[bad], axis=1)[:, : len(_FLIPS)]
        tried = words[bad, None] ^ (1 << weakest) @ _FLIPS
        costs = np.where(is_valid(tried), np.take_along_axis(sureness[bad], weakest, axis=1) @ _FLIPS, np.inf)
        words[bad] = np.where(costs.min(axis=1) < _SURE_BIT, tried[np.arange(len(bad)), costs.argmin(axis=1)], 0)
    return words


@routine
def _gray_level(value: float, levels: int, half_distance: float) -> int:
    level = int(min(max(value * (0.5 / half_distance) + levels / 2, 0.0), levels - 1.0))
    return (level ^ level >> 1) & levels - 1


@routine
def label_of(value: complex, points: int, half_distance: float) -> int:
    """Return the bits of the nearest point. QAM has a Gray code on each axis, with I in the lower bits, as QPSK has."""
    if points == BPSK:
        return int(value.real > 0)
    if points == QPSK:
        return int(value.real > 0) + 2 * int(value.imag > 0)
    if points == PSK8:
        return int(value.real < 0) + 2 * int(value.imag < 0) + 4 * int(abs(value.imag) > abs(value.real))
    levels = 1 << points
    return _gray_level(value.real, levels, half_distance) + levels * _gray_level(value.imag, levels, half_distance)


def labelled_points(bits: int) -> np.ndarray:
    """Return the constellation with this many bits a point, in the order of those bits."""
    points = POINTS_OF[bits]
    if points == PSK8:
        return np.exp(1j * np.pi / 8 * _PSK8_SIXTEENTHS)
    half_distance = constellation(points).half_distance
    return np.array(sorted(all_points(points), key=lambda point: label_of(point, points, half_distance)))


@routine
def _unpack(cells: np.ndarray, points: int, order: np.ndarray, mask: np.ndarray, out: np.ndarray) -> bool:
    """Write one packet's bytes to `out`, and tell whether its CRC holds."""
    half_distance = constellation(points).half_distance
    width = 1 if points == BPSK else 3 if points == PSK8 else 2 * points
    crc = 0xFFFFFFFF
    held = count = cell = 0
    for i in range(len(out) + CRC_BYTES):
        while count < 8:
            held |= label_of(cells[order[cell]], points, half_distance) << count
            count += width
            cell += 1
        byte = (held ^ mask[i]) & 0xFF
        held >>= 8
        count -= 8
        crc = crc >> 8 ^ _CRC32_TABLE[(crc ^ byte) & 0xFF]
        if i < len(out):
            out[i] = byte
    return crc == _CRC32_RESIDUE


@kernel
def unpack(
    cells: np.ndarray, packets: np.ndarray, order: np.ndarray, mask: np.ndarray, out: np.ndarray, is_good: np.ndarray
) -> None:
    """Turn equalised points into checked bytes.

    `packets` has a row each: its first cell, its constellation, and its first and its last byte's successor in `out`.
    `order` lists a packet's cells in the order in which they were filled.
    """
    for i in range(len(packets)):
        first, points, start, end = packets[i]
        is_good[i] = _unpack(cells[first:], points, order, mask, out[start:end])
