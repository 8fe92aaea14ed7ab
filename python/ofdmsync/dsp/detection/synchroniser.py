"""Find frames in a stream and estimate their offsets, whatever way the stream is cut."""

from collections import deque
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..estimators import grid_search, time_ml
from ..estimators.batch import check_options
from ..estimators.known_symbols import template
from ..kernels.jit import Packed
from ..sample_buffer import NO_SAMPLES, SampleBuffer
from ..signals.waveform import Waveform
from . import verify
from .screen import make_screen
from .verify import EARLIEST, FIELDS, NEXT, NOTHING, PENDING, REMOVED, TIMING, TONE, WINDOW


class Frame(NamedTuple):
    start: int
    cfo: float
    sfo: float
    cfo_std: float
    sfo_std: float
    snr_db: float
    timing: float  # the frame arrived at start + timing
    timing_std: float


class Synchroniser:
    """Feed it samples, and it returns each frame once. With `search=False` it measures only the starts it is given."""

    def __init__(
        self,
        waveform: Waveform,
        method: str = "kim",
        max_cfo: float = 4.0,
        taps: int | None = None,
        search: bool = True,
    ) -> None:
        check_options(waveform, method, max_cfo, taps)
        self._waveform, self.method, self._max_cfo, self._search = waveform, method, float(max_cfo), search
        self._taps = time_ml.default_span(waveform) if taps is None else int(taps)
        self._known, self._screen = template(waveform), make_screen(waveform)
        self._tables, self._screening = Packed(self._known), Packed(self._screen)
        self._reach = verify.reach_of(self._known)
        self._behind = self._reach + waveform.preamble_len
        self._unscreened = (self._screen.blocks + 1) * self._screen.hop + waveform.lag
        slots = max(8, (1 << 18) // waveform.preamble_len)
        self._starts, self._rows = np.zeros(slots, np.int64), np.zeros((slots, FIELDS))
        self._spectra = np.zeros((slots, 3, len(waveform.carriers)), complex)
        self.reset()

    def reset(self, first: int = 0) -> None:
        """Forget the stream. The next sample has the index `first`."""
        hop = self._screen.hop
        self._input = SampleBuffer(self._behind + 2 * hop, first)
        self._state = np.array([first - hop, NOTHING, first])
        self.released = NO_SAMPLES
        self._given: deque[int] = deque()
        self._reference = np.zeros(len(self._waveform.carriers), complex)

    def set_method(self, method: str) -> None:
        check_options(self._waveform, method, self._max_cfo, None)
        self.method = method

    def set_max_cfo(self, max_cfo: float) -> None:
        check_options(self._waveform, self.method, max_cfo, None)
        self._max_cfo = float(max_cfo)

    def prepare(self) -> None:
        """Compile or load the kernels now, so that the first samples do not wait for it."""
        self.process(np.zeros(4 * self._behind, np.complex64), [self._behind])
        verify.time_arrivals(self._rows[:0], self._spectra, self._tables, self._reference)
        self.reset()

    @property
    def settled(self) -> int:
        """No frame that is still to be reported starts before this index."""
        if not self._search:
            return self._given[0] if self._given else self._input.end
        earliest = self._state[NEXT] - self._reach
        if self._state[PENDING] != NOTHING:
            earliest = min(earliest, self._state[PENDING])
        return int(min(self._input.end, max(earliest, self._state[EARLIEST])))

    def process(self, samples: np.ndarray, starts: Iterable[int] = ()) -> list[Frame]:
        """Return the frames that these samples complete, and set `released` to the samples that have settled."""
        before = self.settled
        self._input.discard_before(min(before, int(self._state[NEXT]) if self._search else before) - self._behind)
        self._input.append(samples)
        self._given.extend(() if self._search else starts)
        frames = self._scan() if self._search else self._measure_given()
        self.released = self._input.samples[before - self._input.first : self.settled - self._input.first]
        return frames

    def flush(self) -> list[Frame]:
        """End the stream: return the frames that waited for later samples. The next stream continues the count."""
        end, waveform = self._input.end, self._waveform
        held = self._input.samples[self.settled - self._input.first :].copy()
        frames = self.process(np.zeros(2 * self._behind, np.complex64))
        self.reset(end)
        self.released = held
        return [
            frame for frame in frames if frame.start + waveform.lag + waveform.fft_len - waveform.cp_len // 2 <= end
        ]

    def _scan(self) -> list[Frame]:
        frames: list[Frame] = []
        while True:
            before = self._state[NEXT]
            count = verify.scan(
                self._input.samples,
                self._input.first,
                self._state,
                self._max_cfo,
                self._screening,
                self._tables,
                self._starts,
                self._rows,
                self._spectra,
            )
            if count:
                frames += self._finish(count)
                self._rows[0], self._spectra[0] = self._rows[count], self._spectra[count]
            if self._state[NEXT] == before or self._input.end - self._state[NEXT] < self._unscreened:
                return frames

    def _measure_given(self) -> list[Frame]:
        frames: list[Frame] = []
        known, origin, count = self._known, self._input.first, 0
        while self._given and self._given[0] + self._reach + known.lag + known.size <= self._input.end:
            start, row, symbols = self._given.popleft(), self._rows[count], self._spectra[count]
            if verify.measure(self._input.samples, start - origin, self._max_cfo, self._tables, row, symbols):
                self._starts[count], count = start, count + 1
            if count == len(self._starts):
                frames, count = frames + self._finish(count), 0
        return frames + self._finish(count) if count else frames

    def _finish(self, count: int) -> list[Frame]:
        """Time the frames in the first `count` slots, and apply the chosen method to them."""
        waveform, rows, starts = self._waveform, self._rows[:count], self._starts[:count]
        verify.time_arrivals(rows, self._spectra, self._tables, self._reference)
        table, timing_std = rows[:, :5].copy(), rows[:, 3] * waveform.lag / 2
        if self.method == "time-ml":
            # The windows were placed so that the channel's centre lies half a guard into them.
            first = (waveform.guard_len - self._taps + 1) // 2
            origins = starts + rows[:, WINDOW].astype(int) - waveform.guard_len - self._input.first
            samples = self._input.samples[origins[:, None] + np.arange(waveform.preamble_len + first)]
            spurs = np.column_stack([np.zeros(count), rows[:, TONE]])
            with np.errstate(all="ignore"):
                time_ml.improve(samples, waveform, first, self._taps, table, spurs)
        elif self.method != "kim":
            r0, r1 = self._spectra[:count, 0], self._spectra[:count, 1]
            grid_search.REFINEMENTS[self.method](r0, r1, waveform, rows[:, REMOVED], table)
        values = np.column_stack([table, rows[:, TIMING], timing_std]).tolist()
        return [Frame(start, *row) for start, row in zip(starts.tolist(), values)]
