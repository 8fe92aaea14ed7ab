"""Radio → a queue, from which the calibrator reads as it retunes. As a program, this is `calibrate`."""

import math
import queue
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import numpy as np
from gnuradio import blocks

from ..blocks.support.base import Tag
from ..blocks.support.sample_sink import sample_sink
from ..io.radios.drivers import Radio
from .runner import Flowgraph, run_program

_PIECE = 4096  # at most, so that little of the old frequency is under way after a retune
_LONGEST_BACKLOG = 1.0  # seconds
_QUEUED_SECONDS = 4.0  # that a search may take before the radio has to wait


class Tap(Flowgraph):
    """While no samples come, `on_wait` gets when the last did, and their count. `ended` is raised at the end."""

    def __init__(self, radio: Radio, swap_iq: bool, on_wait: Callable[[float, int], None], ended: Exception) -> None:
        super().__init__()
        self._radio, self._on_wait, self._ended, self.samp_rate = radio, on_wait, ended, radio.samp_rate
        self._queue: queue.Queue[np.ndarray] = queue.Queue(max(64, round(_QUEUED_SECONDS * radio.samp_rate / _PIECE)))
        self._rest: np.ndarray = np.zeros(0, np.complex64)
        self._count = 0
        self._lags: deque[float] = deque(maxlen=8)  # only of the last retunes: lost samples add to the lag for good
        self._closed = threading.Event()
        self.connect(radio.block, *[blocks.conjugate_cc()] * swap_iq, sample_sink(self._put))

    def _put(self, samples: np.ndarray, tags: list[Tag]) -> None:
        while not self._closed.is_set():
            with suppress(queue.Full):
                return self._queue.put(samples.copy(), timeout=0.1)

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
        wanted, pieces, held = round(seconds * self.samp_rate), [self._rest], len(self._rest)
        while held < wanted:
            pieces.append(self._next())
            held, self._count = held + len(pieces[-1]), self._count + len(pieces[-1])
        samples, self._rest = np.split(np.concatenate(pieces), [wanted])
        return samples

    def _lag(self) -> float:
        """Return the clock's time less that of the samples read. It is least when none wait in a driver or a socket."""
        return time.monotonic() - self._count / self.samp_rate

    def tune(self, frequency: float, settle: float) -> float:
        tuned = self._radio.tune(frequency)
        self._count += sum(len(self._queue.get()) for _ in range(self._queue.qsize()))
        before = self._lag()
        self.read(settle)
        if not -0.2 < (self._lag() - before) / settle < 0.8:  # samples that come at their own pace were not waiting
            self.read(min(max(before - min(self._lags, default=math.inf), 0.0), _LONGEST_BACKLOG))
        self._lags.append(self._lag())
        return tuned


if __name__ == "__main__":
    run_program("calibrate")
