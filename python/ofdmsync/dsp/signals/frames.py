"""Transmit frames: preamble and random payload, at unit mean power."""

from collections.abc import Iterator

import numpy as np

from . import wifi
from .constellations import LEVELS, half_distance, random_points
from .waveform import Waveform

_PIECE = 1 << 16


def modulate(waveform: Waveform, values: np.ndarray) -> np.ndarray:
    """Turn rows of carrier values into rows of N samples. The training sequence comes out at unit power."""
    spectrum = np.zeros((*values.shape[:-1], waveform.fft_len), complex)
    spectrum[..., waveform.carriers] = values
    return np.fft.ifft(spectrum) * (waveform.fft_len / np.sqrt(len(waveform.carriers)))


def unit_training(waveform: Waveform) -> np.ndarray:
    """Return the training sequence at unit mean power, the power of the payload's constellations."""
    return waveform.training / np.sqrt(np.mean(np.abs(waveform.training) ** 2))


def preamble_times(waveform: Waveform) -> np.ndarray:
    """Return, for each preamble sample, its time from the end of its own symbol's prefix."""
    if waveform.shared_prefix:
        return np.arange(waveform.preamble_len) - waveform.guard_len
    return np.tile(np.arange(waveform.symbol_len) - waveform.cp_len, 2)


def preamble(waveform: Waveform) -> np.ndarray:
    """Return both training symbols with their prefixes."""
    return modulate(waveform, unit_training(waveform))[preamble_times(waveform) % waveform.fft_len]


def peak_bound(waveform: Waveform) -> float:
    """Return a magnitude that no sample of a unit-power frame can pass: that of all carriers in phase."""
    levels = LEVELS[waveform.modulation]
    corner = 1.0 if levels == 1 else np.sqrt(2) * (levels - 1) * half_distance(levels)
    payload = corner * (len(waveform.carriers) - len(waveform.pilot_carriers)) + np.abs(waveform.pilot_symbols).sum()
    return float(max(payload, np.abs(unit_training(waveform)).sum()) / np.sqrt(len(waveform.carriers)))


class FrameMaker:
    """Makes the frames of one transmitter, each followed by `gap` zeros."""

    def __init__(self, waveform: Waveform, gap: int, seed: int) -> None:
        self._waveform = waveform
        self.gap = gap
        self._rng = np.random.default_rng(seed)
        self._is_pilot = np.isin(waveform.carriers, waveform.pilot_carriers)
        self._polarity = wifi.pilot_polarity()
        head = [preamble(waveform)]
        self._first_payload = 0
        if waveform.wifi_header:
            head.insert(0, wifi.short_training())
            if waveform.payload_symbols:
                head.append(self._symbols(wifi.encode_signal(waveform.payload_symbols, waveform.modulation)[None], 0))
                self._first_payload = 1
        self._head = np.concatenate(head)
        self.start = waveform.guard_len + wifi.SHORT_LEN * waveform.wifi_header

    @property
    def period(self) -> int:
        """Samples from one frame to the next."""
        return len(self._head) + self._waveform.payload_symbols * self._waveform.symbol_len + self.gap

    def _symbols(self, data: np.ndarray, first: int) -> np.ndarray:
        waveform = self._waveform
        values = np.empty((len(data), len(waveform.carriers)), complex)
        values[:, ~self._is_pilot] = data
        signs = self._polarity[(first + np.arange(len(data))) % len(self._polarity)]
        values[:, self._is_pilot] = signs[:, None] * waveform.pilot_symbols
        return modulate(waveform, values)[:, np.arange(-waveform.cp_len, waveform.fft_len)].ravel()

    def pieces(self) -> Iterator[np.ndarray]:
        """Yield the next frame and its gap, in pieces of bounded size."""
        waveform = self._waveform
        yield self._head
        step = max(1, _PIECE // waveform.symbol_len)
        for first in range(0, waveform.payload_symbols, step):
            shape = min(step, waveform.payload_symbols - first), int(np.sum(~self._is_pilot))
            yield self._symbols(random_points(self._rng, waveform.modulation, shape), first + self._first_payload)
        for first in range(0, self.gap, _PIECE):
            yield np.zeros(min(_PIECE, self.gap - first), complex)
