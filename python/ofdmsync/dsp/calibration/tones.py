"""Take a stream's narrow spectral lines out. A tone repeats at every lag, so it would pass for a prefix or a pilot."""

import numpy as np
import scipy.fft

from ..sample_buffer import SampleBuffer

_NEIGHBOURS = 64  # bins whose geometric mean stands for the spectrum around a line
_LINE = 20.0  # times that mean; a bin of noise or OFDM reaches it once in 50,000


def _lines_in(powers: np.ndarray) -> np.ndarray:
    """Mark the lines and their skirts, along the last axis of power spectra."""
    runs = powers.reshape(-1, _NEIGHBOURS)
    is_line = (runs > _LINE * np.exp(np.log(runs + np.float32(1e-30)).mean(axis=1, keepdims=True))).reshape(
        powers.shape
    )
    return is_line | np.roll(is_line, 1, -1) | np.roll(is_line, -1, -1)


class ToneRemover:
    """Fills `stream`, from sample `first` on, by overlap and add of Hann windows of `size`. It trails by that many."""

    def __init__(self, size: int, first: int) -> None:
        self._half, self._window = size // 2, np.hanning(size + 1)[:-1].astype(np.float32)
        self._input, self.stream = SampleBuffer(self._half, first), SampleBuffer(start=first - self._half)
        self._tail = np.zeros(self._half, np.complex64)

    @property
    def end(self) -> int:
        """The sample that it reads next."""
        return self._input.end

    def read(self, source: SampleBuffer) -> None:
        """Take what is new in `source`."""
        new = source.between(self._input.end, source.end)
        self._input.append(new if np.isfinite(new.sum()) else np.nan_to_num(new))
        while len(self._input.samples) >= 2 * self._half:
            spectrum = scipy.fft.fft(self._input.samples[: 2 * self._half] * self._window)
            spectrum[_lines_in(spectrum.real**2 + spectrum.imag**2)] = 0
            head, tail = np.split(scipy.fft.ifft(spectrum, overwrite_x=True), 2)
            self.stream.append(self._tail + head)
            self._tail = tail
            self._input.discard_before(self._input.first + self._half)
