# SPDX-License-Identifier: GPL-3.0-or-later
"""Follow each transmitter's offsets, and weigh its frames' estimates into a reading."""

import itertools
import math
import statistics
from collections import deque
from typing import NamedTuple

import numpy as np

from ...dsp import checks
from ...dsp.errors import InputError
from ...signals.waveform import Waveform
from .arrivals import Arrivals
from .drift import SFO_DRIFT
from .groups import Gap, Groups
from .motion import Motion
from .sorting import ESTABLISHED, Observation, Register, Source, sort_frames

AUTO = "auto"
# Real radios shift the second training symbol against the first by about 0.002 sample, the same in every frame.
_PREAMBLE_BIAS = 0.002
_LEAST_ARRIVALS = 6
# A period is looked for at each of the first frames, and then at this stride:
_EAGER_FRAMES = 64
_PERIOD_STRIDE = 32
# How near to their median how many of the gaps must lie:
_STEADY_SAMPLES = 0.25
_STEADY_SHARE = 0.7
_SURE_PERIOD = 12.0  # twice the log of the odds for one whole number of samples over the next
_DENIED = 5.0  # deviations between the arrivals' η and the frames' own, beyond the 1 ppm by which a drift parts them
_MOST_KINDS = 8
_NO_WHOLE_NUMBER = 4  # deviations between a spacing and the nearest whole number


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
    address: int
    disagreement: float  # subcarriers between two groups of its frames, or 0


class Transmitter:
    """What the filters of a `Source` leave out: the motion of its channel, and its frames' arrival times."""

    def __init__(self, waveform: Waveform, samp_rate: float, period: float | str | None) -> None:
        self.number = -1
        self._waveform = waveform
        self._rate = samp_rate
        self._period = period
        self.arrivals = Arrivals(period, samp_rate) if isinstance(period, float) else None
        self._recent: deque[tuple[int, float, float]] = deque(maxlen=2 * _LEAST_ARRIVALS)  # start, timing, deviation
        self._timed = 0
        self._groups = Groups()
        self._spread = float(np.var(waveform.carriers))
        self._motions: dict[int, Motion] = {}
        self._period_unused = f"there are fewer than {_LEAST_ARRIVALS} frames"

    def add(self, seen: np.ndarray, channels: np.ndarray, rows: np.ndarray) -> None:
        """Take these `rows` of the Observations and their channels."""
        if len(tracked := rows[seen["is_tracked"][rows]]):
            self._groups.add(seen["cfo"][tracked], seen["sfo"][tracked])
        timed = rows[~seen["is_tracked"][rows]] if self._period else rows[:0]
        columns = (seen[name][timed].tolist() for name in ("start", "timing", "timing_std"))
        for row, start, timing, deviation in zip(timed.tolist(), *columns):
            if self.arrivals:
                self.arrivals.add(start, timing, deviation**2)
                continue
            self._recent.append((start, timing, deviation))
            self._timed += 1
            is_due = _LEAST_ARRIVALS <= self._timed < _EAGER_FRAMES or self._timed % _PERIOD_STRIDE == 0
            if is_due and (spacing := self._steady_spacing()):
                self._watch_motion(seen, channels, rows[rows <= row])
                self._find_period(spacing, seen[row]["sfos"])
                rows = rows[rows > row]
        self._watch_motion(seen, channels, rows)

    def _watch_motion(self, seen: np.ndarray, channels: np.ndarray, rows: np.ndarray) -> None:
        kinds = seen["kind"][rows]
        for kind in dict.fromkeys(kinds.tolist()):
            if kind >= 0 and kind not in self._motions and len(self._motions) < _MOST_KINDS:
                self._motions[kind] = Motion(self._waveform.carriers, self._waveform.fft_len, self._rate)
            if kind in self._motions:
                self._motions[kind].add(seen["start"][rows[kinds == kind]], channels[rows[kinds == kind]])

    def _steady_spacing(self) -> float | None:
        gaps = [later[0] - earlier[0] + later[1] - earlier[1] for earlier, later in itertools.pairwise(self._recent)]
        spacing = statistics.median_low(gaps)
        if sum(abs(gap - spacing) < _STEADY_SAMPLES for gap in gaps) > _STEADY_SHARE * len(gaps):
            return spacing
        self._period_unused = "the frames do not come at a steady spacing"
        return None

    def _find_period(self, spacing: float, sfos: np.void) -> None:
        """Take a steady spacing for a whole number of the transmitter's samples, once the SFO tells which."""
        sfo, variance, _ = self._sfo(sfos)
        sent = spacing * (1 + sfo)
        deviation = math.hypot(spacing * math.sqrt(variance), self._recent[-1][2])
        miss = abs(sent - round(sent))
        if miss > _NO_WHOLE_NUMBER * deviation:
            self._period_unused = f"the sender's spacing, {sent:.2f} samples, is no whole number"
        elif (1 - miss) ** 2 - miss**2 < _SURE_PERIOD * deviation**2:
            self._period_unused = (
                f"the frames themselves put the sender's spacing at {sent:.1f} ± {deviation:.1f} samples, "
                "which does not tell its whole number"
            )
        else:
            self.arrivals = Arrivals(round(sent), self._rate)
            for start, timing, deviation in self._recent:
                self.arrivals.add(start, timing, deviation**2)

    @property
    def _motion(self) -> float:
        return max((motion.variance for motion in self._motions.values()), default=0.0)

    def _sfo(self, sfos: np.void) -> tuple[float, float, str]:
        """Return η = Σ(ηᵢ/vᵢ) / Σ(1/vᵢ) over preambles, payloads and arrivals, its variance, and the best of them."""
        value, variance, *tracked = sfos.item()
        floor = (_PREAMBLE_BIAS / self._waveform.lag) ** 2
        parts = {"preambles": (value, variance + floor), "payloads": tuple(tracked)}
        motion = self._motion
        doubt = 0.0
        if self.arrivals:
            # A wrong period, or the same loss in every frame, gives a steady slope that the frames themselves deny.
            value, variance = self.arrivals.now()[0]
            slack = _DENIED**2 * (variance + motion) + 1e-6**2
            if math.isinf(variance):
                self._period_unused = "too few frames come at that period"
            elif all((value - other) ** 2 < slack + _DENIED**2 * spread for other, spread in parts.values()):
                parts["arrival times"] = (value, variance)
                self._period_unused = ""
            else:
                self._period_unused = "the frames themselves deny the SFO that it gives"
                # Unless a whole sample in each period explains the gap, the frames may be the ones that are wrong.
                gap = abs(value - min(parts.values(), key=lambda part: part[1])[0])
                doubt = (gap / 2) ** 2 if gap * self.arrivals.period < 0.5 else 0.0
        weight = sum(1 / variance for _, variance in parts.values())
        sfo = sum(value / variance for value, variance in parts.values()) / weight if weight else 0.0
        return sfo, 1 / weight + motion + doubt if weight else math.inf, min(parts, key=lambda name: parts[name][1])

    def reading(self, source: np.void, primary: bool, attached: int) -> Reading:
        _, address, frames, _, _, _, cfo, cfo_var, *_ = source.item()
        sfo, sfo_var, basis = self._sfo(source["sfos"])
        cfo_var += 4 * self._motion * self._spread  # moving paths turn the common phase too: their Doppler shift
        gap = Gap() if address else self._groups.gap()
        cfo_var += (gap.cfo / 2) ** 2
        sfo_var += (gap.sfo / 2) ** 2
        offsets = (cfo, math.sqrt(cfo_var), sfo, math.sqrt(sfo_var))
        why = self._period_unused if self._period else ""
        jumps = self.arrivals.now()[1] if self.arrivals else 0
        return Reading(self.number, primary, frames + attached, *offsets, basis, why, jumps, address, gap.cfo)


