# SPDX-License-Identifier: GPL-3.0-or-later
"""Two small recursive filters: a Kalman filter of a value and its rate, and a least-squares line through phases."""

from typing import NamedTuple

import numpy as np

from .kernels.jit import Struct, routine


class Covariance(NamedTuple):
    """The covariance matrix of a value and its rate of change."""

    value: float
    cross: float
    rate: float


@routine
def kalman_predict(now: Covariance, elapsed: float) -> Covariance:
    """Return F·P·Fᵀ for F = [[1, elapsed], [0, 1]]. The caller adds its own process noise."""
    value = now.value + elapsed * (2 * now.cross + elapsed * now.rate)
    return Covariance(value, now.cross + elapsed * now.rate, now.rate)


@routine
def kalman_update(prior: Covariance, variance: float) -> tuple[float, float, Covariance]:
    """Return the gains of the value and of the rate for a measurement of the value, and the covariance after it."""
    total = prior.value + variance
    gain = prior.value / total
    rate_gain = prior.cross / total
    return gain, rate_gain, Covariance(gain * variance, rate_gain * variance, prior.rate - rate_gain * prior.cross)


class RateFilter(Struct):
    value: float
    rate: float
    value_var: float
    cross: float
    rate_var: float


class PhaseLine(Struct):
    """The running sums of a weighted least-squares line through (time, phase) points."""

    weight: float
    time: float
    time_squared: float
    phase: float
    phase_time: float
    phase_squared: float
    points: float
    prior: float  # the weight of the prior that the slope is zero


@routine
def begin(state: RateFilter, rate: float, value_var: float, rate_var: float) -> None:
    state.value = 0.0
    state.rate = rate
    state.value_var = value_var
    state.cross = 0.0
    state.rate_var = rate_var


@routine
def advance(state: RateFilter, elapsed: float, forgetting: float, walk: float) -> None:
    """Predict `elapsed` ahead. `walk` is the variance that the value gains on the way."""
    ahead = kalman_predict(Covariance(state.value_var, state.cross, state.rate_var), elapsed)
    state.value += state.rate * elapsed
    state.value_var = ahead.value / forgetting + walk
    state.cross = ahead.cross / forgetting
    state.rate_var = ahead.rate / forgetting


@routine
def correct(state: RateFilter, error: float, variance: float) -> float:
    """Take in a measurement that is `error` above the value. Return the squared error over its expectation."""
    total = state.value_var + variance
    gain, rate_gain, after = kalman_update(Covariance(state.value_var, state.cross, state.rate_var), variance)
    state.value += gain * error
    state.rate += rate_gain * error
    state.value_var, state.cross, state.rate_var = after
    return error * error / total


@routine
def extend(line: PhaseLine, forgetting: float, time: float, phase: float, weight: float) -> None:
    line.weight = forgetting * line.weight + weight
    line.time = forgetting * line.time + weight * time
    line.phase = forgetting * line.phase + weight * phase
    line.time_squared = forgetting * line.time_squared + weight * time * time
    line.phase_time = forgetting * line.phase_time + weight * phase * time
    line.phase_squared = forgetting * line.phase_squared + weight * phase * phase
    line.points = forgetting * line.points + 1
    line.prior = forgetting * line.prior


@routine
def line_slope(line: PhaseLine, noise_scale: float) -> tuple[float, float]:
    """Return the line's slope and its variance, phase noise included."""
    curvature = line.time_squared - line.time * line.time / line.weight + line.prior
    slope = (line.phase_time - line.phase * line.time / line.weight) / curvature
    variance = noise_scale / curvature
    # A random walk of variance q a symbol scatters by q·n/15 about the line, and adds 1.2·q/n to its slope's variance.
    scatter = line.phase_squared - line.phase * line.phase / line.weight - slope * slope * curvature
    if line.points > 2 and scatter > noise_scale * (line.points + 3 * np.sqrt(2 * line.points)):
        variance += 1.5 * (scatter - noise_scale * line.points) / curvature
    return slope, variance
