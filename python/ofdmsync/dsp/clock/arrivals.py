"""Measure η from the arrival times of symbols that are sent a fixed number of the sender's samples apart."""

from collections.abc import Callable

import numpy as np

from .drift import SFO_DRIFT
from .timing_line import Line, fit_line
from .witnesses import UNKNOWN, Estimate

CONFIRMED = 5  # gaps in line before a slope is believed: a loss after the first arrival looks like an SFO
_MEMORY = 2048  # arrivals
_PACE_GAPS = 31
_MARKEDLY_BETTER = 0.4  # as a ratio of variances; a steady drift gives 0.25
_LEAST_WINDOW = 32  # arrivals
# Clipping and aliases move a preamble's timing by an amount that follows its place between two samples, so slowly.
_DISTORTED = 0.005  # samples


def _sfo(slope: float) -> float:
    return -slope / (1 + slope)


class Arrivals:
    """`period` counts the sender's samples at `rate`. `sample` is the length of one of the radio's, in those."""

    def __init__(self, period: float, rate: float, sample: float = 1.0) -> None:
        self.period, self._rate, self._sample = period, rate, sample
        self._rows = np.zeros((2 * _MEMORY, 4))  # the sender's time, lateness, variance, whether joined to the last
        self._held = self.count = 0
        self._last: tuple[int, float] = 0, 0.0
        self._sent = self._late = 0.0
        self._is_joined = False
        self._lines: dict[tuple[int, int], Line | None] = {}  # by the count at its end, and its length
        self.pace = 0.0  # a quick and robust η, for knowing where to look next

    def interrupt(self) -> None:
        """Say that samples are missing before the next arrival."""
        self._is_joined = False

    def add(self, start: int, timing: float, variance: float) -> None:
        """Take the arrival at `start + timing`."""
        if self.count:
            elapsed = start - self._last[0] + timing - self._last[1]
            sent = round(elapsed * (1 + self.pace) / self.period) * self.period
            if sent <= 0:
                return
            self._sent, self._late = self._sent + sent, self._late + elapsed - sent
        if self._held == len(self._rows):
            self._rows[:_MEMORY], self._held = self._rows[_MEMORY:], _MEMORY
        self._rows[self._held] = self._sent, self._late, variance, self._is_joined
        self._held, self.count, self._last, self._is_joined = self._held + 1, self.count + 1, (start, timing), True
        if self.count in (4, 8, 16) or self.count % _PACE_GAPS == 0:
            gaps = np.diff(self._rows[max(0, self._held - _PACE_GAPS - 1) : self._held], axis=0)
            self.pace = _sfo(float(np.median(gaps[:, 1] / gaps[:, 0])))

    def _line(self, count: int, length: int) -> Line | None:
        if (count, length) not in self._lines:
            self._lines = {key: line for key, line in self._lines.items() if key[0] == count}
            end = self._held - (self.count - count)
            times, lates, variances, joined = self._rows[max(0, end - length) : end].T
            drift = SFO_DRIFT / self._rate
            self._lines[count, length] = fit_line(times, lates, variances, joined[1:] > 0, self._sample, drift)
        return self._lines[count, length]

    def _best_line(self, count: int, seconds: float, judge: Callable[[Line], Estimate]) -> Line | None:
        """Return the line through all that is remembered, or through its latest part if that is markedly sharper."""
        length = min(count, _MEMORY)
        line = self._line(count, length) if count >= 2 else None
        while line and line.span > seconds * self._rate and length >= 2 * _LEAST_WINDOW:
            length //= 2
            half = self._line(count, length)
            if not half or judge(half).variance > _MARKEDLY_BETTER * judge(line).variance:
                break
            line = half
        return line

    @staticmethod
    def _over(line: Line) -> Estimate:
        """A drifting η is no one number. The variance covers its range over the span."""
        drift = max(0.0, line.drift**2 - 4 * line.drift_variance)
        return Estimate(_sfo(line.slope), line.variance + drift * line.span**2 / 12)

    def _at_end(self, line: Line) -> Estimate:
        ahead = self._sent - line.time
        variance = line.variance + line.shared + (_DISTORTED / line.span) ** 2 + line.drift_variance * ahead**2
        variance += (line.drift * self.period) ** 2  # a drifting η is no one number, even within a period
        return Estimate(_sfo(line.slope + line.drift * ahead), variance)

    def mean(self, seconds: float) -> tuple[Estimate, Line | None]:
        """Return η over about the last `seconds` or more, and its line, whose `time` counts from the last arrival."""
        line = self._best_line(self.count, seconds, self._over)
        return (self._over(line), line._replace(time=line.time - self._sent)) if line else (UNKNOWN, None)

    def now(self) -> tuple[Estimate, int]:
        """Return η at the last arrival, unknown until it is confirmed, and the number of losses in its line.

        This is asked at every frame, so the line is fitted anew only after a sixteenth more arrivals, or 64.
        """
        stride = min(1 << max(0, self.count.bit_length() - 5), 64)
        line = self._best_line(self.count - self.count % stride, 0.0, self._at_end)
        return (self._at_end(line), line.losses) if line and line.in_line >= CONFIRMED else (UNKNOWN, 0)
