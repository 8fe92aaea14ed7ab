"""One transmitter: its frames' estimates, weighed into a reading of its offsets."""

import math
import statistics
from collections import deque
from typing import NamedTuple

import numpy as np

from ..signals.waveform import Waveform
from .arrivals import Arrivals
from .drift import SFO_DRIFT, DriftFilter
from .motion import Motion

AUTO = "auto"
_CFO_DRIFT_HZ = 500.0  # a second: a crystal that drifts by SFO_DRIFT, at 1.7 GHz
_SAME_TRANSMITTER = 0.015  # subcarriers: five times the frame-to-frame scatter of real Wi-Fi radios
# Real radios shift the second training symbol against the first by about 0.002 sample, the same in every frame.
_PREAMBLE_BIAS = 0.002
_LEAST_ARRIVALS = 6
_SURE_PERIOD = 12.0  # twice the log of the odds for one whole number of samples over the next


class Observation(NamedTuple):
    """One frame's estimate. `timing` comes with preamble estimates, and is None for tracked ones."""

    start: int
    cfo: float
    cfo_std: float
    sfo: float = 0.0
    sfo_std: float = math.inf
    timing: float | None = None
    timing_std: float = 0.0
    channel: np.ndarray | None = None
    kind: str = ""  # frames of different kinds may leave by different antennas


class Reading(NamedTuple):
    transmitter: int
    primary: bool  # the transmitter heard most often of late
    frames: int
    cfo: float
    cfo_std: float
    sfo: float
    sfo_std: float  # infinite while nothing is known
    basis: str  # what tells most about the SFO
    period_unused: str  # why a frame period that was asked for gives nothing
    timing_jumps: int  # in periodic frames' arrivals, as lost samples cause


