# SPDX-License-Identifier: GPL-3.0-or-later
"""Learn the waveform of a link that no preset fits: carriers, training symbols, pilots and modulation.

What is learnt counts only if the ordinary receiver then finds and tracks frames with it.
"""

import contextlib
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..dsp.checks import MAX_SFO
from ..dsp.choices import UNKNOWN
from ..dsp.prefix import lag_products, prefix_cfo, running_sums
from ..dsp.resampling import Corrector, Resampler, Rotator
from ..paper.training import template
from ..receiver.records import TransmitterRecord
from ..receiver.settings import Settings
from ..signals.waveform import LEAST_CARRIERS, Waveform
from .carriers import (
    Stock,
    equalise,
    find_pilots,
    header_symbols,
    interpolated,
    middle_of,
    smoothest,
    stock_waveforms,
    stock_words,
    used_bins,
)
from .known_signals import FrameFind, receive_stretch, tuned_to
from .nominal_rate import WORST_CRYSTALS, roughness
from .numerology import Numerology
from .occupancy import Band
from .repetition import LEAST_FRAMES, Frames, Shape, best_slope, find_frames
from .request import Request

NAME = "learnt"
_LEAKING = 0.004  # subcarriers by which an SFO moves the outer carriers, from which on it is taken out first
_LEAKING_CFO = 0.03  # subcarriers, which spill into their neighbours at -25 dB
_MOST_PASSES = 7  # each of which fixes one thing: the CFO's fraction, the prefix, the centre or the SFO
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
    sums = running_sums(lag_products(x, shape.fft_len), shape.cp_len)
    return prefix_cfo(sums * np.abs(sums)).value


def _fourth_powers(payloads: np.ndarray, noise: float) -> np.ndarray:
    """Return them summed over the frames, a row a symbol, with each carrier weighted by its amplitude."""
    powers = np.mean(np.abs(payloads) ** 2, axis=(0, 1))
    return np.sum(payloads**4 / (powers + noise) ** 1.5, axis=0, dtype=complex)


def _drift(frames: Frames, shape: Shape, stock: Stock | None) -> tuple[float, float]:
    """Return the phase and the delay by which each symbol differs from the one before."""
    first, second = frames.training
    reach = 0.3 + shape.cp_len / 8
    carriers = np.fft.fftfreq(shape.fft_len, 1.0)
    if stock:
        delays, sums = best_slope(second * first.conj() * stock.signs, reach)
        return float(np.angle(sums[0])), float(delays[0])
    if frames.is_identical:
        later = np.exp(-2j * np.pi * carriers * shape.cp_len * frames.shared_prefix)
        # A whole number of subcarriers turns shared symbols by a constant that is no drift, so the payload gives that.
        delays, sums = best_slope(second * later * first.conj(), reach)
        phase = float(np.angle(sums[0])) * (not frames.shared_prefix)
        delay = float(delays[0])
        if not frames.shared_prefix:
            return phase, delay
    rows = frames.payloads[:, :_LEARNT_SYMBOLS]
    if not rows.size:
        return 0.0, 0.0
    fourths = _fourth_powers(rows, frames.noise)
    delays, sums = best_slope(np.sum(fourths[1:] * fourths[:-1].conj(), axis=0), min(4 * reach, shape.fft_len / 8))
    return float(np.angle(sums[0])) / 4, float(delays[0]) / 4


def _steadied(rows: np.ndarray, phase: float, delay: float, first: int) -> np.ndarray:
    """Take a drift out of symbols that are numbered from `first`."""
    step = phase - 2 * np.pi * np.fft.fftfreq(rows.shape[-1], 1.0) * delay
    return rows * np.exp(-1j * np.outer(first + np.arange(rows.shape[-2]), step)).astype(np.complex64)


def _finer_drift(payloads: np.ndarray, noise: float) -> tuple[float, float]:
    """Return what drift is left, from the fourth powers of symbols that lie far apart."""
    rows = payloads[:, :_LEARNT_SYMBOLS]
    lag = min(_DRIFT_LAG, int(np.count_nonzero(rows[:, :, 1:].any(axis=2).mean(axis=0) > _COMMON_SYMBOL)) // 2)
    if lag < 2:
        return 0.0, 0.0
    fourths = _fourth_powers(rows, noise)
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
    carriers = bins - centre
    payloads = frames.payloads[..., bins]
    pilots = find_pilots(payloads, frames.noise)
    is_data = ~np.isin(np.arange(len(bins)), pilots.columns)
    rows = payloads[:, header_symbols(payloads) : _LEARNT_SYMBOLS].reshape(-1, len(bins))
    found = equalise(rows[rows.any(axis=1)][:, is_data].astype(complex), frames.noise)
    centred = np.exp(2j * np.pi * carriers * frames.delay / shape.fft_len)
    spread = (shape.cp_len / 4 + 0.6) / shape.fft_len
    gains = smoothest(carriers[is_data], found._replace(gains=found.gains * centred[is_data]), spread)
    channel = interpolated(carriers, is_data, gains, found.variances, 1.3 * spread) / centred
    weights = np.abs(channel) ** 2
    training = _snapped(second / channel, weights)
    scale = np.sqrt(np.mean(np.abs(training) ** 2))
    channel = second / training
    kept = is_data | pilots.is_one_sequence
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
        training_symbols=frames.training_symbols,
        first_training=None if frames.is_identical else (first[kept] / scale).round(4),
        payload_amplitude=1.0 if abs(scale - 1) < _SAME_LEVEL else round(float(1 / scale), 3),
    )


