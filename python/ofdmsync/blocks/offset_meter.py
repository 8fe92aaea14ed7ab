# SPDX-License-Identifier: GPL-3.0-or-later
"""The `offset_meter` block."""

from ..dsp import checks
from ..io.waveform_file import find_waveform
from ..receiver.settings import DEFAULT_MAX_CFO, Settings
from ..receiver.tracking.tracker import DEFAULT_FORGETTING
from ..signals.waveform import Waveform
from .support.meter import Meter


class offset_meter(Meter):
    """Measures each transmitter's CFO and SFO in a stream: synchroniser, tracker and clock estimator in one block.

    The port `readings` gets the reading of each transmitter that was heard, every `interval` seconds of signal. The
    port `frames`, if it is connected, gets a dict a frame. Both have the keys that `analyze` gives.

    Args:
        waveform: a preset's name, a Waveform, or a waveform file.
        samp_rate, center_freq: in Hz. A radio's `rx_rate` and `rx_freq` tags override them.
        method, max_cfo, taps: as for `joint_ml_sync`.
        track, payload_symbols, modulation, forgetting: whether payloads are tracked, and how; see `offset_tracker`.
        frame_period: as for `clock_estimator`.
        symbols: adds a stream output with the equalised data carriers, for `offset_panel`.
        by_address: tells Wi-Fi senders apart by their address, and not by their CFO.
    """

    def __init__(
        self,
        waveform: Waveform | str = "qpsk64-sdr",
        samp_rate: float | None = None,
        center_freq: float | None = None,
        method: str = "kim",
        max_cfo: float = DEFAULT_MAX_CFO,
        taps: int | None = None,
        track: bool = True,
        payload_symbols: int | str | None = None,
        modulation: str | None = None,
        forgetting: float = DEFAULT_FORGETTING,
        frame_period: float | str | None = None,
        interval: float = 0.1,
        symbols: bool = False,
        by_address: bool = False,
    ) -> None:
        waveform = find_waveform(waveform).with_payload(payload_symbols, modulation)
        settings = Settings(
            waveform,
            checks.optional_positive("samp_rate", samp_rate),
            center_freq=checks.optional_positive("center_freq", center_freq),
            method=method,
            max_cfo=max_cfo,
            taps=taps,
            track=bool(track) and waveform.has_payload,
            frame_period=frame_period,
            forgetting=checks.number("forgetting", forgetting, 0.8, 1),
            by_address=bool(by_address),
        )
        super().__init__(settings, None, checks.number("interval", interval, 0), bool(symbols))

    def set_samp_rate(self, samp_rate: float | None) -> None:
        with self._lock:
            self._chain.timebase.samp_rate = checks.optional_positive("samp_rate", samp_rate)

    def set_center_freq(self, center_freq: float | None) -> None:
        with self._lock:
            self._chain.totals.readings.center_freq = checks.optional_positive("center_freq", center_freq)

    def set_max_cfo(self, max_cfo: float) -> None:
        with self._lock:
            self._chain.synchroniser.set_max_cfo(max_cfo)
