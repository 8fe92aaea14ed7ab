# SPDX-License-Identifier: GPL-3.0-or-later
"""IEEE 802.11's OFDM PHYs at 20 MHz: the legacy frame, and one stream of 802.11n or 802.11ac behind it.

A frame says what it is in its SIGNAL, HT-SIG and VHT-SIG-A fields. Bits count from the first one sent.
"""

import numpy as np

from ..dsp.errors import InputError
from ..dsp.kernels.jit import kernel, routine
from . import wifi_address
from .constellations import BPSK, NAMES, QAM16, QAM64, QAM256, QPSK
from .standard import Arguments, Format, Grid, Kind, Outline, Standard
from .viterbi import CODE, viterbi

_SENT_TWICE = 0.75  # likeness of two symbols, against the first one's with itself
_LEAST_IN_PHASE = 0.1  # of SIGNAL, which is BPSK


def _untracked(name: str) -> Kind:
    return Kind(name, name)


KINDS = [
    Kind("unknown", "no valid SIGNAL field"),
    Kind("802.11a/g/p"),
    Kind("802.11n", "802.11n with no payload"),
    Kind("802.11ac", "802.11ac with no payload"),
    Kind("802.11n", "802.11n with a damaged HT-SIG"),
    Kind("802.11ac", "802.11ac with a damaged VHT-SIG"),
    *map(_untracked, ("802.11n, wider than 20 MHz", "802.11ac, wider than 20 MHz", "802.11ac, multi-user")),
    *map(_untracked, ("802.11n greenfield", "802.11ax", "802.11be")),
    *(_untracked(f"802.11{version}, {count} streams") for version in ("n", "ac") for count in range(2, 9)),
]
_NONE, _LEGACY, _HT, _VHT, _BAD_HT, _BAD_VHT, _WIDE_HT, _WIDE_VHT, _MULTI_USER, _GREENFIELD, _HE, _EHT = range(12)
# Plus the number of streams:
_HT_STREAMS = 10
_VHT_STREAMS = 17

