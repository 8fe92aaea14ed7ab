# SPDX-License-Identifier: GPL-3.0-or-later
"""A sliding view of an endless stream, addressed by absolute sample index."""

import numpy as np

_SAFE_LEVEL = 1e5
NO_SAMPLES = np.zeros(0, np.complex64)


class SampleBuffer:
    """Holds samples `first` to `end` (exclusive). The `lead` samples before the stream's start are zeros."""

    def __init__(self, lead: int = 0, start: int = 0) -> None:
        self._store = np.zeros(max(4096, 2 * lead), np.complex64)
        self._offset = 0
        self.first = start - lead
        self.end = start

    @property
    def samples(self) -> np.ndarray:
        """The samples held, as a view that is valid until the next `append`."""
        return self._store[self._offset : self._offset + self.end - self.first]

    def between(self, first: int, end: int) -> np.ndarray:
        return self.samples[first - self.first : end - self.first]

    def append(self, samples: np.ndarray) -> None:
        held = self.end - self.first
        needed = held + len(samples)
        if self._offset + needed > len(self._store):
            store = self._store if 2 * needed <= len(self._store) else np.empty(2 * needed, np.complex64)
            store[:held] = self.samples
            self._store = store
            self._offset = 0
        self._store[self._offset + held : self._offset + needed] = samples
        self.end += len(samples)

    def discard_before(self, index: int) -> None:
        count = min(max(index, self.first), self.end) - self.first
        self._offset += count
        self.first += count

    def discard_last(self, count: int) -> None:
        self.end -= count


def safe_gain(level: float) -> float:
    """Return 1, or for an extreme sample magnitude the power of two that brings it near 1.

    The estimators form fourth powers in single precision, which would overflow or vanish.
    """
    if not 0 < level < np.inf or 1 / _SAFE_LEVEL < level < _SAFE_LEVEL:
        return 1.0
    return 2.0 ** -max(round(np.log2(level)), -126)
