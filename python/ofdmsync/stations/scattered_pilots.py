# SPDX-License-Identifier: GPL-3.0-or-later
"""Tell a broadcast from other OFDM with the same durations: its pilots move from carrier to carrier in a pattern."""

import math

import numpy as np
import scipy.signal

from ..signals.broadcast import Mode

_T2_PILOT_SYMBOLS = 2, 4, 16  # after which DVB-T2's patterns come again. DVB-T and ISDB-T have 4
_PILOT_DEVIATIONS = 5.0  # of the count of symbols that chance would give
_PILOT_RISE = 1.4  # of the usual likeness, against that at the neighbouring lags
_MOST_PILOTS = 0.65  # of the power; DRM's densest have half. More repeats only where one frame is sent in a loop
_MOST_WINDOWS = 600
_USUAL_SFO = 2.5e-4  # by which `symbol` may be wrong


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


def has_scattered_pilots(samples: np.ndarray, symbol: float, mode: Mode) -> bool:
    """Such pilots make most symbols more like the one a whole pattern later than like that one's neighbours.

    `symbol` is the length of one in samples, with its prefix.
    """
    for apart in (mode.pilot_symbols,) if mode.signal == "drm" else _T2_PILOT_SYMBOLS:
        before, own, after = (_likeness(samples, symbol, apart + more) for more in (-1, 0, 1))
        other = max(after, before[: len(after)], key=np.sum)
        wins = np.sign(own[: len(other)] - other)
        if wins.sum() > _PILOT_DEVIATIONS * math.sqrt(len(wins)) and np.median(own) > _PILOT_RISE * np.median(other):
            return bool(np.median(own) < _MOST_PILOTS**2 * np.median(_likeness(samples, symbol, 0)))
    return False
