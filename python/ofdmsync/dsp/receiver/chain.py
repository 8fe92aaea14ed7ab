"""The receiver on plain arrays: down-conversion → synchroniser → tracker → ledger."""

from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np

from ..clock.timebase import Timebase
from ..detection.synchroniser import Preambles, Synchroniser
from ..sample_buffer import NO_SAMPLES
from ..tracking.payloads import Payloads, starts_of
from ..tracking.tracker import Tracker
from .frame_records import Frames
from .ledger import Ledger
from .settings import Settings

_WORTH_A_THREAD = 1 << 16  # samples; a caller that brings fewer is keeping pace, and wants its frames at once


class Chain:
    """Feed it a stream in pieces of any size, and then `finish`. `on_frames` gets each batch of frames, in order.

    A large piece is tracked in a second thread while the next is searched, so its frames come a call later.
    With `compare`, payloads also show what tracking gained.
    """

    def __init__(self, settings: Settings, on_frames: Callable[[Frames], None], compare: bool = False) -> None:
        self.ledger, self._settings, self._on_frames = Ledger(settings), settings, on_frames
        self.timebase, self._converter = Timebase(settings.waveform_rate), settings.converter()
        self.synchroniser = Synchroniser(settings.waveform, settings.method, settings.max_cfo, settings.taps)
        self.tracker = (
            Tracker(settings.waveform, settings.forgetting, compare, settings.by_address) if settings.track else None
        )
        self._untracked, self._thread = self.synchroniser.nothing, ThreadPoolExecutor(1)
        self._tracking: Future[Payloads] | None = None

    def prepare(self) -> None:
        """Load the kernels now, so that the first samples do not wait for it."""
        self.synchroniser.prepare()
        self.ledger.readings.clock.prepare()
        if self.tracker:
            self.tracker.prepare()

    def reset(self, first: int) -> None:
        """Forget the stream. The next sample has the index `first`."""
        self.catch_up()
        self.synchroniser.reset(first)
        self.timebase.restart()
        self._untracked = self.synchroniser.nothing
        if self.tracker:
            self.tracker.reset(first)

    def mark(self, captures: Iterable[tuple[int, float | None, float | None]]) -> None:
        """Take, in order, an input sample, the frequency that holds from there on, and its time."""
        for first, frequency, time in captures:
            index, timebase = round(first / self._settings.stride), self.timebase
            if frequency is not None:
                timebase.expect(index, timebase.set_frequency, frequency + self._settings.offset)
            if time is not None:
                timebase.expect(index, timebase.set_time, int(time), time % 1)

    def process(self, samples: np.ndarray) -> None:
        samples = samples.conj() if self._settings.swap_iq else samples  # a swap, but for a constant phase
        self.receive(self._converter.process(samples) if self._converter else samples)

    def receive(self, samples: np.ndarray) -> None:
        """Take samples that are at the waveform's centre and rate already."""
        self._pass_on(self.synchroniser.process(samples), len(samples) >= _WORTH_A_THREAD)

    def finish(self, is_converted: bool = False) -> None:
        self.receive(self._converter.flush() if self._converter and not is_converted else NO_SAMPLES)
        self._pass_on(self.synchroniser.flush(), False, final=True)

    def catch_up(self) -> None:
        """Wait for the frames that are being tracked."""
        tracking, self._tracking = self._tracking, None
        if tracking:
            self._deliver(tracking.result())

    def _pass_on(self, found: Preambles, in_thread: bool, final: bool = False) -> None:
        self._untracked, settled = Preambles.joined([self._untracked, found]), self.synchroniser.settled
        if not self.tracker:
            self._deliver(None)
        else:
            earlier = self._tracking.result() if self._tracking else None
            starts = starts_of(*(found.frames[key] for key in ("frame", "start", "cfo", "sfo")))
            self.tracker.feed(self.synchroniser.released, starts, final)
            self._tracking = self._thread.submit(self.tracker.track) if in_thread else None
            for payloads in filter(None, (earlier, None if in_thread else self.tracker.track(final))):
                self._deliver(payloads)
        self.timebase.advance(int(self._untracked.frames["start"][:1].min(initial=settled)) - 1)

    def _deliver(self, payloads: Payloads | None) -> None:
        if count := len(payloads.outcomes if payloads else self._untracked.frames):
            done, self._untracked = self._untracked.part(slice(count)), self._untracked.part(slice(count, None))
            self._on_frames(self.ledger.add(done, payloads, self.timebase.stamp(done.frames["start"])))
