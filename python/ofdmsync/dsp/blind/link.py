"""Learn a link's waveform from its frames: carriers, training symbols, pilots and modulation."""

import contextlib
from typing import NamedTuple

import numpy as np

from ..channel.resampler import Resampler, Rotator
from ..choices import UNKNOWN
from ..estimators.known_symbols import template
from ..signals.waveform import LEAST_CARRIERS, Waveform
from . import equaliser, layout
from .repetition import Frames, Shape, best_slope, find_frames

NAME = "learnt"
_LEAKING = 0.004  # subcarriers by which an SFO moves the outer carriers, from which on it is taken out first
_LEAKING_CFO = 0.03  # subcarriers, which spill into their neighbours at -25 dB
_MOST_PASSES = 7  # each of which mends one thing: the CFO's fraction, the prefix, the centre or the SFO
_LEARNT_SYMBOLS = 24  # of each frame; later ones have drifted too far
_SNAP = 0.035  # of their power: the error within which values are taken to lie on a simple grid
_EMPTY_CARRIER = 8  # times less power than in the second symbol, which has the same channel
_EMPTY_HALF = 10  # times less power than the whole, on every other carrier
_SAME_LEVEL = 0.03  # within which payload and training are taken to be equally strong
_COMMON_SYMBOL = 0.4  # share of the frames that must be long enough to hold a symbol, for it to show a drift
_DRIFT_LAG = 8  # symbols; at a longer lag the fourth powers could wrap
# Phases, their shift in steps, and the share of _SNAP allowed: a finer grid fits anything better. 0 keeps the phase.
_GRIDS = (2, 0, 1), (2, 0.5, 1), (4, 0, 1), (4, 0.5, 1), (8, 0, 1 / 8), (0, 0, 1)


class Link(NamedTuple):
    waveforms: list[Waveform]  # that the frames allow, the likeliest first
    cfo: float
    is_symmetric: bool  # its carriers, about an empty one. If not, the CFO's whole number is a guess


def _fractional_cfo(x: np.ndarray, shape: Shape) -> float:
    """Return it from the prefixes, which are told from pilots and tones by how well they repeat. Peaks are cut."""
    x = x / np.maximum(np.abs(x), np.quantile(np.abs(x), 0.99) + 1e-30)
    products, count = x[shape.fft_len :] * x[: -shape.fft_len].conj(), len(x) - shape.fft_len - shape.cp_len + 1
    sums = np.cumsum(np.r_[0, products], dtype=complex)
    sums = sums[shape.cp_len :] - sums[:count]
    return float(np.angle(np.sum(sums * np.abs(sums)))) / (2 * np.pi)


def _drift(frames: Frames, shape: Shape, stock: layout.Stock | None) -> tuple[float, float]:
    """Return the phase and the delay by which each symbol differs from the one before."""
    first, second = frames.training
    reach, carriers = 0.3 + shape.cp_len / 8, np.fft.fftfreq(shape.fft_len, 1.0)
    if stock:
        delays, sums = best_slope(second * first.conj() * stock.signs, reach)
        return float(np.angle(sums[0])), float(delays[0])
    if frames.is_identical:
        later = np.exp(-2j * np.pi * carriers * shape.cp_len * frames.shared_prefix)
        # A whole number of subcarriers turns shared symbols by a constant that is no drift, so the payload gives that.
        delays, sums = best_slope(second * later * first.conj(), reach)
        phase, delay = float(np.angle(sums[0])) * (not frames.shared_prefix), float(delays[0])
        if not frames.shared_prefix:
            return phase, delay
    rows = frames.payloads[:, :_LEARNT_SYMBOLS]
    fourths = np.sum(rows**4 / (np.mean(np.abs(rows) ** 2, axis=(0, 1)) + frames.noise) ** 1.5, axis=0, dtype=complex)
    delays, sums = best_slope(np.sum(fourths[1:] * fourths[:-1].conj(), axis=0), min(4 * reach, shape.fft_len / 8))
    return float(np.angle(sums[0])) / 4, float(delays[0]) / 4


