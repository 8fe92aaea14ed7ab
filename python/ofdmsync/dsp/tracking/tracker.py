"""Track each frame of a stream through its payload, whatever way the stream is cut."""

import bisect
import itertools
import math
from collections import deque
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from .. import checks
from ..channel.resampler import Resampler
from ..channel.spurs import SpurFreeBuffer
from ..kernels.jit import TypedTuple
from ..kernels.lanes import padded
from ..names import UNKNOWN
from ..signals.constellations import NAMES
from ..signals.standard import OPEN_ENDED
from ..signals.waveform import MAX_PAYLOAD_SYMBOLS, Waveform
from . import state
from .batches import read_heads, track_frames
from .layout import layout
from .untracked import untracked_symbols

DEFAULT_FORGETTING = 0.9995
MAX_FRAME_SAMPLES = 1 << 26  # a frame is held whole
_BATCH = 256
# Where the SFO moves the outer carriers by this much of their spacing, they leak enough to bias η: resample first.
_LEAKING, _LARGE_FFT = 0.002, 256
REASONS = {
    state.NEEDS_SAMPLES: "the stream ends inside the frame",
    state.TOO_WEAK: "too weak to track",
    state.LOST: "lost lock",
    state.WRONG_SIGNS: "lost lock: the pilots' signs differ from the waveform's",
    state.WRONG_POINTS: "lost lock: the pilots fit, and the data do not",
    state.ENDS_EARLY: "lost lock: the signal ends before the payload",
}


class Start(NamedTuple):
    """A frame's place and first estimates. Without deviations, the tracker takes them from the preamble."""

    frame: int
    start: int
    cfo: float
    sfo: float
    cfo_std: float = math.nan
    sfo_std: float = math.nan


class Tracked(NamedTuple):
    frame: int
    start: int
    cfo: float
    sfo: float
    cfo_std: float
    sfo_std: float
    snr_db: float
    evm_db: float
    kind: str
    modulation: str
    channel: np.ndarray  # H(k) on the waveform's carriers
    symbols: np.ndarray  # payload symbols × data carriers, equalised
    history: np.ndarray | None = None  # (cfo, sfo) at the start and after each symbol
    untracked: np.ndarray | None = None  # the same symbols with the preamble's CFO and the first channel alone


class Lost(NamedTuple):
    frame: int
    start: int
    reason: str
    kind: str


