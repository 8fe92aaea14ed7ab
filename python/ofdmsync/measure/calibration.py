"""`calibrate`: a receiver's crystal error, from the stations in an array or a recording."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .. import preparation
from ..dsp import checks
from ..dsp.calibration.calibrator import LEAST_SECONDS, MAX_PPM, Calibrator
from ..dsp.calibration.verdict import Reading, with_applied
from ..dsp.choices import PRESETS
from ..dsp.signals.waveform import Waveform
from ..io.errors import InputError, NothingHeard
from ..io.recordings.recording import Recording, log
from . import causes
from .analysis import tapped
from .calibration_watch import Progress
from .known_stations import StationFind
from .request import Request, Samples, Source
from .survey import STRETCH, Survey
from .text import hertz_option

_HEAD_SECONDS, _HEAD_SAMPLES = 0.25, 1 << 16  # after which a survey is made, if no station has been found


class Calibration(dict):
    """`ppm_correction`, `ppm_correction_std`, `basis` and `stations`, as keys and as attributes."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(name)
        return self[name]


class Target(NamedTuple):
    """What the user wants listened for. `ppm` is a correction to apply first, so that the rest is measured."""

    signal: str = "auto"
    durations: Sequence[float] | None = None
    ppm: float = 0.0
    offset: float | None = None  # Hz from the centre to the channel
    swap_iq: bool = False

    def calibrator(self, rate: float, frequency: float | None) -> Calibrator:
        fast, offset = checks.number("ppm", self.ppm, -MAX_PPM, MAX_PPM) * 1e-6, self.offset or 0.0
        checks.number("offset", offset, -rate / 2, rate / 2, " (half the sample rate)")
        channel, shift = frequency and frequency + offset, offset - fast * (frequency or 0.0)
        return Calibrator(rate * (1 + fast), channel, self.signal, self.durations, offset=shift)


def _mistake(station: StationFind, target: Target, rate: float, frequency: float | None) -> str | None:
    """Return what the user has said that keeps this station from being found. The station was sought after any swap."""
    name = station.mode.signal
    if station.samp_rate != rate:
        return f"the rate is {station.samp_rate / 1e6:g} MS/s: mend --rate"
    if station.is_swapped:
        return f"I and Q are swapped: {'leave out' if target.swap_iq else 'give'} --swap-iq"
    if target.durations or target.signal.rstrip("2") not in ("auto", name.rstrip("2")):
        return f"it holds {name.upper()}: leave out {'--durations' if target.durations else '--signal'}"
    if target.offset is not None and abs(station.offset - target.offset) > rate / 10:
        return (
            f"the station lies {station.offset / 1e3:+.0f} kHz from the centre: give --offset "
            f"{hertz_option(station.channel(frequency))}"
        )
    return None