def _preamble_alone(frames: Frames, shape: Shape, bins: np.ndarray, centre: int) -> Waveform:
    """With no payload to go by, the channel's phases stay in the training symbol."""
    late = np.exp(2j * np.pi * (bins - centre) * frames.delay / shape.fft_len)
    training = np.exp(1j * np.angle(frames.training[1, bins])) * late
    return Waveform(
        *shape,
        bins - centre,
        training.round(4),
        shared_prefix=frames.shared_prefix,
        name=NAME,
        training_symbols=frames.training_symbols,
    )


@np.errstate(all="ignore")
def learn_link(samples: np.ndarray, shape: Shape, sfo: float = 0.0, has_mixer: bool = True) -> Link | None:
    """Return the link in samples at its own rate and near their centre, if its frames begin with the same two symbols.

    `shape` may be a few samples off in its prefix. `sfo` need only be good to half a sample in a symbol.
    With no mixer, as in a sound card, bin 0 is carrier 0.
    """
    x = np.ascontiguousarray(samples - samples.mean(), np.complex64)
    taken_sfo = 0.0
    x /= x.std()
    cfo = _fractional_cfo(x, shape)
    for number in range(_MOST_PASSES):
        steady = Rotator(-cfo / shape.fft_len).process(x)
        frames = find_frames(Resampler(1 / (1 + taken_sfo)).process(steady) if taken_sfo else steady, shape)
        if frames and not number and abs(frames.cfo) > _LEAKING_CFO:  # pilots and training have pulled the first guess
            cfo += frames.cfo
            continue
        if not frames or len(bins := used_bins(frames)) < LEAST_CARRIERS:
            return None
        stock = stock_words(frames, shape, bins)
        centre, is_symmetric = (0, True) if not has_mixer else (stock.centre, True) if stock else middle_of(bins)
        phase, delay = _drift(frames, shape, stock)
        slip = round(delay + (sfo - taken_sfo) * shape.symbol)
        if slip and 0 < shape.cp_len + slip <= shape.fft_len:
            shape = shape._replace(cp_len=shape.cp_len + slip)
        elif centre:  # so that each symbol's phase goes on from the last
            cfo += centre
        elif abs(delay) / shape.symbol * np.abs(bins).max() > _LEAKING and not taken_sfo:
            taken_sfo = -delay / shape.symbol
            cfo = cfo + phase / (2 * np.pi) * shape.fft_len / shape.symbol
        else:
            break
    else:
        return None
    payloads = _steadied(frames.payloads, phase, delay, 1)
    if not stock:
        more = _finer_drift(payloads, frames.noise)
        payloads = _steadied(payloads, *more, 1)
        phase = phase + more[0]
        delay = delay + more[1]
    frames = frames._replace(payloads=payloads, training=_steadied(frames.training, phase, delay, -1))
    if stock:
        with contextlib.suppress(ValueError):
            return Link(stock_waveforms(frames, shape, stock, NAME), cfo, True)
    waveforms = []
    if np.median(frames.lengths) >= 1:
        with contextlib.suppress(ValueError):  # what was learnt makes no waveform that a receiver can find
            template(waveform := _own_waveform(frames, shape, bins, centre))
            waveforms.append(waveform)
    if frames.is_identical:
        waveforms.append(_preamble_alone(frames, shape, bins, centre))
    return Link(waveforms, cfo, is_symmetric)


_WHOLE_SHARE = 3e-4  # by which a crystal may make a length miss its whole number
_LARGE_FFT = 512  # from which on the useful length itself tells the SFO
# A share of the frames, and a ratio of deviations, that chance does not give:
_MORE_TRACKED = 0.05
_SHARPER = 0.8
_LEAST_TRACKED = 0.5  # share of the frames. A waveform with no payload counts as that
_SAME_CFO = 0.25  # subcarriers between the receiver's CFO and the learnt one
_WIDEST = 0.8  # of its rate, that a signal may fill once it is thinned


