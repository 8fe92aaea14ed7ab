# SPDX-License-Identifier: GPL-3.0-or-later
"""Test an estimate against other evidence: disjoint parts of the same data, and lags of other lengths."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

MAD_TO_DEVIATION = 1.483  # for Gaussian noise
_OUTLIER_GATE = 4.0  # robust deviations
_PARTS = (4, 8)
_LEAST_FOR_SCATTER = 4  # values, for their own scatter to give a finite variance
_BY_CHANCE = 0.05  # how often noise alone may pass for a disagreement between parts
# Deviations between two lags: within the first they agree, beyond the second one is wrong:
_AGREES = 2.5
_DENIES = 4.0


class Estimate(NamedTuple):
    value: float
    variance: float


UNKNOWN = Estimate(0.0, math.inf)


def excess_variance(misses: np.ndarray, variances: np.ndarray, fitted: int = 1) -> float:
    """Return the variance that parts scatter by beyond their own noise, or 0 if chance explains their scatter.

    `misses` are the parts less a fit of `fitted` parameters. With w = 1/variance, K parts and Q = Σ w·miss², it is

        (Q − limit) / (Σw · (K − fitted)/K),  where noise alone keeps Q below `limit`.
    """
    freedom = len(misses) - fitted
    if freedom < 1:
        return 0.0
    beyond = float(np.sum(misses**2 / variances) - chdtri(freedom, _BY_CHANCE))
    return max(0.0, beyond) / float(np.sum(1 / variances) * freedom / len(misses))


def scatter_of_mean(values: np.ndarray, variances: np.ndarray) -> float:
    """Return what the disagreement between K disjoint parts adds to the variance of their mean.

    Few parts may agree by luck, so the excess is divided by K − 2 and not by K, as for Student's t.
    """
    if len(values) < 2:
        return 0.0
    excess = excess_variance(values - np.average(values, weights=1 / variances), variances)
    return excess / max(len(values) - 2, 1)


def robust_mean(weighted: np.ndarray, weights: np.ndarray) -> Estimate:
    """Return Σ weighted / Σ weights over four or more blocks, with wild ones cut back. The mean must be near zero.

    Its variance comes from the blocks' own scatter, and from that of longer parts if they scatter more.
    """
    usual = np.median(weighted)
    count = len(weighted)
    total = weights.sum()
    limit = _OUTLIER_GATE * MAD_TO_DEVIATION * np.median(np.abs(weighted - usual))
    clipped = np.clip(weighted, usual - limit, usual + limit)
    mean = clipped.sum() / total
    misses = clipped - mean * weights
    noise = misses @ misses / (count - 3) + 1e-12 * total**2  # not count − 1: few blocks know their scatter badly
    wander = 0.0
    for parts in (part for part in _PARTS if count >= 2 * part):
        part = np.arange(count) * parts // count
        share = np.bincount(part) / count * total
        wander = max(wander, scatter_of_mean(np.bincount(part, misses) / share, np.bincount(part) * noise / share**2))
    return Estimate(float(mean), float(count * noise / total**2 + wander))


def short_to_long(estimates: Iterable[Estimate]) -> tuple[Estimate, bool]:
    """Return the sharpest estimate that the shorter lags bear out, and whether no two were at odds.

    A longer lag is sharper, but more can go wrong in it: lost samples, a path that fades, a wrong branch. So one that
    is denied is dropped, and what is kept has its deviation widened by the disagreement.
    """
    best = UNKNOWN
    is_agreed = True
    for other in estimates:
        gap = abs(other.value - best.value)
        joint = math.sqrt(other.variance + best.variance)
        if gap < _AGREES * joint:
            best = min(best, other, key=lambda estimate: estimate.variance)
        elif gap < _DENIES * joint:
            best = Estimate((best.value + other.value) / 2, max(best.variance, (gap / 3) ** 2))
        else:
            best = Estimate(best.value, 2 * best.variance)
            is_agreed = False
    return best, is_agreed


def checked_mean(values: np.ndarray, variances: np.ndarray) -> Estimate:
    """Return the robust mean of like measurements, no surer than their stated variances or their scatter allow."""
    usual = float(np.median(values))
    stated = float(np.median(variances)) / len(values)
    if len(values) < _LEAST_FOR_SCATTER:
        return Estimate(usual, max(stated, float(values.var())))
    shift, variance = robust_mean(values - usual, np.ones(len(values)))
    return Estimate(usual + shift, max(variance, stated))


def crystal_error(sfo: float) -> float:
    """Return how fast the receiver's crystal is. One that is fast by p gives η = −p/(1 + p), and so p = −η/(1 + η)."""
    return -sfo / (1 + sfo)
