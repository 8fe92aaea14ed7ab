"""`calibrate`: a receiver's crystal error, from the stations in an array or a recording."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from ..dsp import checks
from ..dsp.calibration.calibrator import LATELY, LEAST_SECONDS, MAX_PPM, Calibrator
from ..dsp.calibration.verdict import Reading, with_applied
from ..dsp.signals import dab, lte
from ..io.errors import InputError
from ..io.recordings.recording import Recording
from .diagnosis import check_found
from .request import Source
from .text import uncertain

_HEAD_SECONDS = 0.25  # on which mistakes are tried
_QUICK_REACH = 420e3  # Hz
_MOST_POINTS = 4000
_SILENT_SECONDS = 0.5


class Calibration(dict):
    """`ppm_correction`, `ppm_correction_std`, `basis` and `stations`, as keys and as attributes."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(name)
        return self[name]


class Progress:
    """Feeds a calibrator, and takes a reading every `interval` seconds. It is None while no station is heard."""

    def __init__(
        self, calibrator: Calibrator, interval: float, on_reading: Callable[[float, Reading | None], None]
    ) -> None:
        self.calibrator, self._interval, self._on_reading = calibrator, interval, on_reading
        self._due = calibrator.seconds + interval
        self._points: list[tuple[float, ...]] = []  # seconds, correction, deviation
        self._stride = self._count = 1

    def add(self, samples: np.ndarray) -> None:
        calibrator = self.calibrator
        calibrator.process(samples)
        if calibrator.seconds < self._due:
            return
        self._due = max(self._due + self._interval, calibrator.seconds)
        is_heard = calibrator.seconds - calibrator.heard_at < max(self._interval, _SILENT_SECONDS)
        reading = calibrator.reading(LATELY) if is_heard else None
        self._on_reading(calibrator.seconds, reading)
        self._count += 1
        if self._count % self._stride == 0:
            values = (reading["ppm_correction"], reading["ppm_correction_std"]) if reading else (np.nan, np.nan)
            self._points.append((calibrator.seconds, *values))
        if len(self._points) > _MOST_POINTS:
            self._points, self._stride = self._points[::2], 2 * self._stride

    def plot(self, result: Reading) -> Any:
        """Return a matplotlib figure of the correction over time."""
        from matplotlib.figure import Figure

        last = self.calibrator.heard_at, result["ppm_correction"], result["ppm_correction_std"]
        seconds, values, deviations = np.array(self._points or [last]).T
        figure = Figure((9, 4.5), 110, layout="constrained")
        axes = figure.subplots()
        axes.fill_between(
            seconds,
            values - deviations,
            values + deviations,
            color="#0072B2",
            alpha=0.25,
            lw=0,
            label="± one deviation",
        )
        axes.plot(seconds, values, ".-", color="#0072B2", markersize=3)
        signal = result["stations"][0]["signal"].upper()
        title = f"The crystal's error: {uncertain(*last[1:])} ppm at the end, from {signal}"
        axes.set(xlabel="Time (s)", ylabel="Correction (ppm)", title=title, xlim=(0, None))
        axes.ticklabel_format(axis="y", useOffset=False)
        axes.grid(color="0.9")
        axes.legend()
        return figure


def _quick_reading(samples: np.ndarray, rate: float, frequency: float | None) -> Reading | None:
    calibrator = Calibrator(rate, frequency, near=_QUICK_REACH)
    calibrator.process(samples[: round(_HEAD_SECONDS * rate)], final=True)
    return calibrator.reading()


def station_hint(samples: np.ndarray, recording: Recording) -> str | None:
    """Point to `calibrate` if the samples hold a station."""
    for rate in [recording.samp_rate] if recording.samp_rate else [lte.RATE, dab.RATE]:
        if 1e3 <= rate <= len(samples) / LEAST_SECONDS and (
            reading := _quick_reading(samples, rate, recording.center_freq)
        ):
            name = reading["stations"][0]["signal"].upper()
            return f"it holds a station ({name}), which has no preamble: measure it with the command calibrate"
    return None


