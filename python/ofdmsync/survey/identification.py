# SPDX-License-Identifier: GPL-3.0-or-later
"""List each signal in a recording, with the command that measures it."""

from collections.abc import Callable, Iterable, Iterator
from typing import TypedDict

import numpy as np

from .. import preparation
from ..io.recordings.recording import Recording
from . import diagnosis
from .diagnosis import with_presets
from .occupancy import Band
from .planning import candidates_for
from .request import Request
from .survey import STRETCH, Signal, Survey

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
        held = [*held, piece]
        count = count + len(piece)
        if count >= STRETCH:
            first, rest = np.split(np.concatenate(held), [STRETCH])
            held = [rest]
            count = len(rest)
            yield first
    if count >= _TINY:
        yield np.concatenate(held)


class Identification:
    """Reads a recording to its end, a stretch at a time. A band is examined again only while nothing is known of it."""

    def __init__(self, recording: Recording, pieces: Iterable[np.ndarray]) -> None:
        preparation.prepare([*preparation.RECEIVER, preparation.STATIONS])
        self.recording = recording
        self._asked = candidates_for(recording, Request())
        self.signals: list[Signal] = []
        self.picture: list[np.ndarray] = []
        self.sample_count = 0
        self._pooled = 1
        for number, samples in enumerate(_stretches(pieces), 1):
            if number == 1 and samples.any() and (findings := diagnosis.inspect_samples(samples, recording)).fault:
                raise diagnosis.NotFound(findings, None)
            self._take(
                Survey(samples, recording.samp_rate, with_presets(self._asked), recording.center_freq),
                is_thorough=number.bit_count() == 1,
            )

    def _take(self, survey: Survey, is_thorough: bool) -> None:
        self._keep_picture(survey)
        known = [signal.band for signal in self.signals if signal.numerology or signal.is_known or not is_thorough]
        signals = survey.signals(known) if (survey.groups or is_thorough) and len(self.signals) < _MOST_SIGNALS else []
        for signal in signals:
            older = [
                other
                for other in self.signals
                if other.band in [new.band for new in signals] or not other.band.overlaps(signal.band)
            ]
            self.signals = [*older, signal]

    def _keep_picture(self, survey: Survey) -> None:
        powers = survey.powers * survey.scale**2
        if not self.picture or powers.shape[1] == len(self.picture[0]):
            self.picture += [part.max(axis=0) for part in np.array_split(powers, max(1, len(powers) // self._pooled))]
            self.sample_count += len(survey.samples)
        if len(self.picture) > _MOST_COLUMNS:
            self.picture = list(map(np.maximum, self.picture[::2], self.picture[1::2]))
            self._pooled = 2 * self._pooled

    def _band(self, signal: Signal) -> Band:
        """A known signal's own carrier says where it is better than its edges do."""
        rate = self.recording.samp_rate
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

    def records(self, spell: Callable[[diagnosis.Step], str]) -> list[SignalRecord]:
        """Return a record a signal, from the lowest frequency up. `spell` writes a command."""
        findings = diagnosis.Findings(
            self.recording.name, self.recording.samp_rate, self.recording.center_freq, self.signals
        )
        rate = self.recording.samp_rate
        records = []
        for signal in sorted(self.signals, key=lambda signal: signal.band.centre):
            step = diagnosis.next_step(signal, findings, Request())
            if step and len(self._asked) == 1:  # the recording names its own waveform
                step.options.pop("waveform", None)
            band = self._band(signal)
            numerology = signal.numerology or signal.nominal_numerology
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
                    command=spell(step) if step else None,
                )
            )
        return records
