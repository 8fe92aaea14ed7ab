# SPDX-License-Identifier: GPL-3.0-or-later
"""Find stations in a stream, follow them, and give the receiver's crystal error, whatever way the stream is cut."""

from collections.abc import Sequence

import numpy as np

from ..dsp import checks
from ..dsp.choices import SIGNALS
from ..dsp.errors import InputError
from ..dsp.resampling import Rotator
from ..dsp.sample_buffer import NO_SAMPLES, SampleBuffer, safe_gain
from ..dsp.statistics import Estimate
from ..receiver.clock.motion import Motion
from ..signals import broadcast
from .acquisition import Acquisition, Tuned
from .baseband import Baseband, Guess, spectra_at
from .broadcast import PrefixAcquisition
from .crystal import Reading, crystal_reading
from .lte_search import best_lines
from .reference import Reference
from .standards import STANDARDS
from .station import Measurement, Station

LEAST_SECONDS = 0.04
MAX_PPM = 1000
# Seconds over which a running reading and a final one average a drift:
LATELY = 1.2
_SETTLED_SECONDS = 5.0
# For LTE and DAB; for anything:
LEAST_RATE = 0.9e6
_MOST_RATE = 400e6
_SLICE_SECONDS = 0.02
_SILENT_SECONDS = 1.0
_LEVEL_STRIDE = 97  # one sample in this many shows the level


def _modes(signal: str, durations: Sequence[float] | None) -> list[broadcast.Mode]:
    if durations is None:
        if signal == "auto":
            return broadcast.MODES
        return [] if STANDARDS[signal].acquisition else list(STANDARDS[signal].modes)
    values = checks.vector("durations", durations).real
    if len(values) != 2 or not 0 < values[1] <= values[0] <= 0.1:
        raise InputError("durations must give the useful symbol and its prefix in seconds, such as (896e-6, 112e-6)")
    return [broadcast.Mode("ofdm", f"{values[0] * 1e6:g} + {values[1] * 1e6:g} µs", *values.tolist())]


