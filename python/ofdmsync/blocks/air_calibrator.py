# SPDX-License-Identifier: GPL-3.0-or-later
"""The `air_calibrator` block."""

import math
from collections.abc import Sequence

import numpy as np

from .. import preparation
from ..dsp import checks
from ..stations.calibrator import LATELY, Calibrator
from ..stations.crystal import Reading
from .support.base import RECEIVER_CHUNK, StreamBlock, collect_once
from .support.tags import RX_FREQ, RX_RATE, Tag, symbol, tag_number


class air_calibrator(StreamBlock):
    """Measures how fast the receiver's crystal is, from the LTE, 5G, DAB or television station in its input.

    While it hears a station it sends a reading on `estimates` every `interval` seconds of signal. Those can drive
    `offset_corrector` and `offset_panel`.

    Args:
        samp_rate, center_freq: in Hz. A radio's `rx_rate` and `rx_freq` tags override them, and a change starts afresh.
            Without a frequency only the SFO counts.
        signal: `auto`, `lte`, `nr`, `dab`, `dvb-t`, `dvb-t2`, `isdb-t` or `drm`.
        durations: another continuous OFDM's useful symbol and prefix, in seconds.
    """

    _intake = RECEIVER_CHUNK  # so that the buffer before it outlasts a search

    def __init__(
        self,
        samp_rate: float = 1.92e6,
        center_freq: float | None = None,
        signal: str = "auto",
        durations: Sequence[float] | None = None,
        interval: float = 0.2,
    ) -> None:
        super().__init__(outputs=0)
        self._rate = checks.number("samp_rate", samp_rate)
        self._frequency = checks.optional_positive("center_freq", center_freq)
        self._signal = signal
        self._durations = durations
        self._interval = checks.number("interval", interval, 0.01)
        self._reset()
        self.message_port_register_out(symbol("estimates"))
        preparation.prepare(preparation.CALIBRATOR)
        Calibrator.prepare()
        collect_once(air_calibrator)

    def set_samp_rate(self, samp_rate: float) -> None:
        self._retune(checks.number("samp_rate", samp_rate, 1e3), self._frequency)

    def set_center_freq(self, center_freq: float | None) -> None:
        self._retune(self._rate, checks.optional_positive("center_freq", center_freq))

    def reading(self) -> Reading | None:
        """Return what `ofdmsync.calibrate` would for the samples so far, or None if there is no station."""
        with self._lock:
            return self._calibrator.reading()

    def _retune(self, rate: float, frequency: float | None) -> None:
        with self._lock:
            if (rate, frequency) != (self._rate, self._frequency):
                Calibrator(rate, frequency, self._signal, self._durations)  # refuses a bad rate before it is kept
                self._rate = rate
                self._frequency = frequency
                self._reset()

    def _reset(self) -> None:
        self._calibrator = Calibrator(self._rate, self._frequency, self._signal, self._durations, is_paced=True)
        self._due = 0.0
        self._reported = -math.inf

    def _process(self, samples: np.ndarray, tags: list[Tag]) -> None:
        done = 0
        for tag in tags:
            value = tag_number(tag.value) if tag.name in (RX_RATE, RX_FREQ) else math.nan
            if 1e3 <= value < math.inf:
                self._calibrator.process(samples[done : tag.offset - self._read])
                self._retune(*((value, self._frequency) if tag.name == RX_RATE else (self._rate, value)))
                done = tag.offset - self._read
        self._calibrator.process(samples[done:])
        if self._calibrator.seconds >= self._due:
            self._report(self._read + len(samples))

    def _flush(self) -> None:
        self._calibrator.finish()
        self._report(self._read)

    def _report(self, index: int) -> None:
        reading = self._calibrator.reading(LATELY) if self._calibrator.heard_at > self._reported else None
        if reading is None:
            return
        self._due = self._calibrator.seconds + self._interval
        self._reported = self._calibrator.heard_at
        stations = reading["stations"]
        fast = reading["ppm_correction"] * 1e-6
        sfo = -fast / (1 + fast)
        sfo_std = reading["ppm_correction_std"] * 1e-6
        record = {
            **stations[0],
            **reading,
            **reading.get("settings", {}),
            "settings": None,
            "beams": len(stations[0].get("beams", ())) or None,
        }
        record |= {"stations": len(stations), "start": index, "samp_rate": self._rate}
        record |= {"sfo": sfo, "sfo_std": sfo_std, "sfo_ppm": sfo * 1e6, "sfo_ppm_std": sfo_std * 1e6}
        if (
            record["cfo_hz"] is None and self._frequency
        ):  # a broadcast may not tell it, but the same crystal drives both
            record |= {"cfo_hz": sfo * self._frequency, "cfo_hz_std": sfo_std * self._frequency}
        self._publish("estimates", {key: value for key, value in record.items() if value is not None})
