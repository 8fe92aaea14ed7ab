# SPDX-License-Identifier: GPL-3.0-or-later
"""Get the receiver onto a recording's frames: those of a given waveform, of a preset, or of a link that is learnt."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .. import preparation
from ..dsp.choices import PRESETS
from ..dsp.errors import InputError, option
from ..dsp.sample_buffer import safe_gain
from ..dsp.statistics import Estimate
from ..io.recordings.reader import Replay
from ..io.recordings.recording import Recording
from ..io.waveform_file import WAVEFORM_RATE, find_waveform, noted_waveform
from ..paper.estimators import check_options
from ..receiver.any_ofdm.loop import find_loop
from ..receiver.chain import Chain
from ..receiver.clock.clock import ASSUMED_RATE
from ..receiver.clock.drift import SFO_DRIFT
from ..receiver.records import TransmitterRecord
from ..receiver.settings import Settings
from ..signals.gr_ofdm import OfdmTx
from ..signals.waveform import Waveform
from . import diagnosis
from .any_link import LinkOffsets, blind_offsets
from .blind import LEAST_LOOP, BlindFit, Motion, measure_blind, with_sfo
from .diagnosis import Findings, NotFound, WantedFrames, with_presets
from .known_signals import PROOF_SYMBOLS, FrameFind, receive_stretch
from .learning import Learnt, learn
from .occupancy import WHOLE
from .request import Request, Source
from .survey import STRETCH, Signal, Survey, cleaned

_WELL_TRACKED = 0.8  # share of its frames, for a learnt link to displace a preset
_DISAGREES = 3.0  # deviations between a learnt link's reading and the one that takes no decisions
_TURNED_CFO = 0.03  # subcarriers
_FAR_SHARPER = 3.0  # times, which shows that the payload is not what was learnt
_LONGEST_WAIT = 1 << 25  # samples of a pipe, which wait on disk meanwhile


class Plan(NamedTuple):
    """How to read a recording, and what had to be found out for that."""

    recording: Recording  # at its start
    settings: Settings
    is_recognised: bool = False  # the waveform was chosen among the presets
    learnt: Learnt | None = None
    applied: FrameFind | None = None  # whose changes to the options were made
    absence: NotFound | None = None  # if there is no frame, and no mistake either
    link: LinkOffsets | None = None  # from prefixes and carriers, which stand in place of the frames' reading
    motion: Motion = Motion()  # that the carriers of a learnt link have shown

    @property
    def has_frames(self) -> bool:
        return bool(self.learnt or self.is_recognised or not self.link)


class StationFound(NotFound):
    """There are no frames, but a station."""

    recording: Recording  # at its start


def candidates_for(recording: Recording, request: Request) -> list[Settings]:
    """Return the settings to try: for the given waveform, or the recording's own, or else each preset."""
    info = recording.metadata.get("global", {})
    is_noted = request.waveform is None or request.waveform == info.get("ofdmsync:waveform") in PRESETS
    noted = noted_waveform(recording) if is_noted else None
    if request.waveform is None and not noted and "ofdmsync:waveform" in info:
        name = info["ofdmsync:waveform"]
        raise InputError(
            f"{recording.name} names its waveform, {name!r}, but does not hold it: give {option('waveform')} its file"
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
    candidates = [request.settings(waveform, recording.samp_rate, recording.center_freq) for waveform in waveforms]
    check_options(waveforms[0], request.method, candidates[0].max_cfo, request.taps)
    return candidates


def _other_headers(settings: Settings) -> Iterator[Settings]:
    """Yield the settings for a stock `ofdm_tx` whose header is scrambled or not BPSK. Its preamble is the same."""
    name = settings.waveform.name
    if isinstance(settings.waveform.standard, OfdmTx):
        for bits, is_scrambled in ((1, True), (2, False), (2, True)):
            waveform = Waveform.from_ofdm_tx(bps_header=bits, scramble_bits=is_scrambled, name=name)
            yield replace(settings, waveform=waveform)


def _is_denied(learnt: Learnt, link: LinkOffsets, fit: BlindFit) -> bool:
    """Tell whether the carriers show that the learnt payload's decisions are wrong."""
    reading = learnt.readings[0]
    settings = learnt.find.settings
    sfo = link.sfo
    assert sfo and link.spacing
    if settings.waveform.standard and learnt.tracked > _WELL_TRACKED:  # its headers' CRCs have held
        return False
    # Wrong decisions can turn steadily, as DQPSK's do by an eighth of a turn a symbol. That passes for a CFO.
    miss = reading["cfo"] + (settings.shift - link.offset - link.cfo.value) / link.spacing
    if abs(miss - round(miss)) > _TURNED_CFO + 2 * _DISAGREES * (
        link.cfo.variance**0.5 / link.spacing + reading["cfo_std"]
    ):
        return True
    variance = reading["sfo_std"] ** 2
    # The frames' reading is of fewer symbols, in shorter runs if there are no pauses, and allows for a drift.
    fewer = max(1.0, fit.symbols / PROOF_SYMBOLS)
    frames_a_run = max(1.0, reading["frames"] * fewer / fit.bursts)
    seconds = fit.symbols * fit.symbol.value / (settings.samp_rate or ASSUMED_RATE)
    like_for_like = sfo.variance * fewer * frames_a_run**2 + (SFO_DRIFT * min(seconds, 1.0) / 4) ** 2
    is_far_sharper = variance > _FAR_SHARPER**2 * like_for_like
    return is_far_sharper or (reading["sfo"] - sfo.value) ** 2 > _DISAGREES**2 * (variance + sfo.variance)


def _as_one_frame(reading: TransmitterRecord, motion: Motion) -> Motion:
    """The copies of one frame have the same errors, so add the variance that averaging them seemed to take away."""
    return motion._replace(sfo=motion.sfo + (reading["frames"] - 1) * reading["sfo_std"] ** 2)


class _Planner:
    def __init__(self, recording: Recording, request: Request) -> None:
        self._recording = recording
        self._request = request
        self.asked = candidates_for(recording, request)
        self.is_open = len(self.asked) > 1  # the waveform is for us to find
        self._wanted = WantedFrames(request, self.asked)
        self.absence = NotFound(Findings(recording.name, recording.samp_rate), self._wanted)

    def _may_apply(self, find: FrameFind) -> bool:
        """What the user has said stands, and a swap would turn the sign of every CFO."""
        return find.is_rate_known and all(getattr(self._request, option) is None for option in find.changes())

    def _unknown_link(self, survey: Survey, signals: list[Signal]) -> Plan | None:
        """Of two signals, one whose frames can be learnt comes first."""
        unknown = [signal for signal in signals if signal.numerology and not signal.station]
        if self._request.offset is not None:
            unknown = sorted(unknown, key=lambda signal: abs(signal.band.centre - self.asked[0].shift))[:1]
        is_alone = sum(not signal.band.is_line for signal in signals) == 1
        first = None
        for signal in unknown[:2]:
            plan = self._plan_for(survey.samples, signal, is_alone)
            if plan and plan.learnt:
                return plan
            first = first or plan
        return first

    def _plan_for(self, samples: np.ndarray, signal: Signal, is_alone: bool) -> Plan | None:
        """Measure a link by its prefixes and carriers, and then learn its frames. The first checks the second."""
        assert signal.numerology
        recording = self._recording
        request = self._request
        fit = measure_blind(samples, signal.band, signal.numerology, recording.samp_rate, request.waveform_rate)
        link = blind_offsets(fit, signal.band, recording, request) if fit else None
        if fit and fit.basis == "carriers" and not request.waveform_rate and (not fit.nominal or fit.nominal.step != 1):
            return Plan(recording, self.asked[0], link=link)
        has_mixer = not (link and link.whole_subcarriers == "no mixer")
        learnt = learn(samples, signal.band, signal.numerology, self.asked[0], request, is_alone, has_mixer)
        if not learnt:
            return link and Plan(recording, self.asked[0], link=link)
        learnt = learnt._replace(has_mixer=has_mixer)
        motion = fit.motion if fit else Motion()
        plan = Plan(recording, learnt.find.settings, learnt=learnt, applied=learnt.find, motion=motion)
        is_users_way = request.frame_period or request.track is not None or request.modulation or request.ppm
        senders = sum(reading["frames"] > 1 for reading in learnt.readings)  # one frame alone may be an alias
        if senders > 1 or is_users_way:
            return plan
        if not (fit and link and link.sfo):
            is_loop = fit.loop if fit else find_loop(samples, signal.numerology.symbol * LEAST_LOOP)
            return plan._replace(motion=_as_one_frame(learnt.readings[0], motion)) if is_loop else plan
        if _is_denied(learnt, link, fit):
            return plan._replace(settings=replace(plan.settings, track=False, packets=False), link=link)
        if fit.loop and fit.basis == "prefixes":  # its copies of one frame have the same errors, and count as one
            reading = learnt.readings[0]
            fit = with_sfo(fit, Estimate(reading["sfo"], reading["frames"] * reading["sfo_std"] ** 2))
        return plan._replace(link=blind_offsets(fit, signal.band, recording, request)) if fit.loop else plan

    def confirmed(self, samples: np.ndarray, settings: Settings, find: FrameFind | None = None) -> Plan:
        """A link may share much of a preset's preamble, and not its payload. Then learn it, if that tracks more."""
        if not find:  # a survey has checked the samples already
            diagnosis.check_found(samples, self._recording)
        plan = Plan(self._recording, settings, self.is_open, applied=find)
        waveform = settings.waveform
        if not (self.is_open and waveform.has_payload) or self._request.modulation:
            return plan
        latest = samples[-STRETCH // 8 :]
        totals = receive_stretch(latest, settings)
        if 2 * totals.tracked >= totals.frames:
            return plan
        for other in _other_headers(settings):
            if receive_stretch(latest, other).tracked > _WELL_TRACKED * totals.frames:
                return plan._replace(settings=other)
        # Much real Wi-Fi cannot be tracked, and comes from many senders. One frame in a loop is a home-made link.
        if waveform.wifi_header and not find_loop(cleaned(latest)[0], waveform.preamble_len * settings.step):
            return plan
        survey = Survey(samples, None)
        unknown = self._unknown_link(survey, survey.signals())
        if unknown and unknown.learnt and unknown.learnt.tracked > _WELL_TRACKED:
            return unknown
        if unknown and unknown.link and isinstance(unknown.link.fit, BlindFit) and unknown.link.fit.loop:
            return plan._replace(link=unknown.link)
        return plan

    def look(self, samples: np.ndarray) -> Plan | None:
        """Return a plan that gives frames in `samples`. Raise NotFound if only the user can fix what is wrong."""
        recording = self._recording
        shortest = self.asked[0].waveform.preamble_len
        if len(samples) < shortest:
            raise InputError(f"{recording.name} has only {len(samples)} samples, and a preamble has {shortest}")
        findings = diagnosis.inspect_samples(samples, recording)
        self.absence = NotFound(findings, self._wanted)
        if findings.fault:
            raise self.absence
        survey = Survey(samples, recording.samp_rate, with_presets(self.asked), recording.center_freq)
        findings.signals = survey.signals()
        if plan := self._frames_among(survey, findings):
            return plan._replace(settings=replace(plan.settings, gain=safe_gain(survey.scale)))
        if any(signal.frames for signal in findings.signals):
            raise self.absence
        if any(signal.station for signal in findings.signals):
            raise StationFound(findings, self._wanted)
        is_ofdm = any(signal.numerology for signal in findings.signals)
        if not is_ofdm:
            diagnosis.try_other_formats(samples, findings)
        if findings.fault or is_ofdm and self.is_open:
            raise self.absence
        return None

    def _frames_among(self, survey: Survey, findings: Findings) -> Plan | None:
        finds = [signal.frames for signal in findings.signals if signal.frames]
        for find in finds:
            if find.given in self.asked and self._may_apply(find):
                return self.confirmed(survey.samples, find.settings, find)
        if not self.is_open or finds and self._request.offset is None:
            return None
        plan = self._unknown_link(survey, [signal for signal in findings.signals if not signal.frames])
        if not (plan and plan.learnt) or self._may_apply(plan.learnt.find):
            return plan
        if not finds:
            findings.signals = [Signal(WHOLE, frames=plan.learnt.find)]
        return None


def make_plan(recording: Recording, source: Source, request: Request) -> Plan:
    """Read until frames appear, and return how to read them all."""
    planner = _Planner(recording, request)
    replay = Replay(recording, source.open, 2 * STRETCH)
    preparation.prepare(preparation.RECEIVER)
    searches = [Chain(settings.for_search()) for settings in planner.asked]
    pieces = itertools.chain(replay, [None])
    stretch: list[np.ndarray] = []
    loudest = np.zeros(0, np.complex64)
    loudness = -1.0
    due = 0
    held = 0
    for piece in pieces:
        for search in searches:
            if piece is None:
                search.finish()
            else:
                search.process(piece)
        counts = [search.totals.frames for search in searches]
        if piece is not None:
            stretch = [*stretch, piece]
            held = held + len(piece)
        if any(counts) and (recording.once or piece is None or held >= STRETCH // 8):
            found = planner.confirmed(np.concatenate(stretch[-3:] or [loudest]), planner.asked[int(np.argmax(counts))])
            return found._replace(recording=replay.again())
        if held >= STRETCH or piece is None and held:
            samples = np.concatenate(stretch)
            stretch = []
            held = 0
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
                return seen._replace(recording=replay.again())
            loudness = -1.0
            due = 8 * replay.count
        if is_last:
            break
    if piece is not None and not planner.is_open:
        return Plan(replay.again(), planner.asked[0])
    return Plan(replay.again(), planner.asked[0], absence=planner.absence)
