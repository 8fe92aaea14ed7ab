"""An FFT for kernels, which cannot call NumPy's or SciPy's.

It pays: 64 points in single precision take half as long as `scipy.fft` needs for each of a batch of them.
"""

from functools import lru_cache
from typing import Any

import numpy as np

from .jit import inlined, routine

Plan = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]
"""Twiddles and bit-reversed order; for Bluestein's way with sizes that are no power of two, a chirp and its DFT."""


@lru_cache(maxsize=32)
def make_plan(size: int, dtype: Any = np.complex128) -> Plan:
    bits = (size - 1).bit_length() + (size & (size - 1) != 0)
    padded, stages = 1 << bits, np.arange(bits)[:, None]
    twiddles = np.exp(-2j * np.pi * (np.arange(padded // 2) >> stages << stages) / padded)
    order = np.array([int(f"{i:0{bits}b}"[::-1], 2) for i in range(padded)], np.uint32)
    chirp = np.exp(-1j * np.pi * np.arange(size) ** 2 / size)
    response = np.zeros(padded, complex)
    response[np.arange(1 - size, size)] = chirp[np.abs(np.arange(1 - size, size))].conj()
    return twiddles.astype(dtype), order, chirp.astype(dtype), (np.fft.fft(response) / padded).astype(dtype)


@inlined
def _butterflies(x: np.ndarray, out: np.ndarray, twiddles: np.ndarray) -> None:
    half = len(twiddles)
    for j in range(half):
        a, b = x[j], x[np.uint64(j + half)]  # unsigned: no wrap-around test
        out[np.uint64(2 * j)], out[np.uint64(2 * j + 1)] = a + b, (a - b) * twiddles[j]


@routine
def _power_of_two(x: np.ndarray, out: np.ndarray, twiddles: np.ndarray, order: np.ndarray) -> None:
    """Pease's form, in which every stage is the same long loop, so that LLVM vectorises it."""
    for stage in range(0, len(twiddles), 2):
        _butterflies(x, out, twiddles[stage])
        if stage + 1 < len(twiddles):
            _butterflies(out, x, twiddles[stage + 1])
        else:
            for i in range(len(x)):
                x[i] = out[i]
    for i in range(len(x)):
        out[i] = x[order[i]]


@routine
def _any_size(x: np.ndarray, out: np.ndarray, plan: Plan) -> None:
    twiddles, order, chirp, chirp_spectrum = plan
    a, b = np.zeros(len(order), x.dtype), np.zeros(len(order), x.dtype)
    for i in range(len(x)):
        a[i] = x[i] * chirp[i]
    _power_of_two(a, b, twiddles, order)
    for i in range(len(order)):
        b[i] = (b[i] * chirp_spectrum[i]).conjugate()
    _power_of_two(b, a, twiddles, order)
    for i in range(len(x)):
        out[i] = a[i].conjugate() * chirp[i]


@routine
def fft(x: np.ndarray, out: np.ndarray, plan: Plan) -> None:
    """Write the unscaled DFT of `x` to `out`, which is another array. `x` is spoilt."""
    twiddles, order, _, _ = plan
    if len(x) == len(order):
        _power_of_two(x, out, twiddles, order)
    else:
        _any_size(x, out, plan)
