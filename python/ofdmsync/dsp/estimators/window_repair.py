"""Take DC, tones and a change of gain out of two identical training symbols, and notice broken ones.

A spur is projected out of both windows alike. The second window stays a turned copy of the first, so the estimate
loses one carrier's worth of signal and gains no bias.
"""

import numpy as np

from ..kernels.fft import Plan, fft
from ..kernels.jit import routine
from ..kernels.vectors import angle_of, derotate, energy_of, fill, inner, phasor, power, scaled

_TONE_CHANCE = 1e-4  # that noise is taken for a tone, which does no harm
_ALREADY_EQUAL = 1e-4  # of the shared energy: windows that differ by less need no repair
_STEP_LEAVES = 0.6  # the most of the windows' difference that a true gain step leaves
_UNRELATED = 4  # times the shared energy: windows that differ by more are no pair
_LARGEST_STEP = 20  # in amplitude, up or down; beyond it one side is a pause
_STEP_OVER_RAMP = 0.7  # of what a steady ramp leaves; a step has one more parameter, so it must do clearly better
_BURST_DEVIATIONS = 5.7  # by which two quarters of noise differ about once in 10^6 frames
_LEAST_BURST = 0.15  # of a quarter's signal; ringing at a clean frame's edge has less


@routine
def remove_mean(window: np.ndarray) -> None:
    total = 0j
    for value in window:
        total += value
    total *= 1 / len(window)
    for i in range(len(window)):
        window[i] -= total


@routine
def difference(a: np.ndarray, b: np.ndarray, out: np.ndarray) -> None:
    """Write what is left of `b` when `a`, turned into phase, is taken from it: all that does not repeat."""
    turn = phasor(angle_of(inner(a, b)))
    for i in range(len(a)):
        out[i] = b[i] - a[i] * turn


@routine
def remove_tone(a: np.ndarray, b: np.ndarray, plan: Plan, work: np.ndarray) -> float:
    """Project the strongest tone out of both windows. Return its frequency in subcarriers, or NaN if there is none."""
    size, rest, spectrum = len(a), work[0], work[1]
    difference(a, b, rest)
    energy = energy_of(rest)
    fft(rest, spectrum, plan)
    peak = 0
    for i in range(size):
        if power(spectrum[i]) > power(spectrum[peak]):
            peak = i
    if not power(spectrum[peak]) > energy * size * (1 - (_TONE_CHANCE / size) ** (1 / (size - 1))):
        return np.nan
    below, above = spectrum[peak - 1], spectrum[(peak + 1) % size]
    curve = 2 * spectrum[peak] - below - above
    frequency = peak + ((below - above) * curve.conjugate()).real / power(curve)  # Jacobsen's interpolation
    fill(rest, 1.0)
    derotate(rest, rest, -frequency, 0.0)
    remove_mean(rest)
    norm = 1 / (energy_of(rest) + 1e-9)
    in_a, in_b = inner(rest, a) * norm, inner(rest, b) * norm
    for i in range(size):
        a[i] -= in_a * rest[i]
        b[i] -= in_b * rest[i]
    return frequency


@routine
def level(a: np.ndarray, b: np.ndarray) -> bool:
    """Undo a step or a ramp in the gain, and tell whether there was one.

    A step inside the first window shows before some sample, and one inside the second after it.
    """
    size, along = len(a), inner(a, b)
    in_a, in_b, shared = energy_of(a), energy_of(b), np.sqrt(power(along))
    before = in_a + in_b - 2 * shared
    if not _ALREADY_EQUAL * shared < before < _UNRELATED * shared:
        return False
    least, place, early, late = 2 * (np.sqrt(in_a * in_b) - shared), 0, 1.0, np.sqrt(in_b / in_a)
    head_a = head_b = 0.0
    needed = _STEP_OVER_RAMP * least
    for n in range(size - 1):
        head_a, head_b = head_a + power(a[n]), head_b + power(b[n])
        rest = 2 * (np.sqrt(head_a * head_b) + np.sqrt((in_a - head_a) * (in_b - head_b)) - shared)
        if rest < min(least, needed):
            least, place = rest, n + 1
            early, late = np.sqrt(head_b / head_a), np.sqrt((in_b - head_b) / (in_a - head_a))
    is_explained = least < min(min(_STEP_LEAVES, 1 - 24 / size) * before, shared / 4)
    if not (is_explained and 1 / _LARGEST_STEP < early < _LARGEST_STEP and 1 / _LARGEST_STEP < late < _LARGEST_STEP):
        return False
    for n in range(size):
        if n < place:
            a[n] = scaled(a[n], early)
        else:
            b[n] = scaled(b[n], 1 / late)
    return True


@routine
def is_broken(a: np.ndarray, b: np.ndarray, rest: np.ndarray) -> bool:
    """Tell whether the symbols repeat in one part of the window and not in another, as after dropped samples."""
    difference(a, b, rest)
    quarter = len(a) // 4
    least, most = np.inf, 0.0
    for part in range(4):
        energy = 0.0
        for i in range(part * quarter, (part + 1) * quarter):
            energy += power(rest[i])
        least, most = min(least, energy), max(most, energy)
    # The log of a quarter's noise energy has a deviation of 1/√quarter; two quarters differ by 5.7 of their joint
    # deviation about once in 10^6 frames. The second test spares clean frames with a little ringing at an edge.
    return most > least * np.exp(_BURST_DEVIATIONS * np.sqrt(2 / quarter)) and most > _LEAST_BURST * energy_of(a) / 4
