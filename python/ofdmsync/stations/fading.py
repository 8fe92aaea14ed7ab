# SPDX-License-Identifier: GPL-3.0-or-later
"""How far a changing channel may have moved a station's timing, from the changing shape of its spectrum.

Two paths τ apart put a peak r(τ) = g1·g2*/(|g1|² + |g2|²) into the signal's autocorrelation. When that changes by Δr,
the middle of their power moves by about τ·|Δr|. A slow fade moves it steadily, just as a clock would, so nothing in the
timing itself can show this.
"""

from collections import deque
from typing import NamedTuple

import numpy as np
import scipy.fft

_MEMORY = 1024  # blocks
_PARTS = 6


_SIGNIFICANT = 4.0  # times the variance that noise gives a lag; chance reaches it once in 60,000 lags


_BLURRED = 2.0  # samples within which two paths look like one that moves


_SAFETY = 6.0  # the middle may move from one end of its range to the other


class Movement(NamedTuple):
    """Variances in samples²."""

    of_power: float  # which moves a prefix's place
    of_paths: float  # what is left for a measure that tells paths apart


class Fading:
    """`longest` is the longest echo that matters, in samples."""

    def __init__(self, longest: float) -> None:
        self._lags = np.arange(1, min(max(round(longest), 16), 1024))
        self._size = 2 << len(self._lags).bit_length()
        self._blocks: deque[np.ndarray] = deque(maxlen=_MEMORY)
        self._length = 0

    def add(self, samples: np.ndarray) -> None:
        rows = samples[: len(samples) // self._size * self._size].reshape(-1, self._size)
        correlation = scipy.fft.ifft(np.sum(np.abs(scipy.fft.fft(rows)) ** 2, axis=0))
        if 0 < correlation[0].real < np.inf:
            self._blocks.append(correlation[: len(self._lags) + 1] / correlation[0].real)
            self._length = rows.size

    def movement(self, count: int) -> Movement:
        """Return it for the last `count` blocks."""
        if min(len(self._blocks), count) < _PARTS:
            return Movement(0.0, 0.0)
        blocks = np.array(self._blocks)[-count:]
        blocks = blocks[len(blocks) % _PARTS :]
        # Bartlett: N samples give each lag a variance of Σ|r|²/N, summed over the lags on both sides.
        noise = (2 * np.mean(np.sum(np.abs(blocks) ** 2, axis=1)) - 1) / (self._length * len(blocks) / _PARTS)
        changes = blocks.reshape(_PARTS, len(blocks) // _PARTS, -1).mean(axis=1).var(axis=0, ddof=1)[1:]
        changes = np.where(changes > _SIGNIFICANT * noise, changes - noise, 0)
        resolved = np.minimum(self._lags, _BLURRED**2 / self._lags)
        return Movement(_SAFETY * float(changes @ self._lags**2), _SAFETY * float(changes @ resolved**2))
