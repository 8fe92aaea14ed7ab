"""One station: the clock's filters over its arrival times and its CFO. And the base of what follows one."""

import math
from collections import deque
from typing import Any

import numpy as np

from ..clock.drift import SFO_DRIFT, ArrivalFilter, DriftFilter
from ..clock.motion import Motion
from ..sample_buffer import SampleBuffer
from .fading import wander
from .reference import Match, Reference

MAX_SFO = 300e-6  # twice the worst crystal
_CFO_DRIFT_HZ = 500.0  # a second
_MOST_MISSES = 3


class Station:
    """`period` counts its samples, at `rate`, from one known symbol to the next."""

    def __init__(self, signal: str, number: int | None, mode: str, rate: float, period: float) -> None:
        self.signal, self.number, self.mode, self.rate, self.period = signal, number, mode, rate, period
        self.arrivals = ArrivalFilter(period, rate, SFO_DRIFT)
        self.cfo = DriftFilter(_CFO_DRIFT_HZ)
        self.rough_sfo = 0.0, math.inf  # with its variance, from the search
        self.timing_bias = 0.0  # samples by which all arrivals at one end of the span may be off
        self.count, self.heard_at = 0, 0.0
        self._motion: Motion | None = None
        self._group: list[Match] = []
        self._walk: deque[tuple[float, float]] = deque(maxlen=2000)
        self._recent: deque[tuple[float, float]] = deque(maxlen=200)  # arrivals and their variances
        self._snr = 0.0

    def add_arrival(self, place: float, variance: float, snr: float, skipped: float = 0.0) -> None:
        """`skipped` counts the samples so far that the station has sent outside its periods."""
        self.arrivals.add(int(place - skipped), (place - skipped) % 1, variance + 1e-6)
        self._recent.append((place - skipped, variance + 1e-6))
        self.count, self.heard_at = self.count + 1, place / self.rate
        self._snr += (snr - self._snr) / min(self.count, 200)

    def add_channel(self, match: Match, reference: Reference, carriers: np.ndarray, fft_len: int) -> None:
        """Let the reference learn, and watch the channel for motion, in means that stand well above the noise."""
        self._walk.append((self.heard_at, reference.learn(match)))
        self._motion = self._motion or Motion(carriers, fft_len, self.rate)
        self._group.append(match)
        if sum(each.strength for each in self._group) > 8 * match.aligned.size or len(self._group) == 16:
            self._motion.add(
                round(self.heard_at * self.rate), np.sum([each.aligned[0] for each in self._group], axis=0)
            )
            self._group = []

    def sfo(self) -> tuple[float, float, float]:
        """Return η, its variance, and the time for which they hold."""
        value, variance, time = self._filtered()
        places, noises = np.array(self._recent).reshape(-1, 2).T
        faded = wander(places, noises, self.period / (1 + value), self.rate) if math.isfinite(variance) else None
        return (value - faded[0], max(variance, faded[1]), time) if faded else (value, variance, time)

    def _filtered(self) -> tuple[float, float, float]:
        """Few arrivals count only if the search agrees, or if it has no opinion and two steps agree."""
        value, variance, back = self.arrivals.best_known()
        rough, rough_var = self.rough_sfo
        if math.isfinite(rough_var):
            is_backed = (value - rough) ** 2 < 16 * (variance + rough_var)
        else:
            is_backed = self.cfo.count > 0 and self.arrivals.steps >= 2
        if math.isinf(variance) or abs(value) > MAX_SFO or not (self.arrivals.is_confirmed or is_backed):
            return rough, rough_var, self.heard_at
        span = max(2 * back, self.period, min(self.heard_at - self._walk[0][0], 1.0) * self.rate if self._walk else 0)
        recent = (each for time, each in self._walk if time >= self.heard_at - span / self.rate)
        walk = (sum(recent) + self.timing_bias**2) / span**2
        return (
            value,
            variance + walk + (self._motion.variance if self._motion else 0.0),
            self.heard_at - back / self.rate,
        )

    def record(self) -> dict[str, Any]:
        sfo, variance, time = self.sfo()
        cfo, cfo_var = self.cfo.at(time)
        return {
            "signal": self.signal,
            "station": self.number,
            "mode": self.mode,
            "cfo_hz": float(cfo) if self.cfo.count else None,
            "cfo_hz_std": math.sqrt(cfo_var) if self.cfo.count else None,
            "sfo_ppm": float(sfo) * 1e6,
            "sfo_ppm_std": math.sqrt(variance) * 1e6,
            "snr_db": 10 * math.log10(max(self._snr, 1e-3)),
        }


class Follower:
    """Measures a station's known symbols one period after another, from `place` on."""

    behind = ahead = 0  # samples that a step reads on each side of `place`

    def __init__(self, station: Station, place: float) -> None:
        self.station, self.place, self._misses = station, place, 0
        self.sfo = station.rough_sfo[0]

    @property
    def is_lost(self) -> bool:
        return self._misses >= _MOST_MISSES

    def advance(self, stream: SampleBuffer) -> None:
        while not self.is_lost and self.place + self.ahead < stream.end:
            is_heard = self.place - self.behind >= stream.first and self._step(stream)
            self._misses = 0 if is_heard else self._misses + 1
            sfo, variance, _ = self.station.arrivals.best_known()
            if variance < 10e-6**2 and abs(sfo) < MAX_SFO:
                self.sfo = sfo
            self.place += self._period() / (1 + self.sfo)

    def _period(self) -> float:
        return self.station.period

    def _step(self, stream: SampleBuffer) -> bool:
        """Measure at `place`, and move that to where the symbols were. Tell whether they were there."""
        raise NotImplementedError
