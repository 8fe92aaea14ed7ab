"""Find stations in a stream, follow them, and give the receiver's crystal error, whatever way the stream is cut."""

from collections.abc import Sequence

import numpy as np

from .. import checks
from ..channel.resampler import Rotator
from ..choices import SIGNALS
from ..clock.motion import Motion
from ..sample_buffer import NO_SAMPLES, SampleBuffer
from ..signals import broadcast
from .acquisition import Acquisition, Tuned
from .baseband import Baseband, Guess
from .reference import Reference
from .standards.broadcast_acquisition import DabAcquisition, PrefixAcquisition
from .standards.lte_acquisition import LteAcquisition
from .standards.lte_search import best_lines
from .standards.nr_acquisition import NrAcquisition
from .station import Measurement, Station
from .verdict import Reading, verdict
from .windows import spectra_at

LEAST_SECONDS = 0.04
MAX_PPM = 1000
LATELY, _SETTLED_SECONDS = 1.2, 5.0  # seconds over which a running reading and a final one average a drift
LEAST_RATE, _MOST_RATE = 0.9e6, 400e6  # for LTE and DAB; for anything
_SLICE_SECONDS = 0.02
_SILENT_SECONDS = 1.0


def _modes(signal: str, durations: Sequence[float] | None) -> list[broadcast.Mode]:
    if durations is None:
        family = signal.rstrip("2")  # the two DVBs share durations
        return [mode for mode in broadcast.MODES if signal == "auto" or mode.signal.rstrip("2") == family]
    values = checks.vector("durations", durations).real
    if len(values) != 2 or not 0 < values[1] <= values[0] <= 0.1:
        raise ValueError("durations must give the useful symbol and its prefix in seconds, such as (896e-6, 112e-6)")
    return [broadcast.Mode("ofdm", f"{values[0] * 1e6:g} + {values[1] * 1e6:g} µs", *values.tolist())]


class Calibrator:
    """`signal` is one of SIGNALS. `durations` gives another OFDM's useful symbol and prefix, in seconds.

    `near` says that the radio is tuned to within that many hertz of a channel on the signal's raster, not onto one.
    `center_freq` lies `offset` Hz above the samples' own centre. `is_paced` holds searching to a fifth of a core.
    """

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
        self._frequency, self._near = checks.optional_positive("center_freq", center_freq), near
        modes = _modes(checks.choice("signal", signal, SIGNALS), durations)
        if signal in ("lte", "nr", "dab") and samp_rate < LEAST_RATE:
            raise ValueError(
                f"{signal} needs a samp_rate of at least {LEAST_RATE / 1e6:g} MS/s, not {samp_rate / 1e6:g}"
            )
        kinds = {"lte": LteAcquisition, "dab": DabAcquisition} if durations is None and samp_rate >= LEAST_RATE else {}
        self._acquisitions: list[Acquisition] = [
            kind(samp_rate, Tuned(self._frequency, near)) for name, kind in kinds.items() if signal in ("auto", name)
        ]
        if kinds and signal in ("auto", "nr"):
            self._acquisitions.append(NrAcquisition(samp_rate, Tuned(self._frequency, near), signal == "nr"))
        self._acquisitions += [PrefixAcquisition(samp_rate, modes)] if modes else []
        for each in self._acquisitions:
            each.is_paced = is_paced
        self._is_finished = False
        self._rotator = Rotator(-offset / samp_rate) if offset else None
        self._waiting, self._slice = SampleBuffer(), max(256, round(_SLICE_SECONDS * samp_rate))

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

    def _hand_out(self, samples: np.ndarray, final: bool) -> None:
        """A channel holds one kind of signal, so the first acquisition to follow one is the only one left."""
        for acquisition in self._acquisitions:
            acquisition.process(samples, final)
            if (
                len(self._acquisitions) > 1
                and acquisition.is_following
                and (acquisition.stations or isinstance(acquisition, DabAcquisition | NrAcquisition) and not final)
            ):
                self._acquisitions = [acquisition]
                break
        self._waiting.discard_before(self._waiting.first + len(samples))

    def _stations(self) -> list[Station]:
        """Those that were heard at about the same time as the last one."""
        found = next((acquisition.stations for acquisition in self._acquisitions if acquisition.stations), [])
        latest = max((each.heard_at for each in found), default=0.0)
        return [each for each in found if each.heard_at > latest - _SILENT_SECONDS]

    @property
    def is_following(self) -> bool:
        return any(each.is_following for each in self._acquisitions)

    @property
    def heard_at(self) -> float:
        """The seconds into the stream at which a station was last heard."""
        return max((each.heard_at for each in self._stations()), default=-np.inf)

    @property
    def is_checked(self) -> bool:
        """Whether enough evidence agrees that a loss of samples cannot have passed for an SFO."""
        return any(each.measure(LATELY).is_checked for each in self._stations())

    def glimpses(self) -> list[Measurement]:
        """Return the stations that have been heard at all, with or without an SFO."""
        return [each.measure(LATELY) for acquisition in self._acquisitions for each in acquisition.glimpsed]

    def _reading(self, seconds: float) -> Reading | None:
        found = [each.measure(seconds) for each in self._stations()]
        found = [each for each in found if np.isfinite(each.sfo.variance)]
        if not found and self._is_finished:  # one burst of 5G gives a CFO
            found = [each for each in self.glimpses() if each.carrier]
        found.sort(key=lambda each: -each.snr)
        return verdict(found, self._frequency, self._near is not None) if found else None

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
