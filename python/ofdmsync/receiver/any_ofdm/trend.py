# SPDX-License-Identifier: GPL-3.0-or-later
"""The slope of a phase or a delay over time, in spite of jumps and of a random walk.

The data are the steps dᵢ = vᵢ₊₁ − vᵢ between measurements of variance σᵢ². With a slope a, and a walk of variance q for
each unit of time,

    dᵢ = a·Δtᵢ + noise,    var dᵢ = σᵢ² + σᵢ₊₁² + q·Δtᵢ,    cov(dᵢ, dᵢ₊₁) = −σᵢ₊₁².

With q = 0 that is the least-squares line. Leaving a step out gives the rest a new intercept, as a jump needs.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ...dsp.statistics import MAD_TO_DEVIATION, UNKNOWN, Estimate

FINEST_DELAY = 1e-4  # samples, to which the resampler is exact
_JUMP = 5.0  # deviations
_ODDS_OF_NO_WALK = 30.0
_WALKS = 24  # values of q that are tried
_LONG_STEP = 2.5  # times the usual one


class Steps(NamedTuple):
    spans: np.ndarray  # Δt
    values: np.ndarray
    variances: np.ndarray  # of the measurements, so there is one more


class Trend(NamedTuple):
    slope: Estimate
    walk: float  # q
    scale: float  # by which the scatter exceeds the stated variances


def fit_steps(steps: Steps, kept: np.ndarray) -> Trend:
    """Return the slope from the steps that are `kept`, averaged over the values of q by their likelihood."""
    index = np.flatnonzero(kept)
    if not len(index):
        return Trend(UNKNOWN, 0.0, 1.0)
    spans = steps.spans[index]
    values = steps.values[index]
    noise = steps.variances[index] + steps.variances[index + 1]
    shared = np.append(-steps.variances[index[1:]] * (np.diff(index) == 1), 0.0)
    usual = np.median(noise / spans)
    walks = np.r_[0, np.geomspace(usual / len(index) ** 2, 1e3 * usual, _WALKS)]
    freedom = len(index) - 1
    fits = []
    for walk in walks:
        factor = scipy.linalg.cholesky_banded([noise * (1 + 1e-12) + walk * spans, shared], lower=True)
        weights = scipy.linalg.cho_solve_banded((factor, True), spans)
        information = weights @ spans
        slope = weights @ values / information
        misses = values - slope * spans
        misfit = misses @ scipy.linalg.cho_solve_banded((factor, True), misses)
        scale = max(1.0, misfit / max(freedom, 1))
        cost = 2 * np.log(factor[0]).sum() + math.log(information) + freedom * math.log(scale) + misfit / scale
        cost += 2 * math.log(scale)  # the stated variances are seldom far too small, so prefer a walk as the cause
        fits.append((slope, scale / information, scale, cost))
    slopes, variances, scales, costs = np.array(fits).T
    odds = np.exp((costs.min() - costs) / 2) * np.r_[_ODDS_OF_NO_WALK * _WALKS, np.ones(_WALKS)]
    odds /= odds.sum()
    slope = odds @ slopes
    variance = odds @ (variances + (slopes - slope) ** 2)
    variance *= 1 + 4 / max(freedom, 1)  # few steps show their scatter badly
    return Trend(Estimate(float(slope), float(variance)), float(odds @ (walks * scales)), float(odds @ scales))


def without_jumps(steps: Steps, allowed: np.ndarray) -> np.ndarray:
    """Return which of the `allowed` steps are no jumps. The short ones give a slope by which all are judged."""
    if not allowed.any():
        return allowed
    noise = steps.variances[1:] + steps.variances[:-1]
    is_short = allowed & (steps.spans < _LONG_STEP * np.median(steps.spans[allowed]))
    misses = np.abs(steps.values - np.median((steps.values / steps.spans)[is_short]) * steps.spans) / np.sqrt(noise)
    limit = _JUMP * max(1.0, MAD_TO_DEVIATION * np.median(misses[is_short]))
    trend = fit_steps(steps, is_short & (misses < limit))
    expected = trend.scale * noise + trend.walk * steps.spans + trend.slope.variance * steps.spans**2
    return allowed & (np.abs(steps.values - trend.slope.value * steps.spans) < _JUMP * np.sqrt(expected))