class Calibrator:
    """`signal` is one of SIGNALS. `durations` gives another OFDM's useful symbol and prefix, in seconds.

    `near` says that the radio is tuned to within that many hertz of a channel on the signal's raster, not onto one.
    `center_freq` lies `offset` Hz above the samples' own centre. `is_paced` holds searching to a fifth of a core.
    """

    rate_std = 0.0  # how well the nominal sample rate is known, as a share of it

    def __init__(
        self,
        samp_rate: float,
        center_freq: float | None = None,
        signal: str = "auto",
        durations: Sequence[float] | None = None,
        near: float | None = None,
        offset: float = 0.0,
        is_paced: bool = False,
    ) -> None:
        self._rate = checks.number("samp_rate", samp_rate, 1e3, _MOST_RATE)
        self._frequency = checks.optional_positive("center_freq", center_freq)
        self._near = near
        modes = _modes(checks.choice("signal", signal, SIGNALS), durations)
        if signal != "auto" and STANDARDS[signal].acquisition and samp_rate < LEAST_RATE:
            raise InputError(
                f"{signal} needs a samp_rate of at least {LEAST_RATE / 1e6:g} MS/s, not {samp_rate / 1e6:g}"
            )
        self._acquisitions: list[Acquisition] = []
        if durations is None and samp_rate >= LEAST_RATE:
            for name, standard in STANDARDS.items():
                if standard.acquisition and signal in ("auto", name):
                    tuned = Tuned(self._frequency, near, is_alone=signal == name)
                    self._acquisitions.append(standard.acquisition(samp_rate, tuned))
        if modes:
            self._acquisitions.append(PrefixAcquisition(samp_rate, modes))
        for acquisition in self._acquisitions:
            acquisition.is_paced = is_paced
        self._is_finished = False
        self._level = 0.0  # the highest median magnitude that a slice has had
        self._rotator = Rotator(-offset / samp_rate) if offset else None
        self._waiting = SampleBuffer()
        self._slice = max(256, round(_SLICE_SECONDS * samp_rate))

    @staticmethod
    def prepare() -> None:
        """Compile or load the kernels now, so that the first samples do not wait for it."""
        Motion.prepare()
        spectra_at(SampleBuffer(2), np.zeros(1), 2, 0.0, 0.0)
        Reference(np.arange(2), 2, np.ones(2)).match(np.ones(2), 1.0)
        best_lines(
            np.zeros((1, 1), np.complex64), np.zeros((1, 1), np.int64), np.zeros(1, np.float32), np.zeros(1, np.int32)
        )
        Baseband(2e6, 1e6, Guess(cfo=1.0), 0).append(np.zeros(64, np.complex64))

    @property
    def seconds(self) -> float:
        return self._waiting.end / self._rate

    @np.errstate(all="ignore")
    def process(self, samples: np.ndarray, final: bool = False) -> None:
        waiting = self._waiting
        for first in range(0, len(samples), self._slice):
            piece = samples[first : first + self._slice]
            waiting.append(self._rotator.process(piece) if self._rotator else piece)
            if waiting.end - waiting.first >= self._slice:
                self._hand_out(waiting.samples[: self._slice], False)
        if final:
            self._is_finished = True
            self._hand_out(waiting.samples, True)

    def finish(self) -> None:
        """End the stream: search what has come, however short."""
        self.process(NO_SAMPLES, final=True)

    def _cleaned(self, samples: np.ndarray) -> np.ndarray:
        """Replace NaN and infinity by zero, and bring an extreme level into the range that single precision suits."""
        if not np.isfinite(samples.sum()):
            samples = np.where(np.isfinite(samples), samples, np.complex64(0))
        if len(samples):
            self._level = max(self._level, float(np.median(np.abs(samples[::_LEVEL_STRIDE]))))
        gain = safe_gain(self._level)
        return samples if gain == 1 else samples * np.float32(gain)

    def _hand_out(self, samples: np.ndarray, final: bool) -> None:
        """A channel holds one kind of signal, so the first acquisition to follow one is the only one left."""
        samples = self._cleaned(samples)
        for acquisition in self._acquisitions:
            acquisition.process(samples, final)
            if (
                len(self._acquisitions) > 1
                and acquisition.is_following
                and (acquisition.stations or acquisition.is_distinctive and not final)
            ):
                self._acquisitions = [acquisition]
                break
        self._waiting.discard_before(self._waiting.first + len(samples))

    def _stations(self) -> list[Station]:
        """Those that were heard at about the same time as the last one."""
        found = next((acquisition.stations for acquisition in self._acquisitions if acquisition.stations), [])
        latest = max((station.heard_at for station in found), default=0.0)
        return [station for station in found if station.heard_at > latest - _SILENT_SECONDS]

    @property
    def is_following(self) -> bool:
        return any(acquisition.is_following for acquisition in self._acquisitions)

    @property
    def heard_at(self) -> float:
        """The seconds into the stream at which a station was last heard."""
        return max((station.heard_at for station in self._stations()), default=-np.inf)

    @property
    def is_checked(self) -> bool:
        """Whether enough evidence agrees that a loss of samples cannot have passed for an SFO."""
        return any(station.measure(LATELY).is_checked for station in self._stations())

    def sightings(self) -> list[Measurement]:
        """Return the stations that have been heard at all, with or without an SFO."""
        return [station.measure(LATELY) for acquisition in self._acquisitions for station in acquisition.sighted]

    def _reading(self, seconds: float) -> Reading | None:
        found = [station.measure(seconds) for station in self._stations()]
        found = [station for station in found if np.isfinite(station.sfo.variance)]
        if not found and self._is_finished:  # one burst of 5G gives a CFO
            found = [brief_sighting for brief_sighting in self.sightings() if brief_sighting.carrier]
        found.sort(key=lambda station: -station.snr)
        found = [
            station._replace(sfo=Estimate(station.sfo.value, station.sfo.variance + self.rate_std**2))
            for station in found
        ]
        return crystal_reading(found, self._frequency, self._near is not None) if found else None

    def reading(self, seconds: float = _SETTLED_SECONDS) -> Reading | None:
        """Return the correction, its deviation and basis, and the stations, strongest first.

        It is None with no station, and for a crystal beyond the limit. While the crystal drifts, it holds for about the
        last `seconds`.
        """
        reading = self._reading(seconds)
        return None if reading is None or _is_beyond_limit(reading) else reading

    def refused_ppm(self) -> float | None:
        """Return the error that the stations show, if it is too large to be a crystal's."""
        reading = self._reading(_SETTLED_SECONDS)
        return reading["ppm_correction"] if reading and _is_beyond_limit(reading) else None


def _is_beyond_limit(reading: Reading) -> bool:
    return abs(reading["ppm_correction"]) > MAX_PPM + 3 * reading["ppm_correction_std"] + 1
