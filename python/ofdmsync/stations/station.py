# SPDX-License-Identifier: GPL-3.0-or-later
"""One station: the evidence for its SFO and its CFO. And the base of what follows one."""

import math
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..dsp.sample_buffer import SampleBuffer
from ..dsp.statistics import UNKNOWN, Estimate, checked_mean, short_to_long
from ..receiver.clock.arrivals import CONFIRMED, Arrivals, Line
from ..receiver.clock.motion import Motion
from .baseband import Baseband
from .reference import Match, Reference
from .repeats import LagSequence

SEARCHED_SFO = 3e-3  # beyond the worst crystal, so that a refusal can name its cause
_LEAST_BIAS = 0.003  # samples by which any timing depends on where it falls between two
# Paths too close to tell apart change no shape as they fade, only the level and the mean delay.
_CLOSE_PATHS = 50e-9  # seconds that the delay may move while the power changes by a factor of e
_EDGE_BIAS = 0.25  # samples: a prefix's edge shows its place between two samples only in part
_UNPROVEN_SFO = 170e-6  # the largest that a prefix's timing may claim alone
_MEMORY = 2048  # measurements
_REVIEW = 64  # arrivals after which a follower takes up the station's SFO; before that, at each doubling
_GROUP_SNR = 8  # a carrier, at which a mean of channels shows motion
_LARGEST_GROUP = 16  # beyond which the mean would blur that motion
_GUIDING_SFO = 30e-6  # deviation from which on the estimate steers the search for the next arrival


class Identity(NamedTuple):
    signal: str
    number: int | None  # of an LTE cell
    mode: str


class Measurement(NamedTuple):
    identity: Identity
    sfo: Estimate
    is_checked: bool  # the SFO rests on enough evidence, and none of that denies it
    cfo: Estimate  # Hz
    cfo_modulo: float  # what the CFO is known only up to, or 0
    snr: float
    is_swapped: bool  # I and Q
    carrier: float | None = None  # Hz: what the CFO counts from, if that is not the radio's centre
    beams: Sequence[int] = ()
    heard: float = 0.0  # Hz from the radio's centre, roughly, where that is not the CFO
    is_named_by_durations: bool = False  # nothing else of its standard has been seen


