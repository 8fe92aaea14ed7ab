# SPDX-License-Identifier: GPL-3.0-or-later
"""Transmit frames: preamble, header and random payload, at unit mean power."""

from collections.abc import Iterator

import numpy as np

from ..dsp.choices import UNKNOWN
from ..dsp.errors import InputError
from .constellations import NAMES, all_points, random_points
from .waveform import Waveform

_PIECE = 1 << 16


def modulate(waveform: Waveform, values: np.ndarray) -> np.ndarray:
    """Turn rows of carrier values into rows of N samples. The training sequence comes out at unit power."""
    spectrum = np.zeros((*values.shape[:-1], waveform.fft_len), complex)
    spectrum[..., waveform.carriers] = values
    return np.fft.ifft(spectrum) * (waveform.fft_len / np.sqrt(len(waveform.carriers)))


def unit_training(waveform: Waveform) -> np.ndarray:
    """Return the training sequence at unit mean power, the power of the payload's constellations."""
    return waveform.known_symbols[1]


def preamble_times(waveform: Waveform) -> np.ndarray:
    """Return, for each preamble sample, its time from the end of its own symbol's prefix."""
    if waveform.shared_prefix:
        return np.arange(waveform.preamble_len) - waveform.guard_len
    return np.tile(np.arange(waveform.symbol_len) - waveform.cp_len, waveform.training_symbols)


def preamble_rows(waveform: Waveform) -> np.ndarray:
    """Return, for each preamble sample, the row of `known_symbols` that it carries."""
    return np.minimum(np.arange(waveform.preamble_len) // waveform.symbol_len, 1)


def preamble(waveform: Waveform) -> np.ndarray:
    """Return the training symbols with their prefixes."""
    return modulate(waveform, waveform.known_symbols)[
        preamble_rows(waveform), preamble_times(waveform) % waveform.fft_len
    ]


def peak_bound(waveform: Waveform) -> float:
    """Return a magnitude that no sample of a unit-power frame can pass: that of all carriers in phase."""
    grid = waveform.framing.grids(waveform.outline)[0]
    corner = np.abs(all_points(NAMES.index(waveform.modulation))).max()
    rows = np.abs([*(corner * waveform.payload_amplitude * grid.data + grid.pilots), *grid.training])
    return float(rows.sum(axis=1).max() / np.sqrt(len(waveform.carriers)))


class FrameMaker:
    """Makes the frames of one transmitter, each followed by `gap` zeros."""

    def __init__(self, waveform: Waveform, gap: int, seed: int) -> None:
        if waveform.payload_symbols == UNKNOWN:
            raise InputError("payload_symbols is unknown, so there is no frame to send: give a number")
        self._waveform = waveform
        self._grid = waveform.framing.grids(waveform.outline)[0]
        self.gap = gap
        self._rng = np.random.default_rng(seed)
        self._head = np.concatenate([waveform.framing.lead(), preamble(waveform)])
        self._headers = len(waveform.framing.write(waveform.outline, 0))
        self._number = 0
        self.start = len(self._head) - waveform.preamble_len + waveform.guard_len

    @property
    def period(self) -> int:
        """Samples from one frame to the next."""
        symbols = self._headers + self._waveform.payload_symbols
        return len(self._head) + symbols * self._waveform.symbol_len + self.gap

    def _symbols(self, first: int, count: int, data: np.ndarray | None = None) -> np.ndarray:
        """Return the samples of `count` symbols, which hold `data` or else random points."""
        waveform = self._waveform
        numbers = first + np.arange(count)
        rows = numbers % len(self._grid.data)
        signs = waveform.pilot_polarity.take(numbers, mode="wrap")
        values = self._grid.pilots[rows] * signs[:, None]
        is_data = self._grid.data[rows]
        values[is_data] = random_points(self._rng, waveform.modulation, (is_data.sum(),)) if data is None else data
        values[is_data] *= waveform.payload_amplitude
        return modulate(waveform, values)[:, np.arange(-waveform.cp_len, waveform.fft_len)].ravel()

    def pieces(self) -> Iterator[np.ndarray]:
        """Yield the next frame and its gap, in pieces of bounded size."""
        waveform = self._waveform
        yield self._head
        for row, data in enumerate(waveform.framing.write(waveform.outline, self._number)):
            yield self._symbols(row, 1, data)
        self._number += 1
        step = max(1, _PIECE // waveform.symbol_len)
        for first in range(0, waveform.payload_symbols, step):
            yield self._symbols(self._headers + first, min(step, waveform.payload_symbols - first))
        for first in range(0, self.gap, _PIECE):
            yield np.zeros(min(_PIECE, self.gap - first), complex)
