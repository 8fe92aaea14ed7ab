# SPDX-License-Identifier: GPL-3.0-or-later
"""5G NR's synchronisation block, from 3GPP TS 38.211, 5.4 and 7.4, and its raster, from TS 38.104, 5.4.3.1.

A block has four symbols of 240 carriers. The first holds the primary sequence and the third the secondary one, in the
middle 127. The others hold the broadcast channel, whose reference signal tells the beam.
"""

from functools import lru_cache

import numpy as np

from .broadcast import Mode
from .lte import gold_points, m_sequence

SPACINGS = 15e3, 30e3
PREFIX = 144 / 2048  # of the useful symbol
MODES = [
    Mode("nr", f"{spacing / 1e3:g} kHz", 1 / spacing, 1 / spacing / 14) for spacing in SPACINGS
]  # prefixes on average
# A burst comes after a whole number of the first:
HALF_FRAME = 5e-3
LONGEST_PERIOD = 160e-3
TOLERANCE_PPM = 0.05  # a wide-area cell's
CARRIERS = np.arange(-64, 63)  # of the two sequences, from the block's own frequency
_UPPER = 3e9  # from which on the raster is another
# Below the first, only the band n5 allows 30 kHz:
_LOW_BANDS = 1.4e9
_N5 = (869e6, 894e6)


def raster(low: float, high: float) -> np.ndarray:
    """Return the frequencies between these at which a block may lie."""
    lower = (1.2e6 * np.arange(low // 1.2e6, high // 1.2e6 + 1)[:, None] + [50e3, 150e3, 250e3]).ravel()
    upper = _UPPER + 1.44e6 * np.arange(max(0, (low - _UPPER) // 1.44e6), (high - _UPPER) // 1.44e6 + 1)
    points = np.r_[lower[lower < _UPPER], upper]
    return points[(points >= low) & (points <= high)]


def spacings_at(frequency: float | None) -> tuple[float, ...]:
    """Return those that the bands there allow."""
    if frequency and frequency > _UPPER:
        return SPACINGS[1:]
    return SPACINGS[:1] if frequency and frequency < _LOW_BANDS and not _N5[0] < frequency < _N5[1] else SPACINGS


def primary(sector: int) -> np.ndarray:
    return np.roll(m_sequence([0, 1, 1, 0, 1, 1, 1], 0, 4), -43 * sector)


@lru_cache(maxsize=3)
def secondary(sector: int) -> np.ndarray:
    """Return the 336 groups' sequences. A cell's number is 3 × group + sector."""
    group = np.arange(336)[:, None]
    n = np.arange(127)
    first, second = (m_sequence([1, 0, 0, 0, 0, 0, 0], 0, tap) for tap in (4, 1))
    return first[(n + 15 * (group // 112) + 5 * sector) % 127] * second[(n + group % 112) % 127]


@lru_cache(maxsize=16)
def beam_references(cell: int) -> np.ndarray:
    """Return the broadcast channel's reference signal for each of 8 indices, as 4 symbols × 240 carriers."""
    index = np.arange(8) + 1
    points = gold_points((index * (cell // 4 + 1) << 11) + (index << 6) + cell % 4, 0, 144)
    has_reference = np.zeros((4, 240), bool)
    has_reference[1:, cell % 4 :: 4] = True
    has_reference[2, 48:192] = False
    grids = np.zeros((8, 4, 240), complex)
    grids[:, has_reference] = points
    return grids


def burst(cell: int, beams: int, frequency: float, rng: np.random.Generator) -> np.ndarray:
    """Return 20 ms of an idle cell at 15 kHz and 3.84 MS/s. Its blocks have unit power, and lie on `frequency`."""
    out = np.zeros(76_800, complex)
    times = np.arange(-18, 256)
    for beam, first in enumerate((2, 8, 16, 22)[:beams]):
        grid = beam_references(cell)[beam].copy()
        data = np.exp(0.5j * np.pi * (rng.integers(4, size=grid.shape) + 0.5))
        data[0] = 0
        data[2, 48:192] = 0
        grid += data * (grid == 0)
        grid[0, CARRIERS + 120] = primary(cell % 3)
        grid[2, CARRIERS + 120] = secondary(cell % 3)[cell // 3]
        for symbol, values in enumerate(grid, first):
            place = 274 * symbol + 18 + 2 * (symbol // 7 + 1)
            turn = np.exp(-2j * np.pi * (frequency * place / 3.84e6 % 1)) / np.sqrt(240)
            out[place + times] = turn * np.fft.ifft(np.roll(np.pad(values, (0, 16)), -120), norm="forward")[times]
    return out
