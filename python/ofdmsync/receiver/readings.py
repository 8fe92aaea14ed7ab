# SPDX-License-Identifier: GPL-3.0-or-later
"""From frames' records to transmitters' records, by way of the clock."""

import itertools
import math
from collections import defaultdict

import numpy as np

from ..dsp import checks
from ..dsp.errors import InputError
from ..dsp.statistics import crystal_error
from ..signals.waveform import Waveform
from .clock.clock import Clock, Reading
from .clock.sorting import Observation
from .records import Record, TransmitterRecord, address_text, number_in

USEFUL_SFO = 2e-6  # a correction is offered once the SFO is known this well
_LOOSEST_TIMING = 1e3  # samples


def add_units(record: TransmitterRecord, spacing: float | None, frequency: float | None) -> None:
    """Add the offsets in hertz and ppm, as far as the subcarrier spacing and the carrier frequency are known."""
    if "sfo" in record:
        record["sfo_ppm"] = record["sfo"] * 1e6
    if spacing:
        record["cfo_hz"] = record["cfo"] * spacing
    if record.get("sfo_std", math.inf) <= USEFUL_SFO:
        record["ppm_correction"] = crystal_error(record["sfo"]) * 1e6
        record["ppm_correction_std"] = record["sfo_std"] * 1e6
    if spacing and frequency:
        record["cfo_ppm"] = record["cfo_hz"] / frequency * 1e6
        if "address" in record:
            record["cfo_ppm_std"] = record["cfo_std"] * spacing / frequency * 1e6


class Readings:
    """Runs the clock, and starts it afresh when the radio is retuned. The blocks and the commands share it."""

    def __init__(
        self,
        waveform: Waveform,
        samp_rate: float | None,
        frame_period: float | str | None,
        center_freq: float | None,
        by_address: bool = False,
    ) -> None:
        self._waveform = waveform
        self._options = (frame_period, by_address)
        self._samp_rate = checks.optional_positive("samp_rate", samp_rate)
        self.center_freq = checks.optional_positive("center_freq", center_freq)
        self.clock = Clock(waveform, samp_rate, *self._options)
        self.snrs_db: dict[int, float] = {}  # of each addressed transmitter, lately
        self._tuned: float | None = None
        self._latest = -1
        self._gaps = 0
        self._retuned_at = -1
        self._last_start = {True: -1, False: -1}
        self._kinds: dict[str, int] = defaultdict(itertools.count().__next__)

    def follow(self, start: int, is_tracked: bool, samp_rate: float, center_freq: float, gaps: int) -> bool:
        """Take what the radio has said up to a frame, with NaN for unknown. Tell whether that frame still counts."""
        # The tracker's messages trail those of the synchroniser, so each kind has its own order.
        if start < self._last_start[is_tracked] - self._waveform.preamble_len:
            self._latest = self._retuned_at = -1
            self.clock.reset()
        self._last_start[is_tracked] = start
        if start > self._latest:
            if gaps != self._gaps:
                self.clock.interrupt()
            if samp_rate > 0 and not math.isclose(samp_rate, self._samp_rate or 0, rel_tol=1e-6):
                self._samp_rate = samp_rate
                self._retuned_at = start
                self.clock = Clock(self._waveform, samp_rate, *self._options)
            if not math.isnan(center_freq) and center_freq != self._tuned:
                self._tuned = center_freq
                self._retuned_at = start
                self.clock.reset()
            self._latest = start
            self._gaps = gaps
        return start >= self._retuned_at

    def add(self, record: Record) -> Record | None:
        """Take a message of `joint_ml_sync` or `offset_tracker`. Return its transmitter's, if it holds an estimate."""
        if record.get("locked") is False:
            return None
        start = int(number_in(record, "start", self._latest + 1, low=0))
        cfo = number_in(record, "cfo")
        seen, channel = self._observation(record, start, cfo)
        rate = number_in(record, "cfo_hz", 0.0) * self._waveform.fft_len / cfo if abs(cfo) > 1e-9 else 0.0
        frequency = number_in(record, "center_freq") if "center_freq" in record else math.nan
        if not self.follow(start, "locked" in record, rate, frequency, int(number_in(record, "gaps", 0))):
            return None
        self.clock.add(seen, channel)
        heard = {"snr_db": record["snr_db"]} if type(record.get("snr_db")) is float else {}
        return {"start": start, **heard, **self._describe(self.clock.reading(int(seen["credited"][0])))}

    def _observation(self, record: Record, start: int, cfo: float) -> tuple[np.ndarray, np.ndarray]:
        cfo_std = number_in(record, "cfo_std", low=0)
        sfo = (0.0, math.inf)
        timing = (True, 0.0, 0.0)
        if not (abs(cfo) <= self._waveform.fft_len and cfo_std <= self._waveform.fft_len):
            raise InputError(f"its cfo is {cfo} ± {cfo_std}")
        # A grid clips η, and the mean of clipped values is not η.
        if "sfo" in record and not record.get("sfo_biased"):
            given = number_in(record, "sfo"), number_in(record, "sfo_std", low=0)
            sfo = given if abs(given[0]) < 1 and given[1] < 1 else sfo
        if "timing" in record:
            timing = False, number_in(record, "timing"), min(number_in(record, "timing_std", low=0), _LOOSEST_TIMING)
        channel = record.get("channel")
        has_channel = isinstance(channel, np.ndarray) and channel.shape == self._waveform.carriers.shape
        kind = self._kinds[str(record.get("kind", ""))] if has_channel else -1
        row = start, cfo, cfo_std, *sfo, *timing, kind, 0, 0, 0, (0.0, 0.0, 0.0, 0.0)
        return np.array([row], Observation), np.array([channel if has_channel else ()])

    def _describe(self, reading: Reading) -> TransmitterRecord:
        record = TransmitterRecord(
            transmitter=reading.transmitter,
            primary=reading.primary,
            frames=reading.frames,
            cfo=reading.cfo,
            cfo_std=reading.cfo_std,
        )
        if math.isfinite(reading.sfo_std):
            record.update({"sfo": reading.sfo, "sfo_std": reading.sfo_std, "basis": reading.basis})
        if reading.period_unused:
            record["period_unused"] = reading.period_unused
        if reading.timing_jumps:
            record["timing_jumps"] = reading.timing_jumps
        if reading.address:
            record["address"] = address_text(reading.address)
        add_units(record, self._samp_rate and self._samp_rate / self._waveform.fft_len, self._tuned or self.center_freq)
        if self._samp_rate:
            record["cfo_hz_std"] = reading.cfo_std * self._samp_rate / self._waveform.fft_len
        if reading.disagreement:
            record["frames_disagree"] = reading.disagreement
        if reading.address:
            record["snr_db"] = self.snrs_db.get(reading.transmitter, 0.0)
        return record

    def all(self) -> list[TransmitterRecord]:
        """Return a record a transmitter, the one with most frames first."""
        return [self._describe(reading) for reading in self.clock.readings()]