# Indexed by RATE bits R1 R2 R3 (R4 is always 1), and then by the MCS: data bits a symbol, and the constellation.
_RATE_BITS = np.array([192, 216, 48, 72, 96, 144, 24, 36])
_RATE_POINTS = np.array([QAM64, QAM64, QPSK, QPSK, QAM16, QAM16, BPSK, BPSK])
_SIX_MBPS = 6
_MCS_BITS = np.array([26, 52, 78, 104, 156, 208, 234, 260, 312])
_MCS_POINTS = np.array([BPSK, QPSK, QPSK, QAM16, QAM16, QAM64, QAM64, QAM64, QAM256])
_SERVICE = 16
_TAIL = 6
_SYMBOL = 80
_SHORT_PREFIX = 8
_INTERLEAVER = np.array([3 * (k % 16) + k // 16 for k in range(48)])
_LEAST_AGREEMENT = 0.92  # of the soft values with the decoded word. Noise reaches 0.8 on average


def encode(symbols: int, modulation: str) -> np.ndarray:
    """Return the 48 BPSK values of a SIGNAL field that announces `symbols` symbols of `modulation`."""
    code = list(_RATE_POINTS).index(NAMES.index(modulation))
    most = -(-(8 * 4095 + _SERVICE + _TAIL) // _RATE_BITS[code])
    if symbols > most:
        raise InputError(f"payload_symbols must be at most {most} for wifi with {modulation}, not {symbols}")
    length = min((symbols * _RATE_BITS[code] - _SERVICE - _TAIL) // 8, 4095)
    bits = [code >> 2, code >> 1 & 1, code & 1, 1, 0, *(length >> i & 1 for i in range(12))]
    register = 0
    coded: list[float] = []
    for bit in [*bits, sum(bits) % 2, 0, 0, 0, 0, 0, 0]:
        register = register >> 1 | bit << 6
        coded.extend(CODE[:, register])
    values = np.empty(48)
    values[_INTERLEAVER] = coded
    return values


@routine
def _decode(values: np.ndarray, snrs: np.ndarray, rotated: int) -> tuple[int, float]:
    """Viterbi-decode a row a symbol; those from `rotated` on lie on the imaginary axis. Return bits and agreement."""
    soft = np.empty(48 * len(values), np.float32)
    total = 1e-30
    for i in range(len(soft)):
        row = i // 48
        carrier = _INTERLEAVER[i % 48]
        soft[i] = (values[row, carrier].imag if row >= rotated else values[row, carrier].real) * snrs[carrier]
        total += abs(soft[i])
    bits = np.empty(len(soft) // 2, np.int64)
    score = viterbi(soft, True, bits, np.empty(len(bits), np.float32))
    word = 0
    for i in range(len(bits)):
        word |= bits[i] << i
    return word, score / total


@routine
def _field(bits: int, first: int, count: int) -> int:
    return bits >> first & (1 << count) - 1


@routine
def _crc_holds(bits: int) -> bool:
    """Check the 8 bits that follow the first 34 of HT-SIG or VHT-SIG-A."""
    register = 0xFF
    for i in range(34):
        register = (register << 1 & 0xFF) ^ 0x07 * (register >> 7 ^ _field(bits, i, 1))
    for i in range(8):  # noqa: SIM110 (Numba has no generator expressions)
        if _field(bits, 34 + i, 1) == _field(register, 7 - i, 1):
            return False
    return True


@routine
def _along(a: np.ndarray, b: np.ndarray, snrs: np.ndarray) -> float:
    """Return the weighted mean of Re(a·b). For a = b it is 1 for BPSK, and -1 for BPSK on the imaginary axis."""
    total = 0.0
    weight = 1e-30
    for i in range(len(a)):
        total = total + (a[i] * b[i]).real * snrs[i]
        weight = weight + snrs[i]
    return total / weight


@routine
def _one_stream(frame: Format, mcs: int, short: int, skipped: int) -> None:
    """Lay out a payload behind two more header symbols, a short and a long training symbol, and `skipped` more."""
    frame.grid = 1
    frame.points = _MCS_POINTS[mcs]
    frame.headers = 0
    frame.polarity = 3 + skipped
    frame.prefix = _SHORT_PREFIX if short else frame.prefix
    frame.training = frame.first + 4 * _SYMBOL
    frame.first = frame.training + skipped * _SYMBOL + 64 + frame.prefix


@routine
def _read_ht(bits: int, frame: Format) -> int:
    mcs = _field(bits, 0, 7)
    wide = _field(bits, 7, 1)
    length = _field(bits, 8, 16)
    space_time = _field(bits, 28, 2)
    ldpc = _field(bits, 30, 1)
    short = _field(bits, 31, 1)
    extra = _field(bits, 32, 2)
    if not _crc_holds(bits):
        return _BAD_HT
    if wide or mcs == 32:
        return _WIDE_HT
    streams = (mcs // 8 + 1 if mcs < 32 else 2 + (mcs > 38) + (mcs > 52)) + space_time
    if streams > 1:
        return _HT_STREAMS + streams
    _one_stream(frame, mcs, short, extra + (extra == 3))
    frame.data_bits = _MCS_BITS[mcs] * (1 - ldpc)
    frame.is_aggregate = _field(bits, 27, 1)
    frame.polarity = 3  # extension training symbols carry no pilot signs
    if length:  # LDPC may add one more symbol, which is left out
        frame.symbols = -(-(8 * length + _SERVICE + _TAIL * (1 - ldpc)) // _MCS_BITS[mcs])
    return _HT


@routine
def _read_vht(bits: int, legacy_symbols: int, frame: Format) -> int:
    width = _field(bits, 0, 2)
    group = _field(bits, 4, 6)
    streams = _field(bits, 10, 3) + 1
    short = _field(bits, 24, 1)
    one_less = _field(bits, 25, 1)
    mcs = _field(bits, 28, 4)
    if not _crc_holds(bits):
        return _BAD_VHT
    if width:
        return _WIDE_VHT
    if 0 < group < 63:
        return _MULTI_USER
    if streams > 1:
        return _VHT_STREAMS + streams
    if mcs >= len(_MCS_BITS):
        return _BAD_VHT
    _one_stream(frame, mcs, short, 1)
    frame.data_bits = _MCS_BITS[mcs] * (1 - _field(bits, 26, 1))
    frame.is_aggregate = 1
    frame.symbols = max(0, (legacy_symbols - 5) * _SYMBOL // (64 + frame.prefix) - short * one_less)
    return _VHT


@routine
def _read_frame(values: np.ndarray, snrs: np.ndarray, frame: Format) -> int:
    """Fill in the frame's format from the three symbols after its preamble, and return its kind."""
    frame.symbols = 0
    if _along(values[0], values[0], snrs) < 0:
        bits, agreement = _decode(values[:2], snrs, 0)
        return _GREENFIELD if _crc_holds(bits) and agreement > _LEAST_AGREEMENT else _NONE
    bits, agreement = _decode(values[:1], snrs, 1)
    parity = 0
    for i in range(18):
        parity ^= _field(bits, i, 1)
    code = (bits & 1) << 2 | (bits & 2) | _field(bits, 2, 1)
    length = _field(bits, 5, 12)
    if (
        parity
        or _field(bits, 3, 2) != 1
        or agreement < _LEAST_AGREEMENT
        or _along(values[0], values[0], snrs) < _LEAST_IN_PHASE
    ):
        return _NONE
    symbols = -(-(8 * length + _SERVICE + _TAIL) // _RATE_BITS[code])
    if code == _SIX_MBPS and symbols > 2:  # as which all later kinds pass themselves off
        if _along(values[1], values[1], snrs) < 0:
            return _read_ht(_decode(values[1:], snrs, 0)[0], frame)
        if _along(values[0], values[1], snrs) > _SENT_TWICE * _along(values[0], values[0], snrs):
            return _HE if length % 3 else _EHT  # SIGNAL is sent twice
        if _along(values[2], values[2], snrs) < 0:
            return _read_vht(_decode(values[1:], snrs, 1)[0], symbols, frame)
    frame.headers = 1
    frame.symbols = symbols
    frame.points = _RATE_POINTS[code]
    frame.data_bits = _RATE_BITS[code]
    return _LEGACY


@kernel
def read_fields(values: np.ndarray, snrs: np.ndarray, formats: np.ndarray) -> None:
    for i in range(len(formats)):
        formats[i].header_points = BPSK
        formats[i].kind = _read_frame(values[i], snrs[i], formats[i])


_PILOTS = (-21, -7, 7, 21)
_PILOT_VALUES = (1, 1, 1, -1)
LAYOUT: Arguments = {
    "fft_len": 64,
    "cp_len": 16,
    "carriers": [k for k in range(-26, 27) if k],
    "pilot_carriers": _PILOTS,
    "pilot_symbols": _PILOT_VALUES,
}
LONG_TRAINING = [1 if sign == "+" else -1 for sign in "++--++-+-++++++--++-+-+++++--++-+-+-----++--+-+-++++"]
_SHORT_TRAINING = (1, -1, 1, -1, -1, 1, 0, -1, -1, 1, 1, 1, 1)  # on every fourth carrier, from -24


def tolerance_ppm(frequency: float) -> float:
    """Return what a transmitter's carrier and clock may be off by: 802.11-2020, 17.3.9.5, 18.4.7.4 and 19.3.18.4."""
    return 25.0 if frequency < 3e9 else 20.0


class Wifi(Standard):
    header_symbols = 3
    rates = (20e6, 10e6, 5e6)  # half and quarter clocked channels are 802.11p's
    raster = 5e6

    def kinds(self, outline: Outline) -> list[Kind]:
        return KINDS

    def grids(self, outline: Outline) -> list[Grid]:
        """802.11n and 802.11ac add two carriers at each edge, and rotate the pilots from symbol to symbol."""
        carriers = np.array([k for k in range(-28, 29) if k])
        training = np.outer([0, 1], [1, 1, *LONG_TRAINING, -1, -1])
        pilots = np.zeros((4, len(carriers)), complex)
        pilots[:, np.isin(carriers, _PILOTS)] = [np.roll(_PILOT_VALUES, -row) for row in range(4)]
        return [*super().grids(outline), Grid(carriers, training, pilots, pilots == 0)]

    def read(self, outline: Outline, values: np.ndarray, snrs: np.ndarray) -> np.ndarray:
        formats = super().read(outline, values, snrs)
        read_fields(values, snrs, formats)
        return formats

    senders = staticmethod(wifi_address.senders)

    def lead(self) -> np.ndarray:
        """Return the ten short symbols, at unit power."""
        spectrum = np.zeros(64, complex)
        spectrum[np.arange(-24, 25, 4)] = np.array(_SHORT_TRAINING) * (1 + 1j)
        return np.resize(np.fft.ifft(spectrum) * 64 / np.sqrt(24), 160)

    def write(self, outline: Outline, number: int) -> list[np.ndarray]:
        return [encode(int(outline.payload_symbols), outline.modulation)] if outline.payload_symbols else []
