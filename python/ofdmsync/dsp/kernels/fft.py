# SPDX-License-Identifier: GPL-3.0-or-later
"""An FFT for kernels, which cannot call NumPy's or SciPy's.

It pays: 64 points in single precision take half as long as `scipy.fft` needs for each of a batch of them.
"""

from functools import lru_cache

import numpy as np

from .jit import inlined, routine
from .lanes import WIDTH, eights, get, in_turns, put
from .vectors import fill

Plan = tuple[np.ndarray, np.ndarray, np.ndarray]
"""Twiddles, a row a stage; for Bluestein's way with sizes that are small or no power of two, a chirp and its DFT."""


@lru_cache(maxsize=32)
def make_plan(size: int, dtype: type = np.complex128) -> Plan:
    bits = max((size - 1).bit_length() + (size & (size - 1) != 0), WIDTH.bit_length())
    padded = 1 << bits
    stages = np.arange(bits)[:, None]
    twiddles = np.exp(-2j * np.pi * (np.arange(padded // 2) >> stages << stages) / padded)
    chirp = np.exp(-1j * np.pi * np.arange(size) ** 2 / size)
    response = np.zeros(padded, complex)
    response[np.arange(1 - size, size)] = chirp[np.abs(np.arange(1 - size, size))].conj()
    return twiddles.astype(dtype), chirp.astype(dtype), (np.fft.fft(response) / padded).astype(dtype)


@routine
def size_of(plan: Plan) -> int:
    _, chirp, _ = plan
    return len(chirp)


@inlined
def _butterflies(x: np.ndarray, out: np.ndarray, twiddles: np.ndarray, run: int) -> None:
    """Write the sums and the differences of the halves of `x` to `out`, in turns of `run` each."""
    half = len(twiddles) // WIDTH
    gap = max(run // WIDTH, 1)
    for i in eights(twiddles):
        a = get(x, i)
        b = get(x, i + half)
        pair = a + b, (a - b) * get(twiddles, i)
        if run < WIDTH:
            pair = in_turns(pair, 1) if run == 1 else in_turns(pair, 2) if run == 2 else in_turns(pair, 4)
        place = i + (i & -gap)
        put(out, place, pair[0])
        put(out, place + gap, pair[1])


@routine
def _power_of_two(x: np.ndarray, out: np.ndarray, twiddles: np.ndarray) -> None:
    """Stockham's form, which needs no reordering. The last stage can work in place."""
    _butterflies(x, out, twiddles[0], 1)
    _butterflies(out, x, twiddles[1], 2)
    _butterflies(x, out, twiddles[2], 4)
    for stage in range(3, len(twiddles)):
        is_last = stage + 1 == len(twiddles)
        _butterflies(out if stage % 2 else x, x if stage % 2 and not is_last else out, twiddles[stage], 1 << stage)


@routine
def _any_size(x: np.ndarray, out: np.ndarray, plan: Plan) -> None:
    twiddles, chirp, chirp_spectrum = plan
    a = np.zeros(len(chirp_spectrum), x.dtype)
    b = np.zeros(len(chirp_spectrum), x.dtype)
    for i in range(len(chirp)):
        a[i] = x[i] * chirp[i]
    _power_of_two(a, b, twiddles)
    for i in range(len(b)):
        b[i] = (b[i] * chirp_spectrum[i]).conjugate()
    _power_of_two(b, a, twiddles)
    for i in range(len(chirp)):
        out[i] = a[i].conjugate() * chirp[i]
    fill(out[len(chirp) :], 0.0)


@routine
def fft(x: np.ndarray, out: np.ndarray, plan: Plan) -> None:
    """Write the unscaled DFT of `x` to `out`, another array, and zeros to its padding. `x` is spoiled."""
    twiddles, chirp, chirp_spectrum = plan
    if len(chirp) == len(chirp_spectrum):
        _power_of_two(x, out, twiddles)
    else:
        _any_size(x, out, plan)
