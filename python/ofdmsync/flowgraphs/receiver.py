"""The receive chain that `analyze`, `correct`, `demo` and `live` share."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from gnuradio import blocks, gr

from ..blocks.down_converter import down_converter
from ..blocks.joint_ml_sync import joint_ml_sync
from ..blocks.offset_tracker import offset_tracker
from ..dsp.receiver.readings import Readings
from ..dsp.receiver.records import Record
from ..dsp.signals import wifi
from ..dsp.signals.waveform import Waveform
from ..io.errors import InputError
from .runner import Flowgraph

MAX_DECIMATION = 200
_TRACKED_KEYS = {"cfo": "tracked_cfo", "cfo_std": "tracked_cfo_std", "sfo": "tracked_sfo", "sfo_std": "tracked_sfo_std"}


@dataclass
class Settings:
    waveform: Waveform
    samp_rate: float | None = None  # of the input
    waveform_rate: float | None = None  # by default the input's, or Wi-Fi's own
    offset: float = 0.0  # Hz from the input's centre to the signal's
    center_freq: float | None = None
    swap_iq: bool = False
    method: str = "kim"
    max_cfo: float = 4.0
    taps: int | None = None
    track: bool = False
    frame_period: float | str | None = None

    def __post_init__(self) -> None:
        rate = self.samp_rate
        if not rate:
            if self.offset or self.waveform_rate:
                raise InputError("--offset and --waveform-rate need the recording's own rate: give --rate")
            return
        if not self.waveform_rate:
            narrow = next((each for each in wifi.NARROW_RATES if abs(rate / each - 1) < 1e-3), None)
            self.waveform_rate = (narrow or wifi.SAMP_RATE) if self.waveform.wifi_header else rate
        wanted = self.waveform_rate
        if rate < wanted * (1 - 1e-3):
            raise InputError(
                f"{self.waveform.name} needs {wanted / 1e6:g} MS/s, and the samples come at {rate / 1e6:g}: "
                "sample faster, or mend --rate or --waveform-rate"
            )
        if rate > MAX_DECIMATION * wanted:
            raise InputError(f"the sample rate is more than {MAX_DECIMATION} times --waveform-rate: check both")
        if abs(self.offset) >= rate / 2:
            raise InputError(f"--offset must lie within ±{rate / 2:g} Hz, half the sample rate")

    @property
    def step(self) -> float:
        """Input samples for each of the waveform's."""
        return self.samp_rate / self.waveform_rate if self.samp_rate and self.waveform_rate else 1.0


class Receiver(Flowgraph):
    """source → down-conversion → `joint_ml_sync` → `offset_tracker`.

    `on_frame` gets each frame's record, in order, with its tracked values; `start` counts the source's samples.
    `readings` combines them.
    """

    def __init__(self, settings: Settings, on_frame: Callable[[Record], None] = lambda record: None) -> None:
        super().__init__()
        self.settings, self._on_frame = settings, on_frame
        waveform, rate = settings.waveform, settings.waveform_rate
        self.sync = joint_ml_sync(waveform, settings.method, rate, settings.max_cfo, settings.taps)
        self.tracker = offset_tracker(waveform, samp_rate=rate) if settings.track else None
        frequency = settings.center_freq and settings.center_freq + settings.offset
        self.readings = Readings(waveform, rate, settings.frame_period, frequency)
        self.frames = self.tracked = 0
        self.last_failure = ""
        self._waiting: deque[Record] = deque()
        self.listen(self.sync, self._waiting.append if self.tracker else self._finish)
        if self.tracker:
            self.listen(self.tracker, self._on_tracked)

    def attach(self, *source: Any) -> None:
        """Connect a source, or a chain of blocks that ends in one, to the receiver."""
        settings, chain = self.settings, list(source)
        if settings.swap_iq:
            chain.append(blocks.conjugate_cc())  # the same as a swap, but for a constant phase
        if settings.samp_rate and settings.waveform_rate and (settings.offset or abs(settings.step - 1) > 1e-12):
            chain.append(down_converter(settings.samp_rate, settings.waveform_rate, settings.offset))
        self.front = chain[-1]
        self.connect(
            *chain, self.sync, *([self.tracker] if self.tracker else []), blocks.null_sink(gr.sizeof_gr_complex)
        )

    def _on_tracked(self, tracked: Record) -> None:
        self._finish(self._waiting.popleft(), tracked)

    def _finish(self, record: Record, tracked: Record | None = None) -> None:
        reading = self.readings.add(record)
        record = dict(record)
        if tracked and tracked["locked"]:
            self.readings.add(tracked)
            record |= {name: tracked[key] for key, name in _TRACKED_KEYS.items()}
            record |= {
                "tracked_sfo_ppm": tracked["sfo_ppm"],
                "evm_db": tracked["evm_db"],
                "symbols": tracked["symbols"],
            }
            self.tracked += 1
        elif tracked:
            record["not_tracked"] = self.last_failure = tracked["reason"]
        if reading:
            record["transmitter"] = reading["transmitter"]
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
