"""Choose where to look for stations, from the spectra of a sweep."""

from collections.abc import Sequence

import numpy as np

BIN_HZ = 60e3
USED_SHARE = 0.88  # of the sampled band, at each hop
_INSIDE, _OUTSIDE = 5, 3  # bins compared on each side of a channel's edge
_LEAST_EDGE_DB, _LEAST_RISE_DB = 0.8, 1.5


def spectrum_db(samples: np.ndarray, rate: float) -> np.ndarray:
    """Return the levels in the used part of the sampled band, lowest frequency first, without DC and narrow lines."""
    count = round(rate / BIN_HZ)
    rows = np.nan_to_num(samples[: len(samples) // (8 * count) * 8 * count]).reshape(-1, 8 * count)
    powers = np.mean(np.abs(np.fft.fft((rows - rows.mean()) * np.hanning(8 * count))) ** 2, axis=0)
    levels = np.median(np.fft.fftshift(powers).reshape(count, 8), axis=1)
    edge = round(count * (1 - USED_SHARE) / 2)
    return 10 * np.log10(levels[edge : count - edge] + 1e-20)


def hop_hz(rate: float) -> float:
    """Return the distance between hops whose spectra join up."""
    count = round(rate / BIN_HZ)
    return (count - 2 * round(count * (1 - USED_SHARE) / 2)) * rate / count


def channels(first: float, spectra: Sequence[np.ndarray], rate: float, widths: Sequence[float]) -> list[float]:
    """Return the middles of what has one of these widths and an edge on each side, the sharpest first.

    `first` is the frequency of the first hop, and the others follow `hop_hz` apart.
    """
    hops = np.array(spectra)
    if len(hops) >= 8:  # take out the shape of the receiver's filter
        hops = hops - np.median(hops - np.median(hops, axis=1, keepdims=True), axis=0)
    levels, spacing = hops.ravel(), hop_hz(rate) / hops.shape[1]
    sums, found = np.concatenate([[0], np.cumsum(levels)]), []

    def mean(begin: np.ndarray, count: int) -> np.ndarray:
        return (sums[begin + count] - sums[begin]) / count

    for count in (round(width / spacing) for width in widths):
        low = np.arange(_OUTSIDE, len(levels) - count - _OUTSIDE)
        below, above = mean(low - _OUTSIDE, _OUTSIDE), mean(low + count, _OUTSIDE)
        rises = mean(low, _INSIDE) - below, mean(low + count - _INSIDE, _INSIDE) - above
        scores = np.minimum(np.minimum(*rises), mean(low, count) - np.maximum(below, above) + 3)
        good = np.flatnonzero((scores > _LEAST_EDGE_DB) & (mean(low, count) > np.maximum(below, above)))
        found += [
            (scores[i] + (rises[0][i] + rises[1][i]) / 4, (low[i] + count / 2 - hops.shape[1] / 2) * spacing)
            for i in good
        ]
    middles: list[float] = []
    for _, middle in sorted(found, reverse=True):
        if all(abs(first + middle - other) > 700e3 for other in middles):
            middles.append(first + middle)
    return middles


def filled_hops(frequencies: Sequence[float], spectra: Sequence[np.ndarray]) -> list[float]:
    """Return the hops that something wide fills, the strongest first."""
    levels = np.quantile(spectra, 0.25, axis=1)
    return [frequencies[i] for i in np.argsort(-levels) if levels[i] > levels.min() + _LEAST_RISE_DB]
