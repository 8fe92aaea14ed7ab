# SPDX-License-Identifier: GPL-3.0-or-later
"""How much of an SFO may be the channel's doing.

Moving paths change the channel's mean delay, which looks like an SFO and lasts for many frames, so their scatter does
not show it. But they change the channel's shape by about as much, and that can be measured.
"""

from collections import deque

import numpy as np

from ...dsp.kernels.fft import Plan, make_plan
from ...dsp.kernels.jit import kernel, routine
from ...dsp.kernels.vectors import angle_of, energy_of, inner, phasor, power, scaled, trimmed_mean
from ...paper.training import rough_slope

_DIMENSIONS = 2.5  # real ones over which a few moving paths spread the change that is not phase, delay or gain
_END_WEIGHT = 1.5  # a filter that also fits a drift leans on the latest frames, and errs this much more than a mean
# Shares of the channel's power that have changed:
_NEW_STRETCH = 0.2
_UNRELATED = 0.5
_NOISY = 8.0  # times the usual change of a carrier
_AVERAGED = 8  # frames at each end of a stretch, where single ones are too noisy to show its motion
_MEMORY_SECONDS = 0.5
# Frames between looks, and seconds if that is longer and nothing moves:
_STRIDE = 16
_LONGEST_WAIT = 0.02
_SAME_WAY = 0.5  # correlation of two independent looks at the change; noise gives 0


@routine
def _turn(channel: np.ndarray, carriers: np.ndarray, phase: float, slope: float) -> None:
    """Take a phase and a slope out of `channel`, and bring it to unit power."""
    level = 1 / np.sqrt(energy_of(channel))
    for i in range(len(channel)):
        channel[i] *= scaled(phasor(-phase - slope * carriers[i]), level)


@routine
def _align(channels: np.ndarray, carriers: np.ndarray, plan: Plan) -> float:
    """Give each row unit power, and the first one's phase and delay. Return the spread of its power in carriers²."""
    first = channels[0]
    centre = 0.0
    spread = 0.0
    _turn(first, carriers, 0.0, 0.0)
    for i in range(len(first)):
        centre = centre + power(first[i]) * carriers[i]
        spread = spread + power(first[i]) * carriers[i] ** 2
    spread = spread - centre**2
    products = np.empty_like(first)
    for channel in channels[1:]:
        for i in range(len(first)):
            products[i] = channel[i] * first[i].conjugate()
        _turn(channel, carriers, 0.0, rough_slope(products, carriers, np.pi, plan))
        back = phasor(-angle_of(inner(first, channel)))
        tilt = 0.0
        for i in range(len(first)):
            tilt += (carriers[i] - centre) * (channel[i] * back * first[i].conjugate()).imag
        _turn(channel, carriers, 0.0, tilt / spread)
        _turn(channel, carriers, angle_of(inner(first, channel)), 0.0)
    return spread


@routine
def _blank_noisy_carriers(channels: np.ndarray) -> None:
    """An interferer changes a few carriers from one frame to the next, and would drown the motion on the others."""
    steps = np.empty(channels.shape[1])
    for i in range(len(steps)):
        steps[i] = power(channels[1, i] - channels[0, i]) + power(channels[3, i] - channels[2, i])
    usual = trimmed_mean(steps, 2.0)[0]
    for i in range(len(steps)):
        if steps[i] > _NOISY * usual:
            channels[0, i] = channels[1, i] = channels[2, i] = channels[3, i] = 0


@routine
def _distance(a: np.ndarray, b: np.ndarray) -> float:
    """Return the squared distance of two channels at unit power."""
    return 2 - 2 * inner(a, b).real


