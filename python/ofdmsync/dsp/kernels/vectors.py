# SPDX-License-Identifier: GPL-3.0-or-later
"""The vector arithmetic that kernels share."""

from typing import Any

import numpy as np

from . import lanes
from .jit import routine

single: Any = np.float32  # one plain number in a loop would make all of it double precision, at half the speed
single_complex: Any = np.complex64
_CACHE_LINE = 64  # bytes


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
def quick_phasor(cycles: float) -> complex:
    """Return e^(j2π·cycles) in single precision, by a series that LLVM can vectorise."""
    x = (cycles - np.floor(cycles + single(0.5))) * single(np.pi)
    y = x * x
    sine = single(1 / 120) - y * (single(1 / 5040) - y * (single(1 / 362880) - y * single(1 / 40.5e6)))
    sine = x * (single(1) - y * (single(1 / 6) - y * sine))
    cosine = single(1 / 24) - y * (single(1 / 720) - y * (single(1 / 40320) - y * single(1 / 3.695e6)))
    cosine = single(1) - y * (single(0.5) - y * cosine)
    return complex(cosine * cosine - sine * sine, single(2) * sine * cosine)


@routine
def scaled(z: complex, factor: float) -> complex:
    """Numba would make the factor complex first."""
    return complex(z.real * factor, z.imag * factor)


@routine
def fill(values: np.ndarray, value: float) -> None:
    """Numba's own slice assignments take seconds to compile."""
    for i in range(len(values)):
        values[i] = value


@routine
def copy(values: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(out)):
        out[i] = values[i]


@routine
def warm(values: np.ndarray, first: int, count: int) -> None:
    """Have values that will soon be needed brought into the cache. They may lie outside the array."""
    for i in range(first, first + count, _CACHE_LINE // values.itemsize):
        lanes.prefetch(values, i)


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
def energy_of(values: np.ndarray) -> float:
    total = 0.0
    for i in range(len(values)):
        total += power(values[i])
    return total


@routine
def trimmed_mean(values: np.ndarray, limit: float) -> tuple[float, float]:
    """Return the mean of the positive values that lie below `limit` times that mean, and how many those are."""
    usual = np.inf
    for _ in range(4):
        total = count = 0.0
        for value in values:
            if 0 < value < limit * usual:
                total = total + value
                count = count + 1
        usual = total / count
    return usual, count


@routine
def derotate(x: np.ndarray, out: np.ndarray, cycles: float, phase: float) -> None:
    """Write x[n]·e^(−j(phase + 2π·cycles·n/N)) to `out`, which may be `x`."""
    turn = phasor(-phase)
    step = phasor(-2 * np.pi * cycles / len(x))
    for i in range(len(x)):
        out[i] = x[i] * turn
        turn *= step


@routine
def ramp(carriers: np.ndarray, out: np.ndarray, phase: float, slope: float) -> None:
    """Write e^(−j(phase + slope·k)) for the sorted carriers k to `out`."""
    k = carriers[0]
    turn = phasor(-phase - slope * k)
    step = phasor(-slope)
    for i in range(len(carriers)):
        while k < carriers[i]:
            turn *= step
            k += 1
        out[i] = turn
