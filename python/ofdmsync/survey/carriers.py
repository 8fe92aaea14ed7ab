# SPDX-License-Identifier: GPL-3.0-or-later
"""Find which carriers an unknown link uses, which are pilots, and what its training symbol is.

A payload carrier divided by the received training symbol is data(k)/X(k), whatever the channel. The data lie on a
square grid, so they give X(k) up to a quarter turn. The right turns are those that make H = Y/X smooth.
"""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.special import logsumexp

from ..dsp.choices import MODULATIONS, UNKNOWN
from ..signals.constellations import NAMES, all_points
from ..signals.gr_ofdm import sync_word
from ..signals.standard import pilot_signs
from ..signals.waveform import Waveform
from .repetition import Frames, Shape, best_slope

_ABOVE_NOISE = 7.0  # times the noise in a mean training symbol, which chance passes on one bin in 1,000
_DEEPEST_FADE = 0.004  # of the usual carrier's power; below it lies what leaks into the empty ones
_STEADY = 0.5  # share of a carrier's power that all frames have in common, for it to be a pilot
_STOCK_MATCH = 0.8, 0.65  # of the two sync words with each other, and of neighbouring carriers' gains
_LEAK = 0.04  # of a neighbour's power, which an echo at the prefix's edge can put into an empty bin
_ONE_POLARITY = 0.9  # share of the pilots' sign changes that one sequence for all must explain
_CONSTANT = 0.85  # share of a carrier's power that lies in its mean
_NEAR_WHOLE = 0.3  # within which a pilot is taken for the whole number that people type
_PILOT_SYMBOLS = 12  # in which pilots are looked for, before the phase has drifted
_CONSTANT_SYMBOLS = 8  # in fewer, some data carriers are constant by chance


class Pilots(NamedTuple):
    columns: np.ndarray
    values: np.ndarray  # as received, in the first symbol
    signs: np.ndarray  # a row a symbol, which repeat

    @property
    def is_one_sequence(self) -> bool:
        return bool(np.all(self.signs == self.signs[:, :1]))


class Stock(NamedTuple):
    centre: int  # the bin of the carrier 0
    carriers: np.ndarray
    signs: np.ndarray  # by bin, the product of both sync words


def used_bins(frames: Frames) -> np.ndarray:
    """Return the bins that the second training symbol fills, counted from DC and in order."""
    powers = np.fft.fftshift(np.abs(frames.training[1]) ** 2)
    usual = np.median(powers[powers >= powers.mean() / 2])
    is_used = powers > max(_ABOVE_NOISE * frames.noise / len(frames.payloads), _DEEPEST_FADE * usual)
    is_used &= powers > np.maximum(np.roll(powers, 1), np.roll(powers, -1)) * _LEAK
    # A weak bin with no used one near it is noise.
    near = np.convolve(is_used, [1, 1, 0, 1, 1], "same")
    return np.flatnonzero(is_used & ((near > 0) | (powers > usual / 10))) - len(powers) // 2


