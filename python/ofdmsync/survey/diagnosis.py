# SPDX-License-Identifier: GPL-3.0-or-later
"""Find out why samples gave nothing, and which command would measure what they hold.

The results are typed values. `cli/advice.py` puts them into words.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from ..dsp.choices import PRESETS, RAW
from ..dsp.errors import NothingHeard, option
from ..io.recordings.recording import Recording, counts_up, from_complex, log, to_complex
from ..receiver.settings import Settings, step_between
from ..signals.waveform import Waveform
from . import learning, occupancy
from .known_signals import FrameFind, StationFind, loudest
from .request import Request, Target
from .survey import Signal, Survey, cleaned

_NEAR_FULL_SCALE = 0.12  # share of the values beyond half of it. Misread integers have a quarter or more there
_FLOAT_DECADES = 4  # that the middle four fifths of true samples' sizes span at most
_ASIDE = 0.05  # of the sample rate: a signal this far off centre needs an offset to be told from others

_LOOKED_AT = 1 << 18  # samples


class Fault(Enum):
    """What is wrong with the samples themselves."""

    CONSTANT = auto()
    NOT_FINITE = auto()
    REAL = auto()  # in a complex format
    HALF_OF_A_PAIR = auto()
    WRONG_FORMAT = auto()


@dataclass
class Findings:
    name: str
    samp_rate: float | None
    center_freq: float | None = None
    signals: Sequence[Signal] = ()
    fault: Fault | None = None
    given_format: str | None = None
    true_format: str | None = None


class WantedFrames(NamedTuple):
    request: Request
    asked: Sequence[Settings]  # the waveforms that were tried


class NotFound(NothingHeard):
    """What was wanted is not in the samples. `findings` says what is."""

    def __init__(self, findings: Findings, wanted: WantedFrames | Target | None) -> None:
        super().__init__(f"nothing was measured in {findings.name}")
        self.findings = findings
        self.wanted = wanted

    @property
    def likeliest(self) -> Signal | None:
        """The signal that the user most likely meant. Of equals, the strongest."""
        wants_station = isinstance(self.wanted, Target)

        def rank(signal: Signal) -> tuple[bool, bool, bool]:
            return bool(signal.station if wants_station else signal.frames), signal.is_known, bool(signal.numerology)

        return max(self.findings.signals, key=rank, default=None)


class Step(NamedTuple):
    """A command that measures a signal, with the options that it needs. A value of None has to come from the user."""

    command: str
    options: dict[str, str | float | bool | None]


def _is_flat(samples: np.ndarray) -> bool:
    parts = samples.real, samples.imag
    is_flat = [bool(np.all(part == part[0])) or counts_up(part[:4000]) for part in parts]
    return not all(is_flat) and (any(is_flat) or np.array_equal(*parts))


def _is_half_of_a_pair(samples: np.ndarray) -> bool:
    """A complex signal about 0 Hz folds there. Audio leaves the lowest frequencies empty, but for hum."""
    levels = occupancy.spectrogram(cleaned(samples[:_LOOKED_AT])[0]).mean(axis=0)
    levels = levels[len(levels) // 2 + 1 :]
    usual = np.average(levels, weights=levels + 1e-30)
    width = np.count_nonzero(levels > usual / 4)
    return bool(np.quantile(levels[: max(3, width // 10)], 0.3) > usual / 4 > 2 * np.quantile(levels, 0.05))


def _looks_right(samples: np.ndarray, raw_format: str) -> bool:
    """Tell whether values are spread as a radio's are. Bytes that are read in the wrong format are not."""
    sizes = np.abs(samples[:_LOOKED_AT].view(np.float32))
    if np.dtype(RAW[raw_format]).kind != "f":
        return bool(np.mean(sizes > 0.5) < _NEAR_FULL_SCALE)
    low, high = np.quantile(np.r_[sizes[sizes != 0], 1.0], [0.1, 0.9])
    return bool(1e-15 < high < min(1e12, low * 10**_FLOAT_DECADES))


