"""Track each frame of a stream through its payload, whatever way the stream is cut."""

import itertools
import math
from collections import deque
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .. import checks
from ..estimators.known_symbols import template
from ..kernels.jit import Packed
from ..sample_buffer import SampleBuffer
from ..signals import wifi
from ..signals.constellations import LEVELS
from ..signals.frames import unit_training
from ..signals.waveform import Waveform
from . import rls
from .preamble_start import layout

DEFAULT_FORGETTING = 0.9995
_BATCH, _BATCH_SAMPLES = 128, 1 << 16
_REASONS = {
    rls.NEEDS_SAMPLES: "the stream ends inside the frame",
    rls.TOO_WEAK: "too weak to track",
    rls.BAD_SIGNAL_FIELD: "no valid SIGNAL field",
    rls.NOT_LEGACY: "802.11n or later",
    rls.LOST: "lost lock",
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
    channel: np.ndarray  # H(k) on the waveform's carriers
    symbols: np.ndarray  # payload symbols × data carriers, equalised
    history: np.ndarray  # (cfo, sfo) at the start and after each symbol
    untracked: np.ndarray | None  # the same symbols with the preamble's CFO and channel alone


class Lost(NamedTuple):
    frame: int
    start: int
    reason: str


def _spectra(samples: np.ndarray, frame: Start, waveform: Waveform, places: np.ndarray) -> np.ndarray:
    times = places[:, None] + np.arange(waveform.fft_len) - waveform.cp_len // 2
    turn = np.exp(-2j * np.pi * frame.cfo * (1 + frame.sfo) * times / waveform.fft_len)
    return np.fft.fft(samples.take(frame.start + times, mode="clip") * turn)[:, waveform.carriers]


def preamble_channel(samples: np.ndarray, frame: Start, waveform: Waveform) -> np.ndarray:
    """Return the channel of the frame at `samples[frame.start]`, from its training symbols alone."""
    return _spectra(samples, frame, waveform, np.array([0, waveform.lag])).mean(axis=0) / unit_training(waveform)


def _untracked(samples: np.ndarray, frame: Start, waveform: Waveform, count: int) -> np.ndarray:
    places = waveform.lag + (np.arange(count) + 1 + waveform.wifi_header) * waveform.symbol_len
    points = _spectra(samples, frame, waveform, places) / preamble_channel(samples, frame, waveform)
    return points[:, ~np.isin(waveform.carriers, waveform.pilot_carriers)].astype(np.complex64)


class Tracker:
    """Keeps a frame's samples until it is whole, then tracks it.

    `forgetting` is the weight kept from symbol to symbol. With `compare`, each result also shows what tracking gained.
    """

    def __init__(self, waveform: Waveform, forgetting: float = DEFAULT_FORGETTING, compare: bool = False) -> None:
        if not (waveform.payload_symbols or waveform.wifi_header):
            raise ValueError(
                f"payload_symbols is 0 for the waveform {waveform.name}, so there is nothing to track: "
                "give the frames' number of payload symbols, or use qpsk64-sdr"
            )
        self._waveform, self._compare = waveform, compare
        self.set_forgetting(forgetting)
        self._known, self._layout = Packed(template(waveform)), Packed(layout(waveform))
        self._symbols = wifi.MAX_SYMBOLS if waveform.wifi_header else waveform.payload_symbols
        rows = self._symbols + _BATCH_SAMPLES // waveform.symbol_len
        data = len(waveform.carriers) - len(waveform.pilot_carriers)
        self._equalised = np.empty((rows, data), np.complex64)
        self._history = np.empty((rows + 2 * _BATCH, 2))
        self._margin = 2 * waveform.symbol_len
        self.reset()

    def reset(self, first: int = 0) -> None:
        """Forget the stream. The next sample has the index `first`."""
        self._input = SampleBuffer(self._margin, first)
        self._waiting: deque[Start] = deque()
        self._needed = 0

    def set_forgetting(self, forgetting: float) -> None:
        self._forgetting = checks.number("forgetting", forgetting, 0.8, 1)

    @property
    def settled(self) -> int:
        """No frame that is still to be reported starts before this index."""
        return self._waiting[0].start if self._waiting else self._input.end

    def prepare(self) -> None:
        """Compile or load the kernels now, so that the first samples do not wait for it."""
        self.process(np.zeros(4 * self._margin, np.complex64), [Start(0, 0, 0.0, 0.0)])
        self.reset()

    def process(self, samples: np.ndarray, starts: Iterable[Start] = (), final: bool = False) -> list[Tracked | Lost]:
        """Take samples and the frames that start in them. With `final`, frames that are not whole are given up."""
        self._input.append(samples)
        self._waiting.extend(starts)
        results: list[Tracked | Lost] = []
        while self._waiting and (final or self._needed <= self._input.end):
            if self._needed > self._input.end:
                results.append(Lost(*self._waiting.popleft()[:2], _REASONS[rls.NEEDS_SAMPLES]))
                self._needed = 0
            else:
                results += self._track(list(itertools.islice(self._waiting, _BATCH)))
        self._input.discard_before(self.settled - self._margin)
        return results

    def _track(self, frames: list[Start]) -> list[Tracked | Lost]:
        """Track the first waiting frames in one call, so that the GIL changes hands once."""
        waveform, samples, origin = self._waveform, self._input.samples, self._input.first
        outcomes, values = np.empty((len(frames), 2), np.int64), np.empty((len(frames), 6))
        channels = np.empty((len(frames), len(waveform.carriers)), complex)
        tried = rls.track(
            samples,
            np.array([frame.start - origin for frame in frames], np.int64),
            np.array([frame[2:] for frame in frames], float),
            (self._symbols, LEVELS[waveform.modulation], waveform.wifi_header, self._forgetting),
            self._known,
            self._layout,
            (outcomes, values, channels),
            (self._equalised, self._history),
        )
        total = outcomes[:tried, 1][outcomes[:tried, 0] == rls.TRACKED].sum()
        equalised, history = self._equalised[:total].copy(), self._history[: total + 2 * tried].copy()
        results: list[Tracked | Lost] = []
        self._needed = 0
        for frame, (status, count), row, channel in zip(frames, outcomes[:tried].tolist(), values.tolist(), channels):
            if status == rls.NEEDS_SAMPLES:
                self._needed = origin + count
                break
            self._waiting.popleft()
            if status != rls.TRACKED:
                results.append(Lost(frame.frame, frame.start, _REASONS[status]))
                continue
            steps, untracked = count + 1 + waveform.wifi_header, None
            if self._compare:
                untracked = _untracked(samples, frame._replace(start=frame.start - origin), waveform, count)
            results.append(Tracked._make([*frame[:2], *row, channel, equalised[:count], history[:steps], untracked]))
            equalised, history = equalised[count:], history[steps:]
        return results
