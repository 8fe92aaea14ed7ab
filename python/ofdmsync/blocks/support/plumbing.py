# SPDX-License-Identifier: GPL-3.0-or-later
"""Small blocks that our own flowgraphs use: a rate converter, a source of recordings, and a sink for Python."""

from collections.abc import Callable

import numpy as np
import pmt

from ...dsp.resampling import Corrector
from ...io.recordings.recording import Recording
from .base import StreamBlock
from .resampling import ResamplingBlock
from .tags import RX_FREQ, RX_RATE, RX_TIME, Tag, tag_number


class rate_converter(ResamplingBlock):
    """Keeps one output for each `step` inputs, and changes the radio's tags to match.

    `make` returns the Corrector to use, if that also shifts the stream by `offset` Hz. `crystal` is the radio's true
    frequency over the one that its tags state.
    """

    def __init__(
        self, step: float, make: Callable[[], Corrector] | None = None, offset: float = 0.0, crystal: float = 1.0
    ) -> None:
        super().__init__()
        self._step = step
        self._make = make
        self._offset = offset
        self._crystal = crystal
        Corrector().process(np.zeros(64, np.complex64))  # compile now, not when samples wait
        self._reset()

    def _reset(self) -> None:
        self._begin(self._make() if self._make else Corrector(0.0, self._step))

    def _process(self, samples: np.ndarray, tags: list[Tag]) -> None:
        self._resample(samples, tags)

    def _forward(self, place: int, tag: Tag) -> None:
        if tag.name == RX_RATE:
            tag = tag._replace(value=pmt.from_double(tag_number(tag.value) / self._step))
        elif tag.name == RX_FREQ:
            tag = tag._replace(value=pmt.from_double(tag_number(tag.value) * self._crystal + self._offset))
        super()._forward(place, tag)


class recording_source(StreamBlock):
    """Plays a recording once, with its captures' frequencies and times as a radio's tags."""

    def __init__(self, recording: Recording) -> None:
        super().__init__(inputs=0)
        self._pieces = recording.pieces()
        self._captures = recording.captures
        self._last: np.ndarray = np.zeros(0, np.complex64)
        self._ended = False

    def _refill(self, input_items: list[np.ndarray]) -> bool:
        if self._ended:
            return False
        for capture in self._captures:
            if capture.frequency is not None:
                self._tag(capture.start, RX_FREQ, pmt.from_double(capture.frequency))
            if capture.time is not None:
                stamp = pmt.from_uint64(int(capture.time)), pmt.from_double(capture.time % 1)
                self._tag(capture.start, RX_TIME, pmt.make_tuple(*stamp))
        self._captures = []
        # One sample stays behind, to carry the end's tag.
        while not self._backlog and not self._ended:
            piece = next(self._pieces, None)
            if piece is None:
                self._ended = True
                self._emit(self._last)
                self._mark_end()
            elif len(piece):
                self._emit(self._last)
                self._emit(piece[:-1])
                self._last = piece[-1:]
        return bool(self._backlog)


class sample_sink(StreamBlock):
    """Calls `take(samples, tags)` with each piece. The samples are valid during the call alone."""

    def __init__(self, take: Callable[[np.ndarray, list[Tag]], None]) -> None:
        super().__init__(outputs=0)
        self._take = take

    def _process(self, samples: np.ndarray, tags: list[Tag]) -> None:
        self._take(samples, tags)
