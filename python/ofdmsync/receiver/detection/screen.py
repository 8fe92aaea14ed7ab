# SPDX-License-Identifier: GPL-3.0-or-later
"""The detector's first stage, which sees every sample: where does the stream repeat itself at the preamble's lag?

Sums are taken over blocks on a fixed grid and never carried along, so a strong burst, a NaN or the place where the
input was cut leaves no trace on later windows.
"""

from typing import NamedTuple

import numpy as np

from ...dsp.kernels.jit import inlined, routine
from ...dsp.kernels.lanes import WIDTH, Eight, get, total
from ...dsp.kernels.vectors import fill, power
from ...dsp.prefix import lag_products, running_sums
from ...signals.waveform import Waveform

_CHANCE = 1e-4  # that a window of noise goes on to the second stage
_SFO_REACH = 2e-4  # with large FFTs, lags are tried out to this SFO
TILE = 256  # windows at a time, so that their sums and samples stay in the cache
_ROUNDING = 1e-5  # below this share of a window's energy, what DC leaves is single-precision rounding
_OTHER_BLOCKS = 0.2  # a coefficient between a preamble's at 0 dB and a payload's
_PAYLOAD_COEFFICIENT = 0.3  # the most that a payload's prefixes give
_TONE_COEFFICIENT = 0.9  # which only a strong tone has at both lags
_STEADY_SHARE = 0.5  # of the repetition at the preamble's lag; a preamble has none at the other
_GLANCE = 16  # samples in which a strong tone shows itself, which saves time: it is a candidate at every hop


class Screen(NamedTuple):
    hop: int
    blocks: int  # hops in a window
    lag: int
    slips: int  # further lags tried on each side
    other_lag: int  # one at which the preamble does not repeat
    threshold: float
    prefixes_repeat: bool  # at this lag, in the payload


class Tile(NamedTuple):
    values: np.ndarray  # each window's coefficient
    lags: np.ndarray  # the lag that gave it
    sums: np.ndarray  # a row a block, and a spare one


def _looks_like_a_tone(waveform: Waveform, lag: int) -> bool:
    """Tell whether a glance at the training symbol repeats at this lag, as one at a Zadoff-Chu sequence may."""
    spectrum = np.zeros(waveform.fft_len, complex)
    spectrum[waveform.carriers] = waveform.known_symbols[1]
    twice = np.tile(np.fft.ifft(spectrum), 2)
    energies = running_sums(np.abs(twice) ** 2, _GLANCE)
    repeats = np.abs(running_sums(lag_products(twice, lag), _GLANCE)) ** 2
    return bool(np.any(repeats > 0.8 * _TONE_COEFFICIENT * energies[lag:] * energies[:-lag]))


