# SPDX-License-Identifier: GPL-3.0-or-later
"""Compare a station's known symbols with the earlier ones, by the paper's (11)."""

from typing import NamedTuple

import numpy as np

from ..dsp.kernels.fft import Plan, make_plan
from ..dsp.kernels.jit import kernel
from ..dsp.kernels.vectors import angle_of, power, ramp
from ..paper import kim
from ..paper.training import rough_slope


class Match(NamedTuple):
    delay: float  # samples, and its variance
    variance: float
    phase: float  # at carrier 0, and its variance
    phase_var: float
    strength: float  # of the match over chance's, which is exponential with a mean of 1
    gain: float
    aligned: np.ndarray


@kernel
def align(
    values: np.ndarray, reference: np.ndarray, carriers: np.ndarray, reach: float, plan: Plan
) -> tuple[float, float, float, float, float, float]:
    """Minimise (11), and turn `values` onto `reference`. Return the slope, its variance, and the rest of a Match."""
    z = np.zeros(len(carriers), np.complex128)
    turn = np.empty(len(carriers), np.complex128)
    energy = 0.0
    for row, i in np.ndindex(values.shape):
        z[i] = z[i] + values[row, i] * reference[row, i].conjugate()
        energy = energy + power(reference[row, i])
    slope, total, first, second = kim.climb(z, carriers, rough_slope(z, carriers, reach, plan), turn)
    size = np.sqrt(power(total))
    phase = angle_of(total)
    centre = (total.conjugate() * first).real / size**2
    gain = size / energy
    curvature = (total.conjugate() * second).real / size - centre**2 * size
    ramp(carriers, turn, phase, slope)
    mean = leverage = uneven = levered = 0.0
    for row, i in np.ndindex(values.shape):
        values[row, i] *= turn[i]
        weight = power(reference[row, i])
        rest = power(values[row, i] - gain * reference[row, i])
        mean = mean + rest / values.size
        leverage = leverage + weight * (carriers[i] - centre) ** 2
        uneven = uneven + weight * rest
        levered = levered + weight * rest * (carriers[i] - centre) ** 2
    noise = max(energy * mean, uneven) + 1e-12 * size**2
    slope_var = max(leverage * mean, levered) / (2 * curvature**2) + 1e-14
    strength = size**2 / noise if curvature > 0 else 0.0
    return slope, slope_var, phase, noise / (2 * size**2) + centre**2 * slope_var, strength, gain


class Reference:
    """The mean of earlier symbols, or a fixed pattern, with a row an antenna and a value a carrier."""

    def __init__(self, carriers: np.ndarray, fft_len: float, values: np.ndarray) -> None:
        self.carriers = np.array(carriers, np.int64)
        self._fft_len = fft_len
        self.values = np.array(values, complex, ndmin=2, order="C")
        self._plan = make_plan(1 << int(3 * (carriers[-1] - carriers[0])).bit_length())
        self._count = 1

    def match(self, values: np.ndarray, reach: float) -> Match:
        """Return the best match within `reach` samples. Its variances come from what is left on each carrier."""
        aligned = np.array(values, complex, ndmin=2, order="C")
        to_samples = self._fft_len / (2 * np.pi)
        slope, slope_var, *rest = align(aligned, self.values, self.carriers, reach / to_samples, self._plan)
        return Match._make((-slope * to_samples, slope_var * to_samples**2, *rest, aligned))

    def learn(self, match: Match) -> float:
        """Take a match in. Return the variance that its noise adds to all later delays, as the reference moves.

        A weak station's reference is the mean of many symbols, and a strong one's follows a changing channel.
        """
        snr = match.strength / self.values.size
        self._count += 1
        count = min(self._count, max(8.0, min(200 / snr, 400.0)))
        self.values = self.values + (match.aligned - self.values) / count
        return match.variance / count**2 / snr
