"""What we need of IEEE 802.11's OFDM PHY: short training symbols, pilot polarity and the SIGNAL field."""

import numpy as np

from ..kernels.jit import routine

SAMP_RATE = 20e6
NARROW_RATES = (5e6, 10e6)  # quarter and half clocked channels, as in 802.11p
SHORT_LEN = 160
MAX_SYMBOLS = 1366  # 4095 bytes at 6 Mb/s

# Indexed by RATE bits R1 R2 R3 (R4 is always 1): data bits a symbol, and constellation levels on an axis.
_DATA_BITS = np.array([192, 216, 48, 72, 96, 144, 24, 36])
_LEVELS = np.array([8, 8, 2, 2, 4, 4, 1, 1])
_RATE_CODE = {"bpsk": 6, "qpsk": 2, "16qam": 4, "64qam": 0}
_SERVICE_AND_TAIL = 22
_INTERLEAVER = np.array([3 * (k % 16) + k // 16 for k in range(48)])
# The two coded bits, as signs, for each content of the encoder's register (newest bit highest).
_CODE = np.array([[2.0 * (bin(r & g).count("1") % 2) - 1 for g in (0o133, 0o171)] for r in range(128)])


def pilot_polarity() -> np.ndarray:
    """Return the 127 pilot signs: the scrambler x^7 + x^4 + 1, started from all ones."""
    bits = [1] * 7
    for _ in range(127):
        bits.append(bits[-7] ^ bits[-4])
    return 1.0 - 2.0 * np.array(bits[7:])


def short_training() -> np.ndarray:
    """Return the ten short symbols, at unit power."""
    spectrum = np.zeros(64, complex)
    spectrum[np.arange(-24, 25, 4)] = np.array([1, -1, 1, -1, -1, 1, 0, -1, -1, 1, 1, 1, 1]) * (1 + 1j)
    return np.resize(np.fft.ifft(spectrum) * 64 / np.sqrt(24), SHORT_LEN)


def encode_signal(symbols: int, modulation: str) -> np.ndarray:
    """Return the 48 BPSK values of a SIGNAL field that announces `symbols` symbols of `modulation`."""
    code = _RATE_CODE[modulation]
    most = -(-(8 * 4095 + _SERVICE_AND_TAIL) // _DATA_BITS[code])
    if symbols > most:
        raise ValueError(f"payload_symbols must be at most {most} for wifi with {modulation}, not {symbols}")
    length = min((symbols * _DATA_BITS[code] - _SERVICE_AND_TAIL) // 8, 4095)
    bits = [code >> 2, code >> 1 & 1, code & 1, 1, 0, *(length >> i & 1 for i in range(12))]
    register, coded = 0, []
    for bit in [*bits, sum(bits) % 2, 0, 0, 0, 0, 0, 0]:
        register = register >> 1 | bit << 6
        coded.extend(_CODE[register])
    values = np.empty(48)
    values[_INTERLEAVER] = coded
    return values


@routine
def decode_signal(soft: np.ndarray) -> tuple[int, int]:
    """Viterbi-decode 48 soft BPSK values into (symbols, constellation levels), or (0, 0) if the field is not valid."""
    scores, paths = np.full((2, 64), -1e300), np.zeros((2, 64), np.int64)
    scores[0, 0] = 0.0
    for step in range(24):
        old, new = step & 1, 1 - (step & 1)
        a, b = soft[_INTERLEAVER[2 * step]], soft[_INTERLEAVER[2 * step + 1]]
        for state in range(64):
            register = state << 1
            gain = a * _CODE[register, 0] + b * _CODE[register, 1]  # the oldest bit flips both outputs
            zero, one = scores[old, register & 63] + gain, scores[old, (register | 1) & 63] - gain
            scores[new, state] = max(zero, one)
            paths[new, state] = paths[old, (register | (one > zero)) & 63] | (state >> 5) << step
    bits = paths[0, 0]
    parity = 0
    for i in range(18):
        parity ^= bits >> i & 1
    if parity or (bits >> 3 & 3) != 1:
        return 0, 0
    code = (bits & 1) << 2 | (bits & 2) | (bits >> 2 & 1)
    return -(-(8 * (bits >> 5 & 4095) + _SERVICE_AND_TAIL) // _DATA_BITS[code]), _LEVELS[code]
