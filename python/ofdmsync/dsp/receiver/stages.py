"""The synchroniser and the tracker as stages that give records. A block and the array receiver each wrap these."""

from .. import checks
from ..clock.timebase import Timebase
from ..detection.synchroniser import Frame, Synchroniser
from ..estimators.grid_search import REFINEMENTS
from ..signals.waveform import Waveform
from ..tracking.tracker import Lost, Tracked, Tracker
from .records import Record, with_units

_FRAME_KEYS = ("frame", *Frame._fields)
_TRACKED_KEYS = Tracked._fields[: Tracked._fields.index("symbols")]


class _Stage:
    def __init__(self, waveform: Waveform, samp_rate: float | None) -> None:
        self.timebase = Timebase(checks.optional_positive("samp_rate", samp_rate))
        self._fft_len = waveform.fft_len

    def _describe(self, record: Record) -> Record:
        """Add to a frame's record its units for people, and what the radio has said up to its start."""
        timebase = self.timebase
        timebase.advance(record["start"])
        time = timebase.time(record["start"])
        if time is not None:
            record["time"] = time
        if timebase.center_freq is not None:
            record["center_freq"] = timebase.center_freq
        if timebase.gaps:
            record["gaps"] = timebase.gaps
        return with_units(record, self._fft_len, timebase.samp_rate)


class SyncStage(_Stage):
    def __init__(self, waveform: Waveform, samp_rate: float | None, synchroniser: Synchroniser) -> None:
        super().__init__(waveform, samp_rate)
        self.synchroniser, self._count = synchroniser, 0

    def records(self, frames: list[Frame]) -> list[Record]:
        """Number and describe the frames that the synchroniser has just returned."""
        records: list[Record] = [
            dict(zip(_FRAME_KEYS, (number, *frame))) for number, frame in enumerate(frames, self._count)
        ]
        self._count += len(frames)
        for record in records:
            if self.synchroniser.method in REFINEMENTS:
                record["sfo_biased"] = True
            self._describe(record)
        if self.synchroniser.channels:
            for record, channel in zip(records, self.synchroniser.channels):
                record["channel"] = channel
            self.synchroniser.channels.clear()
        self.timebase.advance(self.synchroniser.settled - 1)
        return records


class TrackStage(_Stage):
    def __init__(self, waveform: Waveform, samp_rate: float | None, tracker: Tracker) -> None:
        super().__init__(waveform, samp_rate)
        self.tracker = tracker
        self._lost_keys = Lost._fields if waveform.framing.header_symbols else Lost._fields[:-1]  # one kind is no news

    def records(self, results: list[Tracked | Lost]) -> list[Record]:
        """Describe the results that the tracker has just returned."""
        records = [
            self._describe(dict(zip(_TRACKED_KEYS, each), symbols=len(each.symbols), locked=True))
            if isinstance(each, Tracked)
            else dict(zip(self._lost_keys, each), locked=False)
            for each in results
        ]
        self.timebase.advance(self.tracker.settled - 1)
        return records
