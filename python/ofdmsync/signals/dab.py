# SPDX-License-Identifier: GPL-3.0-or-later
"""DAB's transmission mode I, from ETSI EN 300 401, 14.2 and 14.3."""

import numpy as np

from .broadcast import Mode

RATE = 2.048e6
FFT_LEN = 2048
PREFIX = 504
# A frame's symbols follow its null:
SYMBOL = FFT_LEN + PREFIX
FRAME = 196_608
SYMBOLS = 76
RASTER = 16e3
WIDTH = 1.536e6
MODE = Mode("dab", "mode I", FFT_LEN / RATE, PREFIX / RATE)
CARRIERS = np.r_[-768:0, 1:769]

# Quarter turns: four patterns, and for each run of 32 carriers its pattern and what is added to that.
_PATTERNS = ("0200001120002211", "0323013021232330", "0002021322022013", "0121033223212132")
_RUNS = "0123" * 6 + "0321" * 6
_ADDED = "120132232123123322211312" + "311122102233021333303011"


def phase_reference() -> np.ndarray:
    """Return the values of the symbol that follows each null."""
    turns = [int(digit) + int(added) for run, added in zip(_RUNS, _ADDED) for digit in _PATTERNS[int(run)] * 2]
    return 1j ** np.array(turns)
