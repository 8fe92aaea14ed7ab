"""What the tracker learns from the preamble: where its windows go, the DC offset, the noise and a first channel."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..estimators import kim
from ..estimators.known_symbols import Template
from ..estimators.sequence_match import channel_centre, impulse_response, strongest
from ..kernels.jit import routine
from ..kernels.vectors import derotate, fft, inner, power, ramp
from ..signals import wifi
from ..signals.frames import unit_training
from ..signals.waveform import Waveform

_LARGEST_BASIS = 1 << 19  # carriers × taps; beyond it each carrier's gain is estimated by itself


class Layout(NamedTuple):
    """The payload's carriers, and the responses that a channel as long as the prefix can have on them."""

    pilots: np.ndarray  # a value a carrier, 0 for data
    polarity: np.ndarray
    basis: np.ndarray  # orthonormal rows; none if the channel is not smoothed


@lru_cache(maxsize=16)
def layout(waveform: Waveform) -> Layout:
    carriers = waveform.carriers
    pilots = np.zeros(len(carriers), complex)
    pilots[np.isin(carriers, waveform.pilot_carriers)] = waveform.pilot_symbols
    delays = np.arange(-1, waveform.cp_len + 2)
    basis = np.zeros((0, len(carriers)), complex)
    if len(carriers) * len(delays) <= _LARGEST_BASIS and np.allclose(np.abs(unit_training(waveform)), 1):
        responses = np.exp(-2j * np.pi * np.outer(carriers, delays) / waveform.fft_len)
        basis = np.ascontiguousarray(scipy.linalg.orth(responses, 1e-2).T)
    return Layout(pilots, wifi.pilot_polarity(), basis)


@routine
def project(values: np.ndarray, basis: np.ndarray, out: np.ndarray) -> None:
    """Write the part of `values` that a short impulse response explains to `out`: the least-squares taps' response."""
    for i in range(len(values)):
        out[i] = 0 if len(basis) else values[i]
    for row in range(len(basis)):
        weight = 0j
        for i in range(len(values)):
            weight += basis[row, i].conjugate() * values[i]
        for i in range(len(values)):
            out[i] += weight * basis[row, i]


@routine
def _spectrum(
    x: np.ndarray, first: int, since: int, cfo: float, known: Template, out: np.ndarray, work: np.ndarray
) -> None:
    """Transform the window at `first`, with the CFO's phase counted from `since` samples before it."""
    for i in range(known.size):
        work[i] = x[first + i]
    derotate(work, work, cfo, 2 * np.pi * cfo * since / known.size)
    fft(work, out, known.plan)


@routine
def _dc_offset(spectra: np.ndarray, cfo: float, known: Template, basis: np.ndarray) -> complex:
    """Fit a constant and a channel to both training symbols together. Take the constant out if it is significant."""
    size, count = known.size, len(known.bins)
    marks, work = np.empty((2, size), np.complex128), np.empty(size, np.complex128)
    ones = np.ones(size, np.complex64)
    along, norm, energy = 0j, 0.0, 0.0
    for m in range(2):
        _spectrum(ones, 0, m * known.lag, cfo, known, marks[m], work)
        along += inner(marks[m], spectra[m])
        norm += inner(marks[m], marks[m]).real
        energy += inner(spectra[m], spectra[m]).real
    means, fitted = np.empty((2, count), np.complex128), np.empty((2, count), np.complex128)
    for i in range(count):
        back = known.training[i].conjugate() * (0.5 / np.sqrt(power(known.training[i])))
        means[0, i] = (marks[0, known.bins[i]] + marks[1, known.bins[i]]) * back
        means[1, i] = (spectra[0, known.bins[i]] + spectra[1, known.bins[i]]) * back
    project(means[0], basis, fitted[0])
    project(means[1], basis, fitted[1])
    along -= 2 * inner(fitted[0], fitted[1])
    left = norm - 2 * inner(fitted[0], fitted[0]).real
    rest = energy - 2 * inner(fitted[1], fitted[1]).real
    # Noise alone puts 7 times its share on one dimension once in a thousand frames.
    if not (left > 0.05 * norm and power(along) / left > 7 * rest / (2 * size - (len(basis) or count))):
        return 0j
    offset = along * (1 / left)
    for m in range(2):
        for i in range(size):
            spectra[m, i] -= offset * marks[m, i]
    return offset


@routine
def acquire(
    x: np.ndarray, start: int, cfo: float, known: Template, basis: np.ndarray, channel: np.ndarray
) -> tuple[int, complex, kim.Fit]:
    """Write the channel, as it is midway between the training symbols, to `channel`.

    `cfo` is removed first. Return the place of the first FFT window, the DC offset, and the fit of (11).
    """
    size, count = known.size, len(known.bins)
    spectra, work = np.empty((2, size), np.complex128), np.empty(size, np.complex128)
    symbols, scratch = np.empty((2, count), np.complex128), np.empty((2, count), np.complex128)
    window = start - known.cp_len // 2
    _spectrum(x, window, 0, cfo, known, spectra[0], work)
    for i in range(count):
        channel[i] = spectra[0, known.bins[i]]
    impulse_response(channel, known.training, known, spectra[0], work)
    peak = strongest(spectra[0], known.cp_len // 2, known.cp_len // 2 + 1)
    window += int(np.floor(channel_centre(spectra[0], peak, known) - known.cp_len / 2 + 0.5))
    for m in range(2):
        _spectrum(x, window + m * known.lag, m * known.lag, cfo, known, spectra[m], work)
    offset = _dc_offset(spectra, cfo, known, basis)
    for i in range(count):
        symbols[0, i], symbols[1, i] = spectra[0, known.bins[i]], spectra[1, known.bins[i]]
    found = kim.fit(symbols[0], symbols[1], known.carriers, known.scale, 0.0, scratch)
    ramp(known.carriers, scratch[0], found.phase / 2, found.slope / 2)
    for i in range(count):
        mean = symbols[0, i] * scratch[0, i].conjugate() + symbols[1, i] * scratch[0, i]
        channel[i] = mean * known.training[i].conjugate() * (0.5 / power(known.training[i]))
    return window, offset, found
