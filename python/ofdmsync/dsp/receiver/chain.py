"""The receiver on plain arrays: down-conversion → synchroniser → tracker → ledger."""

import itertools
from collections.abc import Callable, Iterable

import numpy as np

from ..detection.synchroniser import Frame, Synchroniser
from ..sample_buffer import NO_SAMPLES
from ..tracking.tracker import Lost, Start, Tracked, Tracker
from .ledger import Ledger
from .records import Record
from .settings import Settings
from .stages import SyncStage, TrackStage


class Chain:
    """Feed it a stream in pieces of any size, and then `finish`.

    `on_result` gets each of the tracker's own results, with what tracking gained.
    """

    def __init__(
        self,
        settings: Settings,
        on_frame: Callable[[Record], None],
        on_result: Callable[[Tracked | Lost], None] | None = None,
    ) -> None:
        waveform, rate = settings.waveform, settings.waveform_rate
        self.ledger, self._settings, self._on_result = Ledger(settings, on_frame), settings, on_result
        self._converter = settings.converter()
        self.sync = SyncStage(waveform, rate, Synchroniser(waveform, settings.method, settings.max_cfo, settings.taps))
        self.sync.synchroniser.channels = []
        self._track = TrackStage(waveform, rate, Tracker(waveform, compare=bool(on_result))) if settings.track else None

    def mark(self, captures: Iterable[tuple[int, float | None, float | None]]) -> None:
        """Take, in order, an input sample, the frequency that holds from there on, and its time."""
        timebases = [stage.timebase for stage in (self.sync, self._track) if stage]
        for (first, frequency, time), timebase in itertools.product(captures, timebases):
            index = round(first / self._settings.step)
            if frequency is not None:
                timebase.expect(index, timebase.set_frequency, frequency + self._settings.offset)
            if time is not None:
                timebase.expect(index, timebase.set_time, int(time), time % 1)

    def process(self, samples: np.ndarray) -> None:
        samples = samples.conj() if self._settings.swap_iq else samples  # a swap, but for a constant phase
        self._pass_on(self.sync.synchroniser.process(self._converter.process(samples) if self._converter else samples))

    def finish(self) -> None:
        self._pass_on(self.sync.synchroniser.process(self._converter.flush() if self._converter else NO_SAMPLES))
        self._pass_on(self.sync.synchroniser.flush(), final=True)

    def _pass_on(self, frames: list[Frame], final: bool = False) -> None:
        records = self.sync.records(frames)
        for record in records:
            self.ledger.add_preamble(record)
        if self._track:
            starts = [Start(record["frame"], *frame[:3]) for record, frame in zip(records, frames)]
            results = self._track.tracker.process(self.sync.synchroniser.released, starts, final)
            for result, record in zip(results, self._track.records(results)):
                self.ledger.add_payload(record)
                if self._on_result:
                    self._on_result(result)
