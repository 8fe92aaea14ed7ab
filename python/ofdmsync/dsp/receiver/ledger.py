"""Join each frame's preamble and payload into one record, and keep the readings."""

from collections import Counter, deque
from collections.abc import Callable
from typing import Any

from .readings import Readings
from .records import Record
from .settings import Settings

_RENAMED = {key: f"tracked_{key}" for key in ("cfo", "cfo_std", "sfo", "sfo_std", "sfo_ppm")}
_RENAMED |= {key: key for key in ("evm_db", "symbols", "modulation")}


class Ledger:
    """`on_frame` gets each frame's record, in order, with its tracked values; `start` counts the input's samples."""

    def __init__(self, settings: Settings, on_frame: Callable[[Record], None]) -> None:
        self.settings, self._on_frame = settings, on_frame
        frequency = settings.center_freq and settings.center_freq + settings.offset
        self.readings = Readings(settings.waveform, settings.waveform_rate, settings.frame_period, frequency)
        self.frames = self.tracked = 0
        self.failures: Counter[str] = Counter()
        self.first_channel: Any = None
        self._waiting: deque[Record] = deque()

    def add_preamble(self, record: Record) -> None:
        if self.first_channel is None:
            self.first_channel = record.get("channel")
        if self.settings.track:
            self._waiting.append(record)
        else:
            self._finish(record, None)

    def add_payload(self, tracked: Record) -> None:
        self._finish(self._waiting.popleft(), tracked)

    def _finish(self, preamble: Record, tracked: Record | None) -> None:
        record = {key: value for key, value in preamble.items() if key != "channel"}
        is_locked = bool(tracked and tracked["locked"])
        transmitter = self.readings.sort(record if is_locked else preamble, tracked)
        if tracked:
            record["kind"] = tracked.get("kind", self.settings.waveform.name)
            if is_locked:
                record |= {name: tracked[key] for key, name in _RENAMED.items()}
                self.tracked += 1
            else:
                record["not_tracked"] = tracked["reason"]
                self.failures[tracked["reason"]] += 1
        if transmitter is not None:
            record["transmitter"] = transmitter
        step = self.settings.step
        if step != 1:
            arrival = (record["start"] + record["timing"]) * step
            record |= {
                "start": round(arrival),
                "timing": arrival - round(arrival),
                "timing_std": record["timing_std"] * step,
            }
        self.frames += 1
        self._on_frame(record)
