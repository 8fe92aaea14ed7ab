# SPDX-License-Identifier: GPL-3.0-or-later
"""The `preamble_generator` block."""

from collections.abc import Iterator

import numpy as np
import pmt

from ..dsp import checks
from ..io.waveform_file import find_waveform
from ..signals.frames import FrameMaker
from ..signals.waveform import Waveform
from .support.base import CHUNK, StreamBlock, sign
from .support.tags import STREAM_END, TX_FRAME, TX_START


class preamble_generator(StreamBlock):
    """A source of frames: two training symbols, an optional random payload, and a gap.

    Each frame has the tag `tx_frame` on its first sample and `tx_start` on its `start`; both hold its number.

    Args:
        waveform: a preset's name, a Waveform, or a waveform file.
        frames: how many to send, after which the flowgraph ends. 0 or None is endless.
        payload_symbols, modulation: of the payload. None takes the waveform's.
        gap: zeros after each frame.
        amplitude: the RMS of the samples inside a frame.
        seed: of the payload.
        length_tag_key: if given, also tags each frame's length, gap included, as tagged-stream blocks need.
    """

    def __init__(
        self,
        waveform: Waveform | str = "qpsk64",
        frames: int | None = 0,
        payload_symbols: int | None = None,
        modulation: str | None = None,
        gap: int = 0,
        amplitude: float = 1.0,
        seed: int = 0,
        length_tag_key: str = "",
    ) -> None:
        super().__init__(inputs=0)
        self._waveform = find_waveform(waveform).with_payload(payload_symbols, modulation)
        self._frames = 0 if frames is None else checks.integer("frames", frames, 0)
        self._source = pmt.from_long(sign(self, self._waveform))
        self._seed = checks.integer("seed", seed, 0)
        self._length_tag_key = str(length_tag_key)
        self.set_gap(gap)
        self.set_amplitude(amplitude)
        self._number = 0
        self._reset()

    def set_gap(self, gap: int) -> None:
        self._gap = checks.integer("gap", gap, 0)

    def set_amplitude(self, amplitude: float) -> None:
        self._amplitude = checks.number("amplitude", amplitude, 0)

    def _reset(self) -> None:
        """Go on with the next frame after `unlock()` or `stop()`. A run that has ended begins again."""
        if self._number == 0:
            self._maker = FrameMaker(self._waveform, 0, self._seed)
        self._pieces = self._generate()

    def _generate(self) -> Iterator[np.ndarray]:
        maker = self._maker
        while self._number < self._frames or not self._frames:
            maker.gap = self._gap
            amplitude = self._amplitude
            number = self._number
            self._number += 1
            self._tag(self._emitted, TX_FRAME, pmt.from_long(number), self._source)
            self._tag(self._emitted + maker.start, TX_START, pmt.from_long(number))
            if self._length_tag_key:
                self._tag(self._emitted, self._length_tag_key, pmt.from_long(maker.period))
            if number + 1 == self._frames:
                self._tag(self._emitted + maker.period - 1, STREAM_END, pmt.PMT_T)
            for piece in maker.pieces():
                yield (piece * amplitude).astype(np.complex64)
        self._number = 0

    def _refill(self, input_items: list[np.ndarray]) -> bool:
        for piece in self._pieces:
            self._emit(piece)
            if self._emitted - self._written >= CHUNK // 8:
                break
        return bool(self._backlog)
