# SPDX-License-Identifier: GPL-3.0-or-later
"""Measure η from the arrival times of symbols that are sent a fixed number of the sender's samples apart.

An arrival at the sender's time t comes late by

    d(t) = c_s + slope·t + drift·t²/2 + noise,

where c_s is an unknown constant for each segment s: lost samples, or a path that takes over, begin a new one. The steps
between segments are found first. What is then left must be noise, or the slope's variance grows to cover it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...dsp.statistics import MAD_TO_DEVIATION, UNKNOWN, Estimate, excess_variance, scatter_of_mean
from .drift import SFO_DRIFT

_STEP_DEVIATIONS = 4.0  # noise alone makes such a step once in 16,000 arrivals
_SPOILT_DEVIATIONS = 2.0  # for the arrival beside a step, which may have been measured across it
_MOST_HIDDEN_STEPS = 24
_LONGEST_FADE = 8.0  # samples by which a change of path can move an arrival and still pass for a small loss
_PARTS = (3, 5, 8)
_SAFETY = 2.0  # on what is left: a wander that shows in few parts has often moved the whole line further
_COMES_BACK = 0.3  # of a step, that may be left after the next one for the two to cancel
_UNSEEN = 1e-6  # share of the weight below which a step cannot be told from the line itself


class Line(NamedTuple):
    """Times are in samples, and `slope` is a ratio."""

    slope: float
    variance: float
    shared: float  # what the variance lacks, if the stated errors that neighbours do not show are ones that they share
    time: float  # at which the slope holds, about midway
    span: float
    drift: float  # the slope's change a sample, and its variance
    drift_variance: float
    losses: int  # steps of half a sample or more
    in_line: int  # pairs of neighbouring arrivals with no step between them


class _Fit:
    """Weighted least squares, with a constant for each run of arrivals that are `joined`."""

    def __init__(self, times: np.ndarray, delays: np.ndarray, weights: np.ndarray, joined: np.ndarray, drift: float):
        self.weights = weights
        self.segments = np.r_[0, np.cumsum(~joined)]
        middle = times.mean()
        self.levers, bends, delays = (
            self._centred(values) for values in (times - middle, (times - middle) ** 2 / 2, delays)
        )
        self.leverage = weights @ self.levers**2
        lean = weights @ (self.levers * bends) / self.leverage
        self.bends = bends - lean * self.levers
        self.time = middle + lean
        self.bending = weights @ self.bends**2 + drift**-2
        self.slope = weights @ (self.levers * delays) / self.leverage
        self.drift = weights @ (self.bends * delays) / self.bending
        self.rest = delays - self.slope * self.levers - self.drift * self.bends

    def _centred(self, values: np.ndarray) -> np.ndarray:
        means = np.bincount(self.segments, self.weights * values) / np.bincount(self.segments, self.weights)
        return values - means[self.segments]

    def steps(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return for each gap the step that would fit there, its variance, and the tilt that a unit step causes."""
        totals = np.bincount(self.segments, self.weights)
        before = (np.cumsum(self.weights) - (np.cumsum(totals) - totals)[self.segments])[:-1]
        rest, levers, bends = (np.cumsum(self.weights * values)[:-1] for values in (self.rest, self.levers, self.bends))
        whole = totals[self.segments[:-1]]
        information = before * (1 - before / whole) - levers**2 / self.leverage - bends**2 / self.bending
        variances = 1 / np.where(information > _UNSEEN * whole, information, 1e-30)
        return -rest * np.where(information > _UNSEEN * whole, variances, 0), variances, levers / self.leverage


