"""A Kalman filter that follows a drifting oscillator from frame to frame.

Its state is a value x and a rate r. Over a time t, with a rate that wanders by q a second,

    x ← x + r·t,    P ← F·P·Fᵀ + q·[[t³/3, t²/2], [t²/2, t]],    F = [[1, t], [0, 1]].

A measurement z of variance v then adds P[:, 0]·(z − x)/(P₀₀ + s·v), where s is the scatter that has been learnt.
"""

import numpy as np

from ..kernels.jit import routine
from ..kernels.structs import Struct

SFO_DRIFT = 0.3e-6  # a second: nearly twice a crystal that warms up by 10 ppm a minute
_WANDER_SECONDS = 100.0  # in which a drift rate changes by as much as its prior deviation
_GATE = 5.0  # deviations; a Gaussian error passes it all but once in 10^6
_LOOSER = 25.0  # as a ratio of variances: such a measurement agrees with both sides of a dispute
_PATIENCE = 4  # outliers in a row after which the filter, and not the data, is taken to be wrong
_SCATTER_PRIOR, _SCATTER_MEMORY = 3, 200  # measurements: the weight of a scatter of 1, and the longest average


class DriftFilter(Struct):
    drift: float  # the rate's prior deviation, which also sets its wander
    slack: float  # an error below it is never an outlier
    count: int
    time: float
    value: float
    rate: float
    p00: float
    p01: float
    p11: float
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
def _ahead(state: DriftFilter, time: float) -> tuple[float, float, float, float]:
    step = time - state.time
    wander = state.drift**2 / _WANDER_SECONDS * abs(step)
    p00 = state.p00 + step * (2 * state.p01 + step * state.p11) + wander * step * step / 3
    return state.value + state.rate * step, p00, state.p01 + step * state.p11 + wander * step / 2, state.p11 + wander


@routine
def value_at(state: DriftFilter, time: float) -> tuple[float, float]:
    """Return the value and its variance, which is infinite before the first measurement."""
    if not state.count:
        return 0.0, np.inf
    value, variance, _, _ = _ahead(state, time)
    held = min(max(value, state.lowest), state.highest)  # a drift fitted to few frames overshoots at their end
    if state.misses and state.weight * state.sharpest < 2:  # one measurement against another
        variance += ((state.missed - held) / 2) ** 2
    return held, variance + (value - held) ** 2


@routine
def distance(state: DriftFilter, time: float, value: float, variance: float) -> float:
    """Return how far a measurement lies from the prediction, with 1 at the edge of what is no outlier."""
    expected, own, _, _ = _ahead(state, time)
    reach = max(_GATE * np.sqrt(own + variance * _scatter(state)), state.slack)
    return abs(value - expected) / reach if state.count else np.inf


@routine
def _begin(state: DriftFilter, value: float, variance: float) -> None:
    state.count, state.misses, state.sharpest, state.weight = 0, 0, variance, 0.0
    state.value, state.rate, state.lowest, state.highest = value, 0.0, value, value
    state.p00, state.p01, state.p11 = variance * _scatter(state), 0.0, state.drift**2


@routine
def _correct(state: DriftFilter, time: float, value: float, variance: float) -> None:
    expected, p00, p01, p11 = _ahead(state, time)
    error, before = value - expected, _scatter(state)
    state.scattered = min(state.scattered + 1, _SCATTER_MEMORY - _SCATTER_PRIOR)
    state.excess += (error**2 / (p00 / before + variance) - 1 - state.excess) / (state.scattered + _SCATTER_PRIOR)
    growth = _scatter(state) / before  # what is learnt about the scatter holds for the earlier frames too
    p00, p01, variance = p00 * growth, p01 * np.sqrt(growth), variance * _scatter(state)
    total = p00 + variance
    state.value, state.rate = expected + p00 / total * error, state.rate + p01 / total * error
    state.p00, state.p01, state.p11 = p00 * variance / total, p01 * variance / total, p11 - p01 * p01 / total


@routine
def add(state: DriftFilter, time: float, value: float, variance: float) -> None:
    """Pass an outlier over. Begin afresh once there are more in a row than measurements that the value rests on."""
    if distance(state, time, value, variance) <= 1:
        state.misses *= variance >= _LOOSER * state.missed_variance
        _correct(state, time, value, variance)
    elif state.count and state.misses + 1 < min(_PATIENCE, state.weight * state.sharpest + 0.5):
        state.misses, state.missed, state.missed_variance = state.misses + 1, value, variance
        return
    else:
        _begin(state, value, variance)
    state.sharpest, state.weight = min(state.sharpest, variance), state.weight + 1 / variance
    state.lowest, state.highest = min(state.lowest, value), max(state.highest, value)
    state.time, state.count = time, state.count + 1
