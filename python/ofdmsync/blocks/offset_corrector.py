"""The `offset_corrector` block."""

from collections import deque

import numpy as np

from ..dsp import checks
from ..dsp.resampling import MAX_CFO_STD, MAX_SFO_STD, Corrector
from ..io.waveform_file import find_waveform
from ..receiver.records import Record, number_in
from ..signals.waveform import Waveform
from .support.base import Agreement, size_of
from .support.resampling import ResamplingBlock
from .support.tags import FRAME_START, Tag


class offset_corrector(ResamplingBlock):
    """Removes a CFO and an SFO from a stream, with no jump when they change. Tags stay on their samples.

    Messages on `estimates` set the offsets. They must be measured before this block, not after it. In a stream with
    `frame_start` tags they take effect at a frame's start, never inside one.

    Args:
        waveform: sets the subcarrier spacing.
        cfo, sfo: the offsets to remove until a message gives others.
        max_cfo_std, max_sfo_std: a message's value is ignored if its deviation is larger.
    """

    def __init__(
        self,
        waveform: Waveform | str = "qpsk64",
        cfo: float = 0.0,
        sfo: float = 0.0,
        max_cfo_std: float = MAX_CFO_STD,
        max_sfo_std: float = MAX_SFO_STD,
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
        self._accept_estimates()
        Corrector().process(np.zeros(64, np.complex64))  # compile now, not when samples wait
        self._reset()

    def set_cfo(self, cfo: float) -> None:
        self._apply({"cfo": checks.cfo(cfo, self._fft_len)})

    def set_sfo(self, sfo: float) -> None:
        self._apply({"sfo": checks.sfo(sfo)})

    def cfo(self) -> float:
        """Return the CFO that is being removed."""
        return self._offsets["cfo"]

    def sfo(self) -> float:
        """Return the SFO that is being removed."""
        return self._offsets["sfo"]

    def _apply(self, values: dict[str, float]) -> None:
        with self._lock:
            self._offsets.update(values)
            self._engine.set_offsets(self.cfo(), self.sfo(), self._fft_len)

    def _reset(self) -> None:
        self._begin(Corrector())
        self._updates.clear()
        self._framed = False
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
        self._updates.append((number_in(record, "start", 0.0), values))

    def _catch_up(self, index: float) -> None:
        while self._updates and self._updates[0][0] <= index:
            self._apply(self._updates.popleft()[1])

    def _process(self, samples: np.ndarray, tags: list[Tag]) -> None:
        self._drain_estimates()  # those sent ahead of these samples belong to them
        starts = [tag.offset for tag in tags if tag.name == FRAME_START]
        self._framed |= bool(starts)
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
