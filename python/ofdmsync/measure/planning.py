"""Get the receiver onto a recording's frames: those of a given waveform, of a preset, or of a link that is learnt."""

import itertools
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
from . import causes
from .explanation import ONLY_NOISE, explain, why_unlearnt, with_presets
from .known_frames import FrameFind, receive_stretch
from .learning import Learnt, learn
from .request import Request, Source
from .survey import STRETCH, Signal, Survey

_WELL_TRACKED = 0.8  # share of its frames, for a learnt link to displace a preset
_LONGEST_WAIT = 1 << 25  # samples of a pipe, which wait on disk meanwhile


class Plan(NamedTuple):
    recording: Recording  # at its start
    settings: Settings
    notes: list[str]  # what was found out and applied
    silence: str = ""  # if there is no frame and no mistake, what to say


class StationFound(InputError):
    """There are no frames, but a station."""

    recording: Recording  # at its start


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
    is_noted = request.waveform is None or request.waveform == info.get("ofdmsync:waveform") in PRESETS
    noted = noted_waveform(recording) if is_noted else None
    if request.waveform is None and not noted and "ofdmsync:waveform" in info:
        name = info["ofdmsync:waveform"]
        raise InputError(
            f"{recording.name} names its waveform, {name!r}, but does not hold it: give --waveform its file"
        )
    if request.by_address and request.waveform is None and not noted:
        waveforms = [Waveform.preset("wifi")]
    elif request.waveform is not None:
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


class _Planner:
    def __init__(self, recording: Recording, request: Request) -> None:
        self._recording, self._request, self.asked = recording, request, candidates_for(recording, request)
        first, *others = (each.waveform.name for each in self.asked)
        self.absence = f"no {first} frame was found in {recording.name}" + f" (nor one of {', '.join(others)})" * bool(
            others
        )
        self.remark, self.is_open = ONLY_NOISE, len(self.asked) > 1

    def _applied(self, find: FrameFind) -> list[str]:
        return [f"{text}: {f'using {typed}' if typed else 'resampling'}" for text, typed in find.changes().values()]

    def _may_apply(self, find: FrameFind) -> bool:
        """What the user has said stands, and a swap would turn the sign of every CFO."""
        return find.is_rate_known and all(getattr(self._request, option) is None for option in find.changes())

    def _learn(self, survey: Survey, signals: list[Signal]) -> Learnt | None:
        unknown, offset = [each for each in signals if each.numerology and not each.station], self._request.offset
        if offset is not None:
            unknown = sorted(unknown, key=lambda each: abs(each.band.centre - self.asked[0].shift))[:1]
        is_alone = sum(not each.band.is_line for each in signals) == 1
        learnt = (
            learn(survey.samples, each.band, each.numerology, self.asked[0], self._request, is_alone)
            for each in unknown[:2]
            if each.numerology
        )
        return next(filter(None, learnt), None)

    def confirmed(self, samples: np.ndarray, settings: Settings) -> tuple[Settings, list[str]]:
        """A link may share much of a preset's preamble, and not its payload. Then learn it, if that tracks more."""
        causes.check_found(samples, self._recording)
        if self.is_open and settings.waveform.has_payload and not settings.waveform.wifi_header:
            ledger = receive_stretch(samples[-STRETCH // 8 :], settings)
            if 2 * ledger.tracked < ledger.frames and not self._request.modulation:
                survey = Survey(samples, None)
                learnt = self._learn(survey, survey.signals())
                if learnt and learnt.tracked > _WELL_TRACKED:
                    return learnt.find.settings, learnt.notes + self._applied(learnt.find)
        return settings, [f"the frames are {settings.waveform.name}"] * self.is_open

    def look(self, samples: np.ndarray) -> tuple[Settings, list[str]] | None:
        """Return settings that give frames in `samples`, with notes. Raise if only the user can mend it."""
        recording, rate, shortest = self._recording, self._recording.samp_rate, self.asked[0].waveform.preamble_len
        if len(samples) < shortest:
            raise InputError(f"{self.absence}: there are only {len(samples)} samples, and a preamble has {shortest}")
        if cause := causes.misreading(samples, recording.raw_format, recording.is_real):
            raise InputError(f"{self.absence}: {cause}")
        survey = Survey(samples, rate, with_presets(self.asked), recording.center_freq)
        signals = survey.signals()
        finds = [each.frames for each in signals if each.frames]
        for find in finds:
            if find.given in self.asked and self._may_apply(find):
                settings, notes = self.confirmed(samples, find.settings)
                return settings, notes + self._applied(find) * (settings is find.settings)
        self.remark = explain(signals, self.asked, rate)
        learnt = (
            self._learn(survey, [each for each in signals if not each.frames] if finds else signals)
            if self.is_open
            else None
        )
        if learnt and self._may_apply(learnt.find) and not (finds and self._request.offset is None):
            return learnt.find.settings, learnt.notes + self._applied(learnt.find)
        if finds or learnt:
            raise InputError(
                f"{self.absence}: "
                f"{causes.advice(learnt.find, [learnt.find.given]) if learnt and not finds else self.remark}"
            )
        if any(each.station for each in signals):
            raise StationFound(f"{self.absence}: {self.remark}")
        if ofdm := next((each for each in signals if each.numerology), None):
            if self.is_open:
                raise InputError(
                    f"{recording.name} holds {causes.describe(ofdm, rate)}: {why_unlearnt(ofdm, self._request, rate)}"
                )
        elif cause := causes.other_format(samples, recording.raw_format):
            raise InputError(f"{self.absence}: {cause}")
        return None


def make_plan(recording: Recording, source: Source, request: Request) -> Plan:
    """Read until frames appear, and return how to read them all."""
    planner, replay = _Planner(recording, request), Replay(recording, source.open, 2 * STRETCH)
    preparation.prepare(preparation.RECEIVER)
    scouts, pieces = [_Scout(each) for each in planner.asked], itertools.chain(replay, [None])
    stretch: list[np.ndarray] = []
    loudest, loudness, due, held = np.zeros(0, np.complex64), -1.0, 0, 0
    for piece in pieces:
        counts = [scout.frames(piece) for scout in scouts]
        if piece is not None:
            stretch, held = [*stretch, piece], held + len(piece)
        if any(counts):
            found = planner.confirmed(np.concatenate(stretch[-2:] or [loudest]), planner.asked[int(np.argmax(counts))])
            return Plan(replay.again(), *found)
        if held >= STRETCH or piece is None and held:
            samples, stretch, held = np.concatenate(stretch), [], 0
            power = float(np.nan_to_num(np.vdot(samples, samples).real, nan=np.inf))
            loudest, loudness = (samples, power) if power > loudness else (loudest, loudness)
        # The survey is made at the start, and then ever more rarely, on the loudest stretch since the last one.
        is_last = piece is None or recording.once and replay.count > _LONGEST_WAIT
        if loudness >= 0 and (is_last or replay.count >= due and loudness > 0):
            try:
                seen = planner.look(loudest)
            except StationFound as station:
                station.recording = replay.again()
                raise
            if seen:
                return Plan(replay.again(), *seen)
            loudness, due = -1.0, 8 * replay.count
        if is_last:
            break
    if piece is not None and not planner.is_open:
        return Plan(replay.again(), planner.asked[0], [])
    return Plan(replay.again(), planner.asked[0], [], f"{planner.absence}: {planner.remark}")