def corrected_calibrator(rate: float, frequency: float | None, ppm: float, signal: str, durations: Any) -> Calibrator:
    """Return a calibrator that applies the correction `ppm` to its samples, and so measures what is left."""
    fast = checks.number("ppm", ppm, -1000, 1000) * 1e-6
    return Calibrator(rate * (1 + fast), frequency, signal, durations, offset=-fast * (frequency or 0.0))


def open_calibrator(recording: Recording, ppm: float, signal: str, durations: Any) -> Calibrator:
    if not recording.samp_rate:
        raise InputError(f"{recording.name} does not say its sample rate: give --rate, and --freq too")
    if len({each.frequency for each in recording.captures if each.frequency}) > 1:
        raise InputError(f"{recording.name} was retuned as it was recorded: save the part at one frequency by itself")
    return corrected_calibrator(recording.samp_rate, recording.center_freq, ppm, signal, durations)


def calibrate_recording(
    recording: Recording, pieces: Iterable[np.ndarray], calibrator: Calibrator, add: Callable[[np.ndarray], None]
) -> Reading:
    """Hand all pieces to `add`, which feeds the calibrator. Raise NoStation, with the likely cause, if it is so."""
    head: list[np.ndarray] = []
    for piece in pieces:
        head += [piece] * (calibrator.seconds < _HEAD_SECONDS)
        add(piece)
    calibrator.finish()
    samples, rate = np.concatenate(head), recording.samp_rate or 0.0
    check_found(samples, recording)
    if reading := calibrator.reading():
        return reading
    check_limit(calibrator)
    if calibrator.seconds < LEAST_SECONDS:
        cause = f"it lasts {calibrator.seconds * 1e3:.3g} ms, and at least {LEAST_SECONDS * 1e3:g} are needed"
    else:
        mistakes = [(samples, rate, "it holds another kind of signal: leave out --signal")]
        mistakes += [(samples.conj(), rate, "I and Q are swapped: give --swap-iq, or drop it")]
        mistakes += [
            (samples, each, f"the rate is {each / 1e6:g} MS/s: mend --rate")
            for each in (lte.RATE, dab.RATE, 2.4e6, 2e6)
            if each != rate
        ]
        found = (text for each, at, text in mistakes if _quick_reading(each, at, None))
        cause = next(
            found,
            "check --rate and --format, that the radio was on an LTE, DAB or television channel, "
            f"and that its crystal is within the limit of ±{MAX_PPM} ppm",
        )
    raise NoStation(f"no station was found in {recording.name}: {cause}")


class NoStation(InputError):
    pass


def check_limit(calibrator: Calibrator) -> None:
    if ppm := calibrator.refused_ppm():
        raise NoStation(
            f"a station's clock is {ppm:+.0f} ppm from ours, beyond the limit of ±{MAX_PPM} ppm for a crystal: "
            "check that --rate is the rate that the radio really had"
        )


def calibrate(
    samples_or_path: Any,
    samp_rate: float | None = None,
    center_freq: float | None = None,
    *,
    signal: str = "auto",
    durations: Any = None,
    ppm: float = 0.0,
    swap_iq: bool = False,
    **reading: Any,
) -> Calibration:
    """Measure how fast a receiver's crystal is, from LTE, DAB or television in its samples. It needs no GNU Radio.

    Args:
        samp_rate, center_freq: in Hz; by default the recording's own. Without a frequency only the SFO counts.
        signal: `auto`, `lte`, `dab`, `dvb-t`, `dvb-t2`, `isdb-t` or `drm`.
        durations: another continuous OFDM's useful symbol and prefix, in seconds.
        ppm: a correction to apply first. The result is what is left.
        reading: format, variable and channel, as for `analyze`.

    Raises ValueError, with the likely cause, if there is no station.
    """
    recording = Source(samples_or_path, samp_rate, center_freq, **reading).open()
    calibrator = open_calibrator(recording, ppm, signal, durations)
    pieces = (piece.conj() if swap_iq else piece for piece in recording.pieces())
    return Calibration(with_applied(calibrate_recording(recording, pieces, calibrator, calibrator.process), ppm))
