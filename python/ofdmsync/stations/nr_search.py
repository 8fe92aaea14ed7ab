# SPDX-License-Identifier: GPL-3.0-or-later
"""Find 5G synchronisation blocks: the primary sequence at each place on the raster, and then the secondary one."""

from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage
import scipy.signal

from ..dsp.prefix import prefix_cfo
from ..dsp.sample_buffer import SampleBuffer
from ..dsp.spectral_lines import without_spurs
from ..signals import nr
from .baseband import spectra_at

FFT_LEN = 160  # at which the sequences' 127 carriers pass a resampler
PREFIX = nr.PREFIX * FFT_LEN
SYMBOL = (1 + nr.PREFIX) * FFT_LEN
BACKOFF = 4  # samples by which windows begin inside the prefix
_STEP = 0.6  # subcarriers between the CFOs that are tried, which loses 1.3 dB at worst
_LEAST_PRIMARY = 19.0  # times the mean of noise's match; chance reaches it once in 2·10^8 tries
_LEAST_SECONDARY = 17.0  # the same for one of 336 sequences
_MOST_PEAKS = 24
# Subcarriers: of the sequences, and of a band that holds over half of them:
_HALF_WIDTH = 64.5
_LEAST_WIDTH = 70
_SAME_PEAK = 1.5  # subcarriers within which two matches are one block


class Peak(NamedTuple):
    height: float
    frequency: float  # Hz from the centre
    time: float  # of the primary sequence's end of prefix
    sector: int


class Block(NamedTuple):
    """One block as it was heard. Phases are in radians, with the baseband's own centre taken out."""

    cell: int
    beam: int
    place: float
    channel: np.ndarray  # on the sequences' carriers, as the windows at `place` show it
    snr: float
    turn: float  # from the primary sequence to the secondary, with the carrier's own phase in it
    turn_var: float
    prefix_cfo: float  # in subcarriers
    prefix_var: float


def primary_wave(sector: int, size: int) -> np.ndarray:
    """Return the primary sequence as `size` samples of unit energy."""
    spectrum = np.zeros(size, complex)
    spectrum[nr.CARRIERS] = nr.primary(sector)
    return (np.fft.ifft(spectrum) * np.sqrt(size / len(nr.CARRIERS))).astype(np.complex64)


