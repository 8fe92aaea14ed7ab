# SPDX-License-Identifier: GPL-3.0-or-later
"""A station's own view of the radio's stream, centred on it and at its standard's rate, and its symbols' spectra."""

from typing import NamedTuple

import numpy as np

from ..dsp.kernels.fft import Plan, fft, make_plan
from ..dsp.kernels.jit import kernel, routine
from ..dsp.kernels.vectors import is_finite, power, quick_phasor, single, single_complex
from ..dsp.resampling import Resampler, Rotator, swap_iq
from ..dsp.sample_buffer import SampleBuffer


class Span(NamedTuple):
    low: float
    high: float


class Guess(NamedTuple):
    """What is taken out of the samples before a search, so that the offsets that are left are small."""

    cfo: float = 0.0  # Hz
    sfo: float = 0.0
    is_swapped: bool = False  # I and Q

    def with_cfo(self, rest: float) -> float:
        """Return the whole CFO, given the rest that was measured in the baseband."""
        return self.cfo + rest * (1 + self.sfo)

    def with_sfo(self, rest: float) -> float:
        return self.sfo + rest * (1 + self.sfo)


class Baseband:
    """Fills `stream` at `rate`, from the radio's sample `first` on. Both count from the start of the radio's stream."""

    def __init__(self, samp_rate: float, rate: float, guess: Guess, first: int) -> None:
        step = samp_rate / rate / (1 + guess.sfo)
        self.guess = guess
        self.rate = rate
        self.stream = SampleBuffer(start=round(first / step))
        self.sample = 1 / step  # the length of one of the radio's samples
        self._rotator = Rotator(-guess.cfo / samp_rate) if guess.cfo else None
        self._resampler = Resampler(step, max(1.0, samp_rate / rate)) if abs(step - 1) > 1e-12 else None

    def append(self, samples: np.ndarray) -> None:
        samples = swap_iq(samples, self.guess.is_swapped)
        samples = self._rotator.process(samples) if self._rotator else samples
        self.stream.append(self._resampler.process(samples) if self._resampler else samples)


@routine
def _mean(x: np.ndarray) -> complex:
    total = single_complex(0)
    for i in range(len(x)):
        total += x[i]
    return single_complex(total * (1 / len(x)))


@routine
def _rotate(values: np.ndarray, first: float, step: float) -> None:
    """Turn value i by first + step·i cycles."""
    start = single(first - np.floor(first))
    rate = single(step)
    for i in range(len(values)):
        values[i] *= quick_phasor(start + rate * single(i))


@kernel
def _transform(x: np.ndarray, places: np.ndarray, cycles: float, origin: float, plan: Plan, out: np.ndarray) -> None:
    size = out.shape[1]
    window = np.empty(out.shape[1], np.complex64)
    dc = _mean(x[max(0, round(places.min())) : max(0, round(places.max()) + size)])
    for row in range(len(places)):
        first = round(places[row])
        if 0 <= first <= len(x) - size and is_finite(power(dc)):
            samples = x[first:]
            late = (places[row] - first) / size
            for i in range(size):
                window[i] = samples[i] - dc
            _rotate(window, -cycles * (first - origin), -cycles)
            fft(window, out[row], plan)
            _rotate(out[row, : size // 2], 0.0, late)
            _rotate(out[row, size // 2 :], -late * size / 2, late)


def spectra_at(stream: SampleBuffer, places: np.ndarray, size: int, cycles: float, origin: float) -> np.ndarray:
    """Transform windows that begin at fractional `places`, without DC and without a CFO in cycles a sample.

    The CFO's phase is zero at the sample `origin`. A window beyond the stream gives zeros, and a NaN all of them.
    """
    out = np.zeros((places.size, size), np.complex64)
    first = float(stream.first)
    _transform(
        stream.samples, places.ravel() - first, float(cycles), origin - first, make_plan(size, np.complex64), out
    )
    return out.reshape(*places.shape, size)
