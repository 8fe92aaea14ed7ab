# SPDX-License-Identifier: GPL-3.0-or-later
"""Prove OFDM from a few clean symbols, which are too few for averages.

A clean prefix comes again almost exactly, which a window of anything else hardly ever does. So a handful of such
windows, evenly spaced by a little more than the lag, is proof enough.
"""

import numpy as np
import scipy.ndimage
import scipy.signal

from ..dsp.prefix import running_sums
from ..dsp.resampling import MARGIN, advanced

_EXACT = 0.9  # squared correlation coefficient, which one window of 8 samples in 400 reaches by chance
_SHORTEST_WINDOW = 8  # samples, at twice the band's rate
_WINDOWS_A_LAG = 40
_FRACTIONS = -0.5, -0.25, 0.0, 0.25, 0.5  # of a sample
_LEAST_STEPS = 7  # from one exact repeat to the next
_LEAST_SHARE = 0.6  # of all symbols
_LONGEST_PREFIX = 0.3  # of the lag. Longer ones show in averages
_ELSEWHERE = 0.4  # the usual coefficient. Tones and loops have more


def _coefficients(x: np.ndarray, lag: float, width: int) -> np.ndarray:
    count = len(x) - int(lag) - MARGIN - 1
    early = x[:count]
    late = advanced(x, lag, count)
    energies = running_sums(np.abs(early) ** 2, width) * running_sums(np.abs(late) ** 2, width)
    return np.abs(running_sums(late * early.conj(), width)) ** 2 / (energies + 1e-30)


def _best_coefficients(x: np.ndarray, lag: float, width: int) -> np.ndarray:
    """Return those at the fraction of a sample from `lag` that gives the most exact repeats."""
    tried = (_coefficients(x, lag + fraction, width) for fraction in _FRACTIONS)
    return max(tried, key=lambda values: np.count_nonzero(values > _EXACT))


def _steps(places: np.ndarray, lag: int) -> np.ndarray:
    """Return the distances between neighbouring places that could be one symbol, and 0 for the others."""
    steps = np.diff(places)
    return steps * ((steps > lag) & (steps < lag * (1 + _LONGEST_PREFIX)))


def exact_period(x: np.ndarray, lag: int) -> float | None:
    """Return the symbol's length, if most symbols have a prefix that repeats almost exactly near this lag."""
    width = max(_SHORTEST_WINDOW, lag // _WINDOWS_A_LAG)
    if lag <= MARGIN or len(x) < _LEAST_STEPS * lag:
        return None
    coefficients = _best_coefficients(x, lag, width)
    if np.median(coefficients) > _ELSEWHERE:
        return None
    # Smoothing puts each peak in the middle of its prefix.
    excess = scipy.ndimage.gaussian_filter1d(np.maximum(coefficients - _EXACT, 0), width)
    steps = _steps(scipy.signal.find_peaks(excess, distance=0.9 * lag)[0], lag)
    if not steps.any():
        return None
    usual = np.median(steps[steps > 0])
    regular = steps[np.abs(steps - usual) <= (usual - lag) / 2]
    if len(regular) < max(_LEAST_STEPS, _LEAST_SHARE * len(coefficients) / usual):
        return None
    period = float(regular.mean())
    # In a short loop, whatever is alike by chance comes again with the loop's period.
    is_loop = np.mean(_best_coefficients(x, period, width) > _EXACT) > np.mean(coefficients > _EXACT) / 2
    return None if is_loop else period