def _true_format(samples: np.ndarray, raw_format: str) -> str | None:
    data = from_complex(loudest(samples, _LOOKED_AT), np.dtype(RAW[raw_format]))[0].tobytes()
    for name in sorted(RAW.keys() - {raw_format}, key=lambda candidate: (np.dtype(RAW[candidate]).itemsize, candidate)):
        reading = to_complex(np.frombuffer(data[: len(data) // 16 * 16], RAW[name]))
        if len(reading) and _looks_right(reading, name):
            survey = Survey(reading, None)
            band = occupancy.joined(survey.groups[0]) if survey.groups else occupancy.WHOLE
            return name if survey.numerology(band) else None
    return None


@np.errstate(all="ignore")
def _missing_half(samples: np.ndarray, recording: Recording) -> Fault | None:
    if recording.is_real:
        # Sound may reach down to 0 Hz too: a microphone hears rumble, and a modem may use its lowest carriers.
        return Fault.HALF_OF_A_PAIR if not recording.is_sound and _is_half_of_a_pair(samples) else None
    return Fault.REAL if _is_flat(samples) else None


def check_found(samples: np.ndarray, recording: Recording) -> None:
    """Catch the mistakes that give an answer all the same, but a wrong one."""
    if fault := _missing_half(samples, recording):
        raise NotFound(Findings(recording.name, recording.samp_rate, fault=fault), None)
    if recording.raw_format in ("cs8", "cu8") and np.median(np.abs(samples.view(np.float32))) > 0.6:
        other = "cu8" if recording.raw_format == "cs8" else "cs8"
        log.warning(
            f"most values in %s lie near full scale: it is clipped, or needs {option('format')} %s",
            recording.name,
            other,
        )


@np.errstate(all="ignore")
def inspect_samples(samples: np.ndarray, recording: Recording) -> Findings:
    """Return findings with no signals yet, and with the samples' fault if one shows."""
    findings = Findings(recording.name, recording.samp_rate, recording.center_freq, given_format=recording.raw_format)
    if np.all(samples == samples[0]):
        findings.fault = Fault.CONSTANT
    elif recording.raw_format and not _looks_right(samples, recording.raw_format):
        try_other_formats(samples, findings)
    if not findings.fault:
        is_finite = np.mean(np.isfinite(samples)) >= 0.9
        findings.fault = _missing_half(samples, recording) if is_finite else Fault.NOT_FINITE
    return findings


@np.errstate(all="ignore")
def try_other_formats(samples: np.ndarray, findings: Findings) -> None:
    """Note a fault if the same bytes hold OFDM when they are read in another format."""
    findings.true_format = findings.given_format and _true_format(samples, findings.given_format)
    if findings.true_format:
        findings.fault = Fault.WRONG_FORMAT


def with_presets(asked: list[Settings]) -> list[Settings]:
    """Add the presets whose preambles are not among those asked for."""
    given = asked[0]
    tried = [settings.waveform.known_symbols for settings in asked]
    others = (
        preset
        for preset in map(Waveform.preset, PRESETS)
        if not any(np.array_equal(preset.known_symbols, t) for t in tried)
    )
    return asked + [
        replace(
            given,
            waveform=other,
            step=step_between(other, given.samp_rate, None),
            max_cfo=4.0,
            by_address=False,
            packets=False,
        )
        for other in others
    ]


def _frames_step(find: FrameFind, request: Request) -> Step:
    settings = find.settings
    step = Step("analyze", {})
    name = settings.waveform.name
    if name != learning.NAME:
        step.options["waveform"] = name if name in PRESETS else str(request.waveform)
    for key in ("swap_iq", "waveform_rate", "offset", "max_cfo"):
        if (key in find.changes() or getattr(request, key)) and (key != "swap_iq" or settings.swap_iq):
            step.options[key] = getattr(settings, key)
    if not find.is_rate_known:
        step.options["waveform_rate"] = None
    return step


def _station_step(station: StationFind, findings: Findings) -> Step:
    step = Step("calibrate", {})
    if station.samp_rate != findings.samp_rate:
        step.options["samp_rate"] = station.samp_rate
    if station.is_swapped:
        step.options["swap_iq"] = True
    if channel := station.channel(findings.center_freq):
        step.options["offset"] = channel
    return step


def next_step(signal: Signal, findings: Findings, request: Request) -> Step | None:
    """Return the command that measures a signal, or None if it is not OFDM."""
    if signal.frames:
        return _frames_step(signal.frames, request)
    if signal.station:
        return _station_step(signal.station, findings)
    if not signal.numerology:
        return None
    step = Step("analyze", {})
    rate = findings.samp_rate
    is_aside = abs(signal.band.centre) > _ASIDE + signal.band.width / 10
    if rate and is_aside and len(findings.signals) > 1:
        step.options["offset"] = float(f"{signal.band.centre * rate:.2g}")
    return step


def why_no_frames(samples: np.ndarray, settings: Settings) -> NotFound | None:
    """Return what a radio hears in place of its frames, if its samples are faulty or hold any OFDM."""
    findings = inspect_samples(samples, Recording("the stream", lambda: iter([samples]), samp_rate=settings.samp_rate))
    if not findings.fault:
        findings.signals = Survey(samples, settings.samp_rate, with_presets([settings])).signals()
    if findings.fault or any(signal.numerology or signal.is_known for signal in findings.signals):
        return NotFound(findings, WantedFrames(Request(), [settings]))
    return None
