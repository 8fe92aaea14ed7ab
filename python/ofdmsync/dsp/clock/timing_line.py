"""Fit a clock's line through arrival times, and test it.

An arrival at the sender's time t comes late by

    d(t) = c_s + slope·t + drift·t²/2 + noise,

where c_s is an unknown constant for each segment s: lost samples, or a path that takes over, begin a new one. The steps
between segments are found first. What is then left must be noise, or the slope's variance grows to cover it.
"""

from typing import NamedTuple

import numpy as np

from .witnesses import MAD_TO_DEVIATION, excess_variance, scatter_of_mean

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

    def __init__(self, times: np.ndarray, lates: np.ndarray, weights: np.ndarray, joined: np.ndarray, drift: float):
        self.weights, self.segments = weights, np.r_[0, np.cumsum(~joined)]
        middle = times.mean()
        self.levers, bends, lates = (self._centred(each) for each in (times - middle, (times - middle) ** 2 / 2, lates))
        self.leverage = weights @ self.levers**2
        lean = weights @ (self.levers * bends) / self.leverage
        self.bends, self.time = bends - lean * self.levers, middle + lean
        self.bending = weights @ self.bends**2 + drift**-2
        self.slope = weights @ (self.levers * lates) / self.leverage
        self.drift = weights @ (self.bends * lates) / self.bending
        self.rest = lates - self.slope * self.levers - self.drift * self.bends

    def _centred(self, values: np.ndarray) -> np.ndarray:
        means = np.bincount(self.segments, self.weights * values) / np.bincount(self.segments, self.weights)
        return values - means[self.segments]

    def steps(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return for each gap the step that would fit there, its variance, and the tilt that a unit step causes."""
        totals = np.bincount(self.segments, self.weights)
        before = (np.cumsum(self.weights) - (np.cumsum(totals) - totals)[self.segments])[:-1]
        rest, levers, bends = (np.cumsum(self.weights * each)[:-1] for each in (self.rest, self.levers, self.bends))
        whole = totals[self.segments[:-1]]
        information = before * (1 - before / whole) - levers**2 / self.leverage - bends**2 / self.bending
        variances = 1 / np.where(information > _UNSEEN * whole, information, 1e-30)
        return -rest * np.where(information > _UNSEEN * whole, variances, 0), variances, levers / self.leverage


def _in_deviations(times: np.ndarray, lates: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return how much longer each gap is than the median slope makes it, in samples and in robust deviations."""
    gaps, moves, noise = np.diff(times), np.diff(lates), np.sqrt(variances[1:] + variances[:-1])
    rates = np.sort(moves / gaps)
    misses = moves - rates[len(rates) // 2] * gaps  # of two, the later: a loss only ever makes arrivals early
    scale = noise * max(1.0, MAD_TO_DEVIATION * np.median(np.abs(misses) / noise))
    # The median slope errs too, which matters across a long silence.
    slope_deviation = np.median(scale / gaps) * 2 / np.sqrt(len(gaps))
    return misses, misses / np.hypot(scale, slope_deviation * gaps)


def _strays(misses: np.ndarray, scores: np.ndarray) -> np.ndarray:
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
    found, weights = 0.0, fit.weights / scatter
    for count in (each for each in _PARTS if len(times) >= each):
        parts = np.arange(len(times)) * count // len(times)
        totals = np.bincount(parts, weights)
        places = np.bincount(parts, weights * fit.rest) / totals
        # A random walk that leaves a mean square of E about its line tilts that line with a variance of 18·E/span².
        found = max(found, 18 * excess_variance(places, 1 / totals, 2) / (times[-1] - times[0]) ** 2)
        if not fit.segments[-1]:
            continue
        pieces = np.cumsum(np.r_[0, np.diff(parts + fit.segments) > 0])
        levers = times - (np.bincount(pieces, weights * times) / np.bincount(pieces, weights))[pieces]
        leverages, tilts = np.bincount(parts, weights * levers**2), np.bincount(parts, weights * levers * fit.rest)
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
    times: np.ndarray, lates: np.ndarray, variances: np.ndarray, joined: np.ndarray, sample: float, drift: float
) -> Line | None:
    """Return the line, or None if no two arrivals are in one segment.

    Args:
        times, lates, variances: a value an arrival.
        joined: a value a gap; False where samples are known to be missing.
        sample: the length of one of the radio's samples, which is the smallest loss.
        drift: the prior deviation of the slope's change a sample.
    """
    misses, scores = _in_deviations(times, lates, variances)
    if (strays := _strays(misses, scores)).any():
        breaks = np.r_[0, np.cumsum(~joined)][~strays]
        times, lates, variances, joined = times[~strays], lates[~strays], variances[~strays], np.diff(breaks) == 0
        misses, scores = _in_deviations(times, lates, variances)
    is_step = _plain_steps(misses, scores, sample / 2)
    steps = misses[is_step & joined & (np.abs(misses) > sample / 2)].tolist()
    joined = joined & ~is_step
    if not joined.any():
        return None

    noise = variances[1:] + variances[:-1]
    for _ in range(_MOST_HIDDEN_STEPS):
        fit = _Fit(times, lates, 1 / variances, joined, drift)
        seen = float(np.mean((np.diff(fit.rest) ** 2 / noise)[joined]))  # from one arrival to the next, over the stated
        scatter = max(1.0, seen)
        sizes, size_variances, _ = fit.steps()
        heights = np.where(np.abs(sizes) > sample / 2, sizes**2 / size_variances / scatter, 0)
        at = int(heights.argmax())
        if heights[at] < _STEP_DEVIATIONS**2 or joined.sum() < 3:
            break
        joined[at] = False
        steps.append(sizes[at])

    pairs, span, small = int(joined.sum()), times[-1] - times[0], [each for each in steps if abs(each) < _LONGEST_FADE]
    # No loss makes an arrival late. If a step does, the channel makes steps, and cutting them out was a guess.
    guessed = float(np.sum(np.square(small))) / span**2 if max(small, default=0) > 0 else 0.0
    variance = scatter / fit.leverage + _wander(fit, times, min(scatter, seen * (1 + 4 / pairs) + 0.01)) + guessed
    variance += _unseen_losses(fit, scatter, sample, len(small))
    shared = max(0.0, 1 - seen * (1 + 2 / pairs**0.5)) * float(np.median(variances)) * 12 / span**2
    return Line(fit.slope, variance, shared, fit.time, span, fit.drift, scatter / fit.bending, len(steps), pairs)
