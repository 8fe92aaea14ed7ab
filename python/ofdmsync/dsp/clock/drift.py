"""A Kalman filter that follows a drifting oscillator from frame to frame."""

import math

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
