"""The paper's equation (1), evaluated directly for a batch of channels."""

import numpy as np

from ..signals.frames import preamble_times
from ..signals.waveform import Waveform
from .impairments import frequency_response


def carrier_waves(waveform: Waveform, cfo: float, sfo: float) -> np.ndarray:
    """Return what each carrier's H(k) adds to each preamble sample (K × preamble_len), at unit total power."""
    n, k = np.arange(waveform.preamble_len), waveform.carriers[:, None]
    cycles = k * (preamble_times(waveform) + sfo * n) + cfo * (1 + sfo) * n
    return (
        waveform.known_symbols[n // waveform.symbol_len].T
        * np.exp(2j * np.pi * cycles / waveform.fft_len)
        / np.sqrt(len(k))
    )


def received_preambles(waveform: Waveform, taps: np.ndarray, waves: np.ndarray) -> np.ndarray:
    """Return noiseless preambles, a row for each row of `taps`. Like (1), it leaves out what leaks between symbols."""
    return taps @ (frequency_response(waveform, np.eye(taps.shape[-1])) @ waves)
