"""From frames' records to transmitters' records, by way of the clock."""

import itertools
import math
from collections import defaultdict

import numpy as np

from .. import checks
from ..clock.clock import Clock
from ..clock.sorting import Observation
from ..clock.transmitter import Reading
from ..signals.waveform import Waveform
from .records import Record, address_text, number_in, with_units

_USEFUL_SFO = 2e-6  # a correction is offered once the SFO is known this well
_LOOSEST_TIMING = 1e3  # samples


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
        self._waveform, self._options = waveform, (frame_period, by_address)
        self._samp_rate = checks.optional_positive("samp_rate", samp_rate)
        self.center_freq = checks.optional_positive("center_freq", center_freq)
        self.clock = Clock(waveform, samp_rate, *self._options)
        self.snrs_db: dict[int, float] = {}  # of each addressed transmitter, lately
        self._tuned: float | None = None
        self._latest, self._gaps, self._retuned_at = -1, 0, -1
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
                self._samp_rate, self._retuned_at = samp_rate, start
                self.clock = Clock(self._waveform, samp_rate, *self._options)
            if not math.isnan(center_freq) and center_freq != self._tuned:
                self._tuned, self._retuned_at = center_freq, start
                self.clock.reset()
            self._latest, self._gaps = start, gaps
        return start >= self._retuned_at

    def add(self, record: Record) -> Record | None:
        """Take a message of `joint_ml_sync` or `offset_tracker`. Return its transmitter's, if it holds an estimate."""
        if record.get("locked") is False:
            return None
        start, cfo = int(number_in(record, "start", self._latest + 1, low=0)), number_in(record, "cfo")
        seen, channel = self._observation(record, start, cfo)
        rate = number_in(record, "cfo_hz", 0.0) * self._waveform.fft_len / cfo if abs(cfo) > 1e-9 else 0.0
        frequency = number_in(record, "center_freq") if "center_freq" in record else math.nan
        if not self.follow(start, "locked" in record, rate, frequency, int(number_in(record, "gaps", 0))):
            return None
        self.clock.add(seen, channel)
        heard = {"snr_db": record["snr_db"]} if type(record.get("snr_db")) is float else {}
        return {"start": start, **heard, **self._describe(self.clock.reading(int(seen["credited"][0])))}

    def _observation(self, record: Record, start: int, cfo: float) -> tuple[np.ndarray, np.ndarray]:
        cfo_std, sfo, timing = number_in(record, "cfo_std", low=0), (0.0, math.inf), (True, 0.0, 0.0)
        if not (abs(cfo) <= self._waveform.fft_len and cfo_std <= self._waveform.fft_len):
            raise ValueError(f"its cfo is {cfo} ± {cfo_std}")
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

    def _describe(self, reading: Reading) -> Record:
        record = reading._asdict()
        if math.isinf(reading.sfo_std):
            del record["sfo"], record["sfo_std"], record["basis"]
        for key in ("period_unused", "timing_jumps", "address"):
            if not record[key]:
                del record[key]
        if reading.address:
            record["address"] = address_text(reading.address)
        with_units(record, self._waveform.fft_len, self._samp_rate)
        if reading.sfo_std <= _USEFUL_SFO:
            record["ppm_correction"] = -record["sfo_ppm"]  # a fast crystal shortens the sample period
            record["ppm_correction_std"] = reading.sfo_std * 1e6
        frequency = self._tuned or self.center_freq
        if frequency and "cfo_hz" in record:
            record["cfo_ppm"] = record["cfo_hz"] / frequency * 1e6
            if reading.address and self._samp_rate:
                record["cfo_ppm_std"] = reading.cfo_std * self._samp_rate / self._waveform.fft_len / frequency * 1e6
        if reading.address:
            record["snr_db"] = self.snrs_db.get(reading.transmitter, 0.0)
        return record

    def all(self) -> list[Record]:
        """Return a record a transmitter, the one with most frames first."""
        return [self._describe(reading) for reading in self.clock.readings()]
