# SPDX-License-Identifier: GPL-3.0-or-later
"""The receiver on plain arrays: down-conversion → synchroniser → tracker → readings."""

from collections import Counter
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np

from ..dsp.sample_buffer import NO_SAMPLES
from ..paper.estimators import may_be_biased
from .clock.sorting import Observation
from .detection.one_word import OneWordSynchroniser, with_prior
from .detection.synchroniser import Preambles, Synchroniser
from .readings import Readings
from .records import Frames, reasons
from .settings import Settings
from .timebase import Timebase
from .tracking.payloads import Payloads, starts_of
from .tracking.tracker import Tracker

_SNR_MEMORY = 50  # frames


class Totals:
    """The running results of a receiver: its counts of frames, and each transmitter's reading."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        waveform = settings.waveform
        frequency = settings.center_freq and settings.center_freq + settings.offset
        self.readings = Readings(
            waveform, settings.waveform_rate, settings.frame_period, frequency, settings.by_address
        )
        self.frames = self.tracked = 0
        self.failures: Counter[str] = Counter()
        self.snr_db = 0.0  # of the latest frames
        self.latest: Frames | None = None

    def add(self, preambles: Preambles, payloads: Payloads | None, stamps: np.ndarray) -> Frames:
        seen, channels, is_seen = self._observations(preambles, payloads)
        tunings = np.fmax(0, [stamps[key] for key in ("samp_rate", "center_freq", "gaps")])
        edges = [0, *(np.flatnonzero(np.diff(tunings).any(axis=0)) + 1).tolist(), len(stamps)]
        numbers = np.empty(len(stamps), int)
        for run in map(slice, edges, edges[1:]):
            self.readings.follow(int(seen["start"][run.start, 0]), False, *stamps[run.start].item()[1:])
            rows = seen[run].compress(is_seen[run].ravel())
            clock = self.readings.clock
            clock.add(rows, channels[run][is_seen[run]])
            serials = rows["credited"][np.cumsum(is_seen[run].sum(axis=1)) - 1].tolist()
            numbers[run] = list(
                map({fromkey: clock.number(fromkey) for fromkey in dict.fromkeys(serials)}.get, serials)
            )
        self._count(preambles.frames["snr_db"], payloads)
        for number in set(numbers.tolist()) if self.settings.by_address else ():
            snrs = preambles.frames["snr_db"][numbers == number]
            known = self.readings.snrs_db
            before = known.get(number, float(snrs.mean()))
            known[number] = before + float(snrs.mean() - before) * min(1.0, len(snrs) / _SNR_MEMORY)
        self.latest = Frames(*preambles, stamps, payloads, numbers)
        return self.latest

    def _count(self, snrs: np.ndarray, payloads: Payloads | None) -> None:
        self.frames += len(snrs)
        self.snr_db += float(snrs.mean() - self.snr_db) * min(1.0, len(snrs) / min(self.frames, _SNR_MEMORY))
        if payloads:
            self.tracked += int(payloads.is_tracked.sum())
            self.failures.update(reasons(payloads.outcomes[~payloads.is_tracked], self.settings.waveform))

    def _observations(self, preambles: Preambles, payloads: Payloads | None) -> tuple[np.ndarray, ...]:
        """Return a row a frame, with the preamble and then the payload: Observations, channels, and which exist."""
        found = preambles.frames
        shape = (len(preambles.frames), 2)
        seen = np.zeros(shape, Observation)
        is_seen = np.zeros(shape, bool)
        early, late = seen.T
        for key in ("start", "cfo", "cfo_std", "sfo", "sfo_std", "timing", "timing_std"):
            early[key] = found[key]
        early["sfo_std"][may_be_biased(self.settings.method) | ~(found["sfo_std"] < 1)] = np.inf
        is_seen[:, 0] = True
        if payloads:
            for key in ("start", "cfo", "cfo_std", "sfo", "sfo_std", "address"):
                late[key] = payloads.outcomes[key]
            is_seen[:, 1] = payloads.is_tracked
            late["is_tracked"] = True
            late["kind"] = payloads.outcomes["kind"] + 1
            # The tracked channel is the better:
            early["address"] = late["address"]
            early["kind"] = -1 * is_seen[:, 1]
        return seen, np.stack([preambles.channels, (payloads or preambles).channels], axis=1), is_seen


def _synchroniser(settings: Settings) -> Synchroniser:
    waveform = settings.waveform
    if waveform.framing.has_one_word:
        return OneWordSynchroniser(waveform, settings.max_cfo, settings.is_prompt)
    return Synchroniser(waveform, settings.method, settings.max_cfo, settings.taps, is_prompt=settings.is_prompt)


_WORTH_A_THREAD = 1 << 16  # samples; a caller that brings fewer is keeping pace, and wants its frames at once


class Chain:
    """Feed it a stream in pieces of any size, and then `finish`. `on_frames` gets each batch of frames, in order.

    A large piece is tracked in a second thread while the next is searched, so its frames come a call later.
    With `compare`, payloads also show what tracking gained.
    """

    def __init__(
        self, settings: Settings, on_frames: Callable[[Frames], None] = lambda frames: None, compare: bool = False
    ) -> None:
        self.totals = Totals(settings)
        self._settings = settings
        self._on_frames = on_frames
        self.timebase = Timebase(settings.waveform_rate)
        self._converter = settings.corrector() if settings.needs_conversion else None
        self.synchroniser = _synchroniser(settings)
        self.tracker = (
            Tracker(
                settings.waveform,
                settings.forgetting,
                compare,
                settings.by_address,
                settings.packets,
                settings.is_prompt,
            )
            if settings.track
            else None
        )
        if self.tracker:
            self.tracker.corrects_sfo = settings.correct_sfo
        self._untracked = self.synchroniser.nothing
        self._thread = ThreadPoolExecutor(1)
        self._tracking: Future[Payloads] | None = None

    def prepare(self) -> None:
        """Load the kernels now, so that the first samples do not wait for it."""
        self.synchroniser.prepare()
        self.totals.readings.clock.prepare()
        if self.tracker:
            self.tracker.prepare()

    def reset(self, first: int) -> None:
        """Forget the stream. The next sample has the index `first`."""
        self.catch_up()
        self.synchroniser.reset(first)
        self.timebase.restart()
        self._untracked = self.synchroniser.nothing
        if self.tracker:
            self.tracker.reset(first)

    def mark(self, captures: Iterable[tuple[int, float | None, float | None]]) -> None:
        """Take, in order, an input sample, the frequency that holds from there on, and its time."""
        for first, frequency, time in captures:
            index = round(first / self._settings.stride)
            timebase = self.timebase
            if frequency is not None:
                timebase.expect(index, timebase.set_frequency, frequency + self._settings.offset)
            if time is not None:
                timebase.expect(index, timebase.set_time, int(time), time % 1)

    def run(self, pieces: Iterable[np.ndarray], may_pause: bool = False) -> Totals:
        """Receive a whole stream. If it `may_pause`, as a pipe does, each piece's frames are given at once."""
        for piece in pieces:
            self.process(piece)
            if may_pause:
                self.catch_up()
        self.finish()
        return self.totals

    def process(self, samples: np.ndarray) -> None:
        self.receive(self._converter.process(samples) if self._converter else samples)

    def receive(self, samples: np.ndarray) -> None:
        """Take samples that are at the waveform's centre and rate already."""
        self._pass_on(self.synchroniser.process(samples), samples)

    def finish(self, is_converted: bool = False) -> None:
        self.receive(self._converter.flush() if self._converter and not is_converted else NO_SAMPLES)
        self._pass_on(self.synchroniser.flush(), NO_SAMPLES, final=True)

    @property
    def is_busy(self) -> bool:
        """Whether frames are being tracked in the second thread."""
        return self._tracking is not None

    def catch_up(self) -> None:
        """Wait for the frames that are being tracked."""
        tracking = self._tracking
        self._tracking = None
        if tracking:
            self._deliver(tracking.result())

    def _pass_on(self, found: Preambles, samples: np.ndarray, final: bool = False) -> None:
        in_thread = len(samples) >= _WORTH_A_THREAD
        self._untracked = Preambles.joined([self._untracked, found])
        settled = self.synchroniser.settled
        if not self.tracker:
            self._deliver(None)
        else:
            earlier = self._tracking.result() if self._tracking else None
            starts = starts_of(*(found.frames[key] for key in ("frame", "start", "cfo", "sfo")))
            if self._settings.waveform.framing.has_one_word:
                starts = with_prior(starts, found.frames)
            self.tracker.feed(samples if self._settings.has_lengths else self.synchroniser.released, starts, final)
            self._tracking = self._thread.submit(self.tracker.track, False, settled) if in_thread else None
            for payloads in filter(None, (earlier, None if in_thread else self.tracker.track(final, settled))):
                self._deliver(payloads)
        self.timebase.advance(int(self._untracked.frames["start"][:1].min(initial=settled)) - 1)

    def _deliver(self, payloads: Payloads | None) -> None:
        if count := len(payloads.outcomes if payloads else self._untracked.frames):
            done = self._untracked.part(slice(count))
            self._untracked = self._untracked.part(slice(count, None))
            self._on_frames(self.totals.add(done, payloads, self.timebase.stamp(done.frames["start"])))
