# SPDX-License-Identifier: GPL-3.0-or-later
"""Radio → a queue, from which the calibrator reads as it retunes. As a program, this is `calibrate`."""

import queue
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import numpy as np

from ..blocks.support.plumbing import rate_converter, sample_sink
from ..blocks.support.tags import Tag, note_radio_tags
from ..dsp.resampling import swap_iq
from ..io.radios.drivers import Radio
from ..receiver.timebase import Timebase
from .runner import Flowgraph, run_program

_PIECE = 1 << 15  # at most
# Seconds without samples that end a burst, and after which any does:
_PAUSE = 0.004
_LONGEST_BURST = 0.03
_WORTH_DECIMATING = 1.5
_QUEUED_SECONDS = 4.0  # that a search may take before the radio has to wait


class Tap(Flowgraph):
    """While no samples come, `on_wait` gets when the last did, and their count. `ended` is raised at the end.

    A radio that samples far faster than `rate` is decimated to it.
    """

    def __init__(
        self, radio: Radio, rate: float, is_swapped: bool, on_wait: Callable[[float, int], None], ended: Exception
    ) -> None:
        super().__init__()
        self._radio = radio
        self._on_wait = on_wait
        self._ended = ended
        is_fast = radio.samp_rate > _WORTH_DECIMATING * rate
        self.samp_rate = rate * radio.crystal if is_fast else radio.samp_rate
        self.timebase = Timebase(self.samp_rate)
        self._queue: queue.Queue[np.ndarray] = queue.Queue(max(64, round(_QUEUED_SECONDS * self.samp_rate / 4096)))
        self._rest: np.ndarray = np.zeros(0, np.complex64)
        self._count = 0
        self._is_swapped = is_swapped
        self._closed = threading.Event()
        decimator = [rate_converter(radio.samp_rate / self.samp_rate)] if is_fast else []
        self.connect(radio.block, *decimator, sample_sink(self._put))

    def _put(self, samples: np.ndarray, tags: list[Tag]) -> None:
        note_radio_tags(tags, self.timebase)
        self.timebase.advance(sys.maxsize)
        while not self._closed.is_set():
            with suppress(queue.Full):
                return self._queue.put(swap_iq(samples.copy(), self._is_swapped), timeout=0.1)

    def close(self) -> None:
        self._closed.set()
        self._radio.close()

    @contextmanager
    def running(self) -> Iterator["Tap"]:
        self._waiter = self._launch(_PIECE)
        try:
            yield self
        finally:
            self._halt(self._waiter)

    def _next(self) -> np.ndarray:
        began = time.monotonic()
        while True:
            with suppress(queue.Empty):
                return self._queue.get(timeout=0.1)
            if not self._waiter.is_alive():
                raise self._ended
            self._on_wait(began, self._count)

    def read(self, seconds: float) -> np.ndarray:
        wanted = round(seconds * self.samp_rate)
        pieces = [self._rest]
        held = len(self._rest)
        while held < wanted:
            pieces.append(self._next())
            held = held + len(pieces[-1])
            self._count = self._count + len(pieces[-1])
        samples, self._rest = np.split(np.concatenate(pieces), [wanted])
        return samples

    def burst(self) -> np.ndarray:
        pieces = [self._rest, self._next()]
        began = time.monotonic()
        with suppress(queue.Empty):
            while time.monotonic() < began + _LONGEST_BURST:
                pieces.append(self._queue.get(timeout=_PAUSE))
        self._rest = self._rest[:0]
        self._count = self._count + sum(map(len, pieces[1:]))
        return np.concatenate(pieces)

    def tune(self, frequency: float) -> float:
        return self._radio.tune(frequency)

    def dim(self, is_dimmed: bool) -> None:
        if controls := self._radio.controls:
            ranges = controls.ranges("gain")
            gain = self._radio.gain or 0.0
            far = max(
                ranges[0][0], min(ranges[-1][1], gain + 20), key=lambda other: abs(other - gain) + 10 * (other < gain)
            )
            controls.set_gain(far if is_dimmed else gain, False)


if __name__ == "__main__":
    run_program("calibrate")