class Station:
    """`period` counts the baseband's samples from one known symbol to the next."""

    def __init__(self, identity: Identity, baseband: Baseband, period: float, lags: LagSequence | None = None) -> None:
        self.identity = identity
        self.period = period
        self.lags = lags
        self.rate = baseband.rate
        self._guess = baseband.guess
        self.arrivals = Arrivals(period, self.rate, baseband.sample)
        self.rough_sfo = UNKNOWN  # from the search
        self.short_sfo = UNKNOWN  # from neighbouring symbols, lately. Small losses between all arrivals cannot move it
        self.is_timed_by_prefix = False
        self.is_named_by_durations = False
        self.cfo_modulo = 0.0
        self.count = 0
        self.heard_at = 0.0
        self.last_cfo = 0.0
        self._motion: Motion | None = None
        self._group: list[Match] = []
        self._walk: deque[tuple[float, float, float]] = deque(maxlen=_MEMORY)  # time, the reference's variance, power
        self._cfos: deque[tuple[float, float, float]] = deque(maxlen=_MEMORY)  # time, value and variance
        self._snr = 0.0
        self._has_sfo = False

    def add_arrival(self, place: float, variance: float, snr: float, skipped: float = 0.0) -> None:
        """`skipped` counts the samples so far that the station has sent outside its periods."""
        self.arrivals.add(int(place - skipped), (place - skipped) % 1, variance + 1e-6)
        self.count = self.count + 1
        self.heard_at = place / self.rate
        self._snr += (snr - self._snr) / min(self.count, 200)

    def interrupt(self) -> None:
        """Say that samples may be missing before the next arrival."""
        self.arrivals.interrupt()

    def add_cfo(self, hertz: float, variance: float) -> None:
        self._cfos.append((self.heard_at, hertz, variance))
        self.last_cfo = hertz

    def add_channel(self, match: Match, reference: Reference, carriers: np.ndarray, fft_len: int) -> None:
        """Let the reference learn, and watch the channel for motion, in means that stand well above the noise."""
        self._walk.append((self.heard_at, reference.learn(match), float(np.vdot(match.aligned, match.aligned).real)))
        self._motion = self._motion or Motion(carriers, fft_len, self.rate)
        self._group.append(match)
        if (
            sum(member.strength for member in self._group) > _GROUP_SNR * match.aligned.size
            or len(self._group) == _LARGEST_GROUP
        ):
            channel = np.sum([member.aligned[:1] for member in self._group], axis=0)
            self._motion.add(np.array([round(self.heard_at * self.rate)]), channel)
            self._group = []

    @property
    def has_sfo(self) -> bool:
        self._has_sfo = self._has_sfo or self.count > 0 and math.isfinite(self.sfo(math.inf)[0].variance)
        return self._has_sfo

    def _timing_variance(self, line: Line) -> float:
        """Return what moves all arrivals steadily, so that their line cannot show it, as a variance of η."""
        begin = self.heard_at - line.span / self.rate
        _, walks, powers = np.array([entry for entry in self._walk if entry[0] >= begin] or [(0.0, 0.0, 1.0)]).T
        quarter = max(1, len(powers) // 4)
        fade = math.log((powers[-quarter:].sum() + 1e-30) / (powers[:quarter].sum() + 1e-30))
        variance = _LEAST_BIAS**2 + walks.sum() + (_CLOSE_PATHS * self.rate * min(abs(fade), 1.0)) ** 2
        if self.lags:
            moved = self.lags.fading.movement(self.lags.blocks_in(line.span))
            variance += moved.of_power + _EDGE_BIAS**2 if self.is_timed_by_prefix else moved.of_paths
        return variance / line.span**2 + (self._motion.variance if self._motion else 0.0)

    def sfo(self, seconds: float) -> tuple[Estimate, bool, float]:
        """Return η in the baseband, whether it has passed its check, and the samples over which it holds."""
        timed, line = self.arrivals.mean(seconds)
        span, is_confirmed = (line.span, line.in_line >= CONFIRMED) if line else (0.0, False)
        if line:
            timed = Estimate(timed.value, timed.variance + self._timing_variance(line))
        cross_checks = []
        if self.lags:
            blocks = self.lags.blocks_in(span) if is_confirmed else self.lags.blocks
            cross_checks = self.lags.estimates(blocks, timed if is_confirmed else UNKNOWN)
        # Other OFDM can pass for a mode whose symbol is nearly as long. Then no lag of that mode bears the timing out.
        if self.is_timed_by_prefix and not cross_checks and abs(timed.value) > _UNPROVEN_SFO:
            return UNKNOWN, False, span
        is_enough = is_confirmed or bool(cross_checks)
        cross_checks += [
            estimate
            for estimate in (self.short_sfo, UNKNOWN if is_confirmed else self.rough_sfo)
            if estimate != UNKNOWN
        ]
        # Few arrivals may have a loss between them, so they count only beside another estimate.
        best, is_agreed = short_to_long(
            [*cross_checks, timed] if line and (is_confirmed or cross_checks) else cross_checks
        )
        return best, is_enough and is_agreed, span

    def _cfo(self, span: float) -> Estimate:
        """Return the baseband's mean CFO over the last `span` samples."""
        rows = np.array(self._cfos).reshape(-1, 3)
        _, values, variances = rows[rows[:, 0] >= self.heard_at - span / self.rate].T
        return checked_mean(values, variances) if len(values) else UNKNOWN

    def measure(self, seconds: float) -> Measurement:
        """Return the offsets as the radio has them, with the baseband's guess put back."""
        (sfo, is_checked, span) = self.sfo(seconds)
        guess = self._guess
        cfo = self._cfo(span + self.period)
        sfo = sfo._replace(value=guess.with_sfo(sfo.value))
        cfo = cfo._replace(value=guess.with_cfo(cfo.value))
        found = Measurement(self.identity, sfo, is_checked, cfo, self.cfo_modulo, self._snr, guess.is_swapped)
        return found._replace(is_named_by_durations=self.is_named_by_durations)


class Follower:
    """Measures a station's known symbols one period after another, from `place` on."""

    behind = ahead = 0  # samples that a step reads on each side of `place`
    is_ending = False  # no more samples will come
    most_misses = 3  # in a row, after which the station is searched for again

    def __init__(self, station: Station, place: float) -> None:
        self.station = station
        self.place = place
        self._misses = 0
        self.sfo = (station.lags.rough if station.lags else station.rough_sfo).value

    @property
    def is_lost(self) -> bool:
        return self._misses >= self.most_misses

    def advance(self, stream: SampleBuffer) -> None:
        station = self.station
        if station.lags:
            station.lags.read(stream, self.sfo)
        while not self.is_lost and self.place + self.ahead < stream.end:
            is_heard = self.place - self.behind >= stream.first and self._step(stream)
            self._misses = 0 if is_heard else self._misses + 1
            if is_heard and station.count > 2 and (station.count % _REVIEW == 0 or station.count.bit_count() == 1):
                sfo = station.sfo(0.0)[0]
                if sfo.variance < _GUIDING_SFO**2 and abs(sfo.value) < SEARCHED_SFO:
                    self.sfo = sfo.value
            self.place += self._period() / (1 + self.sfo)

    def _period(self) -> float:
        return self.station.period

    def _step(self, stream: SampleBuffer) -> bool:
        """Measure at `place`, and move that to where the symbols were. Tell whether they were there."""
        raise NotImplementedError
