# SPDX-License-Identifier: GPL-3.0-or-later
"""A Kalman filter that follows a drifting oscillator from frame to frame.

Its state is a value x and a rate r. Over a time t, with a rate that wanders by q a second,

    x ← x + r·t,    P ← F·P·Fᵀ + q·[[t³/3, t²/2], [t²/2, t]],    F = [[1, t], [0, 1]].

A measurement z of variance v then adds P[:, 0]·(z − x)/(P₀₀ + s·v), where s is the scatter that has been learnt.
"""

import numpy as np

from ...dsp.filters import Covariance, kalman_predict, kalman_update
from ...dsp.kernels.jit import Struct, routine

SFO_DRIFT = 0.3e-6  # a second: nearly twice a crystal that warms up by 10 ppm a minute


_WANDER_SECONDS = 100.0  # in which a drift rate changes by as much as its prior deviation


_GATE = 5.0  # deviations; a Gaussian error passes it all but once in 10^6


_LOOSER = 25.0  # as a ratio of variances: such a measurement agrees with both sides of a dispute


_PATIENCE = 4  # outliers in a row after which the filter, and not the data, is taken to be wrong


# Measurements: the weight of a scatter of 1, and the longest average:
_SCATTER_PRIOR = 3
_SCATTER_MEMORY = 200


class DriftFilter(Struct):
    drift: float  # the rate's prior deviation, which also sets its wander
    slack: float  # an error below it is never an outlier
    count: int
    time: float
    value: float
    rate: float
    value_var: float
    cross: float
    rate_var: float
    lowest: float  # of the measurements
    highest: float
    sharpest: float  # their least variance, and the sum of their weights
    weight: float
    excess: float  # the squared errors' mean over the stated variance, less 1. Real oscillators add what no frame sees
    scattered: int
    misses: int  # outliers in a row, and the last one
    missed: float
    missed_variance: float


@routine
def _scatter(state: DriftFilter) -> float:
    return 1 + max(0.0, state.excess)


@routine
def _ahead(state: DriftFilter, time: float) -> tuple[float, Covariance]:
    """Return the predicted value at `time`, and its covariance."""
    step = time - state.time
    wander = state.drift**2 / _WANDER_SECONDS * abs(step)
    ahead = kalman_predict(Covariance(state.value_var, state.cross, state.rate_var), step)
    covariance = Covariance(ahead.value + wander * step**2 / 3, ahead.cross + wander * step / 2, ahead.rate + wander)
    return state.value + state.rate * step, covariance


@routine
def value_at(state: DriftFilter, time: float) -> tuple[float, float]:
    """Return the value and its variance, which is infinite before the first measurement."""
    if not state.count:
        return 0.0, np.inf
    value, covariance = _ahead(state, time)
    variance = covariance.value
    held = min(max(value, state.lowest), state.highest)  # a drift fitted to few frames overshoots at their end
    if state.misses and state.weight * state.sharpest < 2:  # one measurement against another
        variance += ((state.missed - held) / 2) ** 2
    return held, variance + (value - held) ** 2


@routine
def distance(state: DriftFilter, time: float, value: float, variance: float) -> float:
    """Return how far a measurement lies from the prediction, with 1 at the edge of what is no outlier."""
    expected, covariance = _ahead(state, time)
    reach = max(_GATE * np.sqrt(covariance.value + variance * _scatter(state)), state.slack)
    return abs(value - expected) / reach if state.count else np.inf


@routine
def _begin(state: DriftFilter, value: float, variance: float) -> None:
    state.count = 0
    state.misses = 0
    state.sharpest = variance
    state.weight = 0.0
    state.value = value
    state.rate = 0.0
    state.lowest = value
    state.highest = value
    state.value_var = variance * _scatter(state)
    state.cross = 0.0
    state.rate_var = state.drift**2


@routine
def _correct(state: DriftFilter, time: float, value: float, variance: float) -> None:
    expected, ahead = _ahead(state, time)
    error = value - expected
    before = _scatter(state)
    state.scattered = min(state.scattered + 1, _SCATTER_MEMORY - _SCATTER_PRIOR)
    state.excess += (error**2 / (ahead.value / before + variance) - 1 - state.excess) / (
        state.scattered + _SCATTER_PRIOR
    )
    growth = _scatter(state) / before  # what is learnt about the scatter holds for the earlier frames too
    prior = Covariance(ahead.value * growth, ahead.cross * np.sqrt(growth), ahead.rate)
    gain, rate_gain, after = kalman_update(prior, variance * _scatter(state))
    state.value = expected + gain * error
    state.rate += rate_gain * error
    state.value_var, state.cross, state.rate_var = after


@routine
def add(state: DriftFilter, time: float, value: float, variance: float) -> None:
    """Pass an outlier over. Begin afresh once there are more in a row than measurements that the value rests on."""
    if distance(state, time, value, variance) <= 1:
        state.misses *= variance >= _LOOSER * state.missed_variance
        _correct(state, time, value, variance)
    elif state.count and state.misses + 1 < min(_PATIENCE, state.weight * state.sharpest + 0.5):
        state.misses = state.misses + 1
        state.missed = value
        state.missed_variance = variance
        return
    else:
        _begin(state, value, variance)
    state.sharpest = min(state.sharpest, variance)
    state.weight = state.weight + 1 / variance
    state.lowest = min(state.lowest, value)
    state.highest = max(state.highest, value)
    state.time = time
    state.count = state.count + 1
