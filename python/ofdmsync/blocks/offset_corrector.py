# SPDX-License-Identifier: GPL-3.0-or-later
"""The `offset_corrector` block."""

from collections import deque

import numpy as np

from ..dsp import checks
from ..dsp.resampling import MAX_CFO_STD, MAX_SFO_STD, Corrector
from ..dsp.sample_buffer import SampleBuffer
from ..io.waveform_file import find_waveform
from ..receiver.detection.synchroniser import Synchroniser
from ..receiver.records import Record, number_in
from ..signals.waveform import Waveform
from .support.base import MESSAGE_KEY, Agreement, signed_waveform, size_of
from .support.resampling import ResamplingBlock
from .support.tags import FRAME_START, Tag

_HARMLESS_STEP = 0.003  # subcarriers of CFO: 1.4° a symbol, which a receiver follows in the middle of a packet
_LONGEST_WAIT = 1 << 22  # samples with no frame, after which a step is made anyway


class offset_corrector(ResamplingBlock):
    """Removes a CFO and an SFO from a stream, with no jump when they change. Tags stay on their samples.

    Messages on `estimates` set the offsets. They must be measured before this block, not after it. In a stream with
    `frame_start` tags they take effect at a frame's start, never inside one. In a stream without those tags, a large
    step from one of our blocks waits for the next frame, which this block then finds by itself.

    Args:
        waveform: sets the subcarrier spacing.
        cfo, sfo: the offsets to remove until a message gives others.
        max_cfo_std, max_sfo_std: a message's value is ignored if its deviation is larger.
        correct_sfo: False removes the CFO alone, for comparison.
    """

    def __init__(
        self,
        waveform: Waveform | str = "qpsk64",
        cfo: float = 0.0,
        sfo: float = 0.0,
        max_cfo_std: float = MAX_CFO_STD,
        max_sfo_std: float = MAX_SFO_STD,
        correct_sfo: bool = True,
    ) -> None:
        super().__init__()
        waveform = find_waveform(waveform)
        self._agreement = Agreement(self, waveform, size_of)
        self._fft_len = waveform.fft_len
        self._limits = {
            "cfo": checks.number("max_cfo_std", max_cfo_std, 0),
            "sfo": checks.number("max_sfo_std", max_sfo_std, 0),
        }
        self._offsets = {"cfo": checks.cfo(cfo, self._fft_len), "sfo": checks.sfo(sfo)}
        self._updates: deque[tuple[float, dict[str, float]]] = deque(maxlen=4096)
        self._corrects_sfo = bool(correct_sfo)
        self._accept_estimates()
        Corrector().process(np.zeros(64, np.complex64))  # compile now, not when samples wait
        self._reset()

    def set_cfo(self, cfo: float) -> None:
        self._apply({"cfo": checks.cfo(cfo, self._fft_len)})

    def set_sfo(self, sfo: float) -> None:
        self._apply({"sfo": checks.sfo(sfo)})

    def set_correct_sfo(self, correct_sfo: bool) -> None:
        self._corrects_sfo = bool(correct_sfo)
        self._apply({})

    def cfo(self) -> float:
        """Return the CFO that is being removed."""
        return self._offsets["cfo"]

    def sfo(self) -> float:
        """Return the SFO that is being removed."""
        return self._offsets["sfo"]

    def _apply(self, values: dict[str, float]) -> None:
        with self._lock:
            self._offsets.update(values)
            if self._corrects_sfo:
                self._engine.set_offsets(self.cfo(), self.sfo(), self._fft_len)
            else:
                self._engine.set_offsets(self.cfo() * (1 + self.sfo()), 0.0, self._fft_len)

    def _reset(self) -> None:
        self._begin(Corrector())
        self._updates.clear()
        self._framed = False
        self._sender: Waveform | None = None  # whose frames the messages are about
        self._search: Synchroniser | None = None  # for the frame at which a large step may be made
        self._held = SampleBuffer()
        self._apply({})

    def _on_estimate(self, record: Record) -> None:
        if record.get("primary") is False:
            return
        if "cfo" not in record and "cfo_hz" in record and "samp_rate" in record:  # a station has other subcarriers
            spacing = number_in(record, "samp_rate", low=1) / self._fft_len * (1 + number_in(record, "sfo", 0.0))
            record |= {
                "cfo": number_in(record, "cfo_hz") / spacing,
                "cfo_std": number_in(record, "cfo_hz_std", 0.0) / spacing,
            }
        values = {
            key: number_in(record, key)
            for key, limit in self._limits.items()
            if key in record and number_in(record, f"{key}_std", 0.0, low=0) <= limit
        }
        checks.cfo(values.get("cfo", 0.0), self._fft_len)
        checks.sfo(values.get("sfo", 0.0))
        self._sender = signed_waveform(record.get(MESSAGE_KEY))
        self._updates.append((number_in(record, "start", 0.0), values))

    def _catch_up(self, index: float) -> None:
        while self._updates and self._updates[0][0] <= index:
            self._apply(self._updates.popleft()[1])

    def _is_step_harmful(self) -> bool:
        steps = (abs(values.get("cfo", self.cfo()) - self.cfo()) for _, values in self._updates)
        return self._sender is not None and max(steps, default=0.0) > _HARMLESS_STEP

    def _step_between_frames(self, samples: np.ndarray, tags: list[Tag]) -> None:
        """Hold back the few samples in which a frame may be starting, and make the step where its prefix begins."""
        if not self._search:
            assert self._sender
            self._search = Synchroniser(self._sender, max_cfo=self._sender.fft_len / 2)
            self._search.reset(self._read)
            self._held = SampleBuffer(start=self._read)
            self._guard = self._sender.guard_len
            self._given_up_at = self._read + _LONGEST_WAIT
        held = self._held
        held.append(samples)
        starts = self._search.process(samples).frames["start"]
        end = max(held.first, (int(starts[0]) if len(starts) else self._search.settled) - self._guard)
        self._resample(held.between(held.first, end), tags)
        held.discard_before(end)
        if len(starts) or held.end > self._given_up_at:
            self._end_search()

    def _end_search(self) -> None:
        self._catch_up(np.inf)
        self._resample(self._held.samples, [])
        self._search = None

    def _flush(self) -> None:
        if self._search:
            self._end_search()
        super()._flush()

    def _process(self, samples: np.ndarray, tags: list[Tag]) -> None:
        self._drain_estimates()  # those sent ahead of these samples belong to them
        starts = [tag.offset for tag in tags if tag.name == FRAME_START]
        self._framed |= bool(starts)
        if self._search or not self._framed and self._is_step_harmful():
            return self._step_between_frames(samples, tags)
        if not self._framed:
            self._catch_up(np.inf)
        done = self._read
        waiting = deque(tags)
        for start in starts:
            if self._updates and self._updates[0][0] <= start:
                before = [waiting.popleft() for _ in range(sum(tag.offset < start for tag in waiting))]
                self._resample(samples[done - self._read : start - self._read], before)
                self._catch_up(start)
                done = start
        self._resample(samples[done - self._read :], list(waiting))
