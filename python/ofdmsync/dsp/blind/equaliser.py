"""Part an unknown link's training symbol from its channel, by way of its payload.

A payload carrier over the received training symbol is D(k) = data(k)/X(k), whatever the channel. The data lie on a
square grid, so they give X(k) up to a quarter turn. Of those, the turns are right that make H = Y/X smooth.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.special import logsumexp

from ..choices import MODULATIONS
from ..signals.constellations import NAMES, all_points

_ROUNDS = 4  # of deciding and fitting
_MODEL_NOISE = 0.002  # of the signal's power: what the fit itself leaves
_JUDGED_CARRIERS = 48  # the strongest, on which the modulations are compared
_NEIGHBOURS, _BEAMS = 8, 24
_ROUGHNESS = 0.004  # of the channel's power, that its smooth model need not explain


class Equalised(NamedTuple):
    modulation: str
    gains: np.ndarray  # payload ≈ gain × point on each carrier, up to the constellation's own symmetry
    variances: np.ndarray  # of the gains


def _levels(modulation: str) -> tuple[np.ndarray, np.ndarray]:
    points = all_points(NAMES.index(modulation))
    return np.unique(points.real.round(9)), np.unique(points.imag.round(9))


def _nearest(values: np.ndarray, modulation: str) -> np.ndarray:
    parts = zip(_levels(modulation), (values.real, values.imag))
    real, imag = (levels[np.searchsorted((levels[1:] + levels[:-1]) / 2, part)] for levels, part in parts)
    return real + 1j * imag


def _fit(rows: np.ndarray, noise: float, modulation: str) -> tuple[np.ndarray, np.ndarray]:
    """Return each carrier's gain, and the rows with their own phase errors taken out."""
    powers = np.mean(np.abs(rows) ** 2, axis=0)
    angles = np.angle(np.sum(rows**2, axis=0)) / 2 if modulation == "bpsk" else np.angle(-np.sum(rows**4, axis=0)) / 4
    gains = np.sqrt(np.maximum(powers - noise, powers / 10)) * np.exp(1j * angles)
    for _ in range(_ROUNDS):
        points = _nearest(rows / gains, modulation)
        rows = rows * np.exp(-1j * np.angle(np.sum(rows * (points * gains).conj(), axis=1)))[:, None]
        gains = np.sum(rows * points.conj(), axis=0) / np.sum(np.abs(points) ** 2, axis=0)
    return gains, rows


def _likelihood(rows: np.ndarray, noise: float, modulation: str) -> float:
    gains, rows = _fit(rows, noise, modulation)
    values, spread = rows / gains, 1.2 * noise / np.abs(gains) ** 2 + _MODEL_NOISE
    total = -np.log(spread * np.abs(gains) ** 2)
    for levels, part in zip(_levels(modulation), (values.real, values.imag)):
        total = total + logsumexp(-((part - levels[:, None, None]) ** 2) / spread, axis=0) - np.log(len(levels))
    return float(np.sum(np.maximum(total + np.log(noise), -12)))  # a wild value must not outweigh the rest


def equalise(rows: np.ndarray, noise: float) -> Equalised:
    """Take a row of data carriers for each payload symbol."""
    strongest = np.argsort(-np.mean(np.abs(rows) ** 2, axis=0))[:_JUDGED_CARRIERS]
    modulation = max(MODULATIONS, key=lambda each: _likelihood(rows[:600, strongest], noise, each))
    gains = _fit(rows, noise, modulation)[0]
    # Where decisions fail, only the fourth power speaks, which is far noisier.
    doubt = noise / np.abs(gains) ** 2 / np.min(np.abs(_levels(modulation)[0])) ** 2
    return Equalised(modulation, gains, noise / len(rows) * (1 + 8 * doubt**2))


def _covariance(carriers: np.ndarray, spread: float) -> np.ndarray:
    """Of a channel whose delays, as shares of the symbol, are Gaussian with that deviation."""
    return np.exp(-2 * (np.pi * spread * np.subtract.outer(carriers, carriers)) ** 2)


def smoothest(carriers: np.ndarray, found: Equalised, spread: float) -> np.ndarray:
    """Return the gains, turned so that each is best predicted by those below it. Their delays must centre on 0."""
    turns = np.array([1, -1]) if found.modulation == "bpsk" else 1j ** np.arange(4)
    noises = found.variances / np.mean(np.abs(found.gains) ** 2) + _ROUGHNESS
    beams, costs = found.gains[None, :].copy(), np.zeros(1)
    for i in range(1, len(carriers)):
        near = slice(max(0, i - _NEIGHBOURS), i + 1)
        covariance = _covariance(carriers[near], spread) + np.diag(noises[near])
        weights = np.linalg.solve(covariance[:-1, :-1], covariance[:-1, -1])
        misses = np.abs((beams[:, near.start : i] @ weights)[:, None] - found.gains[i] * turns) ** 2
        totals = (costs[:, None] + misses / (covariance[-1, -1] - covariance[-1, :-1] @ weights)).ravel()
        best = np.argsort(totals)[:_BEAMS]
        beams, costs = beams[best // len(turns)], totals[best]
        beams[:, i] = found.gains[i] * turns[best % len(turns)]
    return beams[0]


def interpolated(
    carriers: np.ndarray, known: np.ndarray, gains: np.ndarray, variances: np.ndarray, spread: float
) -> np.ndarray:
    """Return the channel on all carriers, from its noisy gains on the `known` ones: the Wiener filter."""
    covariance = _covariance(carriers, spread)[:, known]
    noises = np.diag(variances / np.mean(np.abs(gains) ** 2) + _ROUGHNESS / 100)
    weights = scipy.linalg.solve(covariance[known] + noises, np.c_[gains.real, gains.imag], assume_a="pos")
    return covariance @ weights @ [1, 1j]
