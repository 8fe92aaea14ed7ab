"""Follow each transmitter's offsets, from batches of frames' estimates."""

import numpy as np

from .. import checks
from ..signals.waveform import Waveform
from .drift import SFO_DRIFT
from .motion import Motion
from .sorting import ESTABLISHED, Observation, Register, Source, sort_frames
from .transmitter import AUTO, Reading, Transmitter

ASSUMED_RATE = 1e6  # turns samples into seconds when the sample rate is unknown
_MOST_TRANSMITTERS, _MOST_ADDRESSES = 32, 256
_MOST_AWAITED = 20_000  # frames whose tracked estimate may still come
_CFO_DRIFT_HZ = 500.0  # a second: a crystal that drifts by SFO_DRIFT, at 1.7 GHz
_SAME_TRANSMITTER = 0.015  # subcarriers: five times the frame-to-frame scatter of real Wi-Fi radios
_HIDES_STRAYS = 10  # frames of the busiest transmitter
_LEAST_DEVIATIONS = {"cfo_std": 1e-12, "sfo_std": 1e-12, "timing_std": 1e-4}  # noiseless frames must not divide by zero


class Clock:
    def __init__(
        self, waveform: Waveform, samp_rate: float | None, frame_period: float | str | None, by_address: bool = False
    ) -> None:
        self._waveform, self._by_address = waveform, by_address
        self._rate = checks.optional_positive("samp_rate", samp_rate) or ASSUMED_RATE
        self._period = AUTO if frame_period == AUTO else checks.optional_positive("frame_period", frame_period)
        if isinstance(self._period, float) and self._period < waveform.preamble_len:
            raise ValueError(f"frame_period counts samples, so it must be at least {waveform.preamble_len}")
        self._owners, self._next_number = np.zeros((_MOST_AWAITED, 3), np.int64), 0
        self.reset()

    def prepare(self) -> None:
        """Compile or load the kernels."""
        Motion.prepare()
        sort_frames(np.zeros(0, Observation), self._sources, self._register, self._owners)

    def reset(self) -> None:
        """Forget all transmitters, as is right after a retune."""
        self._sources = np.zeros(1 + (_MOST_ADDRESSES if self._by_address else _MOST_TRANSMITTERS), Source)
        for way in ("preamble", "tracked"):
            self._sources[f"{way}_cfo"]["drift"] = _CFO_DRIFT_HZ * self._waveform.fft_len / self._rate
            self._sources[f"{way}_cfo"]["slack"], self._sources[f"{way}_sfo"]["drift"] = _SAME_TRANSMITTER, SFO_DRIFT
        self._register = np.array([(self._rate, self._by_address, 0, 0, 0, 0)], Register)
        self._transmitters: dict[int, Transmitter] = {}  # by serial

    def interrupt(self) -> None:
        """Say that samples were dropped before the next frame."""
        for transmitter in self._transmitters.values():
            if transmitter.arrivals:
                transmitter.arrivals.interrupt()

    def _transmitter(self, serial: int) -> Transmitter:
        if serial not in self._transmitters:
            self._transmitters[serial] = Transmitter(self._waveform, self._rate, self._period)
        return self._transmitters[serial]

    def add(self, seen: np.ndarray, channels: np.ndarray) -> None:
        """Take Observations in order, with a row of `channels` each, and fill in whose they are."""
        if len(self._transmitters) > 2 * len(self._sources):
            alive = set(self._sources["serial"].tolist())
            self._transmitters = {serial: each for serial, each in self._transmitters.items() if serial in alive}
        for name, least in _LEAST_DEVIATIONS.items():
            np.maximum(seen[name], least, out=seen[name])
        sort_frames(seen, self._sources, self._register, self._owners)
        for serial in set(seen["owner"].tolist()) - {0}:
            self._transmitter(serial).add(seen, channels, (seen["owner"] == serial).nonzero()[0])

    def number(self, serial: int) -> int:
        """Transmitters are numbered as they are first named, so that strays take no number. None is -1."""
        transmitter = self._transmitter(serial)
        if serial and transmitter.number < 0:
            transmitter.number, self._next_number = self._next_number, self._next_number + 1
        return transmitter.number

    def reading(self, serial: int) -> Reading:
        slot, guests = self._sources["serial"].tolist().index(serial), self._sources["host"].tolist().count(serial)
        self.number(serial)
        return self._transmitter(serial).reading(self._sources[slot], slot == int(self._register["primary"][0]), guests)

    def readings(self) -> list[Reading]:
        """Return each transmitter's reading, the one with most frames first. Strays beside a real one are left out."""
        rows = self._sources[["frames", "serial", "host", "address"]].tolist()
        ranked = sorted((row for row in rows if row[1] and not row[2]), key=lambda row: (-row[0], row[1]))
        return [
            self.reading(serial)
            for frames, serial, _, address in ranked
            if frames >= ESTABLISHED or address or ranked[0][0] < _HIDES_STRAYS
        ]
