# SPDX-License-Identifier: GPL-3.0-or-later
"""Which nominal rate an unknown transmitter has. An SFO is measured against that rate, so it must not be guessed.

At its own rate a transmitter's FFT length is a whole number with small factors, and its symbol is a whole number too.
"""

import math
from typing import NamedTuple

from ..dsp.checks import MAX_SFO
from .numerology import Numerology

WORST_CRYSTALS = 300e-6  # between two radios. More is likelier to be another nominal rate
# The likeliest first. Several may give the same SFO, as 1 and 2 MS/s do.
USUAL_RATES = (
    *(48e3, 44.1e3, 96e3, 192e3, 8e3, 16e3, 32e3, 24e3, 22.05e3, 12e3, 11.025e3),
    *(1e6, 2e6, 500e3, 250e3, 4e6, 5e6, 10e6, 20e6, 1.024e6, 2.048e6, 1.92e6, 2.4e6, 200e3, 100e3, 125e3, 400e3),
    *(1.5e6, 2.5e6, 3e6, 3.84e6, 7.68e6, 8e6, 12.5e6, 15.36e6, 25e6, 30.72e6, 40e6),
)
_USUAL_CRYSTALS = 100e-6
_SURE_LENGTH = 0.2  # samples of deviation, within which a symbol shows its whole number
_SAME_LENGTH = 0.012  # by which an FFT length may be missed: half the gap from 1 to 1.024 MS/s
_LEAST_FFT = 16


class Nominal(NamedTuple):
    step: float  # the recording's nominal rate over the transmitter's
    fft_len: int
    symbol_len: int


def roughness(number: int) -> int:
    """Return the largest prime factor, as far as 11. Designers choose FFT lengths whose factors are small."""
    for prime in (2, 3, 5, 7):
        while number % prime == 0:
            number //= prime
        if number == 1:
            return prime
    return 11


def _twos(number: int) -> int:
    return number & -number


def _at_step(measured: Numerology, doubt: float, step: float, reach: float) -> Nominal | None:
    """A long symbol has several whole numbers within `reach`. Then one of them must be clearly the roundest."""
    useful, symbol, blur = measured
    slack = reach * symbol / step + 3 * doubt / step
    lengths = sorted(range(math.ceil(symbol / step - slack), math.floor(symbol / step + slack) + 1), key=_twos)
    if doubt / step > _SURE_LENGTH or not lengths or len(lengths) > 1 and _twos(lengths[-1]) < 4 * _twos(lengths[-2]):
        return None
    size = useful * lengths[-1] / symbol
    blur = max(0.45, 0.45 / step, 0.7 * blur / step) + 2e-4 * size
    sizes = range(max(_LEAST_FFT, math.ceil(size - blur)), math.floor(size + blur) + 1)
    return Nominal(step, min(sizes, key=roughness), lengths[-1]) if sizes else None


def nominal_lengths(
    measured: Numerology, doubt: float, samp_rate: float | None, sent_rate: float | None, width: float = 0.0
) -> Nominal | None:
    """Return what the transmitter's lengths are, or None if no rate, or more than one, explains the measured ones.

    The lengths count the recording's samples, and `doubt` is the symbol's deviation. `sent_rate` is the user's word.
    `width` is the signal's, as a share of the recording's rate.
    """
    if samp_rate and sent_rate:
        step = samp_rate / sent_rate
        return _at_step(measured, doubt, step, WORST_CRYSTALS) or _at_step(measured, doubt, step, MAX_SFO)
    own = _at_step(measured, doubt, 1.0, WORST_CRYSTALS)
    if own and roughness(own.fft_len) <= 3 and abs(own.fft_len / measured.useful - 1) < _SAME_LENGTH:
        return own
    steps = (
        [samp_rate / rate for rate in USUAL_RATES if 1 / 4 < samp_rate / rate < 1 / max(width, 1 / 64)]
        if samp_rate
        else []
    )
    others = filter(None, (_at_step(measured, doubt, step, WORST_CRYSTALS) for step in steps))
    found = [other for other in others if roughness(other.fft_len) == 2 and other.symbol_len % 2 == 0]
    if own and found and abs(own.symbol_len / measured.symbol - 1) > _USUAL_CRYSTALS:
        own = None
    found = (
        [own, *found]
        if own and (roughness(own.fft_len) <= 7 or not found and (own.fft_len < 128 or own.fft_len % 8 == 0))
        else found
    )
    if not found or any(
        not math.isclose(one.step * one.symbol_len, found[0].step * found[0].symbol_len) for one in found
    ):
        return None
    return found[0]
