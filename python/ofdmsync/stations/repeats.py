# SPDX-License-Identifier: GPL-3.0-or-later
"""Measure η from whatever a station sends again after a known lag: its prefix, or its pilots.

This is the paper's cost (11), with no need to know the values that repeat or where the symbols begin. For two windows
one lag apart, z(k) = R1(k)·R0*(k), and a delay τ between them fits by |Σ z(k)·e^(j2πkτ/N)|². Each path meets only
itself there, so fading does not move the peak, and lost samples spoil only the windows that lie across them. The fits
of all windows are added as powers, as the phase between them is unknown: DVB-T2 turns its pilots' signs.

The lags are taken from short to long, and each settles the branch of the next.
"""

import math
from collections import deque

import numpy as np
import scipy.fft

from ..dsp.sample_buffer import SampleBuffer
from ..dsp.spectral_lines import ToneRemover, line_gains, local_median
from ..dsp.statistics import UNKNOWN, Estimate, robust_mean, short_to_long
from ..signals.broadcast import Mode
from .fading import Fading

BANDS = 64  # into which a window's bins are summed, so that delays of up to half as many samples show
_MEMORY = 1024  # blocks
_LEAST_BLOCKS = 4
_LEAST_HEIGHT = 5.0  # of the peak, in deviations of noise
_WIDEST_REACH = 2.0  # samples; pilots lie on a comb, so their peak comes again from about 3 samples on
_WEAK_TONE = 4e-4  # samples by which a tone that is too weak to be taken out moves a peak of full height
_RADIANS = 2 * np.pi * np.arange(BANDS) / BANDS  # by which each order turns for a sample of delay


def _spectra(stream: SampleBuffer, firsts: np.ndarray, size: int, fraction: float) -> np.ndarray:
    """Transform sine windows that begin `fraction` of a sample after `firsts`. The result still has that delay."""
    window = np.sin(np.pi * (np.arange(size) + 0.5 - fraction) / size).astype(np.float32)
    rows = np.lib.stride_tricks.sliding_window_view(stream.samples, size)[firsts - stream.first]
    return scipy.fft.fft(rows * window, overwrite_x=True)


def _bands(products: np.ndarray) -> np.ndarray:
    """Sum each window's bins into BANDS overlapping triangles, scaled so that noise alone fits by 1.

    With plain sums, the repeats that a pilot comb makes at other delays would fold onto the peak, and tilt it.
    """
    rows = products.reshape(len(products), BANDS, -1)
    ramp = np.arange(rows.shape[2], dtype=np.float32) / rows.shape[2]
    falling, rising = np.fft.fftshift(rows @ np.stack([1 - ramp, ramp], axis=1), axes=1).transpose(2, 0, 1)
    falling[:, 1:] += rising[:, :-1]
    # Windows count alike, so that neither a burst of noise nor a gain step outweighs the rest.
    powers = np.sum(np.abs(falling) ** 2, axis=1, keepdims=True) / np.mean(ramp**2 + (1 - ramp) ** 2)
    return falling / (np.sqrt(powers) + np.float32(1e-30))


