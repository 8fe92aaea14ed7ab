"""Take each batch of frames into the readings, and count them."""

from collections import Counter

import numpy as np

from ..clock.sorting import Observation
from ..detection.synchroniser import Preambles
from ..estimators.grid_search import REFINEMENTS
from ..tracking.payloads import Payloads
from .frame_records import Frames, reasons
from .readings import Readings
from .settings import Settings

_SNR_MEMORY = 50  # frames


class Ledger:
    def __init__(self, settings: Settings) -> None:
        self.settings, waveform = settings, settings.waveform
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
            rows, clock = seen[run].compress(is_seen[run].ravel()), self.readings.clock
            clock.add(rows, channels[run][is_seen[run]])
            serials = rows["credited"][np.cumsum(is_seen[run].sum(axis=1)) - 1].tolist()
            numbers[run] = list(map({each: clock.number(each) for each in dict.fromkeys(serials)}.get, serials))
        self._count(preambles.frames["snr_db"], payloads)
        for number in set(numbers.tolist()) if self.settings.by_address else ():
            snrs, known = preambles.frames["snr_db"][numbers == number], self.readings.snrs_db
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
        found, shape = preambles.frames, (len(preambles.frames), 2)
        seen, is_seen = np.zeros(shape, Observation), np.zeros(shape, bool)
        early, late = seen.T
        for key in ("start", "cfo", "cfo_std", "sfo", "sfo_std", "timing", "timing_std"):
            early[key] = found[key]
        # A grid clips η, and the mean of clipped values is not η.
        early["sfo_std"][(self.settings.method in REFINEMENTS) | ~(found["sfo_std"] < 1)] = np.inf
        is_seen[:, 0] = True
        if payloads:
            for key in ("start", "cfo", "cfo_std", "sfo", "sfo_std", "address"):
                late[key] = payloads.outcomes[key]
            is_seen[:, 1], late["is_tracked"], late["kind"] = payloads.is_tracked, True, payloads.outcomes["kind"] + 1
            early["address"], early["kind"] = late["address"], -1 * is_seen[:, 1]  # the tracked channel is the better
        return seen, np.stack([preambles.channels, (payloads or preambles).channels], axis=1), is_seen
