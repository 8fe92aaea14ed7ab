"""The detector's first stage, which sees every sample: where does the stream repeat itself at the preamble's lag?

Sums are taken over blocks on a fixed grid and never carried along, so a strong burst, a NaN or the place where the
input was cut leaves no trace on later windows.
"""

from typing import NamedTuple

import numpy as np

from .jit import routine
from .transform import power
from .waveform import Waveform

_CHANCE = 1e-4  # that a window of noise goes on to the second stage
_SFO_REACH = 2e-4  # with large FFTs, lags are tried out to this SFO
_ROUNDING = 1e-5  # below this share of a window's energy, what DC leaves is single-precision rounding


class Screen(NamedTuple):
    hop: int
    blocks: int  # hops in a window
    lag: int
    slips: int  # further lags tried on each side
    other_lag: int  # one at which the preamble does not repeat
    threshold: float


def make_screen(waveform: Waveform) -> Screen:
    size = waveform.fft_len
    hop = size // 4
    blocks = waveform.symbol_len // hop
    spectrum = np.zeros(size)
    spectrum[waveform.carriers] = np.abs(waveform.training) ** 2
    repeats = np.abs(np.fft.ifft(spectrum)) / spectrum.mean()
    other_lag = min(range(size // 2, size // 4, -1), key=lambda lag: max(repeats[lag], 0.2))
    threshold = 1 - _CHANCE ** (1 / (hop * blocks - 2))
    return Screen(hop, blocks, waveform.lag, round(_SFO_REACH * waveform.lag), other_lag, threshold)


@routine
def _sums(x: np.ndarray, first: int, count: int, lag: int, out: np.ndarray) -> None:
    """Write Σa*b, Σa, Σb (each as two reals), Σ|a|² and Σ|b|², where b is `lag` samples after a."""
    pr = pi = ar = ai = br = bi = ea = eb = np.float32(0)
    for n in range(count):
        a, b = x[np.uint64(first + n)], x[np.uint64(first + lag + n)]
        pr += a.real * b.real + a.imag * b.imag
        pi += a.real * b.imag - a.imag * b.real
        ar, ai, br, bi = ar + a.real, ai + a.imag, br + b.real, bi + b.imag
        ea += a.real * a.real + a.imag * a.imag
        eb += b.real * b.real + b.imag * b.imag
    out[0], out[1], out[2], out[3], out[4], out[5], out[6], out[7] = pr, pi, ar, ai, br, bi, ea, eb


@routine
def _coefficient(sums: np.ndarray, count: int) -> float:
    """Return the squared correlation coefficient, with each window's mean (the DC offset) taken out."""
    a, b = complex(sums[2], sums[3]), complex(sums[4], sums[5])
    ea, eb = sums[6] - power(a) / count, sums[7] - power(b) / count
    value = power(complex(sums[0], sums[1]) - a.conjugate() * b * (1 / count)) / (ea * eb)
    return value if ea > _ROUNDING * sums[6] and eb > _ROUNDING * sums[7] and value < 2 else 0.0


@routine
def repetition(x: np.ndarray, first: int, count: int, screen: Screen) -> tuple[np.ndarray, np.ndarray]:
    """Return the coefficient, and the lag that gave it, for `count` windows a hop apart from sample `first`."""
    values, lags = np.zeros(count), np.full(count, screen.lag)
    blocks, window, one = np.empty((count + screen.blocks - 1, 8)), np.empty(8), np.empty(8)
    for lag in range(screen.lag - screen.slips, screen.lag + screen.slips + 1):
        for i in range(len(blocks)):
            _sums(x, first + i * screen.hop, screen.hop, lag, one)
            for j in range(8):
                blocks[i, j] = one[j]
        for i in range(count):
            for j in range(8):
                window[j] = blocks[i, j]
            for block in range(1, screen.blocks):
                for j in range(8):
                    window[j] += blocks[np.uint64(i + block), j]
            value = _coefficient(window, screen.hop * screen.blocks)
            if value > values[i]:
                values[i], lags[i] = value, lag
    return values, lags


@routine
def is_steady(x: np.ndarray, first: int, value: float, screen: Screen, work: np.ndarray) -> bool:
    """Tell whether the window repeats at another lag too, as a tone, settling DC and Wi-Fi's short symbols do."""
    count = screen.hop * screen.blocks
    _sums(x, first, count, screen.other_lag, work)
    return _coefficient(work, count) > 0.5 * value
