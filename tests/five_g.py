# SPDX-License-Identifier: GPL-3.0-or-later
"""5G synchronisation bursts from py3gpp's sequences, modulated as TS 38.211, 5.3.1 and 5.4 say."""

import numpy as np
import py3gpp
from oracle import constellation

SIZE = 256
GAINS, DELAYS = 10 ** (np.array([0, -4, 3, -7]) / 20), [0.0, 0.9e-6, 0.35e-6, 0.6e-6]  # of the beams


def block(rng, cell, beam):
    grid = np.zeros(4 * 240, complex)
    grid[py3gpp.nrPSSIndices()], grid[py3gpp.nrSSSIndices()] = py3gpp.nrPSS(cell), py3gpp.nrSSS(cell)
    grid[py3gpp.nrPBCHIndices(cell)] = constellation(rng, "qpsk", 432)
    grid[py3gpp.nrPBCHDMRSIndices(cell)] = py3gpp.nrPBCHDMRS(cell, beam)
    return grid.reshape(4, 240)


def period(rng, cell, frequency, spacing=15e3, milliseconds=20, beams=4):
    """Return one period at 256 samples a symbol. Blocks have unit power on average, and all else is silent."""
    rate, k = SIZE * spacing, np.arange(-120, 120)
    prefixes = 18 + 2 * round(spacing / 15e3) * (np.arange(56) % round(7 * spacing / 15e3) == 0)
    starts, out = np.cumsum(prefixes + SIZE) - SIZE, np.zeros(round(rate * milliseconds / 1e3), complex)
    for beam, first in enumerate([2, 8, 16, 22][:beams]):
        for symbol, values in enumerate(block(rng, cell, beam), first):
            n = np.arange(-prefixes[symbol], SIZE)
            waves = np.exp(2j * np.pi * np.outer(n - DELAYS[beam] * rate, k) / SIZE)
            turn = np.exp(-2j * np.pi * (frequency * starts[symbol] / rate % 1))
            out[starts[symbol] + n] = waves @ values * turn * GAINS[beam] / np.sqrt(240 * np.mean(GAINS**2))
    return out
