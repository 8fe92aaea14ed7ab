"""A block of the commands' own, which plays a recording."""

import numpy as np
import pmt

from ...io.recordings.recording import Recording
from .base import StreamBlock
from .tags import RX_FREQ, RX_TIME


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
