"""Undo a frequency shift and a change of rate: the channel's offsets in reverse, or a down-conversion."""

from collections import deque
from collections.abc import Iterable, Iterator

import numpy as np

from .resampler import Resampler, Rotator

MAX_CFO_STD = 0.02  # subcarriers: an error this large leaks -29 dB between carriers
MAX_SFO_STD = 5e-6  # good crystals differ by no more, so a looser estimate may do harm


class Corrector:
    """Derotates, then resamples. In that order the band is centred before it meets the resampler's filter."""

    def __init__(self, shift: float = 0.0, step: float = 1.0) -> None:
        """Move `shift` (cycles an input sample) to DC, and keep one output for each `step` inputs."""
        self._shift, self._step = shift, step
        self._rotator = Rotator(-shift)
        self.resampler = Resampler(step, max(1.0, step))

    def set_offsets(self, cfo: float, sfo: float, fft_len: int) -> None:
        """Remove the offsets of equation (1) as well, from now on."""
        self._rotator.set_frequency(-self._shift - cfo * (1 + sfo) / fft_len / self._step)
        self.resampler.set_step(self._step / (1 + sfo))

    def process(self, samples: np.ndarray) -> np.ndarray:
        return self.resampler.process(self._rotator.process(samples))

    def flush(self) -> np.ndarray:
        return self.resampler.flush()


def correct_stretches(
    pieces: Iterable[np.ndarray], schedule: list[tuple[int, float, float]], fft_len: int, shift: float, step: float
) -> Iterator[np.ndarray]:
    """Yield a whole stream corrected. `schedule` lists (first input sample, cfo, sfo) in order."""
    corrector, waiting, index = Corrector(shift, step), deque(schedule), 0
    for piece in pieces:
        while waiting and waiting[0][0] < index + len(piece):
            first, cfo, sfo = waiting.popleft()
            yield corrector.process(piece[: first - index])
            piece, index = piece[first - index :], first
            corrector.set_offsets(cfo, sfo, fft_len)
        yield corrector.process(piece)
        index += len(piece)
    yield corrector.flush()
