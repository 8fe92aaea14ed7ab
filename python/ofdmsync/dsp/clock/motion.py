"""How much of an SFO may be the channel's doing.

Moving paths change the channel's mean delay, which looks like an SFO and lasts for many frames, so their scatter does
not show it. But they change the channel's shape by about as much, and that can be measured.
"""

from collections import deque

import numpy as np

_DIMENSIONS = 2.5  # real ones over which a few moving paths spread the change that is not phase, delay or gain
_END_WEIGHT = 1.5  # a filter that also fits a drift leans on the latest frames, and errs this much more than a mean
_NEW_STRETCH, _UNRELATED = 0.2, 0.5  # shares of the channel's power that have changed
_MEMORY_SECONDS = 0.5


class Motion:
    """Takes one transmitter's channels. `variance` is what their change adds to that of its SFO."""

    def __init__(self, carriers: np.ndarray, fft_len: int, samp_rate: float) -> None:
        self._carriers, self._size = carriers, fft_len
        self._memory = _MEMORY_SECONDS * samp_rate
        self._anchors: list[tuple[int, np.ndarray]] = []  # the two frames with which this stretch began
        self._closed: deque[tuple[int, int, float]] = deque(maxlen=256)  # first, last, variance of the delay's change
        self._count = 0
        self.variance = 0.0

    def _aligned(self, channel: np.ndarray, reference: np.ndarray) -> np.ndarray:
        """Return `channel` at unit power, with the phase and the delay of `reference`."""
        padded = np.zeros(4 * self._size, complex)
        padded[self._carriers] = channel * reference.conj()
        slope = 2 * np.pi * np.abs(np.fft.fft(padded)).argmax() / len(padded)
        weights = np.abs(reference) ** 2
        offsets = self._carriers - weights @ self._carriers / weights.sum()
        for _ in range(2):
            channel = channel * np.exp(-1j * slope * self._carriers)
            channel *= np.exp(-1j * np.angle(np.vdot(reference, channel))) / np.linalg.norm(channel)
            slope = offsets @ (channel * reference.conj()).imag / (weights @ offsets**2)
        return channel

    @np.errstate(all="ignore")
    def add(self, start: int, channel: np.ndarray) -> None:
        self._count += 1
        if len(self._anchors) < 2:
            self._anchors.append((start, channel.copy()))
        elif self._count >= 4 and (self._count < 32 or self._count % 16 == 0):
            self._compare(start, channel)
        self._last = start, channel

    def _compare(self, start: int, channel: np.ndarray) -> None:
        """Two changes between four different frames share their motion, and not their noise."""
        (begin, first), (_, second) = self._anchors
        first = first / np.linalg.norm(first)
        second, previous, latest = (self._aligned(each, first) for each in (second, self._last[1], channel))
        changes = latest - first, previous - second
        shared, sizes = np.vdot(*changes).real, np.linalg.norm(changes, axis=1)
        is_related = max(np.linalg.norm(latest - previous), np.linalg.norm(second - first)) ** 2 < _UNRELATED
        moved = 0.0
        if is_related and shared > 0.5 * sizes[0] * sizes[1]:
            weights = np.abs(first) ** 2
            spread = weights @ (self._carriers - weights @ self._carriers) ** 2
            moved = min(sizes[0] ** 2, 2 * shared) / _DIMENSIONS / spread * (self._size / (2 * np.pi)) ** 2
        while self._closed and self._closed[0][1] < start - self._memory:
            self._closed.popleft()
        span = start - (self._closed[0][0] if self._closed else begin)
        self.variance = float(_END_WEIGHT**2 * (moved + sum(each[2] for each in self._closed)) / max(span, 1) ** 2)
        if not is_related or sizes[0] ** 2 > _NEW_STRETCH or start - begin > self._memory / 2:
            self._closed.append((begin, start, moved))
            self._anchors = [(self._last[0], self._last[1].copy()), (start, channel.copy())]
