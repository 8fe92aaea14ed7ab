"""From frames' records to transmitters' records, by way of the clock."""

import math

import numpy as np

from .. import checks
from ..clock.sorting import Clock
from ..clock.transmitter import Observation, Reading, Transmitter
from ..signals.waveform import Waveform
from .records import Record, number_in, with_units

_USEFUL_SFO = 2e-6  # a correction is offered once the SFO is known this well


class Readings:
    """Turns frames' records into transmitters' records. The block and the commands' summaries share it."""

    def __init__(
        self, waveform: Waveform, samp_rate: float | None, frame_period: float | str | None, center_freq: float | None
    ) -> None:
        self._waveform, self._period = waveform, frame_period
        self._samp_rate = checks.optional_positive("samp_rate", samp_rate)
        self.center_freq = checks.optional_positive("center_freq", center_freq)
        self._clock = Clock(waveform, samp_rate, frame_period)
        self._tuned: float | None = None
        self._latest, self._gaps, self._retuned_at = -1, 0, -1
        self._last_start = {True: -1, False: -1}

    def add(self, record: Record) -> Record | None:
        """Take a record of `joint_ml_sync` or `offset_tracker`. Return its transmitter's, if it holds an estimate."""
        transmitter = self._take(record)
        if transmitter is None:
            return None
        heard = {"snr_db": record["snr_db"]} if type(record.get("snr_db")) is float else {}
        return {"start": self._start, **heard, **self._describe(self._clock.reading(transmitter))}

    def sort(self, preamble: Record, tracked: Record | None) -> int | None:
        """Take both records of a frame, and return only its transmitter's number."""
        transmitter = self._take(preamble)
        transmitter = (self._take(tracked) if tracked else None) or transmitter
        return self._clock.number(transmitter) if transmitter else None

    def _take(self, record: Record) -> Transmitter | None:
        if record.get("locked") is False:
            return None
        seen = self._observation(record)
        tracked = "locked" in record
        # The tracker's records trail those of the synchroniser, so each kind has its own order.
        if seen.start < self._last_start[tracked] - self._waveform.preamble_len:
            self._latest = self._retuned_at = -1
            self._clock.reset()
        self._start = self._last_start[tracked] = seen.start
        if seen.start > self._latest:
            self._follow_radio(record, seen)
            self._latest = seen.start
        return None if seen.start < self._retuned_at else self._clock.add(seen)

    def _observation(self, record: Record) -> Observation:
        start = int(number_in(record, "start", self._latest + 1, low=0))
        cfo, cfo_std = number_in(record, "cfo"), number_in(record, "cfo_std", low=0)
        if not (abs(cfo) <= self._waveform.fft_len and cfo_std <= self._waveform.fft_len):
            raise ValueError(f"its cfo is {cfo} ± {cfo_std}")
        sfo = 0.0, math.inf
        timing: tuple[float | None, float] = None, 0.0
        # A grid clips η, and the mean of clipped values is not η.
        if "sfo" in record and not record.get("sfo_biased"):
            given = number_in(record, "sfo"), number_in(record, "sfo_std", low=0)
            sfo = given if abs(given[0]) < 1 and given[1] < 1 else sfo
        if "timing" in record:
            timing = number_in(record, "timing"), min(number_in(record, "timing_std", low=0), 1e3)
        channel = record.get("channel")
        if not (isinstance(channel, np.ndarray) and channel.shape == self._waveform.carriers.shape):
            channel = None
        return Observation(start, cfo, cfo_std, *sfo, *timing, channel, str(record.get("kind", "")))

    def _follow_radio(self, record: Record, seen: Observation) -> None:
        gaps = int(number_in(record, "gaps", 0))
        if gaps != self._gaps:
            self._gaps = gaps
            self._clock.interrupt()
        if "cfo_hz" in record and abs(seen.cfo) > 1e-9:
            rate = number_in(record, "cfo_hz") * self._waveform.fft_len / seen.cfo
            if rate > 0 and not math.isclose(rate, self._samp_rate or 0, rel_tol=1e-6):
                self._samp_rate, self._retuned_at = rate, seen.start
                self._clock = Clock(self._waveform, rate, self._period)
        if "center_freq" in record and number_in(record, "center_freq") != self._tuned:
            self._tuned, self._retuned_at = number_in(record, "center_freq"), seen.start
            self._clock.reset()

    def _describe(self, reading: Reading) -> Record:
        record = reading._asdict()
        if math.isinf(reading.sfo_std):
            del record["sfo"], record["sfo_std"], record["basis"]
        for key in ("period_unused", "timing_jumps"):
            if not record[key]:
                del record[key]
        with_units(record, self._waveform.fft_len, self._samp_rate)
        if reading.sfo_std <= _USEFUL_SFO:
            record["ppm_correction"] = -record["sfo_ppm"]  # a fast crystal shortens the sample period
            record["ppm_correction_std"] = reading.sfo_std * 1e6
        frequency = self._tuned or self.center_freq
        if frequency and "cfo_hz" in record:
            record["cfo_ppm"] = record["cfo_hz"] / frequency * 1e6
        return record

    def all(self) -> list[Record]:
        """Return a record a transmitter, the one with most frames first."""
        return [self._describe(reading) for reading in self._clock.readings()]