class Tracker:
    """Keeps a frame's samples until it is whole, then tracks it.

    `forgetting` is the weight kept from symbol to symbol. With `compare`, each result also shows what tracking gained.
    """

    def __init__(self, waveform: Waveform, forgetting: float = DEFAULT_FORGETTING, compare: bool = False) -> None:
        self._longest = min(MAX_PAYLOAD_SYMBOLS, MAX_FRAME_SAMPLES // waveform.symbol_len)
        if not waveform.has_payload:
            raise ValueError(
                f"payload_symbols is 0 for the waveform {waveform.name}, so there is nothing to track: "
                f"give the frames' number of payload symbols, or {UNKNOWN}, or use qpsk64-sdr"
            )
        if waveform.payload_symbols != UNKNOWN and waveform.payload_symbols > self._longest:
            raise ValueError(
                f"payload_symbols must be at most {self._longest} at this fft_len: a tracked frame is held whole, "
                f"up to {MAX_FRAME_SAMPLES} samples. Give fewer, which tracks each frame's beginning"
            )
        self._waveform, self._compare, self._standard = waveform, compare, waveform.framing
        self.set_forgetting(forgetting)
        self._kinds, self._tables = self._standard.kinds(waveform), TypedTuple(layout(waveform))
        self._widths: list[int] = layout(waveform).widths.tolist()
        self._margin = 2 * waveform.symbol_len
        self._preamble_len = waveform.lag + waveform.fft_len + 2 * waveform.guard_len + 2  # as windows may move
        self._head_len = self._preamble_len + self._standard.header_symbols * waveform.symbol_len
        self.before_tracking: Callable[[], None] = lambda: None
        """Called just before the long kernel, which leaves the GIL to other threads."""
        self.reset()

    def reset(self, first: int = 0) -> None:
        """Forget the stream. The next sample has the index `first`."""
        self._input = SpurFreeBuffer(self._waveform, self._margin, first)
        self._waiting: deque[Start] = deque()
        self._needed = 0
        self.payloads: list[np.ndarray] = []
        """The `symbols` of the frames that `process` last returned, one after another in a few long arrays."""

    def set_forgetting(self, forgetting: float) -> None:
        self._forgetting = checks.number("forgetting", forgetting, 0.8, 1)

    @property
    def settled(self) -> int:
        """No frame that is still to be reported starts before this index."""
        return min(self._waiting[0].start, self._input.end) if self._waiting else self._input.end

    def prepare(self) -> None:
        """Compile or load the kernels now, so that the first samples do not wait for it."""
        self._input.prepare()
        self.process(np.zeros(4 * self._margin, np.complex64), [Start(0, 0, 0.0, 0.0)], final=True)
        self.reset()

    def process(self, samples: np.ndarray, starts: Iterable[Start] = (), final: bool = False) -> list[Tracked | Lost]:
        """Take samples and the frames that start in them. With `final`, frames that are not whole are given up."""
        self._input.append(samples, final)
        self._waiting.extend(starts)
        self.payloads = []
        results: list[Tracked | Lost] = []
        while self._waiting and (
            final or max(self._needed, self._waiting[0].start + self._head_len) <= self._input.end
        ):
            done = self._next_batch(final)
            for _ in done:
                self._waiting.popleft()
            results += done
        self._input.discard_before(self.settled - self._margin)
        return results

    def _leaks(self, frame: Start) -> bool:
        size = self._waveform.fft_len
        return size >= _LARGE_FFT and abs(frame.sfo) * size / 2 > _LEAKING and abs(frame.sfo) < 2 * checks.MAX_SFO

    def _next_batch(self, final: bool) -> list[Tracked | Lost]:
        """Track the first waiting frames in one go, so that the GIL seldom changes hands."""
        last = self._input.end - (self._preamble_len if final else self._head_len)
        frames, self._needed = list(itertools.islice(self._waiting, _BATCH + 1)), 0
        if frames[0].start > last:
            return [Lost(*frames[0][:2], REASONS[state.NEEDS_SAMPLES], UNKNOWN)]
        if self._leaks(frames[0]):
            return self._track_resampled(frames, final)
        count = bisect.bisect_right([each.start for each in frames[:_BATCH]], last)
        if self._waveform.fft_len >= _LARGE_FFT:
            count = next((i for i in range(count) if self._leaks(frames[i])), count)
        results, needed = self._track(self._input.samples, self._input.first, frames, count, final)
        self._needed = self._input.first + needed
        return results

    def _track_resampled(self, frames: list[Start], final: bool) -> list[Tracked | Lost]:
        frame, waveform, first = frames[0], self._waveform, frames[0].start - self._margin
        samples, ratio = self._input.samples[first - self._input.first :], 1 + frame.sfo
        if not self._standard.header_symbols and waveform.payload_symbols != UNKNOWN:
            samples = samples[: round((waveform.payload_symbols + 7) * waveform.symbol_len * 1.01)]
        resampler = Resampler(1 / ratio)
        steady = np.concatenate([resampler.process(samples), resampler.flush()[: len(samples) * final]])
        moved = [each._replace(start=round((each.start - first) * ratio), sfo=0.0) for each in frames[:2]]
        if not final and moved[0].start + self._head_len > len(steady):
            self._needed = self._input.end + 1
            return []
        results, needed = self._track(steady, 0, moved, 1, final)
        if not results:
            self._needed = max(first + round(needed / ratio), self._input.end + 1)
        if results and isinstance(results[0], Tracked):
            results = [results[0]._replace(sfo=ratio * (1 + results[0].sfo) - 1)]
        return [each._replace(start=frame.start) for each in results]

    def _room(self, starts: np.ndarray, formats: np.ndarray, length: int, final: bool) -> np.ndarray:
        """Return the most payload symbols that each frame can give. An open-ended one stops before the next frame."""
        waveform, step = self._waveform, self._waveform.fft_len + formats["prefix"]
        begins = starts[: len(formats)] + formats["first"] - formats["prefix"]
        most = np.minimum(formats["symbols"], (length - begins) * 1.01 // step + 2)
        if waveform.payload_symbols == UNKNOWN:
            ends = np.append(starts[1:] - waveform.guard_len, length if final else length + 3 * step[0])[: len(formats)]
            room = (ends - begins + waveform.cp_len / 2 + 1e-4 * (ends - begins)) // step - formats["headers"]
            most = np.where(formats["symbols"] == OPEN_ENDED, np.minimum(room, self._longest), most)
        return np.maximum(most, 0).astype(np.int64)

    def _track(
        self, x: np.ndarray, origin: int, waiting: list[Start], count: int, final: bool
    ) -> tuple[list[Tracked | Lost], int]:
        """Return the results of the first `count` frames, up to one that is not whole, and the length that it needs."""
        waveform, width = self._waveform, self._widths[0]
        frames = np.array([(each.start - origin, *each[2:]) for each in waiting], state.START)
        heads, sums = np.zeros(count, state.HEAD), np.zeros((count, padded(waveform.fft_len)), np.complex64)
        values = np.zeros((count, self._standard.header_symbols, width), np.complex64)
        snrs = np.zeros((count, width), np.float32)
        read_heads(x, frames[:count], self._tables, heads, sums, values, snrs)
        formats = self._standard.read(waveform, values, snrs)
        most = self._room(frames["start"], formats, len(x), final)

        outcomes, channels = np.zeros(count, state.OUTCOME), np.empty((count, len(waveform.carriers)), np.complex64)
        equalised = np.empty(most.sum() * max(self._widths), np.complex64)
        history = np.empty(((most + formats["headers"] + 1).sum() * self._compare, 2))
        outputs = channels, equalised, history
        self.before_tracking()
        tried = track_frames(x, heads, sums, formats, most, self._forgetting, self._tables, outcomes, outputs)

        results: list[Tracked | Lost] = []
        filled = needed = 0
        tables: Any = outcomes[:tried].tolist(), formats[["kind", "points", "grid"]].tolist()
        for frame, (status, symbols, *figures), (kind, points, grid), channel in zip(waiting, *tables, channels):
            name, reason = self._kinds[kind]
            if status == state.NEEDS_SAMPLES and not final:
                needed = symbols
                break
            if status != state.TRACKED:
                results.append(Lost(frame.frame, frame.start, REASONS.get(status, reason), name))
                continue
            size = symbols * self._widths[grid]
            rows, filled = equalised[filled : filled + size].reshape(symbols, -1), filled + size
            more: tuple = None, None
            if self._compare:
                form = formats[len(results)]
                steps, history = np.split(history, [form["headers"] + symbols + 1])
                more = (
                    steps,
                    untracked_symbols(x, frame.start - origin, frame.cfo * (1 + frame.sfo), waveform, form, symbols),
                )
            results.append(
                Tracked._make((frame.frame, frame.start, *figures, name, NAMES[points], channel, rows, *more))
            )
        self.payloads.append(equalised[:filled])
        return results, needed