def _in_deviations(times: np.ndarray, delays: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return how much longer each gap is than the median slope makes it, in samples and in robust deviations."""
    gaps = np.diff(times)
    moves = np.diff(delays)
    noise = np.sqrt(variances[1:] + variances[:-1])
    rates = np.sort(moves / gaps)
    misses = moves - rates[len(rates) // 2] * gaps  # of two, the later: a loss only ever makes arrivals early
    scale = noise * max(1.0, MAD_TO_DEVIATION * np.median(np.abs(misses) / noise))
    # The median slope errs too, which matters across a long silence.
    slope_deviation = np.median(scale / gaps) * 2 / np.sqrt(len(gaps))
    return misses, misses / np.hypot(scale, slope_deviation * gaps)


def _outliers(misses: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Mark the arrivals that lie off the line alone: a step out, and the same step back."""
    is_out = np.abs(scores) > _STEP_DEVIATIONS
    comes_back = np.abs(misses[1:] + misses[:-1]) < _COMES_BACK * np.minimum(np.abs(misses[1:]), np.abs(misses[:-1]))
    return np.r_[False, is_out[1:] & is_out[:-1] & comes_back, False]


def _plain_steps(misses: np.ndarray, scores: np.ndarray, least: float) -> np.ndarray:
    """Mark the gaps that show a step by themselves."""
    is_step = (np.abs(scores) > _STEP_DEVIATIONS) & (np.abs(misses) > least)
    is_beside = np.r_[is_step[1:], False] | np.r_[False, is_step[:-1]]
    return is_step | is_beside & (np.abs(scores) > _SPOILT_DEVIATIONS)


def _wander(fit: _Fit, times: np.ndarray, scatter: float) -> float:
    """Return the variance that the slope must have for the line's parts to agree.

    Their places show a wander best. Where steps have cut the line, the constants hide that, so their slopes count too.
    """
    found = 0.0
    weights = fit.weights / scatter
    for count in (part for part in _PARTS if len(times) >= part):
        parts = np.arange(len(times)) * count // len(times)
        totals = np.bincount(parts, weights)
        places = np.bincount(parts, weights * fit.rest) / totals
        # A random walk that leaves a mean square of E about its line tilts that line with a variance of 18·E/span².
        found = max(found, 18 * excess_variance(places, 1 / totals, 2) / (times[-1] - times[0]) ** 2)
        if not fit.segments[-1]:
            continue
        pieces = np.cumsum(np.r_[0, np.diff(parts + fit.segments) > 0])
        levers = times - (np.bincount(pieces, weights * times) / np.bincount(pieces, weights))[pieces]
        leverages = np.bincount(parts, weights * levers**2)
        tilts = np.bincount(parts, weights * levers * fit.rest)
        has_slope = leverages > 1e-9 * leverages.max()
        found = max(found, scatter_of_mean(tilts[has_slope] / leverages[has_slope], 1 / leverages[has_slope]))
    return _SAFETY * found


def _unseen_losses(fit: _Fit, scatter: float, sample: float, found: int) -> float:
    """Return the variance that covers losses of one sample, as far as the noise could hide them.

    Each small loss that was `found` makes it likelier that others were not, and they all tilt the line the same way.
    """
    _, variances, tilts = fit.steps()
    at = np.abs(tilts).argmax()
    hidden = min(scatter * variances[at], sample**2)
    return hidden * tilts[at] ** 2 * min(1.0, _STEP_DEVIATIONS**2 * hidden / sample**2) * (0.85 + 1.5 * found) ** 2


def fit_line(
    times: np.ndarray, delays: np.ndarray, variances: np.ndarray, joined: np.ndarray, sample: float, drift: float
) -> Line | None:
    """Return the line, or None if no two arrivals are in one segment.

    Args:
        times, delays, variances: a value an arrival.
        joined: a value a gap; False where samples are known to be missing.
        sample: the length of one of the radio's samples, which is the smallest loss.
        drift: the prior deviation of the slope's change a sample.
    """
    misses, scores = _in_deviations(times, delays, variances)
    if (outliers := _outliers(misses, scores)).any():
        breaks = np.r_[0, np.cumsum(~joined)][~outliers]
        times = times[~outliers]
        delays = delays[~outliers]
        variances = variances[~outliers]
        joined = np.diff(breaks) == 0
        misses, scores = _in_deviations(times, delays, variances)
    is_step = _plain_steps(misses, scores, sample / 2)
    steps = misses[is_step & joined & (np.abs(misses) > sample / 2)].tolist()
    joined = joined & ~is_step
    if not joined.any():
        return None

    noise = variances[1:] + variances[:-1]
    for _ in range(_MOST_HIDDEN_STEPS):
        fit = _Fit(times, delays, 1 / variances, joined, drift)
        seen = float(np.mean((np.diff(fit.rest) ** 2 / noise)[joined]))  # from one arrival to the next, over the stated
        scatter = max(1.0, seen)
        sizes, size_variances, _ = fit.steps()
        heights = np.where(np.abs(sizes) > sample / 2, sizes**2 / size_variances / scatter, 0)
        at = int(heights.argmax())
        if heights[at] < _STEP_DEVIATIONS**2 or joined.sum() < 3:
            break
        joined[at] = False
        steps.append(sizes[at])

    pairs = int(joined.sum())
    span = times[-1] - times[0]
    small = [step for step in steps if abs(step) < _LONGEST_FADE]
    # No loss makes an arrival late. If a step does, the channel makes steps, and cutting them out was a guess.
    guessed = float(np.sum(np.square(small))) / span**2 if max(small, default=0) > 0 else 0.0
    variance = scatter / fit.leverage + _wander(fit, times, min(scatter, seen * (1 + 4 / pairs) + 0.01)) + guessed
    variance += _unseen_losses(fit, scatter, sample, len(small))
    shared = max(0.0, 1 - seen * (1 + 2 / pairs**0.5)) * float(np.median(variances)) * 12 / span**2
    return Line(fit.slope, variance, shared, fit.time, span, fit.drift, scatter / fit.bending, len(steps), pairs)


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
        self.period = period
        self._rate = rate
        self._sample = sample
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
            self._sent = self._sent + sent
            self._late = self._late + elapsed - sent
        if self._held == len(self._rows):
            self._rows[:_MEMORY] = self._rows[_MEMORY:]
            self._held = _MEMORY
        self._rows[self._held] = self._sent, self._late, variance, self._is_joined
        self._held = self._held + 1
        self.count = self.count + 1
        self._last = (start, timing)
        self._is_joined = True
        if self.count in (4, 8, 16) or self.count % _PACE_GAPS == 0:
            gaps = np.diff(self._rows[max(0, self._held - _PACE_GAPS - 1) : self._held], axis=0)
            self.pace = _sfo(float(np.median(gaps[:, 1] / gaps[:, 0])))

    def _line(self, count: int, length: int) -> Line | None:
        if (count, length) not in self._lines:
            self._lines = {key: line for key, line in self._lines.items() if key[0] == count}
            end = self._held - (self.count - count)
            times, delays, variances, joined = self._rows[max(0, end - length) : end].T
            drift = SFO_DRIFT / self._rate
            self._lines[count, length] = fit_line(times, delays, variances, joined[1:] > 0, self._sample, drift)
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
