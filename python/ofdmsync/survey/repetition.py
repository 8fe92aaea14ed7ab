# SPDX-License-Identifier: GPL-3.0-or-later
"""Find the symbols with which every frame of an unknown link begins, and demodulate those frames."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.signal

from ..dsp.prefix import lag_products, prefix_cfo, running_sums
from ..stations.reference import Reference

LEAST_FRAMES = 3
_MOST_FRAMES = 64
_MOST_TRAINING = 16  # like symbols in a row
_SEEDS = 2  # of each kind
# Correlations with a seed. Half a sample off, a true frame keeps 0.75:
_HALF_MATCH = 0.45
_WHOLE_MATCH = 0.6
_USUAL_FIT = 0.8  # of the median frame's similarity to the mean frame, below which a frame is none
_SAME = 0.62  # share of a symbol's power that all frames have in common, for it to be a known one
_AROUND = np.arange(-2, 6)  # symbols, from a seed
_MOST_CELLS = 1 << 22
_LEAST_COMMON = 0.4  # share of a known symbol's power that all frames have alike; data have none
_FULL_BREADTH = 0.7  # of the most carriers that a known symbol fills
_IDENTICAL = 0.88  # similarity of two symbols that are one sent twice


class Shape(NamedTuple):
    fft_len: int
    cp_len: int

    @property
    def symbol(self) -> int:
        return self.fft_len + self.cp_len


class Frames(NamedTuple):
    """Spectra have the bins in the FFT's order, and each frame is turned onto the phase and delay of the others."""

    training: np.ndarray  # the mean of each of the two known symbols
    is_identical: bool
    shared_prefix: bool
    payloads: np.ndarray  # frames × symbols × bins, with zeros after a frame's end
    lengths: np.ndarray  # payload symbols of the frames that are whole
    noise: float  # on one bin of one frame
    delay: float  # of the paths' middle in the windows
    cfo: float  # the fraction of a subcarrier that their prefixes still show
    training_symbols: int = 2  # of which `training` holds the last two


