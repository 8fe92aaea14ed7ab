"""Square constellations of unit mean power, from BPSK to 64-QAM."""

import numpy as np

from ..kernels.jit import routine

LEVELS = {"bpsk": 1, "qpsk": 2, "16qam": 4, "64qam": 8}
"""Amplitudes on each axis. 1 stands for BPSK, which has two on the real axis and none on the other."""


@routine
def half_distance(levels: int) -> float:
    """Return half the distance between neighbouring points."""
    return 1.0 if levels == 1 else np.sqrt(1.5 / (levels * levels - 1))


@routine
def decide(value: complex, levels: int, unit: float) -> complex:
    """Return the point nearest to `value`; `unit` is `half_distance(levels)`."""
    if levels == 1:
        return complex(1.0 if value.real >= 0 else -1.0, 0.0)
    top, scale = levels - 1.0, 0.5 / unit
    real = min(max(2 * np.floor(value.real * scale) + 1, -top), top)
    imag = min(max(2 * np.floor(value.imag * scale) + 1, -top), top)
    return complex(real * unit, imag * unit)


def random_points(rng: np.random.Generator, modulation: str, shape: tuple[int, ...]) -> np.ndarray:
    levels = LEVELS[modulation]
    count = max(levels, 2)
    axes = (2 * rng.integers(count, size=(*shape, 2)) - (count - 1)) * half_distance(levels)
    return axes[..., 0] + 1j * axes[..., 1] * (levels > 1)
