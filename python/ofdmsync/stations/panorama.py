# SPDX-License-Identifier: GPL-3.0-or-later
"""Find likely channels in the spectra of a coarse sweep."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy.ndimage
import scipy.signal

BIN_HZ = 60e3


_USED_SHARE = 0.86  # of the sampled band, at each hop


_BLIND_HZ = 400e3  # between two hops: less than the gap between two channels, and than half the narrowest


_SIDE = 3  # bins compared on each side of an edge


_LEAST_EDGE_DB = 2.0


_SAME_CHANNEL_HZ = 300e3


_AS_QUIET_DB = 0.7  # above the quietest hop


_LEAST_QUIET = 3  # hops, for their median to be free of any one signal


class Edge(NamedTuple):
    frequency: float
    rise_db: float  # negative where the level falls


def spectrum_db(samples: np.ndarray, rate: float) -> np.ndarray:
    """Return the levels in the used part of the sampled band, lowest frequency first, without DC and narrow lines."""
    count = round(rate / BIN_HZ)
    rows = np.nan_to_num(samples[: len(samples) // (8 * count) * 8 * count]).reshape(-1, 8 * count)
    powers = np.mean(np.abs(np.fft.fft((rows - rows.mean()) * np.hanning(8 * count))) ** 2, axis=0)
    levels = np.sort(np.fft.fftshift(powers).reshape(count, 8), axis=1)[:, :6].mean(axis=1)
    edge = round(count * (1 - _USED_SHARE) / 2)
    return 10 * np.log10(levels[edge : count - edge] + 1e-20)


def hop_hz(rate: float) -> float:
    return round(_USED_SHARE * rate + _BLIND_HZ, -4)


class Panorama:
    """The level over a stretch of frequencies, from the spectra of the hops in it."""

    def __init__(self, spectra: Mapping[float, np.ndarray], rate: float, shape: np.ndarray) -> None:
        """`shape` is the spectrum of a hop that holds only noise."""
        hops = sorted(spectra)
        within = (np.arange(len(shape)) - (len(shape) - 1) / 2) * rate / round(rate / BIN_HZ)
        known = np.add.outer(hops, within).ravel()
        levels = (np.array([spectra[hop] for hop in hops]) - shape).ravel()
        self._frequencies = np.arange(known[0], known[-1], BIN_HZ)
        nearest = np.rint(np.interp(self._frequencies, known, np.arange(len(known)))).astype(int)
        self._levels = scipy.ndimage.median_filter(levels[nearest], 3, mode="nearest")
        rises = scipy.ndimage.correlate1d(self._levels, np.repeat([-1, 1], _SIDE) / _SIDE, mode="nearest")
        places = scipy.signal.find_peaks(np.abs(rises), _LEAST_EDGE_DB, distance=_SIDE)[0]
        self._edges = [Edge(self._frequencies[at] - BIN_HZ / 2, rises[at]) for at in places]

    def _fill_db(self, middle: float, width: float) -> float:
        """Return how far nearly all of a channel there stands above the noise."""
        inside = self._levels[np.abs(self._frequencies - middle) < width / 2 - 2 * BIN_HZ]
        return float(np.quantile(inside, 0.04)) if len(inside) else 0.0

    def is_busy(self, middle: float, width: float) -> bool:
        """Tell whether a part of that stretch stands above the noise."""
        inside = self._levels[np.abs(self._frequencies - middle) < width / 2]
        return bool(np.sum(inside > _LEAST_EDGE_DB) >= _SIDE)

    def channels(self, widths: Sequence[float]) -> list[tuple[float, float]]:
        """Return the middle and the width of what has one of these widths between two edges, the sharpest first."""
        found = []
        for low, high in ((a, b) for a in self._edges if a.rise_db > 0 for b in self._edges if b.rise_db < 0):
            width = min(widths, key=lambda width: abs(high.frequency - low.frequency - width))
            middle = (low.frequency + high.frequency) / 2
            miss = abs(high.frequency - low.frequency - width)
            if miss < _BLIND_HZ + 2 * BIN_HZ and self._fill_db(middle, width) > _LEAST_EDGE_DB / 2:
                found.append((min(low.rise_db, -high.rise_db, 8.0) - 8 * miss / 1e6, middle, width))
        return _apart([channel[1:] for channel in sorted(found, reverse=True)])

    def beside_edges(self, widths: Sequence[float]) -> list[tuple[float, float]]:
        """Return the same for channels with one edge, whose other side a stronger neighbour may hide."""
        edges = sorted(self._edges, key=lambda edge: -abs(edge.rise_db))
        found = [(edge.frequency + np.sign(edge.rise_db) * width / 2, width) for width in widths for edge in edges]
        return _apart([channel for channel in found if self._fill_db(*channel) > _LEAST_EDGE_DB / 2])


def _apart(channels: list[tuple[float, float]]) -> list[tuple[float, float]]:
    kept: list[tuple[float, float]] = []
    for middle, width in channels:
        if all(abs(middle - other) > _SAME_CHANNEL_HZ for other, _ in kept):
            kept.append((middle, width))
    return kept


def noise_shape(spectra: Sequence[np.ndarray]) -> np.ndarray:
    """Return the spectrum of the quietest hops, or a flat one at the lowest level if every hop holds something."""
    rows = np.array(spectra)
    means = rows.mean(axis=1)
    quiet = np.median(rows[means < means.min() + _AS_QUIET_DB], axis=0)
    is_plain = np.sum(means < means.min() + _AS_QUIET_DB) >= _LEAST_QUIET and np.ptp(quiet) < 2 * _LEAST_EDGE_DB
    return quiet if is_plain else np.full(rows.shape[1], np.quantile(rows, 0.02))
