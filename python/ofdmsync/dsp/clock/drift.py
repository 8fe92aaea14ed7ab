"""Kalman filters that follow a drifting oscillator from frame to frame."""

import math

import numpy as np

from ..checks import MAX_SFO

SFO_DRIFT = 0.3e-6  # a second: nearly twice a crystal that warms up by 10 ppm a minute
_WANDER_SECONDS = 100.0  # in which a drift rate changes by as much as its prior deviation
_GATE = 5.0  # deviations; a Gaussian error passes it all but once in 10^6
_LOOSER = 25.0  # as a ratio of variances
_PATIENCE = 4  # outliers in a row after which the filter, and not the data, is taken to be wrong


class Scatter:
    """How many times the stated variance the errors really are. Real oscillators add what no frame can see."""

    def __init__(self) -> None:
        self._mean, self._count = 1.0, 3

    def add(self, squared_error: float) -> None:
        self._count = min(self._count + 1, 200)
        self._mean += (squared_error - self._mean) / self._count

    @property
    def factor(self) -> float:
        return max(1.0, self._mean)


class DriftFilter:
    """A value and its rate of change a second. `drift` is the rate's prior deviation, which also sets its wander."""

    def __init__(self, drift: float, slack: float = 0.0) -> None:
        """An error below `slack` is never an outlier."""
        self._drift, self._slack = drift, slack
        self._scatter = Scatter()
        self.count = 0
        self._misses: list[tuple[float, float]] = []  # values and variances
        self._sharpest = self._weight = 0.0
        self._value = self._rate = self._time = self._p00 = self._p01 = self._p11 = 0.0
        self._lowest = self._highest = 0.0

    @property
    def _support(self) -> float:
        """How many measurements as good as the best one the value rests on."""
        return self._weight * self._sharpest

    def _ahead(self, time: float) -> tuple[float, float, float, float]:
        step = time - self._time
        wander = self._drift**2 / _WANDER_SECONDS * abs(step)
        return (
            self._value + self._rate * step,
            self._p00 + step * (2 * self._p01 + step * self._p11) + wander * step * step / 3,
            self._p01 + step * self._p11 + wander * step / 2,
            self._p11 + wander,
        )

    def at(self, time: float) -> tuple[float, float]:
        """Return the value and its variance, which is infinite before the first measurement."""
        if not self.count:
            return 0.0, math.inf
        value, variance = self._ahead(time)[:2]
        held = min(max(value, self._lowest), self._highest)  # a drift fitted to few frames overshoots at their end
        if self._misses and self._support < 2:  # one word against another
            variance += ((self._misses[-1][0] - held) / 2) ** 2
        return held, variance + (value - held) ** 2

    def distance(self, time: float, value: float, variance: float) -> float:
        """Return how far a measurement lies from the prediction, with 1 at the edge of what is no outlier."""
        expected, own = self._ahead(time)[:2]
        return abs(value - expected) / max(_GATE * math.sqrt(own + variance * self._scatter.factor), self._slack)

    def add(self, time: float, value: float, variance: float) -> None:
        if self.count and self.distance(time, value, variance) > 1:
            self._misses.append((value, variance))
            if len(self._misses) < min(_PATIENCE, self._support + 0.5):
                return
            self.count = 0
        # A far looser measurement agrees with both sides, and settles nothing.
        if not self.count or self._misses and variance < _LOOSER * self._misses[-1][1]:
            self._misses.clear()
        self._sharpest = min(self._sharpest, variance) if self.count else variance
        self._weight = (self._weight if self.count else 0.0) + 1 / variance
        if self.count:
            expected, p00, p01, p11 = self._ahead(time)
            error = value - expected
            # What is learnt about the scatter holds for the frames before this one too.
            before = self._scatter.factor
            self._scatter.add(error * error / (p00 / before + variance))
            growth = self._scatter.factor / before
            p00, p01, variance = p00 * growth, p01 * math.sqrt(growth), variance * self._scatter.factor
            total = p00 + variance
            self._value, self._rate = expected + p00 / total * error, self._rate + p01 / total * error
            self._p00, self._p01, self._p11 = p00 * variance / total, p01 * variance / total, p11 - p01 * p01 / total
        else:
            self._value, self._rate, self._lowest, self._highest = value, 0.0, value, value
            self._p00, self._p01, self._p11 = variance * self._scatter.factor, 0.0, self._drift**2
        self._time, self._lowest, self._highest = time, min(self._lowest, value), max(self._highest, value)
        self.count += 1