class Transmitter:
    def __init__(self, waveform: Waveform, samp_rate: float, period: float | str | None) -> None:
        self.number: int | None = None
        self.frames, self.activity, self.last = 0, 0.0, -1
        self._waveform, self._rate, self._period = waveform, samp_rate, period
        drift = _CFO_DRIFT_HZ * waveform.fft_len / samp_rate
        self._preamble_cfo, self._tracked_cfo = (DriftFilter(drift, _SAME_TRANSMITTER) for _ in range(2))
        self._preamble_sfo, self._tracked_sfo = DriftFilter(SFO_DRIFT), DriftFilter(SFO_DRIFT)
        self.arrivals = Arrivals(period, samp_rate) if isinstance(period, float) else None
        self._recent: deque[Observation] = deque(maxlen=12)
        self._spread = float(np.var(waveform.carriers))
        self._motions: dict[str, Motion] = {}
        self._period_unused = f"there are fewer than {_LEAST_ARRIVALS} frames"

    @property
    def is_doubtful(self) -> bool:
        """Whether all that is known of it is one preamble."""
        return self.frames == 1 and not self._tracked_cfo.count

    def distance(self, seen: Observation) -> float:
        """Return how far a frame's CFO lies from this transmitter's, with 1 at the edge of what can be its."""
        filters = (each for each in (self._preamble_cfo, self._tracked_cfo) if each.count)
        return min(each.distance(seen.start / self._rate, seen.cfo, seen.cfo_std**2) for each in filters)

    def count(self, start: int) -> None:
        self.frames, self.activity, self.last = self.frames + 1, self.activity + 1, max(self.last, start)

    def add(self, seen: Observation) -> None:
        time, is_tracked = seen.start / self._rate, seen.timing is None
        (self._tracked_cfo if is_tracked else self._preamble_cfo).add(time, seen.cfo, seen.cfo_std**2)
        if math.isfinite(seen.sfo_std):
            (self._tracked_sfo if is_tracked else self._preamble_sfo).add(time, seen.sfo, seen.sfo_std**2)
        if seen.channel is not None:
            if seen.kind not in self._motions and len(self._motions) < 8:
                self._motions[seen.kind] = Motion(self._waveform.carriers, self._waveform.fft_len, self._rate)
            if seen.kind in self._motions:
                self._motions[seen.kind].add(seen.start, seen.channel)
        if seen.timing is not None and self.arrivals:
            self.arrivals.add(seen.start, seen.timing, seen.timing_std**2)
        elif seen.timing is not None and self._period == AUTO:
            self._recent.append(seen)
            if len(self._recent) >= _LEAST_ARRIVALS:
                self._find_period()

    def _find_period(self) -> None:
        """Take a steady spacing for a whole number of the transmitter's samples, once the SFO tells which."""
        arrivals = [each.start - self._recent[0].start + (each.timing or 0.0) for each in self._recent]
        gaps = [later - earlier for earlier, later in zip(arrivals, arrivals[1:])]
        spacing = statistics.median_low(gaps)
        if sum(abs(gap - spacing) < 0.25 for gap in gaps) <= 0.7 * len(gaps):
            self._period_unused = "the frames do not come at a steady spacing"
            return
        sfo, variance, _ = self._sfo()
        sent, deviation = spacing * (1 + sfo), math.hypot(spacing * math.sqrt(variance), self._recent[-1].timing_std)
        miss = abs(sent - round(sent))
        if miss > 4 * deviation:
            self._period_unused = f"the sender's spacing, {sent:.2f} samples, is no whole number"
        elif (1 - miss) ** 2 - miss**2 < _SURE_PERIOD * deviation**2:
            self._period_unused = (
                f"the frames themselves put the sender's spacing at {sent:.1f} ± {deviation:.1f} samples, "
                "which does not tell its whole number"
            )
        else:
            self.arrivals = Arrivals(round(sent), self._rate)
            for each in self._recent:
                self.arrivals.add(each.start, each.timing or 0.0, each.timing_std**2)

    def cfo(self) -> tuple[float, float]:
        """A frame's tracked CFO holds its preamble's, so the two are not added. Where they clash, the tracked wins."""
        time = self.last / self._rate
        preambles, tracked = self._preamble_cfo.at(time), self._tracked_cfo.at(time)
        gap = preambles[0] - tracked[0]
        if gap**2 > 16 * (preambles[1] + tracked[1]):
            return tracked[0], tracked[1] + (gap / 8) ** 2  # an oscillator that is still settling moves both
        return min(preambles, tracked, key=lambda each: each[1])

    @property
    def _motion(self) -> float:
        return max((each.variance for each in self._motions.values()), default=0.0)

    def _sfo(self) -> tuple[float, float, str]:
        time = self.last / self._rate
        value, variance = self._preamble_sfo.at(time)
        floor = (_PREAMBLE_BIAS / self._waveform.lag) ** 2
        parts = {"preambles": (value, variance + floor), "payloads": self._tracked_sfo.at(time)}
        motion, doubt = self._motion, 0.0
        if self.arrivals:
            # A wrong period, or the same loss in every frame, gives a steady slope that the frames themselves deny.
            value, variance = self.arrivals.now()[0]
            slack = 25 * (variance + motion) + 1e-6**2
            if math.isinf(variance):
                self._period_unused = "too few frames come at that period"
            elif all((value - other) ** 2 < slack + 25 * spread for other, spread in parts.values()):
                parts["arrival times"], self._period_unused = (value, variance), ""
            else:
                self._period_unused = "the frames themselves deny the SFO that it gives"
                # Unless a whole sample in each period explains the gap, the frames may be the ones that are wrong.
                gap = abs(value - min(parts.values(), key=lambda each: each[1])[0])
                doubt = (gap / 2) ** 2 if gap * self.arrivals.period < 0.5 else 0.0
        weight = sum(1 / variance for _, variance in parts.values())
        sfo = sum(value / variance for value, variance in parts.values()) / weight if weight else 0.0
        return sfo, 1 / weight + motion + doubt if weight else math.inf, min(parts, key=lambda name: parts[name][1])

    def reading(self, number: int, primary: bool, guests: int) -> Reading:
        (cfo, cfo_var), (sfo, sfo_var, basis) = self.cfo(), self._sfo()
        cfo_var += 4 * self._motion * self._spread  # moving paths turn the common phase too: their Doppler shift
        offsets, why = (cfo, math.sqrt(cfo_var), sfo, math.sqrt(sfo_var)), self._period_unused if self._period else ""
        return Reading(
            number, primary, self.frames + guests, *offsets, basis, why, self.arrivals.now()[1] if self.arrivals else 0
        )
