"""Find frames in a stream and estimate their offsets, whatever way the stream is cut."""

from collections import deque
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ..channel.spurs import SpurFreeBuffer
from ..estimators import grid_search, time_ml
from ..estimators.batch import check_options
from ..estimators.known_symbols import template
from ..kernels.jit import TypedTuple
from ..sample_buffer import NO_SAMPLES
from ..signals.waveform import Waveform
from .across_frames import MOST_SENDERS, Sender, relate
from .scan import Progress, measure, scan
from .screen import make_screen
from .verify import ESTIMATES, Measurement, reach_of

_EARLY_FRAMES = 48


class Preambles(NamedTuple):
    frames: np.ndarray  # of Measurement
    channels: np.ndarray  # a row a frame: H(k) on the waveform's carriers

    @staticmethod
    def joined(parts: "Sequence[Preambles]") -> "Preambles":
        filled = [each for each in parts if len(each.frames)] or parts[:1]
        return filled[0] if len(filled) == 1 else Preambles(*map(np.concatenate, zip(*filled)))

    def part(self, rows: slice | np.ndarray) -> "Preambles":
        return Preambles(self.frames[rows], self.channels[rows])


class Synchroniser:
    """Feed it samples, and it returns each frame once. With `search=False` it measures only the starts it is given."""

    def __init__(
        self,
        waveform: Waveform,
        method: str = "kim",
        max_cfo: float = 4.0,
        taps: int | None = None,
        search: bool = True,
        early: Callable[[Preambles], None] | None = None,
    ) -> None:
        """`early` gets frames in small batches while the search goes on. Only the rest are then returned."""
        check_options(waveform, method, max_cfo, taps)
        self._waveform, self.method, self._max_cfo, self._search = waveform, method, float(max_cfo), search
        self._taps = time_ml.default_span(waveform) if taps is None else int(taps)
        self._known = template(waveform)
        self._screen = make_screen(waveform, self._known.repeat_lag, self._known.repeat_len)
        self._tables, self._screening = TypedTuple(self._known), TypedTuple(self._screen)
        self._reach = reach_of(self._known)
        self._behind = self._reach + waveform.preamble_len
        slots, self._early = _EARLY_FRAMES if early else max(8, (1 << 18) // waveform.preamble_len), early
        self._found = np.zeros(slots, Measurement)
        self._spectra = np.zeros((slots, 3, len(waveform.carriers)), complex)  # R0, R1 and their sum in phase
        self._count, self.nothing = 0, Preambles(self._found[:0], self._spectra[:0, 2])
        self.reset()

    def reset(self, first: int = 0) -> None:
        """Forget the stream. The next sample has the index `first`."""
        hop = self._screen.hop
        self._input = SpurFreeBuffer(self._waveform, self._behind + 2 * hop, first)
        self._state = np.array([(first - hop, False, first, 0)], Progress)
        self._progress = self._state[0]
        self.released = NO_SAMPLES
        self._given: deque[int] = deque()
        self._reference = np.zeros(len(self._waveform.carriers), complex)
        self._senders = np.zeros(MOST_SENDERS, Sender)
        self._senders["cfo"], self._senders["start"] = np.inf, -1

    def set_method(self, method: str) -> None:
        check_options(self._waveform, method, self._max_cfo, None)
        self.method = method

    def set_max_cfo(self, max_cfo: float) -> None:
        check_options(self._waveform, self.method, max_cfo, None)
        self._max_cfo = float(max_cfo)

    def prepare(self) -> None:
        """Compile or load the kernels now, so that the first samples do not wait for it."""
        self._input.prepare()
        self.process(np.zeros(4 * self._behind, np.complex64), [self._behind])
        relate(self._found[:0], self._spectra, self._tables, self._reference, self._senders)
        self._count = 0
        self.reset()

    @property
    def settled(self) -> int:
        """No frame that is still to be reported starts before this index."""
        if not self._search:
            return min(self._given[0], self._input.end) if self._given else self._input.end
        earliest = self._progress["next"] - self._reach
        if self._progress["pending"]:
            earliest = min(earliest, self._found[0]["start"])
        return int(min(self._input.end, max(earliest, self._progress["earliest"])))

    def process(self, samples: np.ndarray, starts: Iterable[int] = ()) -> Preambles:
        """Return the frames that these samples complete, and set `released` to the samples that have settled."""
        before = self.settled
        self._input.discard_before(min(before, int(self._progress["next"]) if self._search else before) - self._behind)
        self._input.append(samples)
        self._given.extend(() if self._search else starts)
        frames = self._scan() if self._search else self._measure_given()
        self.released = self._input.heard.between(before, self.settled)
        return frames

    def flush(self) -> Preambles:
        """End the stream: return the frames that waited for later samples. The next stream continues the count."""
        end, waveform = self._input.heard.end, self._waveform
        held = self._input.heard.between(self.settled, end).copy()
        self._input.append(NO_SAMPLES, final=True)
        self._input.pad(2 * self._behind)
        frames = self._scan(final=True) if self._search else self._measure_given()
        self.reset(end)
        self.released = held
        last = end + waveform.cp_len // 2 - waveform.lag - waveform.fft_len
        whole = frames.part(frames.frames["start"] <= last)
        self._count -= len(frames.frames) - len(whole.frames)
        return whole

    def _scan(self, final: bool = False) -> Preambles:
        parts = [self.nothing]
        samples, origin, progress = self._input.samples, self._input.first, self._progress
        while True:
            scan(samples, origin, self._state, self._max_cfo, self._screening, self._tables, self._found, self._spectra)
            if count := int(progress["done"]):
                parts.append(self._finish(count))
                self._found[0], self._spectra[0] = self._found[count], self._spectra[count]
            if count + 2 < len(self._found):  # so it was the samples that ran out
                return Preambles.joined(parts)
            if self._early and not final:
                self._early(parts.pop())

    def _measure_given(self) -> Preambles:
        parts, known, origin, count = [self.nothing], self._known, self._input.first, 0
        while self._given and self._given[0] + self._reach + known.lag + known.size <= self._input.end:
            start, slot = self._given.popleft(), self._found[count:]
            if measure(self._input.samples, start - origin, self._max_cfo, self._tables, slot, self._spectra[count]):
                slot[0]["start"], count = start, count + 1
            if count == len(self._found):
                parts, count = [*parts, self._finish(count)], 0
        return Preambles.joined([*parts, self._finish(count)] if count else parts)

    def _finish(self, count: int) -> Preambles:
        """Apply the chosen method to the frames in the first `count` slots, and relate them to those before."""
        found = self._found[:count]
        if self.method != "kim":
            self._refine(found)
        relate(found, self._spectra, self._tables, self._reference, self._senders)
        found["frame"], self._count = np.arange(self._count, self._count + count), self._count + count
        return Preambles(found.copy(), self._spectra[:count, 2] * (1 / self._known.training))

    def _refine(self, found: np.ndarray) -> None:
        waveform, table = self._waveform, np.column_stack([found[name] for name in ESTIMATES])
        if self.method == "time-ml":
            # The windows were placed so that the channel's centre lies half a guard into them.
            first = (waveform.guard_len - self._taps + 1) // 2
            origins = found["start"] + found["window"] - waveform.guard_len - self._input.first
            samples = self._input.samples[origins[:, None] + np.arange(waveform.preamble_len + first)]
            spurs = np.column_stack([np.zeros(len(found)), found["tone"]])
            with np.errstate(all="ignore"):
                time_ml.improve(samples, waveform, first, self._taps, table, spurs)
        else:
            r0, r1 = self._spectra[: len(found), 0], self._spectra[: len(found), 1]
            grid_search.REFINEMENTS[self.method](r0, r1, waveform, found["removed"], table)
        for name, values in zip(ESTIMATES, table.T):
            found[name] = values