class ArrivalFilter:
    """Measures η from the arrival times of frames sent `period` transmitter samples apart.

    The state is the last frame's arrival error, how much earlier each frame comes than one period after the one before,
    and that lead's change a frame. A step in the arrivals (dropped samples, another path) resets the first alone.
    """

    _CONFIRMED = 5  # arrivals in line before the slope is believed: a drop after the first frame looks like SFO

    def __init__(self, period: float, samp_rate: float, drift: float) -> None:
        """`drift` is that of η, as for `DriftFilter`."""
        self._period, self._drift = period, drift * period**2 / samp_rate
        self._wander = self._drift**2 * period / samp_rate / _WANDER_SECONDS
        self._last: tuple[int, float] | None = None
        self.jumps = 0  # lasting steps in the arrivals that nobody announced
        self._restart()

    def _restart(self) -> None:
        self._state = np.zeros(3)
        self._cover = np.diag([0.0, (MAX_SFO * self._period) ** 2, self._drift**2])
        self._scatter = Scatter()
        self.steps = self._misses = 0  # between arrivals, in line and not
        self._anchored = False

    def interrupt(self) -> None:
        """Say that samples are missing before the next arrival."""
        self._anchored = False

    def sfo(self) -> tuple[float, float]:
        """Return η and its variance, which is infinite until enough arrivals agree."""
        if not self.is_confirmed:
            return 0.0, math.inf
        return float(self._state[1] / (self._period - self._state[1])), float(self._cover[1, 1] / self._period**2)

    @property
    def is_confirmed(self) -> bool:
        return self.steps >= self._CONFIRMED

    def best_known(self) -> tuple[float, float, float]:
        """Return η when it was best known, about midway through the arrivals, its variance, and how long ago."""
        if not self.steps:
            return 0.0, math.inf, 0.0
        cover = self._cover
        back = max(0.0, cover[1, 2] / cover[2, 2])
        lead, variance = self._state[1] - back * self._state[2], cover[1, 1] - back * cover[1, 2]
        return float(lead / (self._period - lead)), float(variance / self._period**2), float(back * self._period)

    def add(self, start: int, timing: float, variance: float) -> None:
        """Take the arrival at `start + timing`."""
        state, cover = self._state, self._cover
        if self._last is not None:
            elapsed = start - self._last[0] + timing - self._last[1]
            n = round(elapsed / (self._period - state[1]))
            move = np.array([[1, -n, -n * n / 2], [0, 1, n], [0, 0, 1]], float)
            p01, p02, p12 = -(n**3) / 8, -n * n / 6, n / 2
            noise = np.array([[n**4 / 20, p01, p02], [p01, n * n / 3, p12], [p02, p12, 1]], float)
            state = move @ state
            cover = move @ cover @ move.T + noise * (abs(n) * self._wander)
            late = elapsed - n * self._period
            error, total = late - state[0], cover[0, 0] + variance * self._scatter.factor
            # After a long silence one lost sample would pass for drift, so the two sides are not joined.
            blind = self.is_confirmed and n > 1 and _GATE**2 * cover[0, 0] > 0.5
            if self._anchored and not blind:
                if n > 0 and error * error <= _GATE**2 * total:
                    self._scatter.add(error * error / (cover[0, 0] + variance))
                    gain = cover[:, 0] / total
                    self._state = state + gain * error - [late, 0, 0]
                    self._cover = cover - gain[:, None] * cover[0]
                    self._last, self.steps, self._misses = (start, timing), self.steps + 1, 0
                    return
                self._misses += 1
                if not self.is_confirmed or self._misses > 2 * _PATIENCE:
                    self._restart()
                    state, cover = self._state, self._cover
                elif self._misses == 1:
                    return  # perhaps a stray frame: the next one tells
                self.jumps += self._misses == 2 and abs(error) > 0.5
        state[0], cover[0], cover[:, 0] = 0, 0, 0
        cover[0, 0] = variance * self._scatter.factor
        self._state, self._cover, self._last, self._anchored = state, cover, (start, timing), True
