# SPDX-License-Identifier: GPL-3.0-or-later
"""LTE's downlink in its middle 1.08 MHz: the synchronisation and reference signals of 3GPP TS 36.211, 6.10 and 6.11.

Its pseudo-random sequences (7.2) serve 5G NR too (TS 38.211, 5.2.1).
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .broadcast import Mode

_SKIPPED = 1600  # bits of a Gold sequence


def m_sequence(first: list[int], *taps: int) -> np.ndarray:
    """Return the signs 1 − 2x of the sequence x(i + n) = Σ x(i + tap), from its n `first` bits."""
    bits = list(first)
    while len(bits) < 2 ** len(first) - 1:
        bits.append(sum(bits[tap - len(first)] for tap in taps) % 2)
    return 1.0 - 2 * np.array(bits)


@lru_cache(maxsize=2)
def _gold_masks(first: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return, for these bits of the Gold sequence, its fixed part and the seed's bits that each one sums."""
    fixed = [1] + [0] * 30
    masks = [1 << bit for bit in range(31)]
    for n in range(_SKIPPED + first + count - 31):
        fixed.append(fixed[n + 3] ^ fixed[n])
        masks.append(masks[n + 3] ^ masks[n + 2] ^ masks[n + 1] ^ masks[n])
    return np.array(fixed[-count:]), np.array(masks[-count:]) >> np.arange(31)[:, None] & 1


def gold_points(seeds: np.ndarray, first: int, count: int) -> np.ndarray:
    """Return `count` QPSK points for each seed, from the point `first` on."""
    fixed, masks = _gold_masks(2 * first, 2 * count)
    return (1.0 - 2 * (((seeds[..., None] >> np.arange(31) & 1) @ masks + fixed) % 2)).view(complex) / np.sqrt(2)


RATE = 1.92e6
FFT_LEN = 128
SLOT = 960
HALF_FRAME = 9600
RASTER = 100e3
TOLERANCE_PPM = 0.05  # a wide-area cell's; a small cell may be 0.1 off, and a home cell 0.25
WIDTHS = (1.08e6, 2.7e6, 4.5e6, 9e6, 13.5e6, 18e6)
MODES = [Mode("lte", name, 1 / 15e3, 0.5e-3 / count - 1 / 15e3) for name, count in (("normal", 7), ("extended", 6))]
CARRIERS = np.r_[-36:0, 1:37]
SYNC_CARRIERS = CARRIERS[5:-5]


class Layout(NamedTuple):
    """Where the symbols lie. Places are those of a symbol's end of prefix, in samples from the half-frame's start."""

    duplex: str
    extended: bool  # the longer prefix

    @property
    def symbols(self) -> np.ndarray:
        """The places of a slot's symbols."""
        return 32 + 160 * np.arange(6) if self.extended else 10 + 137 * np.arange(7)

    @property
    def primary(self) -> int:
        return int(self.symbols[-1] if self.duplex == "FDD" else 2 * SLOT + self.symbols[2])

    @property
    def secondary(self) -> int:
        return int(self.symbols[-2] if self.duplex == "FDD" else SLOT + self.symbols[-1])

    @property
    def references(self) -> np.ndarray:
        """The places of a slot's two symbols with reference signals."""
        return self.symbols[[0, -3]]

    @property
    def downlink_slots(self) -> np.ndarray:
        """The slots of a half-frame that are sure to be downlink."""
        return np.arange(10 if self.duplex == "FDD" else 2)


LAYOUTS = [Layout(duplex, extended) for extended in (False, True) for duplex in ("FDD", "TDD")]


def primary(sector: int) -> np.ndarray:
    n = np.r_[0:31, 32:63]
    return np.exp(-1j * np.pi * (25, 29, 34)[sector] * n * (n + 1) / 63)


@lru_cache(maxsize=3)
def secondary(sector: int) -> np.ndarray:
    """Return the 168 groups' sequences, for each half of the frame. A cell's number is 3 × group + sector."""
    group = np.arange(168)[:, None]
    n = np.arange(31)
    q = (group + group // 30 * (group // 30 + 1) // 2) // 30
    m = group + q * (q + 1) // 2
    shifts = m % 31, (m % 31 + m // 31 + 1) % 31
    s, c, z = (m_sequence([0, 0, 0, 0, 1], *taps) for taps in ((0, 2), (0, 3), (0, 1, 2, 4)))
    out = np.empty((168, 2, 62))
    for half, (first, second) in enumerate((shifts, shifts[::-1])):
        out[:, half, 0::2] = s[(n + first) % 31] * c[(n + sector) % 31]
        out[:, half, 1::2] = s[(n + second) % 31] * c[(n + sector + 3) % 31] * z[(n + first % 8) % 31]
    return out


@lru_cache(maxsize=64)
def references(cell: int, extended: bool) -> np.ndarray:
    """Return the reference values, as 20 slots × 2 symbols × 12."""
    symbol = 7 * (np.arange(20)[:, None] + 1) + np.array([0, 3 if extended else 4]) + 1
    seeds = (symbol * (2 * cell + 1) << 10) + 2 * cell + (not extended)
    return gold_points(seeds, 104, 12)


@lru_cache(maxsize=64)
def reference_carriers(cell: int) -> np.ndarray:
    """Return the carriers of the reference values, as 2 antenna ports × 2 symbols × 12."""
    return CARRIERS[(cell + np.array([[0, 3], [3, 0]])[..., None]) % 6 + 6 * np.arange(12)]


def radio_frame(cell: int, rng: np.random.Generator) -> np.ndarray:
    """Return 10 ms of an FDD cell at unit power, with random QPSK wherever it would send data."""
    grid = np.zeros((20, 7, FFT_LEN), complex)
    grid[..., CARRIERS] = np.exp(0.5j * np.pi * (rng.integers(4, size=(20, 7, 72)) + 0.5))
    for number, symbol in enumerate((0, 4)):
        grid[:, symbol, reference_carriers(cell)[0, number]] = references(cell, False)[:, number]
    grid[::10, 5:] = 0
    grid[::10, 5, SYNC_CARRIERS] = secondary(cell % 3)[cell // 3]
    grid[::10, 6, SYNC_CARRIERS] = primary(cell % 3)
    symbols = np.fft.ifft(grid) * FFT_LEN / np.sqrt(72)
    places = LAYOUTS[0].symbols
    owners = np.searchsorted(places + FFT_LEN, np.arange(SLOT), side="right")
    return symbols[:, owners, (np.arange(SLOT) - places[owners]) % FFT_LEN].ravel()
