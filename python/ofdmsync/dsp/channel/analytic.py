"""Turn real samples into complex ones at the same rate and times, by taking their negative frequencies out."""

import itertools
from collections.abc import Iterable, Iterator

import numpy as np
import scipy.fft

_HALF = 255  # taps on each side. The mirror is then 70 dB down from 0.5% of the rate on
_TIMES = np.arange(-_HALF, _HALF + 1)
_HILBERT = (2 / np.pi * (_TIMES % 2) / np.where(_TIMES, _TIMES, 1) * np.kaiser(len(_TIMES), 7.0)).astype(np.float32)


def analytic(pieces: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    """Yield x + j·H(x) for the real parts x of `pieces`, where H is the Hilbert transform."""
    held = np.zeros(_HALF, np.float32)
    for piece in itertools.chain(pieces, [held]):
        held = np.concatenate([held, np.nan_to_num(piece.real)])
        if len(held) > 2 * _HALF:
            size = scipy.fft.next_fast_len(len(held), real=True)
            quadrature = scipy.fft.irfft(scipy.fft.rfft(held, size) * scipy.fft.rfft(_HILBERT, size), size)
            yield (held[_HALF:-_HALF] + 1j * quadrature[2 * _HALF : len(held)]).astype(np.complex64)
            held = held[-2 * _HALF :]
