"""The FFT and the vector arithmetic that kernels share. Numba cannot call NumPy's or SciPy's FFT."""

import numpy as np

from .jit import routine

Plan = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]
"""Twiddles and bit-reversed order; for Bluestein's way with sizes that are no power of two, a chirp and its DFT."""


def make_plan(size: int) -> Plan:
    bits = (size - 1).bit_length() + (size & (size - 1) != 0)
    padded = 1 << bits
    order = np.array([int(f"{i:0{bits}b}"[::-1], 2) for i in range(padded)], np.uint32)
    chirp = np.exp(-1j * np.pi * np.arange(size) ** 2 / size)
    response = np.zeros(padded, complex)
    response[np.arange(1 - size, size)] = chirp[np.abs(np.arange(1 - size, size))].conj()
    return (np.exp(-2j * np.pi * np.arange(padded // 2) / padded), order, chirp, np.fft.fft(response) / padded)


@routine
def _radix2(x: np.ndarray, out: np.ndarray, twiddles: np.ndarray, order: np.ndarray) -> None:
    size = len(order)
    for i in range(0, size, 4):
        a, b, c, d = x[order[i]], x[order[i + 1]], x[order[i + 2]], x[order[i + 3]]
        turned = complex((c - d).imag, -(c - d).real)
        out[i], out[i + 1], out[i + 2], out[i + 3] = a + b + c + d, a - b + turned, a + b - c - d, a - b - turned
    half = 4
    while 4 * half <= size:  # two stages at a time
        stride = size // (4 * half)
        for j in range(half):
            inner_turn, outer_turn = twiddles[np.uint64(2 * j * stride)], twiddles[np.uint64(j * stride)]
            for first in range(j, size, 4 * half):
                p, q = np.uint64(first), np.uint64(first + half)  # unsigned: no wrap-around test
                r, s = np.uint64(first + 2 * half), np.uint64(first + 3 * half)
                a, b, c, d = out[p], out[q] * inner_turn, out[r], out[s] * inner_turn
                even, odd = (c + d) * outer_turn, (c - d) * outer_turn
                turned = complex(odd.imag, -odd.real)
                out[p], out[q], out[r], out[s] = a + b + even, a - b + turned, a + b - even, a - b - turned
        half *= 4
    if half < size:
        for j in range(half):
            product = out[j + half] * twiddles[j]
            out[j + half] = out[j] - product
            out[j] += product


@routine
def fft(x: np.ndarray, out: np.ndarray, plan: Plan) -> None:
    """Write the unscaled DFT of `x` to `out`, which is another array."""
    twiddles, order, chirp, chirp_spectrum = plan
    size, padded = len(x), len(order)
    if size == padded:
        _radix2(x, out, twiddles, order)
        return
    a, b = np.zeros(padded, np.complex128), np.zeros(padded, np.complex128)
    for i in range(size):
        a[i] = x[i] * chirp[i]
    _radix2(a, b, twiddles, order)
    for i in range(padded):
        b[i] = (b[i] * chirp_spectrum[i]).conjugate()
    _radix2(b, a, twiddles, order)
    for i in range(size):
        out[i] = a[i].conjugate() * chirp[i]


@routine
def is_finite(x: float) -> bool:
    """Numba's own test is x − x == 0, which fast-math folds to true."""
    return abs(x) < np.inf


@routine
def power(z: complex) -> float:
    return z.real * z.real + z.imag * z.imag


@routine
def phasor(angle: float) -> complex:
    return complex(np.cos(angle), np.sin(angle))


@routine
def angle_of(z: complex) -> float:
    return np.arctan2(z.imag, z.real)


@routine
def inner(a: np.ndarray, b: np.ndarray) -> complex:
    """Return Σ a*·b."""
    total = 0j
    for i in range(len(a)):
        total += a[i].conjugate() * b[i]
    return total


@routine
def derotate(x: np.ndarray, out: np.ndarray, cycles: float, phase: float) -> None:
    """Write x[n]·e^(−j(phase + 2π·cycles·n/N)) to `out`, which may be `x`."""
    turn, step = phasor(-phase), phasor(-2 * np.pi * cycles / len(x))
    for i in range(len(x)):
        out[i] = x[i] * turn
        turn *= step


@routine
def ramp(carriers: np.ndarray, out: np.ndarray, phase: float, slope: float) -> None:
    """Write e^(−j(phase + slope·k)) for the sorted carriers k to `out`."""
    k = carriers[0]
    turn, step = phasor(-phase - slope * k), phasor(-slope)
    for i in range(len(carriers)):
        while k < carriers[i]:
            turn *= step
            k += 1
        out[i] = turn
