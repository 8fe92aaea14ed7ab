"""Between the records of the message ports and the clock of `dsp`."""

import math

from .. import checks
from ..clock.transmitters import Clock, Observation, Reading
from ..signals.waveform import Waveform
from .records import Record, number_in, with_units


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
        if record.get("locked") is False:
            return None
        seen = self._observation(record)
        tracked = "locked" in record
        # The tracker's records trail those of the synchroniser, so each kind has its own order.
        if seen.start < self._last_start[tracked] - self._waveform.preamble_len:
            self._latest = self._retuned_at = -1
            self._clock.reset()
        self._last_start[tracked] = seen.start
        if seen.start > self._latest:
            self._follow_radio(record, seen)
            self._latest = seen.start
        if seen.start < self._retuned_at:
            return None
        return {"start": seen.start, **self._describe(self._clock.add(seen))}

    def _observation(self, record: Record) -> Observation:
        start = int(number_in(record, "start", self._latest + 1, low=0))
        seen = Observation(start, number_in(record, "cfo"), number_in(record, "cfo_std", low=0))
        if not (abs(seen.cfo) <= self._waveform.fft_len and seen.cfo_std <= self._waveform.fft_len):
            raise ValueError(f"its cfo is {seen.cfo} ± {seen.cfo_std}")
        # A grid clips η, and the mean of clipped values is not η.
        if "sfo" in record and not record.get("sfo_biased"):
            sfo, sfo_std = number_in(record, "sfo"), number_in(record, "sfo_std", low=0)
            if abs(sfo) < 1 and sfo_std < 1:
                seen = seen._replace(sfo=sfo, sfo_std=sfo_std)
        if "timing" in record:
            timing, timing_std = number_in(record, "timing"), number_in(record, "timing_std", low=0)
            seen = seen._replace(timing=timing, timing_std=min(timing_std, 1e3))
        return seen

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
        with_units(record, self._waveform.fft_len, self._samp_rate)
        frequency = self._tuned or self.center_freq
        if frequency and "cfo_hz" in record:
            record["cfo_ppm"] = record["cfo_hz"] / frequency * 1e6
        return record

    def all(self) -> list[Record]:
        """Return a record a transmitter, the one with most frames first."""
        return [self._describe(reading) for reading in self._clock.readings()]
