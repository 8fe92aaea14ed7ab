"""Compare a station's known symbols with the earlier ones, by the paper's (11)."""

from typing import NamedTuple

import numpy as np
import scipy.fft

from ..estimators import kim
from ..kernels.jit import kernel


class Match(NamedTuple):
    delay: float  # samples, and its variance
    variance: float
    phase: float  # at carrier 0, and its variance
    phase_var: float
    strength: float  # of the match over chance's, which is exponential with a mean of 1
    gain: float
    aligned: np.ndarray


@kernel
def minimise_11(z: np.ndarray, carriers: np.ndarray, slope: float) -> tuple[float, complex, complex, complex]:
    return kim.climb(z, carriers, slope, np.empty_like(z))


def without_spurs(values: np.ndarray) -> np.ndarray:
    """Blank the carriers, along the last axis, that stand far above the others."""
    sizes = np.abs(values)
    return np.where(sizes > 4 * np.sort(sizes)[..., sizes.shape[-1] // 2, None], 0, values)


class Reference:
    """The mean of earlier symbols, or a fixed pattern, with a row an antenna and a value a carrier."""

    def __init__(self, carriers: np.ndarray, fft_len: float, values: np.ndarray) -> None:
        self.carriers, self._fft_len, self.values = carriers, fft_len, np.atleast_2d(values)
        self._padded = 1 << int(3 * (carriers[-1] - carriers[0])).bit_length()
        self._count = 1

    def _nearest_peak(self, z: np.ndarray, reach: float) -> float:
        padded = np.zeros(self._padded, complex)
        padded[self.carriers] = z
        steps = min(self._padded // 2, int(reach / self._fft_len * self._padded) + 1)
        places = np.arange(-steps, steps + 1)
        return 2 * np.pi * places[np.abs(scipy.fft.fft(padded)[places]).argmax()] / self._padded

    @np.errstate(all="ignore")
    def match(self, values: np.ndarray, reach: float) -> Match:
        """Return the best match within `reach` samples. Its variances come from what is left on each carrier."""
        carriers, powers = self.carriers, np.abs(self.values) ** 2
        z = np.sum(values * self.values.conj(), axis=0)
        slope, total, first, second = minimise_11(z, carriers, self._nearest_peak(z, reach))
        size, phase = np.abs(total), float(np.angle(total))
        centre = (total.conjugate() * first).real / size**2
        curvature = (total.conjugate() * second).real / size - centre**2 * size
        aligned, gain = np.atleast_2d(values) * np.exp(-1j * (phase + slope * carriers)), size / powers.sum()
        rest = np.abs(aligned - gain * self.values) ** 2
        white, uneven, levers = (
            powers.sum(axis=0) * rest.mean(),
            np.sum(powers * rest, axis=0),
            (carriers - centre) ** 2,
        )
        noise = max(white.sum(), uneven.sum()) + 1e-12 * size**2
        slope_var = max(white @ levers, uneven @ levers) / (2 * curvature**2) + 1e-14
        to_samples, strength = self._fft_len / (2 * np.pi), size**2 / noise if curvature > 0 else 0.0
        phase_var = noise / (2 * size**2) + centre**2 * slope_var
        return Match(-slope * to_samples, slope_var * to_samples**2, phase, phase_var, strength, gain, aligned)

    def learn(self, match: Match) -> float:
        """Take a match in. Return the variance that its noise adds to all later delays, as the reference moves.

        A weak station's reference is the mean of many symbols, and a strong one's follows a changing channel.
        """
        snr = match.strength / self.values.size
        self._count += 1
        count = min(self._count, max(8.0, min(200 / snr, 400.0)))
        self.values = self.values + (match.aligned - self.values) / count
        return match.variance / count**2 / snr