def middle_of(bins: np.ndarray) -> tuple[int, bool]:
    """Return the bin about which the used ones are most symmetric, and whether it is empty and they nearly are."""
    middle = (bins[0] + bins[-1]) / 2
    reach = max(2, len(bins) // 16)
    empty = np.setdiff1d(np.arange(round(middle) - reach, round(middle) + reach + 1), bins)
    if not len(empty):
        return int(np.ceil(middle)), False
    best = max(empty, key=lambda candidate: (len(np.intersect1d(bins, 2 * candidate - bins)), -abs(candidate - middle)))
    return int(best), abs(best - middle) <= 0.5


def _repeating(signs: np.ndarray) -> np.ndarray:
    """Return the rows after which the signs repeat: the first few, or all of 802.11's sequence."""
    for period in range(1, len(signs) // 2 + 1):
        if np.array_equal(signs[period:], signs[:-period]) and (period > 1 or len(signs) > 4 or np.all(signs > 0)):
            return signs[:period]
    for first in (0, 1):
        usual = np.roll(pilot_signs(), -first)[:, None]
        if np.all(signs == np.resize(usual, (len(signs), 1))):
            return usual * np.ones(signs.shape[1])
    return signs


def header_symbols(payloads: np.ndarray) -> int:
    """Return how many symbols to pass over. The first may be a header, but very short frames cannot spare it."""
    return int(payloads.shape[1] > 3)


def find_pilots(payloads: np.ndarray, noise: float) -> Pilots:
    """Pilots are what every frame has in one place. Their signs come from neighbouring symbols, past any drift."""
    counts = payloads.any(axis=2).sum(axis=0)
    first = header_symbols(payloads)
    rows = payloads[:, first : max(first + 1, min(_PILOT_SYMBOLS, np.count_nonzero(counts >= counts[0] / 2)))]
    powers = np.sum(np.abs(rows) ** 2, axis=(0, 1))
    frames = counts[first:][: rows.shape[1]]
    pairs = np.sum(np.abs(rows.sum(axis=0)) ** 2, axis=0) - powers
    signal = np.maximum(powers - noise * frames.sum(), powers / 3) * (frames @ (frames - 1)) / frames.sum()
    columns = np.flatnonzero(pairs > _STEADY * signal)
    if len(columns) > payloads.shape[2] / 2:  # the data repeat too, so only constant carriers can be told from them
        is_constant = np.abs(rows.sum(axis=(0, 1))) ** 2 > _CONSTANT * powers * frames.sum()
        columns = np.flatnonzero(is_constant & (rows.shape[1] >= _CONSTANT_SYMBOLS))
    own = payloads[..., columns]
    steps = np.sum(own[:, 1:] * own[:, :-1].conj(), axis=0).real
    together = np.where(steps.sum(axis=1, keepdims=True) < 0, -1.0, 1.0)
    is_together = np.sum(steps * together) >= _ONE_POLARITY * np.sum(np.abs(steps))
    steps = together * np.ones(len(columns)) if is_together else np.where(steps < 0, -1.0, 1.0)
    signs = np.cumprod(np.r_[np.ones((1, len(columns))), steps], axis=0)
    values = np.sum(own[:, :8] * signs[:8], axis=(0, 1)) / counts[:8].sum()
    return Pilots(columns, values, _repeating(signs) if len(columns) else signs)


def stock_words(frames: Frames, shape: Shape, bins: np.ndarray) -> Stock | None:
    """Return the carriers for which `ofdm_tx` would draw these sync words. A faded one may be missing from `bins`."""
    if frames.is_identical:
        return None
    powers = np.abs(frames.training[1, bins]) ** 2
    strong = bins[powers > _LEAK * np.median(powers)]  # the header's peak leaks into empty bins
    return _stock_on(frames, shape, bins) or _stock_on(frames, shape, strong)


def _stock_on(frames: Frames, shape: Shape, bins: np.ndarray) -> Stock | None:
    (first, second) = frames.training
    size = shape.fft_len
    middle = middle_of(bins)[0]
    holes = np.setdiff1d(np.arange(bins[0], bins[-1]), bins).tolist()
    for centre in dict.fromkeys([middle, *sorted(holes, key=lambda hole: abs(hole - middle))[:4], 0]):
        own = bins - centre
        sets = own, np.union1d(own, -own), np.arange(own[0], own[-1] + 1), np.arange(-max(abs(own)), max(abs(own)) + 1)
        for carriers in (set[set != 0] for set in sets if max(abs(set)) < size // 2):
            words = [
                np.roll(np.fft.ifftshift(sync_word(size, carriers.tolist(), odd)).real, centre) for odd in (True, False)
            ]
            products = second * first.conj() * words[0] * words[1]
            gains = second * words[1]
            alike = abs(best_slope(products, 0.3 + shape.cp_len / 8)[1][0]) / (np.abs(second * first).sum() * 2**0.5)
            neighbours = gains * np.roll(gains, 1).conj()
            if alike > _STOCK_MATCH[0] and abs(neighbours.sum()) > _STOCK_MATCH[1] * np.abs(neighbours).sum():
                return Stock(centre, carriers, words[0] * words[1])
    return None


def stock_waveforms(frames: Frames, shape: Shape, stock: Stock, name: str) -> list[Waveform]:
    """Return `ofdm_tx` with each kind of header, and last with none that can be read."""
    size = shape.fft_len
    carriers = stock.carriers
    pilots = find_pilots(frames.payloads[..., carriers], frames.noise)
    gains = frames.training[1, carriers] * np.array(sync_word(size, carriers.tolist(), False))[carriers + size // 2]
    values = pilots.values / gains[pilots.columns]
    whole = np.where(np.abs(values - np.round(values)) < _NEAR_WHOLE, np.round(values), values.round(2))
    arguments = {
        "occupied_carriers": [np.delete(carriers, pilots.columns).tolist()],
        "pilot_carriers": [carriers[pilots.columns].tolist()],
        "pilot_symbols": (pilots.signs * whole).tolist(),
    }
    found = [
        Waveform.from_ofdm_tx(*shape, bps_header=bits, scramble_bits=is_scrambled, name=name, **arguments)
        for bits, is_scrambled in itertools.product((1, 2), (False, True))
    ]
    return found + [waveform.with_payload(UNKNOWN) for waveform in found[::2]]


_ROUNDS = 4  # of deciding and fitting
_MODEL_NOISE = 0.002  # of the signal's power: what the fit itself leaves
_JUDGED_CARRIERS = 48  # the strongest, on which the modulations are compared
_NEIGHBOURS = 8
_BEAMS = 24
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
    values = rows / gains
    spread = 1.2 * noise / np.abs(gains) ** 2 + _MODEL_NOISE
    total = -np.log(spread * np.abs(gains) ** 2)
    for levels, part in zip(_levels(modulation), (values.real, values.imag)):
        total = total + logsumexp(-((part - levels[:, None, None]) ** 2) / spread, axis=0) - np.log(len(levels))
    return float(np.sum(np.maximum(total + np.log(noise), -12)))  # a wild value must not outweigh the rest


def equalise(rows: np.ndarray, noise: float) -> Equalised:
    """Take a row of data carriers for each payload symbol."""
    strongest = np.argsort(-np.mean(np.abs(rows) ** 2, axis=0))[:_JUDGED_CARRIERS]
    modulation = max(MODULATIONS, key=lambda modulation: _likelihood(rows[:600, strongest], noise, modulation))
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
    beams = found.gains[None, :].copy()
    costs = np.zeros(1)
    for i in range(1, len(carriers)):
        near = slice(max(0, i - _NEIGHBOURS), i + 1)
        covariance = _covariance(carriers[near], spread) + np.diag(noises[near])
        weights = np.linalg.solve(covariance[:-1, :-1], covariance[:-1, -1])
        misses = np.abs((beams[:, near.start : i] @ weights)[:, None] - found.gains[i] * turns) ** 2
        totals = (costs[:, None] + misses / (covariance[-1, -1] - covariance[-1, :-1] @ weights)).ravel()
        best = np.argsort(totals)[:_BEAMS]
        beams = beams[best // len(turns)]
        costs = totals[best]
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
