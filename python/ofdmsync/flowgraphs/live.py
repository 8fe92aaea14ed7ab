# SPDX-License-Identifier: GPL-3.0-or-later
"""Radio → receiver, with a watch on the samples and an optional recording. As a program, this is `live`."""

import time
from collections import deque

import numpy as np
from gnuradio import blocks, gr

from ..blocks.support.plumbing import sample_sink
from ..blocks.support.tags import RX_FREQ, RX_TIME, Tag, note_radio_tags
from ..io.radios.drivers import Radio
from ..io.recordings.recording import Capture
from ..io.recordings.writer import Writer
from ..receiver.settings import Settings
from ..receiver.timebase import Timebase
from .runner import Receiver, run_program

_NEAR_FULL_SCALE = 0.98
_KEPT_SAMPLES = 1 << 19  # for a survey, while no frame is heard


class Live(Receiver):
    """`duration` counts seconds of signal."""

    def __init__(
        self,
        radio: Radio,
        settings: Settings,
        duration: float | None,
        writer: Writer | None,
    ) -> None:
        super().__init__(settings)
        self.radio = radio
        self._writer = writer
        self.wanted = round(duration * radio.samp_rate) if duration else None
        self.samples = self.inspected = self.clipped = 0
        self.heard_at = time.monotonic()
        self.recent: deque[np.ndarray] = deque()
        self._timebase = Timebase(radio.samp_rate / radio.crystal)  # as the radio's own tags count
        self._timebase.center_freq = radio.center_freq and radio.center_freq / radio.crystal
        self._noted: tuple | None = None
        chain = [radio.block] + ([blocks.head(gr.sizeof_gr_complex, self.wanted)] if self.wanted else [])
        self.attach(*chain, crystal=radio.crystal)
        self.connect(chain[-1], sample_sink(self._watch))

    @property
    def overflows(self) -> int:
        return self._timebase.gaps

    def close(self) -> None:
        self.radio.close()

    def _watch(self, samples: np.ndarray, tags: list[Tag]) -> None:
        note_radio_tags(tags, self._timebase)
        for index in sorted({self.samples, *(tag.offset for tag in tags if tag.name in (RX_TIME, RX_FREQ))}):
            self._timebase.advance(index)
            self._note_capture(index)
        self._timebase.advance(self.samples + len(samples) - 1)
        if self._writer:
            self._writer.write(samples)
        if not self.totals.frames:
            self.recent.append(samples.copy())
            while sum(map(len, self.recent)) - len(self.recent[0]) > _KEPT_SAMPLES:
                self.recent.popleft()
        if self.radio.controls:
            values = samples[::7].copy().view(np.float32)  # a sample of them is enough
            self.clipped += int(np.count_nonzero(np.abs(values) > _NEAR_FULL_SCALE))
            self.inspected += len(values)
        self.samples += len(samples)
        self.heard_at = time.monotonic()

    def _note_capture(self, index: int) -> None:
        """Begin a SigMF capture at the start, at a retune and after lost samples."""
        timebase = self._timebase
        if self._writer and self._writer.metadata and self._noted != (timebase.center_freq, timebase.gaps):
            stamp = timebase.time(index)
            if self._noted is None:
                # Most radios count from power-up.
                self._epoch = 0.0 if (stamp or 0) > 1e9 else time.time() - (stamp or 0)
            self._noted = timebase.center_freq, timebase.gaps
            when = self._epoch + (index / self.radio.samp_rate if stamp is None else stamp)
            self._writer.metadata.add_capture(
                Capture(index, timebase.center_freq and timebase.center_freq * self.radio.crystal, when)
            )


if __name__ == "__main__":
    run_program("live")
