"""A station's own view of the radio's stream: centred on it, and at its standard's sample rate."""

from typing import NamedTuple

import numpy as np

from ..channel.resampler import Resampler, Rotator
from ..sample_buffer import SampleBuffer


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
        self.guess, self.rate, self.stream = guess, rate, SampleBuffer(start=round(first / step))
        self.sample = 1 / step  # the length of one of the radio's samples
        self._rotator = Rotator(-guess.cfo / samp_rate) if guess.cfo else None
        self._resampler = Resampler(step, max(1.0, samp_rate / rate)) if abs(step - 1) > 1e-12 else None

    def append(self, samples: np.ndarray) -> None:
        samples = samples.conj() if self.guess.is_swapped else samples
        samples = self._rotator.process(samples) if self._rotator else samples
        self.stream.append(self._resampler.process(samples) if self._resampler else samples)
