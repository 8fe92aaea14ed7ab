# SPDX-License-Identifier: GPL-3.0-or-later
"""Constellations of unit mean power, from BPSK to 256-QAM."""

from typing import NamedTuple

import numpy as np

from ..dsp.kernels.jit import inlined, routine
from ..dsp.kernels.lanes import Eight
from ..dsp.kernels.vectors import single

NAMES = ("bpsk", "qpsk", "16qam", "64qam", "256qam", "8psk")
BPSK, QPSK, QAM16, QAM64, QAM256, PSK8 = range(len(NAMES))
_PSK8_LONG = np.cos(np.pi / 8)
_PSK8_SHORT = np.sin(np.pi / 8)


class Constellation(NamedTuple):
    """A square one has its points on odd multiples of `half_distance`, out to the tops. 8-PSK has no tops."""

    half_distance: float
    top_real: float
    top_imag: float


@routine
def constellation(number: int) -> Constellation:
    if number == BPSK:
        return Constellation(single(1), single(1), single(0))
    if number == PSK8:
        return Constellation(single(_PSK8_SHORT), single(0), single(0))
    levels = 1 << number
    return Constellation(single(np.sqrt(1.5 / (levels * levels - 1))), single(levels - 1), single(levels - 1))


@inlined
def _nearest_8psk(values: Eight) -> Eight:
    lean = (_PSK8_LONG - _PSK8_SHORT) * (values.real * values.real > values.imag * values.imag)
    real = 2 * (values.real > 0) - 1
    imag = 2 * (values.imag > 0) - 1
    return complex(real * (_PSK8_SHORT + lean), imag * (_PSK8_LONG - lean))


@inlined
def _nearest_level(values: Eight, top: float, half_distance: float) -> Eight:
    return max(min(2 * np.floor(values * (0.5 / half_distance)) + 1, top), -top) * half_distance


@inlined
def nearest(values: Eight, points: Constellation) -> Eight:
    """Return the point nearest to each of eight lanes."""
    if points.top_real == 0:
        return _nearest_8psk(values)
    real = _nearest_level(values.real, points.top_real, points.half_distance)
    return complex(real, _nearest_level(values.imag, points.top_imag, points.half_distance))


def _axis(number: int) -> np.ndarray:
    values = np.arange(1 - (1 << max(number, 1)), 1 << max(number, 1), 2)
    return values / np.sqrt(np.mean(values**2) * (1 if number == BPSK else 2))


def all_points(number: int) -> np.ndarray:
    if number == PSK8:
        return np.exp(1j * np.pi / 8 * np.arange(1, 16, 2))
    return _axis(number) + 0j if number == BPSK else np.add.outer(_axis(number), 1j * _axis(number)).ravel()


def random_points(rng: np.random.Generator, modulation: str, shape: tuple[int, ...]) -> np.ndarray:
    axis = _axis(NAMES.index(modulation))
    pairs = axis[rng.integers(len(axis), size=(*shape, 2))]
    return pairs[..., 0] + 1j * pairs[..., 1] * (modulation != "bpsk")