class Repeats:
    """Compares windows of `size` samples with those `lag` of the sender's samples earlier, a block of them at a time.

    A block is kept as u(m) = Σ z(k + m)·z*(k), whose transform over m is the fit at every delay.
    """

    def __init__(self, lag: float, size: int, share: float, prefix: float = math.inf) -> None:
        """`share` is about that of the power that repeats, where any does. Give `prefix` if it is that which does."""
        self.lag = lag
        self.size = size
        self._share = share
        self._prefix = prefix
        self._blocks: deque[np.ndarray] = deque(maxlen=_MEMORY)  # turned to the nominal lag
        self._noises: deque[float] = deque(maxlen=_MEMORY)  # the variance of each block's fit where nothing repeats
        self._frequencies = np.fft.fftfreq(size, 1.0)

    def add(self, stream: SampleBuffer, firsts: np.ndarray, sfo: float) -> None:
        """Take the later windows, which begin at `firsts`. `sfo` is the best guess so far."""
        lag = self.lag / (1 + sfo)
        whole = round(lag)
        firsts = firsts[(firsts - whole >= stream.first) & (firsts + self.size <= stream.end)]
        if not len(firsts):
            return
        products = _spectra(stream, firsts, self.size, (lag - whole) / 2)
        products *= _spectra(stream, firsts - whole, self.size, (whole - lag) / 2).conj()
        products *= np.exp(2j * np.pi * (lag - whole) * self._frequencies).astype(np.complex64)
        bands = _bands(products)
        fits = np.sum(np.abs(scipy.fft.fft(bands, 2 * BANDS)) ** 2, axis=0, dtype=float)
        orders = scipy.fft.ifft(fits)[:BANDS]
        orders[:2] = 0  # neighbouring bands share noise, which would pull the peak towards the guess
        if np.isfinite(orders).all():
            self._blocks.append(orders * np.exp(1j * _RADIANS * (self.lag - lag)))
            self._noises.append(2.0 * len(firsts))

    def _peak(self, orders: np.ndarray, near: float, reach: float) -> tuple[float, float] | None:
        """Return the delay within `reach` of `near` at which the fit is highest, and that height."""
        delays = near + np.arange(-reach - 0.125, reach + 0.25, 0.125)
        fits = 2 * (np.exp(1j * np.outer(delays, _RADIANS)) @ orders).real
        at = int(fits.argmax())
        if at in (0, len(delays) - 1):
            return None
        delay = delays[at]
        for _ in range(3):
            turned = orders * np.exp(1j * _RADIANS * delay)
            delay -= (_RADIANS @ turned.imag) / (_RADIANS**2 @ turned.real)
        return delay, fits[at]

    def sfo(self, prior: Estimate, count: int) -> Estimate:
        """Return η from the last `count` blocks. It is unknown if `prior` is too loose, or if nothing repeats."""
        reach = 4 * math.sqrt(prior.variance) * self.lag + 0.5
        if min(len(self._blocks), count) < _LEAST_BLOCKS or reach > _WIDEST_REACH:
            return UNKNOWN
        blocks = np.array(self._blocks)[-count:]
        peak = self._peak(blocks.sum(axis=0), self.lag / (1 + prior.value) - self.lag, reach)
        if not (peak and peak[1] > _LEAST_HEIGHT * math.sqrt(sum(list(self._noises)[-count:]))):
            return UNKNOWN
        turned = blocks * np.exp(1j * _RADIANS * peak[0])
        # A block alone would move the peak by the fit's first derivative over its second.
        shift, variance = robust_mean(-turned.imag @ _RADIANS, turned.real @ _RADIANS**2)
        variance += shift**2 / 4 + (_WEAK_TONE / self._share) ** 2
        lean = self._lean(turned.real.sum(axis=0))
        delay = peak[0] + shift + lean / 2
        variance = variance + (0.8 * lean) ** 2
        return Estimate(self.lag / (self.lag + delay) - 1, variance / self.lag**2)

    def _lean(self, orders: np.ndarray) -> float:
        """Return by how much a prefix's peak lies early, if the sender's band edges are heard. In a slice it does not.

        At d samples beyond the useful symbol, only prefix − d samples repeat. That slope moves a peak of curvature c by
        1/(prefix·c). Which case holds is not known, so half is taken out, and the deviation covers both.
        """
        return float(2 * orders.sum() / (orders @ _RADIANS**2) / self._prefix)


def rough_sfo(samples: np.ndarray, lag: float, reach: float) -> Estimate:
    """Return η from the highest repeat within `reach`, as a ratio, of `lag`."""
    shares = repeating_shares(samples)
    low = round(2 * lag * (1 - reach))
    near = shares[low : round(2 * lag * (1 + reach)) + 1]
    if not (len(near) and near.max() > 4 / math.sqrt(len(samples))):
        return UNKNOWN
    return sfo_of_lag(lag, peak_lag(shares, low + int(near.argmax())))


def sfo_of_lag(sent: float, heard: float) -> Estimate:
    """Return η from a lag that a search has found to about a tenth of a sample."""
    return Estimate(sent / heard - 1, (0.1 / sent) ** 2)


def peak_lag(shares: np.ndarray, at: int) -> float:
    """Return the lag of the top of a parabola through `shares` around the index `at`."""
    before, top, after = shares[at - 1 : at + 2]
    return (at + float(np.clip((before - after) / (2 * (before - 2 * top + after) - 1e-30), -0.5, 0.5))) / 2


