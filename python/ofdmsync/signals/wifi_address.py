# SPDX-License-Identifier: GPL-3.0-or-later
"""Read the sender's address from an 802.11 payload, and nothing else: clauses 9.2, 17.3.5, 19.3.11 and 21.3.10.

Only the frame's first bytes are decoded, so its checksum is out of reach. In its place the decoder keeps, as Yamamoto
and Itoh do, the least margin by which its path has beaten another. The odds that the other was right are e^(−margin).
"""

from functools import lru_cache

import numpy as np

from ..dsp.kernels.jit import kernel, routine
from ..dsp.kernels.vectors import power
from .constellations import BPSK, constellation
from .viterbi import viterbi

# Bits: the header as far as the sender's address:
_SERVICE = 16
_DELIMITER = 32
_HEADER = 128
_LOOKAHEAD = 36  # bits after those, by which the paths have merged
_LEAST_MARGIN = 20.0
_DELIMITER_MARK = 0x4E
_CONTROL_WITH_SENDER = sum(1 << subtype for subtype in (2, 4, 5, 8, 9, 10, 11, 14))  # not CTS, ACK or a wrapper
_PUNCTURED = {1 / 2: "11", 2 / 3: "1110", 3 / 4: "111001", 5 / 6: "1110011001"}


@lru_cache(maxsize=32)
def _places(width: int, points: int, data_bits: int) -> np.ndarray:
    """Return for each bit of the code where it is sent: its cell × 8 + its bit in that point, or -1 for nowhere."""
    depth = 1 if points == BPSK else 2 * points
    coded = width * depth
    half = max(1, depth // 2)
    columns = 16 if width == 48 else 13
    pattern = np.array(
        [mark == "1" for mark in _PUNCTURED[min(_PUNCTURED, key=lambda rate: abs(rate - data_bits / coded))]]
    )
    is_sent = np.resize(pattern, 2 * (_SERVICE + _DELIMITER + _HEADER + _LOOKAHEAD))
    symbol, k = np.divmod(np.cumsum(is_sent) - 1, coded)
    i = coded // columns * (k % columns) + k // columns
    j = half * (i // half) + (i + coded - columns * i // coded) % half
    return np.where(is_sent, (symbol * width + j // depth) * 8 + j % depth, -1)


@routine
def _soft_bit(value: complex, bit: int, points: int) -> float:
    """Return how far a point lies on the side of 1, in half distances of the Gray code."""
    half = max(1, points)
    level = (value.real if bit < half else value.imag) / constellation(points).half_distance
    for fold in range(bit % half):
        level = (1 << half - 1 - fold) - abs(level)
    return level


@routine
def _soft_bits(cells: np.ndarray, snrs: np.ndarray, points: int, places: np.ndarray, out: np.ndarray) -> None:
    """Write half the log odds of each bit. A symbol that is noisier than the frame counts less."""
    grid = constellation(points)
    width = len(snrs)
    symbol = -1
    trust = 1.0
    for i in range(len(out)):
        cell = places[i] >> 3
        if cell >= (symbol + 1) * width:
            symbol = symbol + 1
            errors = 0.0
            for k in range(width):
                z = cells[symbol * width + k] * (0.5 / grid.half_distance)
                real = min(max(np.floor(z.real) + 0.5, -grid.top_real / 2), grid.top_real / 2)
                imag = min(max(np.floor(z.imag) + 0.5, -grid.top_imag / 2), grid.top_imag / 2)
                errors += power(z - complex(real, imag)) * snrs[k]
            trust = 2 * grid.half_distance**2 / max(1.0, 4 * grid.half_distance**2 * errors / width)
        out[i] = trust * snrs[cell - symbol * width] * _soft_bit(cells[cell], places[i] & 7, points) if cell >= 0 else 0


@routine
def _decode(soft: np.ndarray, needed: int, bits: np.ndarray, margins: np.ndarray) -> float:
    """Viterbi-decode and descramble into `bits`. Return the least margin among paths that differ in those needed."""
    viterbi(soft, False, bits, margins)
    margin = np.inf
    for i in range(needed + _LOOKAHEAD // 2):
        margin = min(margin, margins[i])
    register = 0  # the first seven bits are sent as zeros, so they are the scrambler's own
    for i in range(needed):
        mask = bits[i] if i < 7 else (register >> 6 ^ register >> 3) & 1
        bits[i] = bits[i] ^ mask
        register = register << 1 & 127 | mask
    return margin


@routine
def _field(bits: np.ndarray, first: int, count: int) -> int:
    value = 0
    for i in range(count):
        value |= bits[first + i] << i
    return value


@routine
def _sender(bits: np.ndarray, is_aggregate: bool) -> int:
    """Return the second address of the MAC header, with its first byte highest, or 0 if this kind has none."""
    first = _SERVICE + _DELIMITER * is_aggregate
    is_framed = (
        _field(bits, first - 8, 8) == _DELIMITER_MARK and _field(bits, _SERVICE + 4, 12) > 0
        if is_aggregate
        else not _field(bits, 7, 9)
    )
    version = _field(bits, first, 2)
    kind = _field(bits, first + 2, 2)
    subtype = _field(bits, first + 4, 4)
    if not is_framed or version or kind == 3 or kind == 1 and not _CONTROL_WITH_SENDER >> subtype & 1:
        return 0
    address = 0
    for byte in range(6):
        address = address << 8 | _field(bits, first + 80 + 8 * byte, 8)
    # No sender has a group address. A control frame sets that bit to say something of its bandwidth.
    return address & ~(1 << 40) if kind == 1 or not address >> 40 & 1 else 0


@kernel
def read_senders(
    cells: np.ndarray, firsts: np.ndarray, snrs: np.ndarray, formats: np.ndarray, places: np.ndarray, out: np.ndarray
) -> None:
    """Take frames of one rate, whose payloads begin at `cells[firsts]`, with the SNR of each data carrier."""
    soft = np.empty(len(places), np.float32)
    bits = np.empty(len(places) // 2, np.int64)
    margins = np.empty(len(bits), np.float32)
    for i in range(len(firsts)):
        form = formats[i]
        needed = _SERVICE + _DELIMITER * form.is_aggregate + _HEADER
        if form.symbols * form.data_bits >= needed + _LOOKAHEAD:
            own = soft[: 2 * (needed + _LOOKAHEAD)]
            _soft_bits(cells[firsts[i] :], snrs[i], form.points, places, own)
            if _decode(own, needed, bits, margins) > _LEAST_MARGIN:
                out[i] = _sender(bits, form.is_aggregate > 0)


def senders(cells: np.ndarray, firsts: np.ndarray, snrs: np.ndarray, formats: np.ndarray) -> np.ndarray:
    """Return each frame's address or 0. All have the same grid, and `snrs` has a row each."""
    addresses = np.zeros(len(firsts), np.int64)
    rates = formats["data_bits"]
    for rate in set(rates.tolist()) - {0}:
        rows = np.flatnonzero(rates == rate)
        found = addresses[rows]
        places = _places(snrs.shape[1], int(formats["points"][rows[0]]), rate)
        read_senders(cells, firsts[rows], np.ascontiguousarray(snrs[rows], np.float32), formats[rows], places, found)
        addresses[rows] = found
    return addresses