@kernel
def compare_channels(frames: np.ndarray, carriers: np.ndarray, plan: Plan) -> tuple[bool, float, float]:
    """Take a stretch's first channels and as many of its latest. Even and odd ones share motion, and not noise.

    Return whether neighbours are alike, the share of power that has changed, and the variance of the slope's change.
    """
    _align(frames, carriers, plan)
    channels = np.zeros((4, len(carriers)), np.complex128)
    for row in range(len(frames)):
        for i in range(len(carriers)):
            channels[2 * (2 * row >= len(frames)) + row % 2, i] += frames[row, i]
    first = channels[0]
    second = channels[1]
    previous = channels[2]
    latest = channels[3]
    if len(frames) > 4:
        _align(channels, carriers, plan)
    _blank_noisy_carriers(channels)
    spread = _align(channels, carriers, plan)
    shared = 0.0
    for i in range(len(first)):
        shared += ((latest[i] - first[i]).conjugate() * (previous[i] - second[i])).real
    change = _distance(latest, first)
    is_related = _distance(latest, previous) < _UNRELATED and _distance(second, first) < _UNRELATED
    has_moved = is_related and shared > _SAME_WAY * np.sqrt(change * _distance(previous, second))
    return is_related, change, min(change, 2 * shared) / _DIMENSIONS / spread if has_moved else 0.0


class Motion:
    """Takes one transmitter's channels. `variance` is what their change adds to that of its SFO."""

    def __init__(self, carriers: np.ndarray, fft_len: int, samp_rate: float) -> None:
        self._carriers = np.array(carriers, np.int64)
        self._size = fft_len
        self._plan = make_plan(4 << (fft_len - 1).bit_length())
        self._memory = _MEMORY_SECONDS * samp_rate
        self._first: list[tuple[int, np.ndarray]] = []  # the frames with which this stretch began
        self._latest: deque[tuple[int, np.ndarray]] = deque(maxlen=_AVERAGED)
        self._closed: deque[tuple[int, int, float]] = deque(maxlen=256)  # first, last, variance of the delay's change
        self._count = 0
        self._due = 4
        self._longest_wait = _LONGEST_WAIT * samp_rate
        self.variance = 0.0

    @staticmethod
    def prepare() -> None:
        """Compile or load the kernel."""
        compare_channels(np.ones((4, 2), complex), np.arange(2), make_plan(8))

    def add(self, starts: np.ndarray, channels: np.ndarray) -> None:
        """Take a row of `channels` for each frame's start."""
        while len(starts):
            count = min(len(starts), self._due - self._count)
            first = min(count, 2 * _AVERAGED - len(self._first))
            last = max(0, count - _AVERAGED)
            self._first += zip(starts[:first].tolist(), channels[:first].copy())
            self._latest.extend(zip(starts[last:count].tolist(), channels[last:count].copy()))
            starts = starts[count:]
            channels = channels[count:]
            self._count = self._count + count
            if self._count == self._due:
                self._update(self._latest[-1][0])
                self._due += self._stride()

    def _stride(self) -> int:
        """Return the frames until the next look. A still channel on a busy link needs few."""
        if self._count < 2 * _STRIDE:
            return 1
        spacing = max(1, self._latest[-1][0] - self._latest[0][0]) / (_AVERAGED - 1)
        return _STRIDE if self.variance else max(_STRIDE, min(int(self._longest_wait / spacing), self._count // 4))

    def _compare(self, count: int, inwards: int = 0) -> tuple[bool, float, float]:
        """Compare `count` frames at each end of the stretch, or that many frames further in."""
        frames = self._first[inwards:][:count] + list(self._latest)[: len(self._latest) - inwards][-count:]
        return compare_channels(np.array([channel for _, channel in frames], complex), self._carriers, self._plan)

    def _update(self, start: int) -> None:
        begin = self._first[0][0]
        (is_related, change, moved) = self._compare(2)
        # Noise may hide the motion: a burst in one of those four frames, or much in all of them.
        for count, inwards in ((2, 2), (_AVERAGED, 0)):
            if not moved and len(self._first) >= 2 * (count + inwards):
                between = self._latest[-inwards - count // 2][0] - self._first[inwards + count // 2][0]
                moved = self._compare(count, inwards)[2] * ((start - begin) / max(between, 1)) ** 2
        moved *= (self._size / (2 * np.pi)) ** 2
        while self._closed and self._closed[0][1] < start - self._memory:
            self._closed.popleft()
        span = start - (self._closed[0][0] if self._closed else begin)
        self.variance = float(
            _END_WEIGHT**2 * (moved + sum(stretch[2] for stretch in self._closed)) / max(span, 1) ** 2
        )
        if moved and change > _NEW_STRETCH or not is_related or start - begin > self._memory / 2:
            self._closed.append((begin, start, moved))
            self._first = list(self._latest)[-2:]
