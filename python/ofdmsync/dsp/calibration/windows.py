"""Transform a station's symbols at the places where they are expected."""

import numpy as np

from ..kernels.fft import Plan, fft, make_plan
from ..kernels.jit import kernel, routine
from ..kernels.vectors import is_finite, power, quick_phasor, single, single_complex
from ..sample_buffer import SampleBuffer


@routine
def _mean(x: np.ndarray) -> complex:
    total = single_complex(0)
    for i in range(len(x)):
        total += x[i]
    return single_complex(total * (1 / len(x)))


@routine
def _rotate(values: np.ndarray, first: float, step: float) -> None:
    """Turn value i by first + step·i cycles."""
    start, rate = single(first - np.floor(first)), single(step)
    for i in range(len(values)):
        values[i] *= quick_phasor(start + rate * single(i))


@kernel
def _transform(x: np.ndarray, places: np.ndarray, cycles: float, origin: float, plan: Plan, out: np.ndarray) -> None:
    size, window = out.shape[1], np.empty(out.shape[1], np.complex64)
    dc = _mean(x[max(0, round(places.min())) : max(0, round(places.max()) + size)])
    for row in range(len(places)):
        first = round(places[row])
        if 0 <= first <= len(x) - size and is_finite(power(dc)):
            samples, late = x[first:], (places[row] - first) / size
            for i in range(size):
                window[i] = samples[i] - dc
            _rotate(window, -cycles * (first - origin), -cycles)
            fft(window, out[row], plan)
            _rotate(out[row, : size // 2], 0.0, late)
            _rotate(out[row, size // 2 :], -late * size / 2, late)


def spectra_at(stream: SampleBuffer, places: np.ndarray, size: int, cycles: float, origin: float) -> np.ndarray:
    """Transform windows that begin at fractional `places`, without DC and without a CFO in cycles a sample.

    The CFO's phase is zero at the sample `origin`. A window beyond the stream gives zeros, and a NaN all of them.
    """
    out, first = np.zeros((places.size, size), np.complex64), float(stream.first)
    _transform(
        stream.samples, places.ravel() - first, float(cycles), origin - first, make_plan(size, np.complex64), out
    )
    return out.reshape(*places.shape, size)