def _seeds(x: np.ndarray, shape: Shape) -> Iterator[int]:
    """Yield places where a preamble may begin: two like symbols, two like halves, or a burst."""
    (size, prefix) = shape
    powers = np.abs(x) ** 2
    least = powers.mean() / 20
    scores = []
    for lag, count in ((shape.symbol, shape.symbol), (size, size + 2 * prefix), (size // 2, size // 2 + prefix)):
        energy = running_sums(powers[lag:] + powers[:-lag], count) / 2
        scores.append(np.abs(running_sums(lag_products(x, lag), count)) / np.maximum(energy, least * count))
    energy = running_sums(powers, shape.symbol) + least
    rise = energy[shape.symbol :] / energy[: -shape.symbol]
    scores = [*sorted(scores, key=lambda score: -score.max()), np.r_[np.zeros(shape.symbol), rise]]
    for _ in range(_SEEDS):
        for score in scores:
            at = int(score[: len(x) - 2 * shape.symbol].argmax())
            score[max(0, at - 3 * shape.symbol) : at + 3 * shape.symbol] = 0
            yield at


def _matches(x: np.ndarray, seed: int, length: int) -> tuple[np.ndarray, int]:
    """Return where both symbols at `seed` come again, and how many like ones stand in a row, ending in them."""
    energy = running_sums(np.abs(x) ** 2, length)
    count = len(x) - 2 * length + 1
    energy = np.maximum(energy, energy[seed] / 100 + 1e-30)
    halves = []
    for first in (0, length):
        own = scipy.signal.oaconvolve(x, x[seed + first :][:length][::-1].conj(), "valid")[first:][:count]
        halves.append(own / np.sqrt(energy[first:][:count] * energy[seed + first]))
    sums = (halves[0] + halves[1]) / 2
    halves = [np.abs(halve) for halve in halves]
    scores = np.abs(sums) * (np.minimum(*halves) > _HALF_MATCH)
    places = scipy.signal.find_peaks(scores, _WHOLE_MATCH, distance=0.8 * length)[0]
    lasts = np.flatnonzero(np.abs(np.diff(places, append=np.inf) - length) > 1)
    pairs = int(np.median(np.diff(lasts, prepend=-1))) if len(lasts) >= LEAST_FRAMES else 1
    if 1 < pairs < _MOST_TRAINING:
        return places[lasts], pairs + 1
    return scipy.signal.find_peaks(scores, _WHOLE_MATCH, distance=2 * length - 1)[0], 2


def _boundary(x: np.ndarray, starts: np.ndarray, shape: Shape) -> tuple[int, float]:
    """Return how far after `starts` the prefixes begin, for the paths' middle, and the CFO that they show.

    Both come from the symbols behind the preamble.
    """
    places = starts[:, None] + np.arange(2 * shape.symbol, 8 * shape.symbol)
    places = places[:, places[0] < starts[0] + max(np.median(np.diff(starts)), 3 * shape.symbol)]
    early = x.take(places, mode="clip")
    late = x.take(places + shape.fft_len, mode="clip")
    misfit = np.sum(np.abs(late - early) ** 2, axis=0) / (
        np.sum(np.abs(late) ** 2 + np.abs(early) ** 2, axis=0) + 1e-30
    )
    phases = np.arange(len(misfit)) % shape.symbol
    folded = np.bincount(phases, 1 - misfit) / np.bincount(phases)
    best = int(running_sums(np.r_[folded, folded[: shape.cp_len - 1]], shape.cp_len).argmax())
    in_prefix = (phases - best) % shape.symbol < shape.cp_len
    cfo = prefix_cfo((late * early.conj())[:, in_prefix]).value
    return (best + shape.symbol // 2) % shape.symbol - shape.symbol // 2, cfo


def _spectra(x: np.ndarray, places: np.ndarray, size: int) -> np.ndarray:
    is_inside = (places >= 0) & (places + size <= len(x))
    windows = np.lib.stride_tricks.sliding_window_view(x, size)[places * is_inside]
    return scipy.fft.fft(windows * is_inside[..., None])


def best_slope(products: np.ndarray, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """Return for each row the delay τ within `reach` samples that maximises |Σ z(k)·e^(j2πkτ/N)|, and that sum."""
    size = products.shape[-1]
    flat = Reference(np.arange(size) - size // 2, size, np.ones(size))
    matches = [flat.match(row, reach) for row in np.fft.fftshift(products.reshape(-1, size), axes=1)]
    sums = [size * match.gain * np.exp(1j * match.phase) for match in matches]
    return np.nan_to_num([match.delay for match in matches]), np.nan_to_num(sums)


def _alignment(pairs: np.ndarray, reference: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the factors that turn each frame onto the mean of all, and how well each then fits."""
    for _ in range(3):
        delays, sums = best_slope(np.sum(pairs * reference.conj(), axis=1), 1.5)
        turns = np.exp(
            2j * np.pi * np.outer(delays, np.fft.fftfreq(pairs.shape[-1], 1.0)) - 1j * np.angle(sums)[:, None]
        )
        fits = np.abs(sums) / (np.linalg.norm(pairs, axis=(1, 2)) * np.linalg.norm(reference) + 1e-30)
        reference = np.mean((pairs * turns[:, None])[fits >= _USUAL_FIT * np.median(fits)], axis=0)
    return turns[:, None].astype(np.complex64), fits


def _similarity(a: np.ndarray, b: np.ndarray, reach: float) -> float:
    return float(np.abs(best_slope(b * a.conj(), reach)[1][0]) / (np.linalg.norm(a) * np.linalg.norm(b) + 1e-30))


def _breadth(spectrum: np.ndarray) -> float:
    """Return about how many carriers a symbol fills."""
    return float(np.sum(np.abs(spectrum)) ** 2 / (np.sum(np.abs(spectrum) ** 2) + 1e-30))


def _known_pair(spectra: np.ndarray, shape: Shape) -> tuple[int, bool, bool] | None:
    """Return which symbol begins the training pair, whether the two are alike, and whether they share a prefix."""
    means = spectra.mean(axis=0)
    powers = np.mean(np.sum(np.abs(spectra) ** 2, axis=2), axis=0)
    common = (np.sum(np.abs(means) ** 2, axis=1) / (powers + 1e-30) * len(spectra) - 1) / (len(spectra) - 1)
    is_known = (common > _SAME * common.max()) & (common > _LEAST_COMMON) & (powers > powers[2:4].max() / 6)
    pairs = np.flatnonzero(is_known[1:] & is_known[:-1]).tolist()
    widest = max((_breadth(means[m + 1]) for m in pairs), default=0.0)
    pairs = [m for m in pairs if _breadth(means[m + 1]) > _FULL_BREADTH * widest]  # not short training symbols
    later = np.exp(-2j * np.pi * np.fft.fftfreq(shape.fft_len, 1.0) * shape.cp_len)
    for m in reversed(pairs):
        own, shared = (_similarity(means[m], means[m + 1] * turn, 0.4 + shape.cp_len / 8) for turn in (1, later))
        if max(own, shared) > _IDENTICAL:
            return m, True, shared > own and 2 * shape.cp_len <= shape.fft_len
    return (pairs[0], False, False) if pairs else None


def _frames_at(x: np.ndarray, starts: np.ndarray, seed: int, shape: Shape, in_a_row: int) -> Frames | None:
    lead = round(0.7 * shape.cp_len)  # echoes come late, so the windows do too
    boundary, cfo = _boundary(x, starts, shape)
    windows = starts + boundary + lead
    around = _spectra(x, windows[:, None] + shape.symbol * _AROUND, shape.fft_len)
    turns, fits = _alignment(around[:, 2:4], around[np.abs(starts - seed).argmin(), 2:4])
    is_frame = fits >= _USUAL_FIT * np.median(fits)
    around = (around * turns)[is_frame]
    turns = turns[is_frame]
    windows = windows[is_frame]
    pair = _known_pair(around, shape) if len(windows) >= LEAST_FRAMES else None
    if not pair:
        return None
    known = around[:, pair[0] : pair[0] + 2]
    windows = windows + shape.symbol * (_AROUND[pair[0]] + 2)
    training = known.mean(axis=0)
    noise = float(np.median(np.sum(np.abs(known - training) ** 2, axis=0))) / (len(known) - 1.3)
    training_symbols = in_a_row if pair[1] and not pair[2] else 2
    room = (
        np.append(windows[1:] - training_symbols * shape.symbol, len(x)) - windows + shape.symbol // 4
    ) // shape.symbol
    count = int(np.clip(room.max(), 1, max(16, _MOST_CELLS // known[:, 0].size)))
    payloads = _spectra(x, windows[:, None] + shape.symbol * np.arange(count), shape.fft_len) * turns
    strong = np.abs(training[1]) ** 2 > np.mean(np.abs(training[1]) ** 2) / 4
    powers = np.mean(np.abs(payloads[..., strong]) ** 2, axis=2)
    is_on = (
        powers > np.sqrt(max(np.median(powers[:, : min(2, count)]), 9 * noise) * noise) + np.median(powers[:, 0]) / 30
    )
    is_on = np.logical_and.accumulate(is_on & (np.arange(count) < room[:, None]), axis=1)
    lengths = is_on.sum(axis=1)
    payloads = (payloads * is_on[..., None])[:, : lengths.max()]
    return Frames(
        training, *pair[1:], payloads, lengths[:-1], noise + 1e-30, shape.cp_len - lead, cfo, training_symbols
    )


def find_frames(x: np.ndarray, shape: Shape) -> Frames | None:
    """`x` must have no DC, and a CFO near a whole number of subcarriers."""
    for seed in _seeds(x, shape) if len(x) > 4 * LEAST_FRAMES * shape.symbol // 2 else ():
        starts, count = _matches(x, seed, shape.symbol)
        first = max(0, int(np.searchsorted(starts, seed)) + 1 - _MOST_FRAMES)
        end = int(starts[first + _MOST_FRAMES]) if len(starts) > first + _MOST_FRAMES else len(x)
        if len(starts) >= LEAST_FRAMES and (
            frames := _frames_at(x[:end], starts[first:][:_MOST_FRAMES], seed, shape, count)
        ):
            return frames
    return None
