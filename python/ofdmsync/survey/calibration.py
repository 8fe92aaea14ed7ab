# SPDX-License-Identifier: GPL-3.0-or-later
"""Measure a receiver's crystal error from the stations in a recording."""

import itertools
import math
from collections.abc import Callable, Iterable

import numpy as np

from .. import preparation
from ..dsp.choices import PRESETS
from ..dsp.errors import InputError, NothingHeard, option
from ..dsp.resampling import swap_iq
from ..io.recordings.recording import Recording, log
from ..signals.waveform import Waveform
from ..stations.calibrator import LATELY, LEAST_SECONDS, MAX_PPM, Calibrator
from ..stations.crystal import Reading, with_applied
from . import diagnosis
from .analysis import tapped
from .diagnosis import NotFound
from .request import Request, Target
from .survey import STRETCH, Survey

# After which a survey is made, if no station has been found:
_HEAD_SECONDS = 0.25
_HEAD_SAMPLES = 1 << 16


_MOST_POINTS = 4000


_SILENT_SECONDS = 0.5


class Progress:
    """Feeds a calibrator, and takes a reading every `interval` seconds. It is None while no station is heard."""

    def __init__(
        self,
        calibrator: Calibrator,
        interval: float = math.inf,
        on_reading: Callable[[float, Reading | None], None] = lambda *_: None,
    ) -> None:
        self.calibrator = calibrator
        self._interval = interval
        self._on_reading = on_reading
        self._due = calibrator.seconds + interval
        self.points: list[tuple[float, ...]] = []  # seconds, correction, deviation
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
            self.points.append((calibrator.seconds, *values))
        if len(self.points) > _MOST_POINTS:
            self.points = self.points[::2]
            self._stride = 2 * self._stride


def look(head: np.ndarray, recording: Recording, target: Target) -> tuple[Target, NotFound]:
    """Return the target, moved to a station that lies off centre, and the error to raise if none is measured."""
    rate = recording.samp_rate or 0.0
    frequency = recording.center_freq
    findings = diagnosis.inspect_samples(head, recording)
    absence = NotFound(findings, target)
    if findings.fault:
        raise absence
    presets = [Request().settings(Waveform.preset(name), rate, None) for name in PRESETS]
    findings.signals = Survey(head, rate, presets, frequency).signals()
    for signal in findings.signals:
        if signal.station and not target.mistake(signal.station, rate):
            findings.signals = [signal]
            if (channel := signal.station.channel(frequency)) and target.offset is None:
                text = "the station lies %+.0f kHz from the centre: using %s %gk"
                log.warning(text, signal.station.offset / 1e3, option("offset"), channel / 1e3)
                target = target._replace(offset=channel)
            return target, absence
    if any(signal.station for signal in findings.signals):
        raise absence
    if not any(signal.numerology or signal.frames for signal in findings.signals):
        diagnosis.try_other_formats(head, findings)
    return target, absence


def calibrate_recording(
    recording: Recording,
    target: Target,
    watch: Callable[[Calibrator], Progress] = Progress,
    tap: Callable[[np.ndarray], object] = len,
) -> tuple[Reading, Progress]:
    """Raise NothingHeard, with the likely cause, if there is none. `watch` makes what feeds the calibrator, and `tap`
    gets each piece.
    """
    if not (rate := recording.samp_rate):
        raise InputError(
            f"{recording.name} does not say its sample rate: give {option('samp_rate')}, and "
            f"{option('center_freq')} too"
        )
    if len({capture.frequency for capture in recording.captures if capture.frequency}) > 1:
        raise InputError(f"{recording.name} was retuned as it was recorded: save the part at one frequency by itself")
    progress = watch(target.calibrator(rate, recording.center_freq))
    count = 0
    held: list[np.ndarray] = []
    preparation.prepare(preparation.CALIBRATOR)
    pieces: Iterable[np.ndarray] = (swap_iq(piece, target.swap_iq) for piece in tapped(recording, [tap]).pieces())
    for piece in pieces:
        held = [*held, piece]
        count = count + len(piece)
        progress.add(piece)
        if count >= min(STRETCH, max(_HEAD_SECONDS * rate, _HEAD_SAMPLES)):
            break
    head = np.concatenate(held)
    absence = None
    if not progress.calibrator.is_following and count >= LEAST_SECONDS * rate:
        moved, absence = look(head, recording, target)
        if moved != target:
            progress = watch(moved.calibrator(rate, recording.center_freq))
            pieces = itertools.chain(held, pieces)
    for piece in pieces:
        progress.add(piece)
    progress.calibrator.finish()
    progress.calibrator.rate_std = recording.rate_std
    recording.warn_of_rounding()
    diagnosis.check_found(head, recording)
    if reading := progress.calibrator.reading():
        return with_applied(reading, target.ppm), progress
    check_limit(progress.calibrator)
    if (seconds := progress.calibrator.seconds) < LEAST_SECONDS:
        raise NothingHeard(
            f"no station was found in {recording.name}: it lasts {seconds * 1e3:.3g} ms, and at least "
            f"{LEAST_SECONDS * 1e3:g} are needed"
        )
    raise absence or look(head, recording, target)[1]


def check_limit(calibrator: Calibrator) -> None:
    if ppm := calibrator.refused_ppm():
        raise NothingHeard(
            f"a station's clock is {ppm:+.0f} ppm from ours, beyond the limit of ±{MAX_PPM} ppm for a crystal: "
            f"check that {option('samp_rate')} is the rate that the radio really had"
        )