def make_screen(waveform: Waveform, lag: int, length: int) -> Screen:
    """The preamble repeats at `lag`, for `length` samples and a prefix."""
    size = waveform.fft_len
    hop = size // 4 if length else waveform.cp_len // 4
    blocks = (length + waveform.cp_len) // hop
    spectrum = np.zeros(size)
    spectrum[waveform.carriers] = np.abs(waveform.known_symbols[0]) ** 2
    repeats = np.abs(np.fft.ifft(spectrum)) / spectrum.mean()
    lags = sorted(range(size // 2, size // 4, -1), key=lambda lag: max(repeats[lag], 0.2))
    other_lag = next((lag for lag in lags if not _looks_like_a_tone(waveform, lag)), lags[0])
    threshold = 1 - _CHANCE ** (1 / (hop * blocks - 2))
    if waveform.shared_prefix:
        # At a lag of N each payload symbol's prefix repeats too. Stay 2.2 deviations above what that gives.
        prefix = waveform.cp_len / waveform.symbol_len + 2.2 / np.sqrt(2 * hop * blocks)
        threshold = max(threshold, float(prefix**2))
    return Screen(hop, blocks, lag, round(_SFO_REACH * lag), other_lag, threshold, waveform.shared_prefix)


@inlined
def _added(sums: tuple, a: Eight, b: Eight) -> tuple:
    along, sum_a, sum_b, in_a, in_b = sums
    return along + a.conjugate() * b, sum_a + a, sum_b + b, in_a + power(a), in_b + power(b)


@routine
def _sums(x: np.ndarray, first: int, count: int, lag: int, out: np.ndarray) -> None:
    """Write Σa*b, Σa, Σb (each as two reals), Σ|a|² and Σ|b|², where b is `lag` samples after a."""
    early = x[np.uint64(first) :]
    late = x[np.uint64(first + lag) :]
    lanes: tuple = 0j, 0j, 0j, 0.0, 0.0
    for i in range(count // WIDTH):
        lanes = _added(lanes, get(early, i), get(late, i))
    sums = total(lanes[0]), total(lanes[1]), total(lanes[2]), total(lanes[3]), total(lanes[4])
    for n in range(count - count % WIDTH, count):
        sums = _added(sums, early[n], late[n])
    along, sum_a, sum_b, in_a, in_b = sums
    out[0] = along.real
    out[1] = along.imag
    out[2] = sum_a.real
    out[3] = sum_a.imag
    out[4] = sum_b.real
    out[5] = sum_b.imag
    out[6] = in_a
    out[7] = in_b


@routine
def _coefficient(sums: np.ndarray, count: int) -> float:
    """Return the squared correlation coefficient, with each window's mean (the DC offset) taken out."""
    a = complex(sums[2], sums[3])
    b = complex(sums[4], sums[5])
    ea = sums[6] - power(a) / count
    eb = sums[7] - power(b) / count
    value = power(complex(sums[0], sums[1]) - a.conjugate() * b * (1 / count)) / (ea * eb)
    return value if ea > _ROUNDING * sums[6] and eb > _ROUNDING * sums[7] and value < 2 else 0.0


@routine
def _is_one_prefix(blocks: np.ndarray, first: int, window: np.ndarray, screen: Screen) -> bool:
    """Tell whether nearly all of a window's repetition lies in two blocks, as a payload symbol's prefix does."""
    whole = np.sqrt(window[0] ** 2 + window[1] ** 2)
    best = previous = 0.0
    for i in range(first, first + screen.blocks):
        along = (blocks[i, 0] * window[0] + blocks[i, 1] * window[1]) / whole
        best = max(best, along + previous)
        previous = along
    # A preamble at 0 dB has a coefficient of 0.44 ± 0.09 on the other blocks, and payload one of 0.1.
    return whole - best < _OTHER_BLOCKS * np.sqrt(window[6] * window[7]) * (1 - 2 / screen.blocks) * min(
        1.0, 4 / np.sqrt(screen.hop)
    )


@routine
def _screen_at_lag(
    x: np.ndarray, first: int, lag: int, screen: Screen, values: np.ndarray, lags: np.ndarray, blocks: np.ndarray
) -> None:
    window = blocks[-1]
    for i in range(len(values) + screen.blocks - 1):
        _sums(x, first + i * screen.hop, screen.hop, lag, blocks[i])
    for i in range(len(values)):
        s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = 0.0
        for block in range(i, i + screen.blocks):
            row = blocks[np.uint64(block)]
            s0 = s0 + row[0]
            s1 = s1 + row[1]
            s2 = s2 + row[2]
            s3 = s3 + row[3]
            s4 = s4 + row[4]
            s5 = s5 + row[5]
            s6 = s6 + row[6]
            s7 = s7 + row[7]
        window[0] = s0
        window[1] = s1
        window[2] = s2
        window[3] = s3
        window[4] = s4
        window[5] = s5
        window[6] = s6
        window[7] = s7
        value = _coefficient(window, screen.hop * screen.blocks)
        if (
            screen.prefixes_repeat
            and screen.threshold < value < _PAYLOAD_COEFFICIENT
            and _is_one_prefix(blocks, i, window, screen)
        ):
            continue
        if value > values[i]:
            values[i] = value
            lags[i] = lag


@routine
def make_tile(screen: Screen) -> Tile:
    return Tile(np.empty(TILE), np.empty(TILE, np.int64), np.empty((TILE + screen.blocks, 8)))


@routine
def repetition(x: np.ndarray, first: int, count: int, screen: Screen, tile: Tile) -> None:
    """Fill the tile for `count` windows a hop apart from sample `first`."""
    fill(tile.values, 0.0)
    for lag in range(screen.lag - screen.slips, screen.lag + screen.slips + 1):
        _screen_at_lag(x, first, lag, screen, tile.values[:count], tile.lags, tile.sums)


@routine
def is_steady(x: np.ndarray, first: int, value: float, screen: Screen, work: np.ndarray) -> bool:
    """Tell whether the window repeats at another lag too, as a tone, settling DC and Wi-Fi's short symbols do."""
    count = screen.hop * screen.blocks
    if value > _TONE_COEFFICIENT and count >= _GLANCE:
        _sums(x, first + (count - _GLANCE) // 2, _GLANCE, screen.other_lag, work)
        if _coefficient(work, _GLANCE) > _TONE_COEFFICIENT:
            return True
    _sums(x, first, count, screen.other_lag, work)
    return _coefficient(work, count) > _STEADY_SHARE * value
