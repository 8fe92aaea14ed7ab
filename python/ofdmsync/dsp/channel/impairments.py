"""Equation (1) as a stream: multipath, then SFO, CFO and noise."""

from collections import deque
from collections.abc import Sequence

import numpy as np

from ..kernels.jit import kernel
from ..sample_buffer import NO_SAMPLES
from ..signals.waveform import Waveform
from .resampler import Resampler, Rotator


def exponential_profile(count: int = 5, decay: float = 5.0) -> np.ndarray:
    """Return mean tap powers e^(−l/decay) that sum to one. The defaults are the paper's."""
    powers = np.exp(-np.arange(count) / decay)
    return powers / powers.sum()


def complex_noise(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Return circular Gaussian values of unit power."""
    return rng.standard_normal((*shape, 2)).view(complex)[..., 0] * np.sqrt(0.5)


def frequency_response(waveform: Waveform, taps: np.ndarray) -> np.ndarray:
    """Return H(k) on the used carriers, for a row of taps or several."""
    return taps @ np.exp(-2j * np.pi * np.outer(np.arange(taps.shape[-1]), waveform.carriers) / waveform.fft_len)


def power_gain(waveform: Waveform, taps: np.ndarray) -> float:
    """Return the power of the training symbol after the taps over its power before, averaged over rows of taps."""
    weights = np.abs(waveform.training) ** 2
    return float(np.mean(np.abs(frequency_response(waveform, taps)) ** 2 @ weights) / weights.sum())


@kernel
def _add_echoes(samples: np.ndarray, taps: np.ndarray, out: np.ndarray) -> None:
    for delay in range(len(taps)):
        tap, target = taps[delay], out[delay:]
        for n in range(len(samples)):
            target[n] += tap * samples[n]


class Multipath:
    """Fixed taps, or Rayleigh taps that can be drawn anew. A sample's echoes keep the taps that it met."""

    def __init__(self, taps: np.ndarray | None, profile: np.ndarray | None, rng: np.random.Generator) -> None:
        self._profile, self._rng = profile, rng
        self.taps = np.ones(1, complex) if taps is None else taps
        self.redraw()
        self._tail: np.ndarray = np.zeros(len(self.taps) - 1, np.complex64)

    def redraw(self) -> None:
        if self._profile is not None:
            self.taps = complex_noise(self._rng, self._profile.shape) * np.sqrt(self._profile)

    def process(self, samples: np.ndarray, redraw_at: Sequence[int] = ()) -> np.ndarray:
        samples = np.require(samples, np.complex64, ["C", "W"])
        out = np.zeros(len(samples) + len(self._tail), np.complex64)
        out[: len(self._tail)] = self._tail
        edges = [0, *redraw_at, len(samples)]
        for piece, (first, end) in enumerate(zip(edges, edges[1:])):
            if piece:
                self.redraw()
            _add_echoes(samples[first:end], self.taps.astype(np.complex64), out[first:])
        self._tail = out[len(samples) :].copy()
        return out[: len(samples)]


class Channel:
    """A seeded link. `signal_power` is the input's mean power inside frames, from which the noise is set."""

    def __init__(
        self, waveform: Waveform, taps: np.ndarray | None, profile: np.ndarray | None, signal_power: float, seed: int
    ) -> None:
        fading, *self._noise = (np.random.default_rng(child) for child in np.random.SeedSequence(seed).spawn(3))
        self._fft_len = waveform.fft_len
        self._power = signal_power * (1.0 if taps is None else power_gain(waveform, taps))
        self.multipath = Multipath(taps, profile, fading)
        self.resampler = Resampler()
        self._rotator = Rotator()
        self._noise_scale = 0.0
        self._snr_changes: deque[tuple[int, float]] = deque()

    def set_offsets(self, cfo: float, sfo: float) -> None:
        self.resampler.set_step(1 + sfo)
        self._rotator.set_frequency(cfo * (1 + sfo) / self._fft_len)

    def set_snr(self, snr_db: float | None, input_index: int = 0) -> None:
        """Change the noise from an input sample on, or at once if that sample has passed. None is noiseless."""
        scale = 0.0 if snr_db is None else float(np.sqrt(self._power / 2) * 10 ** (-snr_db / 20))
        self._snr_changes.append((self.resampler.output_index(input_index), scale))

    def process(self, samples: np.ndarray, redraw_at: Sequence[int] = ()) -> np.ndarray:
        """Impair `samples`, drawing new Rayleigh taps at the given positions in them."""
        return self._finish(self.resampler.process(self.multipath.process(samples, redraw_at)))

    def flush(self) -> np.ndarray:
        return self._finish(self.resampler.flush())

    def _finish(self, samples: np.ndarray) -> np.ndarray:
        if not len(samples):
            return NO_SAMPLES
        out = self._rotator.process(samples)
        first, done = self.resampler.produced - len(out), 0
        while self._snr_changes and self._snr_changes[0][0] < self.resampler.produced:
            index, scale = self._snr_changes.popleft()
            end = max(done, index - first)
            self._add_noise(out[done:end])
            self._noise_scale, done = scale, end
        self._add_noise(out[done:])
        return out

    def _add_noise(self, samples: np.ndarray) -> None:
        if self._noise_scale:
            # Box-Muller in single precision is twice as fast as NumPy's normal variates.
            size, angle = (rng.random(len(samples), np.float32) for rng in self._noise)
            size = np.sqrt(np.log(1 - size) * np.float32(-2)) * np.float32(self._noise_scale)
            angle *= np.float32(2 * np.pi)
            samples.real += size * np.cos(angle)
            samples.imag += size * np.sin(angle)
