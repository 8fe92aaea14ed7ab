"""A payload as the preamble's CFO and the training symbols' channel alone leave it, to show what tracking gains."""

import numpy as np

from ..signals.waveform import Waveform


def untracked_symbols(
    samples: np.ndarray, start: int, cfo: float, waveform: Waveform, form: np.void, count: int
) -> np.ndarray:
    """Return `count` rows of data carriers for the frame at `samples[start]`, in the Format `form`."""
    size, grid = waveform.fft_len, waveform.framing.grids(waveform.outline)[form["grid"]]
    payload = form["first"] + (form["headers"] + np.arange(count)) * (size + form["prefix"])
    places = np.array([0, form["training"] or waveform.lag, *payload])
    times = places[:, None] + np.arange(size) - form["prefix"] // 2
    windows = samples.take(start + times, mode="clip") * np.exp(-2j * np.pi * cfo * times / size)
    spectra = np.fft.fft(windows)[:, grid.carriers]
    channel = np.sum(spectra[:2] * grid.training.conj(), axis=0) / np.sum(np.abs(grid.training) ** 2, axis=0)
    return (spectra[2:] / channel / form["amplitude"])[:, grid.data.any(axis=0)].astype(np.complex64)