def look(head: np.ndarray, recording: Recording, target: Target) -> tuple[Target, str]:
    """Return the target, moved to a station that lies off centre, and the cause if that is not found either."""
    rate, absence = recording.samp_rate or 0.0, f"no station was found in {recording.name}"
    if cause := causes.misreading(head, recording.raw_format, recording.is_real):
        raise NothingHeard(f"{absence}: {cause}")
    signals = Survey(
        head, rate, [Request().settings(Waveform.preset(name), rate, None) for name in PRESETS], recording.center_freq
    ).signals()
    stations = [each.station for each in signals if each.station]
    mistakes = [(_mistake(each, target, rate, recording.center_freq), each) for each in stations]
    for station in (station for mistake, station in mistakes if not mistake):
        if (channel := station.channel(recording.center_freq)) and target.offset is None:
            log.warning(
                "the station lies %+.0f kHz from the centre: using --offset %s",
                station.offset / 1e3,
                hertz_option(channel),
            )
            target = target._replace(offset=channel)
        return target, f"{absence}: its {station.mode.signal.upper()} is too weak or too short to measure"
    ofdm = next((each for each in signals if each.numerology or each.frames), None)
    if mistakes:
        raise NothingHeard(f"{absence}: {mistakes[0][0]}")
    if ofdm and ofdm.numerology and not ofdm.frames:
        option = causes.durations_option(ofdm.numerology, rate)
        mend = (
            "mend --durations, or record more of it"
            if target.durations
            else f"if it sends all the time, give {option}; if it sends frames, use analyze"
        )
        return target, f"{absence}: it holds {causes.describe(ofdm, rate)}, which is no station's that we know: {mend}"
    if ofdm:
        return target, f"{absence}: it holds {causes.describe(ofdm, rate)}: measure them with the command analyze"
    heard = f"it holds {causes.describe(signals[0], rate) if signals else 'only noise'}"
    mend = f"{heard}: check that the radio was on an LTE, 5G, DAB or television channel, and its antenna"
    return target, f"{absence}: {causes.other_format(head, recording.raw_format) or mend}"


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
        raise InputError(f"{recording.name} does not say its sample rate: give --rate, and --freq too")
    if len({each.frequency for each in recording.captures if each.frequency}) > 1:
        raise InputError(f"{recording.name} was retuned as it was recorded: save the part at one frequency by itself")
    progress, count = watch(target.calibrator(rate, recording.center_freq)), 0
    held: list[np.ndarray] = []
    preparation.prepare(preparation.CALIBRATOR)
    pieces: Iterable[np.ndarray] = (
        piece.conj() if target.swap_iq else piece for piece in tapped(recording, [tap]).pieces()
    )
    for piece in pieces:
        held, count = [*held, piece], count + len(piece)
        progress.add(piece)
        if count >= min(STRETCH, max(_HEAD_SECONDS * rate, _HEAD_SAMPLES)):
            break
    head, cause = np.concatenate(held), ""
    if not progress.calibrator.is_following and count >= LEAST_SECONDS * rate:
        moved, cause = look(head, recording, target)
        if moved != target:
            progress, pieces = watch(moved.calibrator(rate, recording.center_freq)), itertools.chain(held, pieces)
    for piece in pieces:
        progress.add(piece)
    progress.calibrator.finish()
    causes.check_found(head, recording)
    if reading := progress.calibrator.reading():
        return with_applied(reading, target.ppm), progress
    check_limit(progress.calibrator)
    if (seconds := progress.calibrator.seconds) < LEAST_SECONDS:
        cause = (
            f"no station was found in {recording.name}: it lasts {seconds * 1e3:.3g} ms, and at least "
            f"{LEAST_SECONDS * 1e3:g} are needed"
        )
    raise NothingHeard(cause or look(head, recording, target)[1])


def check_limit(calibrator: Calibrator) -> None:
    if ppm := calibrator.refused_ppm():
        raise NothingHeard(
            f"a station's clock is {ppm:+.0f} ppm from ours, beyond the limit of ±{MAX_PPM} ppm for a crystal: "
            "check that --rate is the rate that the radio really had"
        )


def calibrate(
    samples_or_path: Samples,
    samp_rate: float | None = None,
    center_freq: float | None = None,
    *,
    signal: str = "auto",
    durations: Sequence[float] | None = None,
    ppm: float = 0.0,
    swap_iq: bool = False,
    offset: float | None = None,
    **reading: Any,
) -> Calibration:
    """Measure how fast a receiver's crystal is, from LTE, 5G, DAB or television in its samples. It needs no GNU Radio.

    Args:
        samp_rate, center_freq: in Hz; by default the recording's own. Without a frequency only the SFO counts.
        signal: `auto`, `lte`, `nr`, `dab`, `dvb-t`, `dvb-t2`, `isdb-t` or `drm`.
        durations: another continuous OFDM's useful symbol and prefix, in seconds.
        ppm: a correction to apply first. The result is what is left.
        offset: Hz from the centre to the channel. By default it is found.
        reading: format, variable and channel, as for `analyze`.

    Raises ValueError, with the likely cause, if there is no station.
    """
    recording = Source(samples_or_path, samp_rate, center_freq, **reading).open()
    return Calibration(calibrate_recording(recording, Target(signal, durations, ppm, offset, swap_iq))[0])
