# SPDX-License-Identifier: GPL-3.0-or-later
"""The `offset_tracker` block."""

import numpy as np
import pmt

from .. import preparation
from ..dsp import checks
from ..dsp.errors import InputError
from ..dsp.sample_buffer import NO_SAMPLES
from ..io.waveform_file import find_waveform
from ..receiver.records import payload_table, records
from ..receiver.timebase import Timebase
from ..receiver.tracking.payloads import Payloads, starts_of
from ..receiver.tracking.tracker import DEFAULT_FORGETTING, Tracker
from ..signals.gr_ofdm import OfdmTx
from ..signals.waveform import Waveform
from .support.base import MESSAGE_KEY, RECEIVER_CHUNK, Agreement, StreamBlock, collect_once, preamble_of, sign
from .support.tags import (
    ESTIMATE_TAGS,
    FRAME_START,
    RADIO_TAGS,
    STREAM_END,
    Tag,
    note_radio_tags,
    symbol,
    tag_number,
    whole_number,
)

_OUTPUTS = ("tracked", "untracked", "packet")
_LARGEST_NUMBER = 2.0**62
# While a symbol has a Python object, the bindings hand out that one, so `id` tells keys apart.
_FRAME_KEYS, _STREAM_KEYS = ([symbol(name) for name in names] for names in (ESTIMATE_TAGS, (*RADIO_TAGS, STREAM_END)))


class offset_tracker(StreamBlock):
    """Tracks channel, CFO and SFO through each frame that `joint_ml_sync` has tagged, and equalises its data carriers.

    The output holds the frames that stayed in lock, each tagged with `frame_start` and `packet_len`. That counts
    the padding of a last symbol. If a header gives the length, `payload_len` has the points without it. The port
    `estimates` gets a dict a frame: with `locked` true and the refined values, or false and a `reason`.

    Args:
        waveform: a preset's name, a Waveform, or a waveform file.
        payload_symbols, modulation: None takes the waveform's, and "unknown" tracks each frame until it ends. For
            `wifi` and `gr-ofdm` each frame's header decides.
        forgetting: the weight that the past keeps from one symbol to the next, from 0.8 to 1.
        samp_rate: gives `cfo_hz`. An `rx_rate` tag overrides it.
        output: `untracked` gives the symbols as the preamble's CFO and channel alone leave them, for comparison.
            `packet` gives only the points of `ofdm_tx`'s packets, in their order, for the stock demapper and CRC.
        correct_sfo: False corrects the CFO alone, for comparison.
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
        correct_sfo: bool = True,
    ) -> None:
        super().__init__()
        waveform = find_waveform(waveform).with_payload(payload_symbols, modulation)
        self._tracker = Tracker(waveform, forgetting, checks.choice("output", output, _OUTPUTS) == "untracked")
        self._waveform = waveform
        self._timebase = Timebase(checks.optional_positive("samp_rate", samp_rate))
        self._tracker.corrects_sfo = bool(correct_sfo)
        self._order = None
        if output == "packet":
            if not isinstance(waveform.standard, OfdmTx):
                raise InputError(
                    f"the output 'packet' is for ofdm_tx's waveforms, such as gr-ofdm, not {waveform.name}"
                )
            self._order = waveform.standard.cell_order
        self._starts = starts_of(0, [], 0.0, 0.0)
        self._signature, self._agreement = {MESSAGE_KEY: sign(self, waveform)}, Agreement(self, waveform, preamble_of)
        self.message_port_register_out(symbol("estimates"))
        preparation.prepare(preparation.RECEIVER)
        self._tracker.prepare()
        collect_once(offset_tracker)

    def set_forgetting(self, forgetting: float) -> None:
        with self._lock:
            self._tracker.set_forgetting(forgetting)

    def set_correct_sfo(self, correct_sfo: bool) -> None:
        self._tracker.corrects_sfo = bool(correct_sfo)

    def set_samp_rate(self, samp_rate: float | None) -> None:
        with self._lock:
            self._timebase.samp_rate = checks.optional_positive("samp_rate", samp_rate)

    def _reset(self) -> None:
        self._tracker.reset(self._read)
        self._timebase.restart()

    def _tags_in(self, count: int) -> list[Tag]:
        """Turn the frames' tags into `_starts`, as a Tag for each is slow. Return the first, and the stream's own."""
        columns: dict[int, dict[int, float]] = {id(key): {} for key in _FRAME_KEYS}
        numbers, cfos, sfos = columns.values()
        own = set(map(id, _STREAM_KEYS))
        tags = []
        for tag in self.gateway.get_tags_in_range(0, self._read, self._read + count):
            key = id(tag.key)
            if key in own or key in columns and not numbers:
                tags.append(Tag.of(tag))
            if key in columns:
                columns[key][tag.offset] = tag_number(tag.value)
        places = sorted(numbers.keys() & cfos.keys() & sfos.keys())
        frames = [int(numbers[at]) if abs(numbers[at]) < _LARGEST_NUMBER else -1 for at in places]
        self._starts = starts_of(frames, places, [cfos[at] for at in places], [sfos[at] for at in places])
        return tags

    def _process(self, samples: np.ndarray, tags: list[Tag]) -> None:
        note_radio_tags(tags, self._timebase)
        self._tracker.feed(samples, self._starts[self._starts["start"] < self._read + len(samples)])
        self._report(self._tracker.track())

    def _flush(self) -> None:
        self._tracker.feed(NO_SAMPLES, self._starts[:0], final=True)
        self._report(self._tracker.track(final=True))

    def _report(self, payloads: Payloads) -> None:
        outcomes = payloads.outcomes
        tracked = outcomes[payloads.is_tracked]
        sizes = payloads.sizes[payloads.is_tracked]
        pieces = [comparison.untracked.ravel() for comparison in payloads.comparisons] or [payloads.symbols]
        if self._order is not None:
            firsts = sizes.cumsum() - sizes
            sizes = tracked["filled"]
            pieces = [payloads.symbols[first + self._order[:size]] for first, size in zip(firsts.tolist(), sizes)]
        self._tag_frames(tracked[sizes > 0], sizes[sizes > 0])
        for symbols in pieces:
            self._emit(symbols)
        if len(outcomes) and self._is_heard("estimates"):
            table = payload_table(payloads, self._timebase.stamp(outcomes["start"]), self._waveform)
            self._publish("estimates", *records(table))
        self._timebase.advance(self._tracker.settled - 1)

    def _tag_frames(self, outcomes: np.ndarray, sizes: np.ndarray) -> None:
        add_tag = self.gateway.add_item_tag
        number_key, length_key, payload_key = map(symbol, (FRAME_START, "packet_len", "payload_len"))
        place = self._emitted
        for number, size, filled in zip(outcomes["frame"].tolist(), sizes.tolist(), outcomes["filled"].tolist()):
            add_tag(0, place, number_key, pmt.from_long(number))
            add_tag(0, place, length_key, whole_number(size))
            if filled:
                add_tag(0, place, payload_key, whole_number(filled))
            place += size