def match_heights(matched: np.ndarray, samples: np.ndarray, size: int) -> np.ndarray:
    """Return a matched filter's power over that of the samples under it, which is 1 for noise, and at most `size`."""
    powers = scipy.ndimage.uniform_filter1d(np.abs(samples) ** 2, size, origin=-(size // 2), mode="wrap")
    return np.abs(matched) ** 2 / (powers[: matched.shape[-1]] + np.float32(1e-3 * powers.mean() + 1e-30))


def trial_frequencies(rate: float, spacing: float, frequency: float | None, reach: float) -> np.ndarray:
    """Return the offsets at which a block may be heard, with half of its sequences in the band or more."""
    half = max(rate / 2 - 60 * spacing, min(rate / 8, reach))
    step = _STEP * spacing
    if rate < _LEAST_WIDTH * spacing:
        return np.zeros(0)
    offsets = step * np.arange(-(half // step), half // step + 1)
    points = nr.raster(frequency - half - reach, frequency + half + reach) - frequency if frequency else offsets
    return offsets[np.searchsorted(points, offsets - reach - step) < np.searchsorted(points, offsets + reach + step)]


def primary_peaks(samples: np.ndarray, rate: float, spacing: float, offsets: np.ndarray) -> list[Peak]:
    """Return the strongest matches of a primary sequence, each at its best offset."""
    spectrum = scipy.fft.fft(np.nan_to_num(samples - samples.mean()), scipy.fft.next_fast_len(len(samples)))
    seconds = len(spectrum) / rate
    size = scipy.fft.next_fast_len(round(seconds * spacing * FFT_LEN))
    bins = np.fft.ifftshift(np.arange(size) - size // 2)
    length = size / seconds / spacing
    times = np.arange(int(length))
    waves = np.array([nr.primary(sector) for sector in range(3)]) @ np.exp(
        2j * np.pi * np.outer(nr.CARRIERS, times) / length
    )
    filters = scipy.fft.fft((waves / np.linalg.norm(waves[0])).astype(np.complex64), size).conj()
    peaks = []
    powers = np.zeros(0, np.float32)
    for number, offset in enumerate(offsets):
        places = bins + round(offset * seconds)
        own = spectrum.take(places, mode="wrap") * (
            (np.abs(places) < len(spectrum) / 2) & (np.abs(bins) < _HALF_WIDTH * spacing * seconds)
        )
        if not number or abs(offset - offsets[number - 1]) > spacing or number % 16 == 0:  # the level changes slowly
            powers = (
                1
                / match_heights(np.ones(size, np.float32), scipy.fft.ifft(own), len(times))
                * FFT_LEN
                / (2 * _HALF_WIDTH)
            )
        heights = np.abs(scipy.fft.ifft(own * filters, overwrite_x=True)) ** 2 / powers
        sector, at = divmod(int(heights.argmax()), size)
        if heights[sector, at] > _LEAST_PRIMARY:
            peaks.append(Peak(heights[sector, at], offset, at / size * seconds, sector))
    best: list[Peak] = []
    for peak in sorted(peaks, reverse=True):
        if all(
            abs(peak.frequency - kept.frequency) > _SAME_PEAK * spacing or peak.sector != kept.sector for kept in best
        ):
            best.append(peak)
    return best[:_MOST_PEAKS]


def _prefix_cfo(stream: SampleBuffer, place: float) -> tuple[float, float]:
    """Return the CFO in subcarriers, and its variance, from the prefixes of a block's four symbols."""
    places = (
        np.rint(place + SYMBOL * np.arange(4)[:, None] + np.arange(1 - round(PREFIX), -1)).astype(int).ravel()
        - stream.first
    )
    products = stream.samples.take(places + FFT_LEN, mode="clip") * stream.samples.take(places, mode="clip").conj()
    cfo = prefix_cfo(products)
    return cfo.value, 1.3 * cfo.variance  # the samples are oversampled, so neighbours share their noise


def read_block(stream: SampleBuffer, place: float, sector: int, cfo: float, seen: np.ndarray) -> Block | None:
    """Return the block whose primary sequence is at `place`, if a secondary one follows.

    `cfo` is in subcarriers, and `seen` marks the carriers that lie inside the radio's band.
    """
    places = place - BACKOFF + SYMBOL * np.arange(4)
    spectra = spectra_at(stream, places, FFT_LEN, cfo / FFT_LEN, place)[:, nr.CARRIERS]
    spectra = spectra * np.exp(2j * np.pi * BACKOFF * nr.CARRIERS / FFT_LEN)
    spectra[:, seen] = without_spurs(spectra[:, seen])
    spectra[:, ~seen] = 0
    first = spectra[0] * nr.primary(sector)
    smooth = np.convolve(first, np.hanning(11), "same").conj()
    products = spectra[2] * smooth
    sums = nr.secondary(sector) @ products.real + 1j * (nr.secondary(sector) @ products.imag)
    group = int(np.abs(sums).argmax())
    if not abs(sums[group]) ** 2 > _LEAST_SECONDARY * np.sum(np.abs(products) ** 2):
        return None
    cell = 3 * group + sector
    second = spectra[2] * nr.secondary(sector)[group]
    turn = complex(np.vdot(first, second))
    back = second * np.exp(-1j * np.angle(turn))
    gain = np.sqrt(np.vdot(second, second).real / np.vdot(first, first).real)  # the primary may be sent 3 dB higher
    noise = float(np.mean(np.abs(back - gain * first)[seen] ** 2)) / (1 + gain**2) + 1e-30
    snr = abs(turn) / seen.sum() / noise
    beams = (
        np.abs(np.sum(nr.beam_references(cell)[:, 1::2, nr.CARRIERS + 120].conj() * (spectra[1::2] * smooth), axis=2))
        ** 2
    )
    angle = float(np.angle(turn)) + 2 * np.pi * cfo * 2 * SYMBOL / FFT_LEN
    variance = (1 + 0.5 / snr) / snr / seen.sum()
    return Block(
        cell, int(beams.sum(axis=1).argmax()), place, first + back, snr, angle, variance, *_prefix_cfo(stream, place)
    )
