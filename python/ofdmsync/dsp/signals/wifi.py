"""IEEE 802.11's OFDM PHYs at 20 MHz: the legacy frame, and one stream of 802.11n or 802.11ac behind it."""

from typing import Any

import numpy as np

from . import wifi_address, wifi_signal
from .standard import Grid, Kind, Outline, Standard

_PILOTS, _PILOT_VALUES = (-21, -7, 7, 21), (1, 1, 1, -1)
LAYOUT: dict[str, Any] = {
    "fft_len": 64,
    "cp_len": 16,
    "carriers": [k for k in range(-26, 27) if k],
    "pilot_carriers": _PILOTS,
    "pilot_symbols": _PILOT_VALUES,
}
LONG_TRAINING = [1 if sign == "+" else -1 for sign in "++--++-+-++++++--++-+-+++++--++-+-+-----++--+-+-++++"]
_SHORT_TRAINING = (1, -1, 1, -1, -1, 1, 0, -1, -1, 1, 1, 1, 1)  # on every fourth carrier, from -24


def tolerance_ppm(frequency: float) -> float:
    """Return what a transmitter's carrier and clock may be off by: 802.11-2020, 17.3.9.5, 18.4.7.4 and 19.3.18.4."""
    return 25.0 if frequency < 3e9 else 20.0


class Wifi(Standard):
    header_symbols = 3
    rates = (20e6, 10e6, 5e6)  # half and quarter clocked channels are 802.11p's
    raster = 5e6

    def kinds(self, outline: Outline) -> list[Kind]:
        return wifi_signal.KINDS

    def grids(self, outline: Outline) -> list[Grid]:
        """802.11n and 802.11ac add two carriers at each edge, and rotate the pilots from symbol to symbol."""
        carriers = np.array([k for k in range(-28, 29) if k])
        training = np.outer([0, 1], [1, 1, *LONG_TRAINING, -1, -1])
        pilots = np.zeros((4, len(carriers)), complex)
        pilots[:, np.isin(carriers, _PILOTS)] = [np.roll(_PILOT_VALUES, -row) for row in range(4)]
        return [*super().grids(outline), Grid(carriers, training, pilots, pilots == 0)]

    def read(self, outline: Outline, values: np.ndarray, snrs: np.ndarray) -> np.ndarray:
        formats = super().read(outline, values, snrs)
        wifi_signal.read_fields(values, snrs, formats)
        return formats

    senders = staticmethod(wifi_address.senders)

    def lead(self) -> np.ndarray:
        """Return the ten short symbols, at unit power."""
        spectrum = np.zeros(64, complex)
        spectrum[np.arange(-24, 25, 4)] = np.array(_SHORT_TRAINING) * (1 + 1j)
        return np.resize(np.fft.ifft(spectrum) * 64 / np.sqrt(24), 160)

    def write(self, outline: Outline, number: int) -> list[np.ndarray]:
        return [wifi_signal.encode(outline.payload_symbols, outline.modulation)] if outline.payload_symbols else []
