"""Which carriers an unknown link uses, which of them are pilots, and whether it is GNU Radio's `ofdm_tx`."""

import itertools
from typing import NamedTuple

import numpy as np

from ..choices import UNKNOWN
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
    best = max(empty, key=lambda each: (len(np.intersect1d(bins, 2 * each - bins)), -abs(each - middle)))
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
    powers, frames = np.sum(np.abs(rows) ** 2, axis=(0, 1)), counts[first:][: rows.shape[1]]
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
    (first, second), size, middle = frames.training, shape.fft_len, middle_of(bins)[0]
    holes = np.setdiff1d(np.arange(bins[0], bins[-1]), bins).tolist()
    for centre in dict.fromkeys([middle, *sorted(holes, key=lambda each: abs(each - middle))[:4], 0]):
        own = bins - centre
        sets = own, np.union1d(own, -own), np.arange(own[0], own[-1] + 1), np.arange(-max(abs(own)), max(abs(own)) + 1)
        for carriers in (each[each != 0] for each in sets if max(abs(each)) < size // 2):
            words = [
                np.roll(np.fft.ifftshift(sync_word(size, carriers.tolist(), odd)).real, centre) for odd in (True, False)
            ]
            products, gains = second * first.conj() * words[0] * words[1], second * words[1]
            alike = abs(best_slope(products, 0.3 + shape.cp_len / 8)[1][0]) / (np.abs(second * first).sum() * 2**0.5)
            neighbours = gains * np.roll(gains, 1).conj()
            if alike > _STOCK_MATCH[0] and abs(neighbours.sum()) > _STOCK_MATCH[1] * np.abs(neighbours).sum():
                return Stock(centre, carriers, words[0] * words[1])
    return None


def stock_waveforms(frames: Frames, shape: Shape, stock: Stock, name: str) -> list[Waveform]:
    """Return `ofdm_tx` with each kind of header, and last with none that can be read."""
    size, carriers = shape.fft_len, stock.carriers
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
    return found + [each.with_payload(UNKNOWN) for each in found[::2]]
