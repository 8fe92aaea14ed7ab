"""The `offset_tracker` block."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pmt

from ..dsp import checks
from ..dsp.receiver.records import Record
from ..dsp.receiver.stages import TrackStage
from ..dsp.sample_buffer import NO_SAMPLES
from ..dsp.signals.waveform import Waveform
from ..dsp.tracking.tracker import DEFAULT_FORGETTING, Lost, Start, Tracked, Tracker
from ..io.waveform_file import find_waveform
from .agreement import MESSAGE_KEY, Agreement, preamble_of, sign
from .base import RECEIVER_CHUNK, StreamBlock, Tag, collect_once
from .messages import ESTIMATE_TAGS, FRAME_START, STREAM_END, symbol, tag_number
from .radio_tags import RADIO_TAGS, note_radio_tags

_OUTPUTS = ("tracked", "untracked")
_LARGEST_NUMBER = 2.0**62
_LARGE_BATCH = 32  # frames
_length = lru_cache(maxsize=256)(pmt.from_long)
# While a symbol has a Python object, the bindings hand out that one, so `id` tells keys apart.
_FRAME_KEYS, _STREAM_KEYS = ([symbol(name) for name in names] for names in (ESTIMATE_TAGS, (*RADIO_TAGS, STREAM_END)))


class _Batch(NamedTuple):
    tracked: list[Tracked]
    payloads: list[np.ndarray]
    records: list[Record]


class offset_tracker(StreamBlock):
    """Tracks channel, CFO and SFO through each frame that `joint_ml_sync` has tagged, and equalises its data carriers.

    The output holds the frames that stayed in lock, each tagged with `frame_start` and `packet_len`. The port
    `estimates` gets a dict a frame: with `locked` true and the refined values, or false and a `reason`.

    Args:
        waveform: a preset's name, a Waveform, or a waveform file.
        payload_symbols, modulation: None takes the waveform's, and "unknown" tracks each frame until it ends. For
            `wifi` and `gr-ofdm` each frame's header decides.
        forgetting: the weight that the past keeps from one symbol to the next, from 0.8 to 1.
        samp_rate: gives `cfo_hz`. An `rx_rate` tag overrides it.
        output: `untracked` gives the symbols as the preamble's CFO and channel alone leave them, for comparison.
    """

    _intake = RECEIVER_CHUNK

    def __init__(
        self,
        waveform: Waveform | str = "qpsk64-sdr",
        payload_symbols: int | str | None = None,
        modulation: str | None = None,
        forgetting: float = DEFAULT_FORGETTING,
        samp_rate: float | None = None,
        output: str = "tracked",
    ) -> None:
        super().__init__()
        waveform = find_waveform(waveform).with_payload(payload_symbols, modulation)
        self._tracker = Tracker(waveform, forgetting, checks.choice("output", output, _OUTPUTS) == "untracked")
        self._stage = TrackStage(waveform, samp_rate, self._tracker)
        self._starts: list[Start] = []
        self._held: _Batch | None = None
        self._tracker.before_tracking = self._send_held
        self._signature, self._agreement = {MESSAGE_KEY: sign(self, waveform)}, Agreement(self, waveform, preamble_of)
        self.message_port_register_out(symbol("estimates"))
        self._tracker.prepare()
        collect_once(offset_tracker)

    def set_forgetting(self, forgetting: float) -> None:
        with self._lock:
            self._tracker.set_forgetting(forgetting)

    def set_samp_rate(self, samp_rate: float | None) -> None:
        with self._lock:
            self._stage.timebase.samp_rate = checks.optional_positive("samp_rate", samp_rate)

    def _reset(self) -> None:
        self._held = None
        self._tracker.reset(self._read)
        self._stage.timebase.restart()

    def _tags_in(self, count: int) -> list[Tag]:
        """Turn the frames' tags into `_starts`, as a Tag for each is slow. Return the first, and the stream's own."""
        columns: dict[int, dict[int, float]] = {id(key): {} for key in _FRAME_KEYS}
        numbers, cfos, sfos = columns.values()
        own, tags = set(map(id, _STREAM_KEYS)), []
        for tag in self.gateway.get_tags_in_range(0, self._read, self._read + count):
            key = id(tag.key)
            if key in own or key in columns and not numbers:
                tags.append(Tag.of(tag))
            if key in columns:
                columns[key][tag.offset] = tag_number(tag.value)
        self._starts = [
            Start(int(numbers[at]) if abs(numbers[at]) < _LARGEST_NUMBER else -1, at, cfos[at], sfos[at])
            for at in sorted(numbers.keys() & cfos.keys() & sfos.keys())
        ]
        return tags

    def forecast(self, noutput_items: int, ninputs: int) -> list[int]:
        return [0] if self._held else super().forecast(noutput_items, ninputs)

    def _process(self, samples: np.ndarray, tags: list[Tag]) -> None:
        note_radio_tags(tags, self._stage.timebase)
        end = self._read + len(samples)
        self._report(self._tracker.process(samples, [each for each in self._starts if each.start < end]))

    def _flush(self) -> None:
        self._report(self._tracker.process(NO_SAMPLES, final=True))
        self._send_held()

    def _report(self, results: list[Tracked | Lost]) -> None:
        """Hold a large batch until the next call, which comes at once, is about to track.

        Sending it keeps the GIL for long. Blocks that wait for the GIL then get it while the kernel runs.
        """
        self._send_held()
        tracked = [each for each in results if isinstance(each, Tracked)]
        untracked = [each.untracked.ravel() for each in tracked if each.untracked is not None]
        self._held = _Batch(tracked, untracked or self._tracker.payloads, self._stage.records(results))
        if len(results) < _LARGE_BATCH:
            self._send_held()

    def _send_held(self) -> None:
        batch, self._held = self._held, None
        if not batch:
            return
        add_tag, number_key, length_key = self.gateway.add_item_tag, symbol(FRAME_START), symbol("packet_len")
        place = self._emitted
        for frame in batch.tracked:
            add_tag(0, place, number_key, pmt.from_long(frame.frame))
            add_tag(0, place, length_key, _length(frame.symbols.size))
            place += frame.symbols.size
        for symbols in batch.payloads:
            self._emit(symbols)
        self._publish("estimates", *batch.records)
