"""`identify`: each signal in an array or a recording, and the command that measures it."""

import shlex
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, TypedDict

import numpy as np

from .. import preparation
from ..dsp.blind.occupancy import Band
from ..io.errors import InputError
from ..io.recordings.recording import Recording
from . import causes
from .explanation import with_presets
from .learning import learn, whole_shape
from .planning import candidates_for
from .request import Request, Samples, Source
from .survey import STRETCH, Signal, Survey
from .text import hertz_option

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_COLUMNS = 1000  # of the picture
_MOST_SIGNALS = 32
_TINY = 256  # samples


class SignalRecord(TypedDict):
    """What is in hertz or seconds is None if the sample rate is unknown."""

    kind: str
    offset_hz: float | None
    bandwidth_hz: float | None
    useful_s: float | None
    prefix_s: float | None
    useful_samples: float | None
    prefix_samples: float | None
    command: str | None


def _stretches(pieces: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    held: list[np.ndarray] = []
    count = 0
    for piece in pieces:
        held, count = [*held, piece], count + len(piece)
        if count >= STRETCH:
            first, rest = np.split(np.concatenate(held), [STRETCH])
            held, count = [rest], len(rest)
            yield first
    if count >= _TINY:
        yield np.concatenate(held)


class Identification:
    """Reads a recording to its end, a stretch at a time. A band is examined again only while nothing is known of it."""

    def __init__(self, recording: Recording, pieces: Iterable[np.ndarray], typed: str) -> None:
        """`typed` is the recording as a command line names it."""
        preparation.prepare([*preparation.RECEIVER, preparation.STATIONS])
        self._recording, self._typed, self._asked = recording, typed, candidates_for(recording, Request())
        self._found: list[tuple[Signal, bool]] = []  # and whether it is a link that can be learnt
        self._picture: list[np.ndarray] = []
        self._samples, self._pooled = 0, 1
        for number, samples in enumerate(_stretches(pieces), 1):
            if (
                number == 1
                and samples.any()
                and (cause := causes.misreading(samples, recording.raw_format, recording.is_real))
            ):
                raise InputError(f"{recording.name}: {cause}")
            self._take(
                Survey(samples, recording.samp_rate, with_presets(self._asked), recording.center_freq),
                is_thorough=number.bit_count() == 1,
            )

    def _take(self, survey: Survey, is_thorough: bool) -> None:
        self._keep_picture(survey)
        known = [each.band for each, _ in self._found if each.numerology or each.is_known or not is_thorough]
        signals = survey.signals(known) if (survey.groups or is_thorough) and len(self._found) < _MOST_SIGNALS else []
        for signal in signals:
            is_alone = sum(not each.band.is_line for each in signals) == 1
            is_link = (
                signal.numerology
                and not signal.is_known
                and learn(survey.samples, signal.band, signal.numerology, self._asked[0], Request(), is_alone)
            )
            older = [each for each in self._found if each[0] in signals or not each[0].band.overlaps(signal.band)]
            self._found = [*older, (signal, bool(is_link))]

    def _keep_picture(self, survey: Survey) -> None:
        powers = survey.powers * survey.scale**2
        if not self._picture or powers.shape[1] == len(self._picture[0]):
            self._picture += [part.max(axis=0) for part in np.array_split(powers, max(1, len(powers) // self._pooled))]
            self._samples += len(survey.samples)
        if len(self._picture) > _MOST_COLUMNS:
            self._picture, self._pooled = (
                list(map(np.maximum, self._picture[::2], self._picture[1::2])),
                2 * self._pooled,
            )

    def _command(self, signal: Signal, is_link: bool) -> str | None:
        rate, shift = self._recording.samp_rate, signal.band.centre
        is_aside = rate and abs(shift) > 0.05 + signal.band.width / 10
        offset = [f"--offset {hertz_option(float(f'{shift * rate:.2g}'))}"] if rate and is_aside else []
        if signal.frames:
            options = [typed.split(" (")[0] for _, typed in signal.frames.changes().values()]
            command, options = "analyze", [f"--waveform {signal.kind}"] * (len(self._asked) > 1) + options
        elif signal.station:
            command, station = "calibrate", signal.station
            channel = station.channel(self._recording.center_freq)
            options = [f"--rate {hertz_option(station.samp_rate)}"] * (station.samp_rate != rate)
            options += ["--swap-iq"] * station.is_swapped + [f"--offset {hertz_option(channel)}"] * bool(channel)
        elif not signal.numerology:
            return None
        elif is_link or not rate:
            command, options = "analyze", offset * (len(self._found) > 1)
        elif whole_shape(signal.numerology, 1.0):
            command, options = "calibrate", [causes.durations_option(signal.numerology, rate), *offset]
        else:
            command, options = "analyze", ["--waveform-rate HZ", *offset * (len(self._found) > 1)]
        return " ".join(filter(None, ["gr-ofdmsync", command, self._typed, *options]))

    def _band(self, signal: Signal) -> Band:
        """A known signal's own carrier says where it is better than its edges do."""
        rate = self._recording.samp_rate
        if signal.frames and not signal.frames.settings.swap_iq:
            settings = signal.frames.settings
            return signal.band._replace(
                centre=settings.shift + signal.frames.cfo / settings.step / settings.waveform.fft_len
            )
        return (
            signal.band._replace(centre=signal.station.offset / rate)
            if signal.station and rate and not signal.station.is_swapped
            else signal.band
        )

    def records(self) -> list[SignalRecord]:
        """Return a record a signal, from the lowest frequency up."""
        rate, records = self._recording.samp_rate, []
        for signal, is_link in sorted(self._found, key=lambda each: each[0].band.centre):
            band, numerology = self._band(signal), signal.numerology or signal.nominal_numerology
            useful, prefix = (numerology.useful, numerology.prefix) if numerology else (None, None)
            records.append(
                SignalRecord(
                    kind=signal.kind,
                    offset_hz=rate and band.centre * rate,
                    bandwidth_hz=rate and band.width * rate,
                    useful_s=rate and useful and useful / rate,
                    prefix_s=rate and prefix and prefix / rate,
                    useful_samples=useful,
                    prefix_samples=prefix,
                    command=self._command(signal, is_link),
                )
            )
        return records

    def plot(self) -> "Figure":
        """Return the spectrogram, with each signal's band marked."""
        from matplotlib.figure import Figure

        rate = self._recording.samp_rate
        scale, unit = (
            ((rate / 1e6, "MHz") if rate >= 2e6 else (rate / 1e3, "kHz")) if rate else (1.0, "cycles a sample")
        )
        levels = 10 * np.log10(np.array(self._picture or [np.zeros(1)]).T + 1e-30)
        figure = Figure((10, 5.5), 110, layout="constrained")
        axes, top = figure.subplots(), levels.max()
        extent = 0, max(1, self._samples) / (rate or 1), -scale / 2, scale / 2
        image = axes.imshow(
            levels - top,
            "viridis",
            aspect="auto",
            origin="lower",
            extent=extent,
            vmin=max(np.quantile(levels - top, 0.05), -70),
        )
        figure.colorbar(image, label="Level (dB below the strongest)", location="bottom", shrink=0.4, aspect=35)
        for signal, _ in self._found:
            middle, half = signal.band.centre * scale, signal.band.width * scale / 2
            axes.hlines([middle - half, middle + half], *extent[:2], "white", "dashed", lw=1)
            axes.annotate(
                signal.kind.replace("$", r"\$"), (1.01, middle), xycoords=("axes fraction", "data"), va="center"
            )
        axes.set(xlabel="Time (s)" if rate else "Sample", ylabel=f"From the centre ({unit})")
        axes.set_ylim(0 if self._recording.is_real else -scale / 2, scale / 2)
        return figure


def identify(
    samples_or_path: Samples,
    samp_rate: float | None = None,
    center_freq: float | None = None,
    *,
    format: str | None = None,
    variable: str | None = None,
    channel: int | None = None,
) -> list[SignalRecord]:
    """Return a dict for each signal in complex samples or a recording, with the keys of `identify --json`.

    It needs no GNU Radio. The arguments are as for `analyze`. Noise gives an empty list.
    """
    source = Source(samples_or_path, samp_rate, center_freq, format, variable, channel)
    recording = source.open()
    return Identification(recording, recording.pieces(), command_line(source)).records()


def command_line(source: Source) -> str:
    """Return the recording and its options, as they are typed."""
    words = [str(source.samples) if source.is_path else "FILE"]
    for flag, value in zip(("rate", "freq", "format", "variable", "channel"), list(vars(source).values())[1:]):
        words += [] if value is None else [f"--{flag}", hertz_option(value) if flag in ("rate", "freq") else str(value)]
    return shlex.join(words)
