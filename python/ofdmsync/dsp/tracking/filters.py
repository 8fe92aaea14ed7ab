"""The tracker's two small filters: a value with its rate, and a straight line through phases."""

import numpy as np

from ..kernels.jit import routine
from ..kernels.structs import Struct


class RateFilter(Struct):
    value: float
    rate: float
    value_var: float
    cross: float
    rate_var: float


class Line(Struct):
    """Weighted sums of 1, time t and phase p, the number of points, and the weight of the slope's prior."""

    w: float
    t: float
    tt: float
    p: float
    pt: float
    pp: float
    members: float
    prior: float


@routine
def begin(state: RateFilter, rate: float, value_var: float, rate_var: float) -> None:
    state.value, state.rate, state.value_var, state.cross, state.rate_var = 0.0, rate, value_var, 0.0, rate_var


@routine
def advance(state: RateFilter, elapsed: float, forgetting: float, walk: float) -> None:
    state.value += state.rate * elapsed
    state.value_var = (state.value_var + elapsed * (2 * state.cross + elapsed * state.rate_var)) / forgetting + walk
    state.cross = (state.cross + elapsed * state.rate_var) / forgetting
    state.rate_var /= forgetting


@routine
def correct(state: RateFilter, error: float, variance: float) -> float:
    """Take in a measurement that is `error` above the value. Return the squared error over its expectation."""
    total = state.value_var + variance
    state.value += state.value_var / total * error
    state.rate += state.cross / total * error
    state.rate_var -= state.cross * state.cross / total
    state.value_var, state.cross = state.value_var * variance / total, state.cross * variance / total
    return error * error / total


@routine
def extend(line: Line, forgetting: float, time: float, phase: float, weight: float) -> None:
    line.w, line.t = forgetting * line.w + weight, forgetting * line.t + weight * time
    line.p, line.tt = forgetting * line.p + weight * phase, forgetting * line.tt + weight * time * time
    line.pt, line.pp = forgetting * line.pt + weight * phase * time, forgetting * line.pp + weight * phase * phase
    line.members, line.prior = forgetting * line.members + 1, forgetting * line.prior


@routine
def line_slope(line: Line, noise_scale: float) -> tuple[float, float]:
    """Return the line's slope and its variance, phase noise included."""
    curvature = line.tt - line.t * line.t / line.w + line.prior
    slope = (line.pt - line.p * line.t / line.w) / curvature
    variance = noise_scale / curvature
    # A random walk of variance q a symbol scatters by q·n/15 about the line, and adds 1.2·q/n to its slope's variance.
    scatter = line.pp - line.p * line.p / line.w - slope * slope * curvature
    if line.members > 2 and scatter > noise_scale * (line.members + 3 * np.sqrt(2 * line.members)):
        variance += 1.5 * (scatter - noise_scale * line.members) / curvature
    return slope, variance
