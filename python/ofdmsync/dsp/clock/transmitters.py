"""Combine frames' estimates into one reading of each transmitter's offsets."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from .. import checks
from ..signals.waveform import Waveform
from .drift import ArrivalFilter, DriftFilter

AUTO = "auto"
ASSUMED_RATE = 1e6  # turns samples into seconds when the sample rate is unknown
_SFO_DRIFT = 0.3e-6  # a second: nearly twice a crystal that warms up by 10 ppm a minute
_CFO_DRIFT_HZ = 500.0  # a second: the same crystal at 1.7 GHz
_SAME_TRANSMITTER = 0.015  # subcarriers: five times the frame-to-frame scatter of real Wi-Fi radios
# Real radios shift the second training symbol against the first by about 0.002 sample, the same in every frame.
_PREAMBLE_BIAS = 0.002
_MOST_TRANSMITTERS = 32
_RECENT_FRAMES = 200


class Observation(NamedTuple):
    """One frame's estimate. `timing` comes with preamble estimates, and is None for tracked ones."""

    start: int
    cfo: float
    cfo_std: float
    sfo: float = 0.0
    sfo_std: float = math.inf
    timing: float | None = None
    timing_std: float = 0.0


class Reading(NamedTuple):
    transmitter: int
    primary: bool  # the transmitter heard most often of late
    frames: int
    cfo: float
    cfo_std: float
    sfo: float
    sfo_std: float  # infinite while nothing is known
    basis: str  # what tells most about the SFO


class _Transmitter:
    def __init__(self, number: int, waveform: Waveform, samp_rate: float, period: float | str | None) -> None:
        self.number, self.frames, self.activity, self.last = number, 0, 0.0, -1
        self._rate = samp_rate
        self._floor = (_PREAMBLE_BIAS / waveform.lag) ** 2
        self.cfo = DriftFilter(_CFO_DRIFT_HZ * waveform.fft_len / samp_rate, _SAME_TRANSMITTER)
        self._preambles, self._payloads = DriftFilter(_SFO_DRIFT), DriftFilter(_SFO_DRIFT)
        self.arrivals = ArrivalFilter(period, samp_rate, _SFO_DRIFT) if isinstance(period, float) else None
        self._recent: deque[float] | None = deque(maxlen=12) if period == AUTO else None

    def _find_period(self, arrival: float, recent: deque[float]) -> None:
        """Take a steady spacing for a whole number of the transmitter's samples, once the SFO tells which."""
        recent.append(arrival)
        gaps = np.diff(list(recent))
        if len(recent) == recent.maxlen and np.sum(np.abs(gaps - np.median(gaps)) < 0.25) > 0.7 * len(gaps):
            known, spacing = self.reading(False), float(np.median(gaps))
            if known.sfo_std * spacing < 0.1:
                self.arrivals = ArrivalFilter(round(spacing * (1 + known.sfo)), self._rate, _SFO_DRIFT)

    def add(self, seen: Observation) -> None:
        time = seen.start / self._rate
        if seen.start > self.last:  # a frame's tracked estimate follows its preamble's, and is no new frame
            self.frames, self.activity, self.last = self.frames + 1, self.activity + 1, seen.start
        self.cfo.add(time, seen.cfo, seen.cfo_std**2)
        if math.isfinite(seen.sfo_std):
            (self._payloads if seen.timing is None else self._preambles).add(time, seen.sfo, seen.sfo_std**2)
        if seen.timing is not None and self.arrivals:
            self.arrivals.add(seen.start, seen.timing, seen.timing_std**2)
        elif seen.timing is not None and self._recent is not None:
            self._find_period(seen.start + seen.timing, self._recent)

    def reading(self, primary: bool) -> Reading:
        time = self.last / self._rate
        value, variance = self._preambles.at(time)
        parts = {"preambles": (value, variance + self._floor), "payloads": self._payloads.at(time)}
        if self.arrivals:
            # A wrong period, or the same loss in every frame, gives a steady slope that the frames themselves deny.
            value, variance = self.arrivals.sfo()
            if all((value - other) ** 2 < 25 * (variance + spread) + 1e-6**2 for other, spread in parts.values()):
                parts["arrival times"] = value, variance
        weight = sum(1 / variance for _, variance in parts.values())
        sfo = sum(value / variance for value, variance in parts.values()) / weight if weight else 0.0
        cfo, cfo_var = self.cfo.at(time)
        basis = min(parts, key=lambda name: parts[name][1])
        return Reading(
            self.number, primary, self.frames, cfo, math.sqrt(cfo_var), sfo, weight**-0.5 if weight else math.inf, basis
        )


class Clock:
    """Sorts frames into transmitters by their CFO, and follows each one's offsets."""

    def __init__(
        self, waveform: Waveform, samp_rate: float | None = None, frame_period: float | str | None = None
    ) -> None:
        self._waveform = waveform
        self._rate = checks.optional_positive("samp_rate", samp_rate) or ASSUMED_RATE
        self._period = AUTO if frame_period == AUTO else checks.optional_positive("frame_period", frame_period)
        if isinstance(self._period, float) and self._period < waveform.preamble_len:
            raise ValueError(f"frame_period counts samples, so it must be at least {waveform.preamble_len}")
        self._next_number = 0
        self.reset()

    def reset(self) -> None:
        """Forget all transmitters, as is right after a retune."""
        self._transmitters: list[_Transmitter] = []
        self._primary: _Transmitter | None = None

    def interrupt(self) -> None:
        """Say that samples were dropped before the next frame."""
        for transmitter in self._transmitters:
            if transmitter.arrivals:
                transmitter.arrivals.interrupt()

    def add(self, seen: Observation) -> Reading:
        """Take in a frame, and return the reading of its transmitter."""
        tiny = 1e-12  # noiseless frames must not divide by zero
        seen = seen._replace(
            cfo_std=max(seen.cfo_std, tiny), sfo_std=max(seen.sfo_std, tiny), timing_std=max(seen.timing_std, 1e-4)
        )
        time = seen.start / self._rate
        near = [each for each in self._transmitters if each.cfo.distance(time, seen.cfo, seen.cfo_std**2) <= 1]
        if near:
            # Within reach of two, the busier one wins, so that an outlier never grows into a twin.
            transmitter = max(near, key=lambda each: each.activity)
        else:
            if len(self._transmitters) == _MOST_TRANSMITTERS:
                self._transmitters.remove(min(self._transmitters, key=lambda each: each.activity))
            transmitter = _Transmitter(self._next_number, self._waveform, self._rate, self._period)
            self._transmitters.append(transmitter)
            self._next_number += 1
        for each in self._transmitters:
            each.activity *= 1 - 1 / _RECENT_FRAMES
        transmitter.add(seen)
        # The margin keeps two transmitters that take turns from swapping places at every frame.
        if self._primary is None or transmitter.activity > 1.5 * self._primary.activity + 0.4:
            self._primary = transmitter
        return transmitter.reading(transmitter is self._primary)

    def readings(self) -> list[Reading]:
        """Return each transmitter's reading, the one with most frames first. Strays beside a real one are left out."""
        ranked = sorted(self._transmitters, key=lambda each: -each.frames)
        kept = [each for each in ranked if each.frames >= 3 or ranked[0].frames < 10]
        return [each.reading(each is self._primary) for each in kept]
