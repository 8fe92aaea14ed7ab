# SPDX-License-Identifier: GPL-3.0-or-later
"""The arguments of `Waveform` for each preset. Released presets never change."""

from collections.abc import Callable, Iterable

import numpy as np

from . import gr_ofdm, wifi
from .standard import Arguments

# Quadrant numbers of the QPSK training sequences, found by a search for a low peak-to-average ratio among sequences
# in which no frequency shift looks like a delay; `qpsk64`'s also has time-domain bounds below the average sequence's.
_QPSK64 = "0123111101023021200301022102022213303011213212100112"
_QPSK64_SDR = "1033333320211332123333101013020013230133103110233110"


def qpsk(quadrants: Iterable[int | str]) -> np.ndarray:
    return np.array([1 + 1j, -1 + 1j, -1 - 1j, 1 - 1j])[np.asarray(list(quadrants)).astype(int)] / np.sqrt(2)


ARGUMENTS: dict[str, Callable[[], Arguments]] = {
    "qpsk64": lambda: {"fft_len": 64, "cp_len": 16, "carriers": range(-26, 26), "training": qpsk(_QPSK64)},
    "qpsk64-sdr": lambda: wifi.LAYOUT | {"training": qpsk(_QPSK64_SDR), "payload_symbols": 10},
    "wifi": lambda: wifi.LAYOUT | {"training": wifi.LONG_TRAINING, "shared_prefix": True, "wifi_header": True},
    "gr-ofdm": gr_ofdm.waveform_arguments,
}
