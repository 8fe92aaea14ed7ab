# SPDX-License-Identifier: GPL-3.0-or-later
"""The paper's equations (1), (2), (11) and (12) in plain NumPy. These are the definitions that faster code must match.

N is `fft_len`, Ng is `cp_len`, k runs over `carriers`, ε is `cfo` and η is `sfo`.
"""

import numpy as np
import scipy.fft

from ..signals.frames import preamble_rows, preamble_times
from ..signals.waveform import Waveform


def frequency_response(waveform: Waveform, taps: np.ndarray) -> np.ndarray:
    """Return H(k) = Σ h(l)·e^(−j2πkl/N) on the used carriers, for a row of taps or several."""
    delays = np.arange(taps.shape[-1])
    return taps @ np.exp(-2j * np.pi * np.outer(delays, waveform.carriers) / waveform.fft_len)


def carrier_waves(waveform: Waveform, cfo: float, sfo: float) -> np.ndarray:
    """Return the terms of the sum in (1) for H(k) = 1, as carriers × samples, scaled to unit total power:

        X(k) · e^(j2π(Nm + n)(1 + η)ε/N) · e^(j2πkn(1 + η)/N) · e^(j2πkηNm/N)

    n counts from the end of a symbol's prefix, and Nm + n from the start of the preamble.
    """
    size = waveform.fft_len
    k = waveform.carriers[:, None]
    n = preamble_times(waveform)
    elapsed = np.arange(waveform.preamble_len)  # Nm + n
    sent = waveform.known_symbols[preamble_rows(waveform)].T
    cycles = (elapsed * (1 + sfo) * cfo + k * (n + sfo * elapsed)) / size
    return sent * np.exp(2j * np.pi * cycles) / np.sqrt(len(k))


def received_preambles(waveform: Waveform, taps: np.ndarray, waves: np.ndarray) -> np.ndarray:
    """Equation (1) without its noise: Σ H(k) times `carrier_waves`, with a row for each row of `taps`.

    Like the paper, it leaves out what one symbol's echoes leak into the next.
    """
    return taps @ (frequency_response(waveform, np.eye(taps.shape[-1])) @ waves)


def symbol_windows(preambles: np.ndarray, waveform: Waveform) -> np.ndarray:
    """Return the paper's FFT windows, which begin where each prefix ends, as frames × M × N."""
    windows = np.empty((len(preambles), waveform.training_symbols, waveform.fft_len), complex)
    for symbol in range(waveform.training_symbols):
        first = waveform.guard_len + symbol * waveform.lag
        windows[:, symbol] = preambles[:, first : first + waveform.fft_len]
    return windows


def received_carriers(preambles: np.ndarray, waveform: Waveform) -> np.ndarray:
    """Equation (2): Rm(k), the unitary DFT of each window, as frames × M × carriers."""
    return scipy.fft.fft(symbol_windows(preambles, waveform), norm="ortho")[..., waveform.carriers]


def rotation(waveform: Waveform, cfo: np.ndarray | float, sfo: np.ndarray | float) -> np.ndarray:
    """Return e^(j2π(N + Ng)(kη + ε(1 + η))/N) of (8), by which a carrier turns from one symbol to the next.

    `cfo` and `sfo` broadcast, and k is the last axis.
    """
    cfo = np.asarray(cfo)[..., None]
    sfo = np.asarray(sfo)[..., None]
    return np.exp(2j * np.pi * waveform.lag / waveform.fft_len * (waveform.carriers * sfo + cfo * (1 + sfo)))


def kim_cost(r0: np.ndarray, r1: np.ndarray, turn: np.ndarray) -> np.ndarray:
    """Equation (11): Σ |R1(k) − turn(k)·R0(k)|², where `turn` is the `rotation`."""
    return np.sum(np.abs(r1 - turn * r0) ** 2, axis=-1)


def nguyen_le_cost(r0: np.ndarray, r1: np.ndarray, turn: np.ndarray) -> np.ndarray:
    """Equation (12): Σ |Y(k) − turn(k)|², with Y(k) = R1(k)/R0(k) of (13)."""
    return np.sum(np.abs(r1 / r0 - turn) ** 2, axis=-1)


def joint_cost(symbols: np.ndarray, turn: np.ndarray) -> np.ndarray:
    """Return the ML cost of M symbols (M × carriers): (11) for every pair of them, times 2/M. For M = 2 it is (11)."""
    count = len(symbols)
    pairs = [(early, late) for late in range(count) for early in range(late)]
    return 2 / count * np.sum([kim_cost(symbols[a], symbols[b], turn ** (b - a)) for a, b in pairs], axis=0)
