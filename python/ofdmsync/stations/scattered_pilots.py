# SPDX-License-Identifier: GPL-3.0-or-later
"""Tell a broadcast from other OFDM with the same durations: its pilots move from carrier to carrier in a pattern."""

import math

import numpy as np
import scipy.fft
import scipy.ndimage
import scipy.signal

from ..dsp.spectral_lines import line_gains
from ..receiver.any_ofdm.loop import find_loop
from ..signals.broadcast import Mode

_T2_PILOT_SYMBOLS = 2, 4, 16  # after which DVB-T2's patterns come again. DVB-T and ISDB-T have 4
_PILOT_DEVIATIONS = 5.0  # of the count of symbols that chance would give
_PILOT_RISE = 1.4  # of the usual likeness, against that at the neighbouring lags
_MOST_PILOTS = 0.65  # of the power; DRM's densest have half. More repeats only where one frame is sent in a loop
_SPUR = 2.0  # times the power of the bins around it. Boosted pilots have less
_NEIGHBOURS = 15  # bins
_MOST_WINDOWS = 600
_USUAL_SFO = 2.5e-4  # by which `symbol` may be wrong


def _without_spurs(samples: np.ndarray, size: int) -> np.ndarray:
    """A spur beats with constant pilots, and so makes some lags more alike than others. Cut it to a carrier's level."""
    powers = scipy.signal.welch(samples, nperseg=size, return_onesided=False, detrend=False)[1]
    usual = scipy.ndimage.median_filter(powers, _NEIGHBOURS, mode="wrap")
    gains = scipy.ndimage.minimum_filter1d(line_gains(powers, _SPUR * usual), 3, mode="wrap")
    spectrum = scipy.fft.fft(samples, scipy.fft.next_fast_len(len(samples)))
    bins = np.rint(np.arange(len(spectrum)) * (size / len(spectrum))).astype(int) % size
    return scipy.fft.ifft(spectrum * gains[bins].astype(np.float32))[: len(samples)]


def _likeness(samples: np.ndarray, symbol: float, apart: int) -> np.ndarray:
    """Return how alike each symbol and the one `apart` later are, at the lag that suits all best."""
    size = round(symbol)
    reach = 3 + round(apart * (0.2 + symbol * _USUAL_SFO))
    lag = round(apart * symbol) - reach
    firsts = np.arange(0, len(samples) - lag - size - 2 * reach, size)[:_MOST_WINDOWS, None]
    early = samples[firsts + np.arange(size)]
    late = samples[firsts + lag + np.arange(size + 2 * reach)]
    powers = np.abs(scipy.signal.fftconvolve(late, early[:, ::-1].conj(), "valid", axes=1)) ** 2
    if not len(firsts):
        return np.zeros(0)
    powers = powers[:, :-2] + powers[:, 1:-1] + powers[:, 2:]  # the true lag lies between two samples
    return powers[:, np.median(powers, axis=0).argmax()]


def _is_beyond_chance(wins: np.ndarray) -> bool:
    """`wins` holds +1 for each symbol that speaks for a pattern, and −1 for each that speaks against it."""
    return bool(wins.sum() > _PILOT_DEVIATIONS * math.sqrt(len(wins)))


def has_scattered_pilots(samples: np.ndarray, symbol: float, mode: Mode) -> bool:
    """Such pilots make most symbols more like the one a whole pattern later than like that one's neighbours.

    `symbol` is the length of one in samples, with its prefix.
    """
    patterns = (mode.pilot_symbols,) if mode.signal == "drm" else _T2_PILOT_SYMBOLS
    if len(samples) < symbol:
        return False
    samples = _without_spurs(samples[: round((_MOST_WINDOWS + 2 * max(patterns)) * symbol)], round(symbol))
    for apart in patterns:
        before, own, after = (_likeness(samples, symbol, apart + more) for more in (-1, 0, 1))
        other = max(after, before[: len(after)], key=np.sum)
        wins = np.sign(own[: len(other)] - other)
        if _is_beyond_chance(wins) and np.median(own) > _PILOT_RISE * np.median(other):
            loop = find_loop(samples, symbol)  # whose copies are no new evidence
            if loop and not _is_beyond_chance(wins[: round(loop.period.value / symbol)]):
                return False
            return bool(np.median(own) < _MOST_PILOTS**2 * np.median(_likeness(samples, symbol, 0)))
    return False