class Learnt(NamedTuple):
    find: FrameFind
    is_symmetric: bool  # the carriers, about an empty one. If not, the CFO's whole subcarriers are a guess
    tracked: float  # share of the frames
    readings: list[TransmitterRecord]  # of the stretch that it was tried on
    has_mixer: bool = True

    @property
    def whole_subcarriers(self) -> str:
        """What the whole subcarriers of the CFO rest on."""
        return "no mixer" if not self.has_mixer else "symmetry" if self.is_symmetric else "guess"

    @property
    def sfo_std(self) -> float:
        return self.readings[0]["sfo_std"]

    def beats(self, likelier: "Learnt") -> bool:
        """A wrong constellation can be tracked too, but it passes for noise, and so loosens the SFO."""
        gain = self.tracked - likelier.tracked
        return gain > _MORE_TRACKED or gain > -_MORE_TRACKED and self.sfo_std < _SHARPER * likelier.sfo_std


def _nearest_shape(numerology: Numerology, step: float) -> Shape | None:
    """Return the lengths at one sample in `step`, if the useful one is a whole number. Learning fixes the prefix."""
    useful, symbol, blur = (length / step for length in numerology)
    slack = blur + _WHOLE_SHARE * useful
    sizes = range(max(16, math.ceil(useful - slack)), min(8192, math.floor(useful + slack)) + 1)
    size = min(sizes, key=lambda size: (roughness(size), abs(size - useful)), default=0)
    if size and roughness(size) > 7 and abs(size - useful) > slack - 0.75 * blur:  # so odd a length must fit well
        return None
    return Shape(size, round(symbol) - size) if size and round(symbol) > size else None


def _thinning(shape: Shape, band: Band) -> int:
    """Return by how much a signal can be thinned, which filters its neighbours out."""
    common = math.gcd(*shape)
    return max(
        factor
        for factor in range(1, common + 1)
        if factor == 1 or common % factor == 0 and factor * band.width < _WIDEST and shape.fft_len >= 16 * factor
    )


def learn(
    samples: np.ndarray,
    band: Band,
    numerology: Numerology,
    given: Settings,
    request: Request,
    is_alone: bool,
    has_mixer: bool = True,
) -> Learnt | None:
    """`given` has the recording's rate and the user's options. Its own waveform does not matter."""
    step = given.samp_rate / request.waveform_rate if given.samp_rate and request.waveform_rate else 1.0
    rate = given.samp_rate
    if not (shape := _nearest_shape(numerology, step)):
        return None
    if not (is_alone or request.waveform_rate) and rate and has_mixer:
        step = _thinning(shape, band)
        shape = Shape(shape.fft_len // step, shape.cp_len // step)
    shift = band.centre * (-1 if given.swap_iq else 1) * has_mixer
    sfo = (shape.fft_len * step / numerology.useful - 1) * (shape.fft_len >= _LARGE_FFT)
    link = learn_link(Corrector(shift, step, given.swap_iq).process(samples), shape, sfo, has_mixer)
    best: Learnt | None = None
    for waveform in link.waveforms if link else ():
        assert link
        base = replace(
            replace(request, waveform_rate=rate and rate / step).settings(waveform, rate, given.center_freq), step=step
        )
        settings, cfo = tuned_to(
            shift + link.cfo / step / shape.fft_len, base, step == 1 and is_alone and abs(shift) < band.width
        )
        # A Zadoff-Chu symbol at another whole CFO looks like itself at another delay, so a narrow search may find more.
        tries = [
            (one, receive_stretch(samples, one))
            for one in (settings, replace(settings, max_cfo=min(abs(cfo) + 0.5, settings.max_cfo)))
        ]
        settings, totals = max(tries, key=lambda one: sum(first["frames"] for first in one[1].readings.all()[:1]))
        readings = totals.readings.all()
        if not (readings and readings[0]["frames"] >= LEAST_FRAMES and abs(readings[0]["cfo"] - cfo) < _SAME_CFO):
            continue
        if (
            abs(readings[0]["sfo"])
            > (MAX_SFO if request.waveform_rate else WORST_CRYSTALS) + 3 * readings[0]["sfo_std"]
        ):  # no crystal, but another nominal rate
            continue
        tracked = totals.tracked / totals.frames if waveform.has_payload else _LEAST_TRACKED
        find = FrameFind(replace(base, step=step if request.waveform_rate else 1.0), settings, cfo)
        learnt = Learnt(find, link.is_symmetric, tracked, readings)
        if tracked >= _LEAST_TRACKED and (not best or learnt.beats(best)):
            best = learnt
    return best