def repeating_shares(samples: np.ndarray) -> np.ndarray:
    """Return the share of the power that repeats at each half sample of lag, with the spectrum's lines cut down."""
    size = scipy.fft.next_fast_len(len(samples) * 5 // 4 // 256) * 256
    powers = np.abs(scipy.fft.fft(np.nan_to_num(samples), size)) ** 2
    powers *= line_gains(powers, 8 * local_median(powers, 256))
    padded = np.insert(powers, size // 2, np.zeros(size, powers.dtype))
    return np.abs(scipy.fft.rfft(padded)) / (powers.sum() + 1e-30)


_TONE_WINDOW = 1 << 14  # finds tones down to -29 dB
_SHORTEST_PILOT_LAG = 3.5e-3  # seconds; shorter ones are too blunt, and are doubled
_NEXT_LAG = 4  # which also reaches the 16 symbols of DVB-T2's sparsest pilots
_PILOT_SHARE = 0.12  # of the power
_PILOTS_TILT = 0.012  # samples by which pilots, which repeat at every symbol too, move a prefix's peak
_WIDEST_WINDOW = 4096


def _window(samples: float) -> int:
    return int(np.clip(2 ** round(math.log2(samples)), BANDS, _WIDEST_WINDOW))


def _stages(mode: Mode, rate: float) -> list[Repeats]:
    stages = [Repeats(mode.useful * rate, _window(mode.prefix * rate), 1.0, mode.prefix * rate)]
    if lag := mode.pilot_symbols * mode.symbol:
        lag *= 2 ** max(0, math.ceil(math.log2(_SHORTEST_PILOT_LAG / lag)))
        stages += [
            Repeats(seconds * rate, _window(mode.symbol * rate), _PILOT_SHARE) for seconds in (lag, _NEXT_LAG * lag)
        ]
    return [stage for stage in stages if stage.lag >= stage.size]  # or a window would overlap its own repeat


class LagSequence:
    """Reads a station's stream in blocks of `block` samples. `rough` is η as the search found it."""

    def __init__(self, mode: Mode, rate: float, block: int, rough: Estimate) -> None:
        self.rough = rough
        self._block = block
        self._stages = _stages(mode, rate)
        self.fading = Fading(mode.prefix * rate)
        self._kept = round(max((1.01 * stage.lag + stage.size for stage in self._stages), default=0))
        self._tones: ToneRemover | None = None
        self._done = self.blocks = 0

    def read(self, stream: SampleBuffer, sfo: float) -> None:
        """Take what is new in `stream`. `sfo` is the best guess so far."""
        if self._tones is None or not stream.first <= self._tones.end <= stream.end:
            self._tones = ToneRemover(_TONE_WINDOW, stream.first)
            self._done = stream.first
        self._tones.read(stream)
        clean = self._tones.stream
        while clean.end >= self._done + self._block:
            end = self._done + self._block
            for stage in self._stages:
                hop = stage.size // 2 if stage is self._stages[0] else stage.size  # a prefix must not fall between two
                stage.add(clean, hop * np.arange(self._done // hop + 1, end // hop + 1) - stage.size, sfo)
            self.fading.add(clean.between(self._done, end))
            self._done = end
            self.blocks = self.blocks + 1
        clean.discard_before(self._done - self._kept)

    def blocks_in(self, span: float) -> int:
        return min(self.blocks, math.ceil(span / self._block) + 8)

    def estimates(self, blocks: int, fallback: Estimate) -> list[Estimate]:
        """Return η from each stage that shows a repeat in the last `blocks`, the shortest first.

        `fallback` settles the pilots' branch where the prefix is too short for that.
        """
        found: list[Estimate] = []
        # A path that moves, or a loss of one sample, shifts a peak in part.
        moved = (self.fading.movement(blocks).of_paths + 0.15**2) / max(blocks * self._block, 1) ** 2
        has_prefix = False
        for number, stage in enumerate(self._stages):
            prior = short_to_long(found)[0] if found else fallback if number else self.rough
            value, variance = stage.sfo(prior, blocks)
            if math.isfinite(variance):
                found.append(Estimate(value, variance + moved))
                has_prefix |= not number
        if has_prefix and len(found) > 1:
            found[0] = Estimate(found[0].value, found[0].variance + (_PILOTS_TILT / self._stages[0].lag) ** 2)
        return found
