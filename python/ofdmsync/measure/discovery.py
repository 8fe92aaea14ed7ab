"""Find the settings at which a recording gives frames: its preset, and any other rate or frequency that it needs."""

import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .. import preparation
from ..dsp.choices import PRESETS
from ..dsp.detection.synchroniser import Synchroniser
from ..dsp.estimators.batch import check_options
from ..dsp.receiver.settings import Settings
from ..dsp.signals.waveform import Waveform
from ..io.errors import InputError
from ..io.recordings.notes import WAVEFORM_RATE, noted_waveform
from ..io.recordings.reader import Replay
from ..io.recordings.recording import Recording
from ..io.waveform_file import find_waveform
from .diagnosis import advice, check_found, misreading, other_presets
from .mends import changes, find_mend
from .request import Request, Source

_STRETCH = 1 << 20  # samples on which mistakes are tried
_LONGEST_WAIT = 1 << 25  # samples of a pipe, which wait on disk meanwhile


class Plan(NamedTuple):
    recording: Recording  # at its start
    settings: Settings
    notes: list[str]  # what was found out and applied
    silence: str = ""  # if there is no frame and no known cause, what to say


class _Scout:
    def __init__(self, settings: Settings) -> None:
        self.settings, self._converter = settings, settings.converter()
        self._synchroniser = Synchroniser(settings.waveform, max_cfo=settings.max_cfo)

    def frames(self, piece: np.ndarray | None) -> int:
        """Return how many frames a piece completes. None ends the stream."""
        if piece is None:
            held = self._synchroniser.process(self._converter.flush()).frames if self._converter else ()
            return len(held) + len(self._synchroniser.flush().frames)
        piece = piece.conj() if self.settings.swap_iq else piece
        return len(self._synchroniser.process(self._converter.process(piece) if self._converter else piece).frames)


def candidates_for(recording: Recording, request: Request) -> list[Settings]:
    """Return the settings to try: for the given waveform, or the recording's own, or else each preset."""
    info = recording.metadata.get("global", {})
    if request.waveform is None or request.waveform == info.get("ofdmsync:waveform") in PRESETS:
        noted = noted_waveform(recording)
    else:
        noted = None
    if request.waveform is not None:
        waveforms = [find_waveform(request.waveform)]
        if noted and np.array_equal(noted.known_symbols, waveforms[0].known_symbols):
            waveforms = [waveforms[0].with_payload(noted.payload_symbols, noted.modulation)]
    else:
        waveforms = [noted] if noted else [Waveform.preset(name) for name in PRESETS]
    if not request.waveform_rate and recording.samp_rate and recording.samp_rate == info.get("core:sample_rate"):
        request = replace(request, waveform_rate=info.get(WAVEFORM_RATE))
    candidates = [request.settings(each, recording.samp_rate, recording.center_freq) for each in waveforms]
    check_options(waveforms[0], request.method, candidates[0].max_cfo, request.taps)
    return candidates


def _absence(recording: Recording, candidates: list[Settings]) -> str:
    first, *others = (each.waveform.name for each in candidates)
    return f"no {first} frame was found in {recording.name}" + f" (nor one of {', '.join(others)})" * bool(others)


@np.errstate(all="ignore")
def _mend(
    samples: np.ndarray,
    recording: Recording,
    request: Request,
    candidates: list[Settings],
    other_signal: Callable[[np.ndarray, Recording], str | None],
) -> tuple[Settings, list[str]] | None:
    """Return settings that give frames in `samples`, with notes. Raise if only the user can mend it."""
    cause = misreading(samples, candidates, recording.raw_format) or other_signal(samples, recording)
    mend = None if cause else find_mend(samples, [*candidates, *other_presets(candidates)])
    if mend:
        found = changes(*mend)
        if mend[0] in candidates and all(getattr(request, option) is None for option in found):
            check_found(samples, recording)
            return mend[1], [f"{text}: {f'using {typed}' if typed else 'resampling'}" for text, typed in found.values()]
        cause = advice(candidates, *mend)
    if cause:
        given = candidates[0]
        usual = given.waveform.framing.rates[:1]
        if len(candidates) == 1 and usual and (given.samp_rate or usual[0]) < usual[0]:
            cause += f" ({given.waveform.name} itself is usually sent at {usual[0] / 1e6:g} MS/s)"
        raise InputError(f"{_absence(recording, candidates)}: {cause}")
    return None


def discover(source: Source, request: Request, other_signal: Callable[[np.ndarray, Recording], str | None]) -> Plan:
    """Read until frames appear, and return how to read them all. `other_signal` may name what is there instead."""
    recording = source.open()
    candidates = candidates_for(recording, request)
    preparation.prepare(preparation.RECEIVER)
    replay, scouts = Replay(recording, source.open), [_Scout(each) for each in candidates]

    def plan(settings: Settings, notes: list[str]) -> Plan:
        named = [f"the frames are {settings.waveform.name}"] if len(candidates) > 1 else []
        return Plan(replay.again(), settings, named + notes)

    stretch: list[np.ndarray] = []
    loudest, loudness, due, held = np.zeros(0, np.complex64), -1.0, 0, 0
    for piece in itertools.chain(replay, [None]):
        counts = [scout.frames(piece) for scout in scouts]
        if piece is not None:
            stretch, held = [*stretch, piece], held + len(piece)
        if any(counts):
            check_found(np.concatenate(stretch or [loudest]), recording)
            return plan(candidates[int(np.argmax(counts))], [])
        if held >= _STRETCH or piece is None and held:
            samples, stretch, held = np.concatenate(stretch), [], 0
            power = float(np.nan_to_num(np.vdot(samples, samples).real, nan=np.inf)) / len(samples)
            loudest, loudness = (samples, power) if power > loudness else (loudest, loudness)
        # Mistakes are tried at the start, and then ever more rarely, on the loudest stretch since the last try.
        is_last = piece is None or recording.once and replay.count > _LONGEST_WAIT
        if loudness >= 0 and (is_last or replay.count >= due and loudness > 0):
            if mended := _mend(loudest, recording, request, candidates, other_signal):
                return plan(*mended)
            loudness, due = -1.0, 8 * replay.count
        if is_last:
            break
    if piece is not None and len(candidates) == 1:
        return plan(candidates[0], [])
    return Plan(replay.again(), candidates[0], [], _silence(recording, request, candidates))


def _silence(recording: Recording, request: Request, candidates: list[Settings]) -> str:
    info = recording.metadata.get("global", {})
    if request.waveform is None and "ofdmsync:waveform" in info and "ofdmsync:definition" not in info:
        name = info["ofdmsync:waveform"]
        raise InputError(
            f"{recording.name} names its waveform, {name!r}, but does not hold it: give --waveform its file"
        )
    return f"{_absence(recording, candidates)}: it holds noise, or another signal. --waveform takes a file for yours"