def _steadied(rows: np.ndarray, phase: float, delay: float, first: int) -> np.ndarray:
    """Take a drift out of symbols that are numbered from `first`."""
    step = phase - 2 * np.pi * np.fft.fftfreq(rows.shape[-1], 1.0) * delay
    return rows * np.exp(-1j * np.outer(first + np.arange(rows.shape[-2]), step)).astype(np.complex64)


def _finer_drift(payloads: np.ndarray, noise: float) -> tuple[float, float]:
    """Return what drift is left, from the fourth powers of symbols that lie far apart."""
    rows = payloads[:, :_LEARNT_SYMBOLS]
    fourths = np.sum(rows**4 / (np.mean(np.abs(rows) ** 2, axis=(0, 1)) + noise) ** 1.5, axis=0, dtype=complex)
    lag = min(_DRIFT_LAG, int(np.count_nonzero(rows[:, :, 1:].any(axis=2).mean(axis=0) > _COMMON_SYMBOL)) // 2)
    if lag < 2:
        return 0.0, 0.0
    delays, sums = best_slope(np.sum(fourths[lag:] * fourths[:-lag].conj(), axis=0), 0.5)
    return float(np.angle(sums[0])) / 4 / lag, float(delays[0]) / 4 / lag


def _snapped(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return values on the simplest grid that they fit: 2, 4 or 8 phases, or else one magnitude, or as they are."""
    size = np.average(np.abs(values), weights=weights)
    for count, shift, allowed in _GRIDS:
        angles = np.angle(values)
        if count:
            angles = (np.round(angles * count / (2 * np.pi) - shift) + shift) * 2 * np.pi / count
        if np.average(np.abs(values / size - np.exp(1j * angles)) ** 2, weights=weights) < _SNAP * allowed:
            return size * np.exp(1j * angles)
    return values


def _own_waveform(frames: Frames, shape: Shape, bins: np.ndarray, centre: int) -> Waveform:
    first, second = frames.training[:, bins]
    carriers, payloads = bins - centre, frames.payloads[..., bins]
    pilots = layout.find_pilots(payloads, frames.noise)
    is_data = ~np.isin(np.arange(len(bins)), pilots.columns)
    rows = payloads[:, layout.header_symbols(payloads) : _LEARNT_SYMBOLS].reshape(-1, len(bins))
    found = equaliser.equalise(rows[rows.any(axis=1)][:, is_data].astype(complex), frames.noise)
    centred, spread = (
        np.exp(2j * np.pi * carriers * frames.delay / shape.fft_len),
        (shape.cp_len / 4 + 0.6) / shape.fft_len,
    )
    gains = equaliser.smoothest(carriers[is_data], found._replace(gains=found.gains * centred[is_data]), spread)
    channel = equaliser.interpolated(carriers, is_data, gains, found.variances, 1.3 * spread) / centred
    weights = np.abs(channel) ** 2
    training = _snapped(second / channel, weights)
    scale = np.sqrt(np.mean(np.abs(training) ** 2))
    channel, kept = second / training, is_data | pilots.is_one_sequence
    is_on = np.abs(first) ** 2 > np.abs(second) ** 2 / _EMPTY_CARRIER
    for parity in (0, 1):  # Schmidl and Cox's first symbol
        if np.sum(np.abs(first[carriers % 2 != parity]) ** 2) < np.sum(np.abs(first) ** 2) / _EMPTY_HALF:
            is_on &= carriers % 2 == parity
    if not frames.is_identical:
        first = first / channel * is_on
        first[is_on] = _snapped(first[is_on], weights[is_on])
    has_pilots = len(pilots.columns) and pilots.is_one_sequence
    values = _snapped(pilots.values / channel[pilots.columns], weights[pilots.columns]) if has_pilots else np.zeros(0)
    return Waveform(
        *shape,
        carriers[kept],
        (training[kept] / scale).round(4),
        carriers[pilots.columns] if has_pilots else (),
        (values / scale).round(3),
        int(frames.lengths[0]) if np.ptp(frames.lengths) == 0 else UNKNOWN,
        found.modulation,
        frames.shared_prefix,
        name=NAME,
        pilot_polarity=pilots.signs[:, 0] if has_pilots else [1],
        first_training=None if frames.is_identical else (first[kept] / scale).round(4),
        payload_amplitude=1.0 if abs(scale - 1) < _SAME_LEVEL else round(float(1 / scale), 3),
    )


def _preamble_alone(frames: Frames, shape: Shape, bins: np.ndarray, centre: int) -> Waveform:
    """With no payload to go by, the channel's phases stay in the training symbol."""
    late = np.exp(2j * np.pi * (bins - centre) * frames.delay / shape.fft_len)
    training = np.exp(1j * np.angle(frames.training[1, bins])) * late
    return Waveform(*shape, bins - centre, training.round(4), shared_prefix=frames.shared_prefix, name=NAME)


@np.errstate(all="ignore")
def learn_link(samples: np.ndarray, shape: Shape, sfo: float = 0.0) -> Link | None:
    """Return the link in samples at its own rate and near their centre, if its frames begin with the same two symbols.

    `shape` may be a few samples off in its prefix. `sfo` need only be good to half a sample in a symbol.
    """
    x, taken_sfo = np.ascontiguousarray(samples - samples.mean(), np.complex64), 0.0
    x /= x.std()
    cfo = _fractional_cfo(x, shape)
    for number in range(_MOST_PASSES):
        steady = Rotator(-cfo / shape.fft_len).process(x)
        frames = find_frames(Resampler(1 / (1 + taken_sfo)).process(steady) if taken_sfo else steady, shape)
        if frames and not number and abs(frames.cfo) > _LEAKING_CFO:  # pilots and training have pulled the first guess
            cfo += frames.cfo
            continue
        if not frames or len(bins := layout.used_bins(frames)) < LEAST_CARRIERS:
            return None
        stock = layout.stock_words(frames, shape, bins)
        centre, is_symmetric = (stock.centre, True) if stock else layout.middle_of(bins)
        phase, delay = _drift(frames, shape, stock)
        slip = round(delay + (sfo - taken_sfo) * shape.symbol)
        if slip and 0 < shape.cp_len + slip <= shape.fft_len:
            shape = shape._replace(cp_len=shape.cp_len + slip)
        elif centre:  # so that each symbol's phase goes on from the last
            cfo += centre
        elif abs(delay) / shape.symbol * np.abs(bins).max() > _LEAKING and not taken_sfo:
            taken_sfo, cfo = -delay / shape.symbol, cfo + phase / (2 * np.pi) * shape.fft_len / shape.symbol
        else:
            break
    else:
        return None
    payloads = _steadied(frames.payloads, phase, delay, 1)
    if not stock:
        more = _finer_drift(payloads, frames.noise)
        payloads, phase, delay = _steadied(payloads, *more, 1), phase + more[0], delay + more[1]
    frames = frames._replace(payloads=payloads, training=_steadied(frames.training, phase, delay, -1))
    if stock:
        with contextlib.suppress(ValueError):
            return Link(layout.stock_waveforms(frames, shape, stock, NAME), cfo, True)
    waveforms = []
    if np.median(frames.lengths) >= 1:
        with contextlib.suppress(ValueError):  # what was learnt makes no waveform that a receiver can find
            template(waveform := _own_waveform(frames, shape, bins, centre))
            waveforms.append(waveform)
    if frames.is_identical:
        waveforms.append(_preamble_alone(frames, shape, bins, centre))
    return Link(waveforms, cfo, is_symmetric)
