"""A band-limited resampler and a rotator whose rates can change while they run.

Both count in integers, so their output does not depend on how the input is cut, and neither drifts.
"""

import math
from functools import lru_cache

import numpy as np

from ..kernels import simd
from ..kernels.jit import kernel
from ..sample_buffer import SampleBuffer

MARGIN = simd.WIDTH // 2
_FRACTION_BITS = 48
_ONE = 1 << _FRACTION_BITS
# 32 taps with this Kaiser window are flat to -85 dB out to 26/64 of the rate. The nearest of 4096 phases adds -70 dB.
_BETA, _PHASE_BITS = 8.6, 12
_TURNS = np.exp(2j * np.pi * np.arange(4096) / np.array([[4096], [4096**2]])).astype(np.complex64)


@lru_cache(maxsize=4)
def _filters(decimation: float) -> tuple[np.ndarray, int]:
    """Return a low-pass filter for each fractional delay, and log2 of their number."""
    half = simd.WIDTH // 2 * math.ceil(decimation - 0.01)
    bits = max(1, _PHASE_BITS - int(math.log2(decimation)))
    delays = np.arange((1 << bits) + 1)[:, None] / (1 << bits)
    times = np.arange(1 - half, half + 1) - delays
    window = np.i0(_BETA * np.sqrt(1 - (times / half) ** 2)) / np.i0(_BETA)
    table = np.sinc(times / decimation) * window / decimation
    table[np.abs(table) < 1e-12] = 0
    return table.astype(np.float32), bits


@kernel
def _interpolate(
    real: np.ndarray, imag: np.ndarray, out: np.ndarray, table: np.ndarray, bits: int, fraction: int, step: int
) -> None:
    index, width = 0, table.shape[1]
    for n in range(len(out)):
        row = (((fraction >> (_FRACTION_BITS - bits - 1)) + 1) >> 1) * width
        a = b = np.float32(0)
        for j in range(0, width, simd.WIDTH):
            a += simd.dot(table, row + j, real, index + j)
            b += simd.dot(table, row + j, imag, index + j)
        out[n] = complex(a, b)
        fraction += step
        index += fraction >> _FRACTION_BITS
        fraction &= _ONE - 1


def advanced(samples: np.ndarray, first: float, count: int) -> np.ndarray:
    """Return `count` samples from the fractional index `first` on. It reads MARGIN more on each side."""
    (table, bits), out = _filters(1.0), np.empty(count, np.complex64)
    held = samples[int(first) + 1 - MARGIN : int(first) + count + MARGIN]
    assert len(held) == count + 2 * MARGIN - 1
    _interpolate(held.real.copy(), held.imag.copy(), out, table, bits, int(first % 1 * _ONE), _ONE)
    return out


class Resampler:
    """Output n is the input at time n·step, with no delay. `decimation` > 1 narrows the filter to match."""

    def __init__(self, step: float = 1.0, decimation: float = 1.0) -> None:
        self._table, self._bits = _filters(decimation)
        self.lookahead = self._table.shape[1] // 2
        self._input = SampleBuffer(self.lookahead - 1)
        self._position = 0
        self.produced = 0
        self.set_step(step)

    def set_step(self, step: float) -> None:
        self._step = round(step * _ONE)

    def output_index(self, input_index: int) -> int:
        """Return the coming output sample that lies nearest to an input sample, at the present step."""
        return self.produced + max(0, (int(input_index) * _ONE - self._position + self._step // 2) // self._step)

    def process(self, samples: np.ndarray) -> np.ndarray:
        self._input.append(samples)
        count = max(0, -((self._position - (self._input.end - self.lookahead) * _ONE) // self._step))
        out = np.empty(count, np.complex64)
        held = self._input.samples
        _interpolate(
            held.real.copy(), held.imag.copy(), out, self._table, self._bits, self._position % _ONE, self._step
        )
        self._position += count * self._step
        self.produced += count
        self._input.discard_before(self._position // _ONE + 1 - self.lookahead)
        return out

    def flush(self) -> np.ndarray:
        """Return the output that waits for samples after the stream's end. If more do come, the timing holds."""
        out = self.process(np.zeros(self.lookahead, np.complex64))
        self._input.discard_last(self.lookahead)
        return out


@kernel
def _rotate(samples: np.ndarray, out: np.ndarray, turns: np.ndarray, phase: int, step: int) -> None:
    for n in range(len(samples)):
        coarse, fine = np.uint64(phase >> 48), np.uint64(phase >> 36 & 4095)
        out[n] = samples[n] * (turns[0, coarse] * turns[1, fine])
        phase = (phase + step) & ((1 << 60) - 1)


class Rotator:
    """Multiplies by e^(j2π·f·n), for f in cycles a sample. The phase is continuous when f changes."""

    _CYCLE = 1 << 60

    def __init__(self, frequency: float = 0.0) -> None:
        self._phase = 0
        self.set_frequency(frequency)

    def set_frequency(self, frequency: float) -> None:
        self._step = round(frequency * self._CYCLE) % self._CYCLE

    def process(self, samples: np.ndarray) -> np.ndarray:
        out = np.empty(len(samples), np.complex64)
        _rotate(np.require(samples, np.complex64, ["C", "W"]), out, _TURNS, self._phase, self._step)
        self._phase = (self._phase + len(samples) * self._step) % self._CYCLE
        return out
