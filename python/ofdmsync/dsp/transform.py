"""The FFT and the vector arithmetic that kernels share. Numba cannot call NumPy's or SciPy's FFT."""

from typing import NamedTuple

import numpy as np

from .jit import routine


class Plan(NamedTuple):
    """Tables for one FFT size. Sizes that are no power of two go through Bluestein's convolution."""

    twiddles: np.ndarray
    order: np.ndarray
    chirp: np.ndarray
    chirp_spectrum: np.ndarray


def make_plan(size: int) -> Plan:
    bits = (size - 1).bit_length() + (size & (size - 1) != 0)
    padded = 1 << bits
    order = np.array([int(f"{i:0{bits}b}"[::-1], 2) for i in range(padded)], np.uint32)
    chirp = np.exp(-1j * np.pi * np.arange(size) ** 2 / size)
    response = np.zeros(padded, complex)
    response[np.arange(1 - size, size)] = chirp[np.abs(np.arange(1 - size, size))].conj()
    return Plan(np.exp(-2j * np.pi * np.arange(padded // 2) / padded), order, chirp, np.fft.fft(response) / padded)


@routine
def _radix2(x: np.ndarray, out: np.ndarray, twiddles: np.ndarray, order: np.ndarray) -> None:
    size = len(order)
    for i in range(0, size, 4):
        a, b, c, d = x[order[i]], x[order[i + 1]], x[order[i + 2]], x[order[i + 3]]
        turned = complex((c - d).imag, -(c - d).real)
        out[i], out[i + 1], out[i + 2], out[i + 3] = a + b + c + d, a - b + turned, a + b - c - d, a - b - turned
    half = 4
    while half < size:
        stride = size // (2 * half)
        for first in range(0, size, 2 * half):
            for j in range(half):
                low, high = np.uint64(first + j), np.uint64(first + j + half)  # unsigned: no wrap-around test
                product = out[high] * twiddles[np.uint64(j * stride)]
                out[high] = out[low] - product
                out[low] += product
        half *= 2


@routine
def fft(x: np.ndarray, out: np.ndarray, plan: Plan) -> None:
    """Write the unscaled DFT of `x` to `out`, which is another array."""
    size, padded = len(x), len(plan.order)
    if size == padded:
        _radix2(x, out, plan.twiddles, plan.order)
        return
    a, b = np.zeros(padded, np.complex128), np.zeros(padded, np.complex128)
    for i in range(size):
        a[i] = x[i] * plan.chirp[i]
    _radix2(a, b, plan.twiddles, plan.order)
    for i in range(padded):
        b[i] = (b[i] * plan.chirp_spectrum[i]).conjugate()
    _radix2(b, a, plan.twiddles, plan.order)
    for i in range(size):
        out[i] = a[i].conjugate() * plan.chirp[i]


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