ASSUMED_RATE = 1e6  # turns samples into seconds when the sample rate is unknown
_MOST_TRANSMITTERS = 32
_MOST_ADDRESSES = 256
_MOST_AWAITED = 20_000  # frames whose tracked estimate may still come
_CFO_DRIFT_HZ = 500.0  # a second: a crystal that drifts by SFO_DRIFT, at 1.7 GHz
_SAME_TRANSMITTER = 0.015  # subcarriers: five times the frame-to-frame scatter of real Wi-Fi radios
_HIDES_STRAYS = 10  # frames of the busiest transmitter
_LEAST_DEVIATIONS = {"cfo_std": 1e-12, "sfo_std": 1e-12, "timing_std": 1e-4}  # noiseless frames must not divide by zero


class Clock:
    def __init__(
        self, waveform: Waveform, samp_rate: float | None, frame_period: float | str | None, by_address: bool = False
    ) -> None:
        self._waveform = waveform
        self._by_address = by_address
        self._rate = checks.optional_positive("samp_rate", samp_rate) or ASSUMED_RATE
        self._period = AUTO if frame_period == AUTO else checks.optional_positive("frame_period", frame_period)
        if isinstance(self._period, float) and self._period < waveform.preamble_len:
            raise InputError(f"frame_period counts samples, so it must be at least {waveform.preamble_len}")
        self._owners = np.zeros((_MOST_AWAITED, 3), np.int64)
        self._next_number = 0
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
            self._sources[f"{way}_cfo"]["slack"] = _SAME_TRANSMITTER
            self._sources[f"{way}_sfo"]["drift"] = SFO_DRIFT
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
            self._transmitters = {
                serial: transmitter for serial, transmitter in self._transmitters.items() if serial in alive
            }
        for name, least in _LEAST_DEVIATIONS.items():
            np.maximum(seen[name], least, out=seen[name])
        sort_frames(seen, self._sources, self._register, self._owners)
        for serial in set(seen["owner"].tolist()) - {0}:
            self._transmitter(serial).add(seen, channels, (seen["owner"] == serial).nonzero()[0])

    def number(self, serial: int) -> int:
        """Transmitters are numbered as they are first named, so that outliers take no number. None is -1."""
        transmitter = self._transmitter(serial)
        if serial and transmitter.number < 0:
            transmitter.number = self._next_number
            self._next_number = self._next_number + 1
        return transmitter.number

    def reading(self, serial: int) -> Reading:
        slot = self._sources["serial"].tolist().index(serial)
        attached = self._sources["host"].tolist().count(serial)
        self.number(serial)
        return self._transmitter(serial).reading(
            self._sources[slot], slot == int(self._register["primary"][0]), attached
        )

    def readings(self) -> list[Reading]:
        """Return each transmitter's reading, the one with most frames first. Strays beside a real one are left out."""
        rows = self._sources[["frames", "serial", "host", "address"]].tolist()
        ranked = sorted((row for row in rows if row[1] and not row[2]), key=lambda row: (-row[0], row[1]))
        return [
            self.reading(serial)
            for frames, serial, _, address in ranked
            if frames >= ESTABLISHED or address or ranked[0][0] < _HIDES_STRAYS
        ]
