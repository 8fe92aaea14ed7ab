"""The `offset_tracker` block."""

import math

import numpy as np
import pmt

from ..dsp import checks
from ..dsp.receiver.records import Record
from ..dsp.sample_buffer import NO_SAMPLES
from ..dsp.signals.waveform import Waveform
from ..dsp.tracking.tracker import DEFAULT_FORGETTING, Lost, Start, Tracked, Tracker
from ..io.waveform_file import find_waveform
from .base import StreamBlock, Tag, collect_once
from .messages import ESTIMATE_TAGS, FRAME_START, symbol, tag_groups
from .radio_tags import RadioTags

_OUTPUTS = ("tracked", "untracked")


class offset_tracker(StreamBlock):
    """Tracks channel, CFO and SFO through each frame that `joint_ml_sync` has tagged, and equalises its data carriers.

    The output holds the frames that stayed in lock, each tagged with `frame_start` and `packet_len`. The port
    `estimates` gets a dict a frame: with `locked` true and the refined values, or false and a `reason`.

    Args:
        waveform: a preset's name, a Waveform, or a waveform file.
        payload_symbols, modulation: None takes the waveform's. For `wifi` each frame's SIGNAL field decides.
        forgetting: the weight that the past keeps from one symbol to the next, from 0.8 to 1.
        samp_rate: gives `cfo_hz`. An `rx_rate` tag overrides it.
        output: `untracked` gives the symbols as the preamble's CFO and channel alone leave them, for comparison.
    """

    def __init__(
        self,
        waveform: Waveform | str = "qpsk64-sdr",
        payload_symbols: int | None = None,
        modulation: str | None = None,
        forgetting: float = DEFAULT_FORGETTING,
        samp_rate: float | None = None,
        output: str = "tracked",
    ) -> None:
        super().__init__()
        waveform = find_waveform(waveform).with_payload(payload_symbols, modulation)
        self._tracker = Tracker(waveform, forgetting, checks.choice("output", output, _OUTPUTS) == "untracked")
        self._radio = RadioTags(waveform.fft_len, checks.optional_positive("samp_rate", samp_rate))
        self.message_port_register_out(symbol("estimates"))
        self._tracker.prepare()
        collect_once(offset_tracker)

    def set_forgetting(self, forgetting: float) -> None:
        with self._lock:
            self._tracker.set_forgetting(forgetting)

    def set_samp_rate(self, samp_rate: float | None) -> None:
        with self._lock:
            self._radio.timebase.samp_rate = checks.optional_positive("samp_rate", samp_rate)

    def _reset(self) -> None:
        self._tracker.reset(self._read)
        self._radio.restart()

    def _process(self, samples: np.ndarray, tags: list[Tag]) -> None:
        self._radio.add(tags)
        starts = [
            Start(int(number) if abs(number) < math.ldexp(1, 62) else -1, offset, cfo, sfo)
            for offset, (number, cfo, sfo) in tag_groups(tags, ESTIMATE_TAGS)
        ]
        self._report(self._tracker.process(samples, starts))

    def _flush(self) -> None:
        self._report(self._tracker.process(NO_SAMPLES, final=True))

    def _report(self, results: list[Tracked | Lost]) -> None:
        records = []
        for result in results:
            record: Record = {**result._asdict(), "locked": isinstance(result, Tracked)}
            if isinstance(result, Tracked):
                del record["history"], record["untracked"]
                record["symbols"] = len(result.symbols)
                self._radio.describe(record)
                self._tag(self._emitted, FRAME_START, pmt.from_long(result.frame))
                self._tag(self._emitted, "packet_len", pmt.from_long(result.symbols.size))
                self._emit((result.symbols if result.untracked is None else result.untracked).ravel())
            records.append(record)
        self._publish("estimates", *records)
        self._radio.advance(self._tracker.settled - 1)
