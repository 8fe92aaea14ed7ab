# SPDX-License-Identifier: GPL-3.0-or-later
"""A recording that repeats, as from a transmitter that sends one buffer in a loop, is its own reference."""

from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.signal

from ...dsp.resampling import MARGIN, advanced
from ...dsp.statistics import Estimate, checked_mean

_REPEATS = 0.75  # share of the power. Preambles and pilots alone give less
_MOST_SAMPLES = 1 << 20
_BLOCKS = 32
# Clipping and slowly moving paths pull all blocks alike, by about this much:
_DELAY_BIAS = 0.002  # samples
_TURN_BIAS = 0.003  # radians
_JUMP = 0.3  # samples


class Loop(NamedTuple):
    period: Estimate  # in samples
    turn: Estimate  # radians from one period to the next


def _first_repeat(x: np.ndarray, shortest: float) -> int | None:
    size = scipy.fft.next_fast_len(2 * len(x))
    powers = np.abs(scipy.fft.fft(x, size)) ** 2
    lags = np.arange(2 * (2 * len(x) // 3)) // 2  # in half samples, so that no peak is missed
    whole, half = (np.abs(scipy.fft.ifft(powers * turn)) for turn in (1, np.exp(1j * np.pi * scipy.fft.fftfreq(size))))
    energies = np.cumsum(np.abs(x) ** 2, dtype=float)
    overlaps = np.sqrt(energies[::-1][lags] * (energies[-1] - energies[lags])) + 1e-3 * energies[-1]
    shares = np.column_stack([whole, half]).ravel()[: len(lags)] / overlaps
    peaks = scipy.signal.find_peaks(shares * (lags > shortest), _REPEATS)[0]
    is_best = shares[peaks] > 0.9 * shares[peaks].max(initial=0)
    return int(peaks[is_best][0]) if len(peaks) else None


@np.errstate(all="ignore")
def find_loop(x: np.ndarray, shortest: float) -> Loop | None:
    """Return the loop, if the samples come again after more than `shortest`."""
    half_samples = _first_repeat(x[:_MOST_SAMPLES], shortest)
    if half_samples is None:
        return None
    period = half_samples / 2
    length = (len(x) - int(period) - 2 * MARGIN - 4) // _BLOCKS
    if length < 8:
        return None
    early = scipy.fft.fft(x[: _BLOCKS * length].reshape(_BLOCKS, -1) * scipy.signal.windows.tukey(length, 0.1))
    ramp = 2 * np.pi * scipy.fft.fftfreq(length)
    for _ in range(3):
        late = advanced(x, period, _BLOCKS * length).reshape(_BLOCKS, -1)
        late = scipy.fft.fft(late * scipy.signal.windows.tukey(length, 0.1))
        products = late * early.conj()
        shares = np.abs(products.sum(axis=1)) / np.linalg.norm(early, axis=1) / np.linalg.norm(late, axis=1)
        # A spur has its own turn, and must not outweigh the signal's bins.
        products /= np.maximum(np.abs(products) / np.quantile(np.abs(products), 0.9, axis=1, keepdims=True), 1)
        sums = products.sum(axis=1)
        products *= (sums.conj() / np.abs(sums))[:, None]
        offsets = ramp - np.sum(products.real @ ramp) / products.real.sum()
        delays = np.sum(products.imag * offsets, axis=1) / np.sum(products.real * offsets**2, axis=1)
        is_kept = (shares > _REPEATS) & (np.abs(delays) < 2 * _JUMP)
        if np.count_nonzero(is_kept) < _BLOCKS // 4:
            return None
        is_kept &= np.abs(delays - np.median(delays[is_kept])) < _JUMP / 2
        nothing = np.zeros(np.count_nonzero(is_kept))
        delay = checked_mean(delays[is_kept], nothing)
        period -= float(np.clip(delay.value, -0.5, 0.5))
    middle = np.angle(sums[is_kept].sum())
    turn = checked_mean(np.angle(sums[is_kept] * np.exp(-1j * middle)), nothing)
    return Loop(
        Estimate(period, delay.variance + _DELAY_BIAS**2),
        Estimate(float(middle + turn.value), turn.variance + _TURN_BIAS**2),
    )
