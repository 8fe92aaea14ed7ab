# SPDX-License-Identifier: GPL-3.0-or-later
"""Joint maximum likelihood over ε, η and L channel taps, on the preamble's time samples, prefixes included.

A short channel ties the carriers' gains together, so the phase ramp inside each symbol counts as well as the one
between the symbols.
"""

from functools import lru_cache

import numpy as np
import scipy.fft
import scipy.sparse

from ..dsp.checks import MAX_SFO
from ..dsp.subspaces import svd
from ..signals.frames import preamble_times, unit_training
from ..signals.waveform import Waveform

_STEPS = 8
_WEAK_DB = 5.0  # `kim` can fail outright up to about 2 dB, and reads a frame's SNR to about 1 dB
_NOISE_DEVIATIONS = 3.5  # by which the rest may exceed kim's, before the taps are taken not to hold the channel
_FURTHEST_FROM_KIM = 5  # in its deviations; further off is another minimum
# Shares of the largest: about what single-precision samples resolve:
_NEGLIGIBLE_TAP = 1e-6
_NEGLIGIBLE_TERM = 1e-7
_CONVERGED = 1e-5  # of the rest's energy, gained by a step of about a tenth of a deviation


def default_span(waveform: Waveform) -> int:
    """Return a tap span with room for a channel of a third of the prefix, fractional timing and ringing filters."""
    return waveform.cp_len + 1


def clean_samples(waveform: Waveform, first: int, taps: int) -> np.ndarray:
    """Return the preamble samples on which taps `first` to `first + taps - 1` all see their own training symbol."""
    length = waveform.preamble_len if waveform.shared_prefix else waveform.symbol_len
    one = np.arange(first + taps - 1, length + first)
    return one if waveform.shared_prefix else np.add.outer(length * np.arange(waveform.training_symbols), one).ravel()


class _Model:
    """Equation (1) without the CFO, as a linear map from carrier values to the clean samples."""

    def __init__(self, waveform: Waveform, first: int, taps: int, columns: int, exact: bool) -> None:
        size = self.size = waveform.fft_len
        index = clean_samples(waveform, first, taps)
        cyclic = (preamble_times(waveform)[index - first] + first) % size
        keep = (index >= 0) & (index < columns)
        self.index = index[keep]
        self.cyclic = cyclic[keep]
        self.times = self.index - (0.0 if exact else self.index.mean())
        self.bins = waveform.carriers % size
        self.omega = 2 * np.pi * waveform.carriers / size
        self.fold = scipy.sparse.csr_matrix(
            (np.ones(keep.sum()), (self.cyclic, np.arange(keep.sum()))), (size, keep.sum())
        )
        # Taps are nearly dependent when the band is not full, so work in an orthonormal basis of what they span.
        delays = unit_training(waveform)[:, None] * np.exp(-1j * np.outer(self.omega, first + np.arange(taps)))
        _, strengths, mix = svd(self.synthesise(delays.T, np.zeros(taps)).T)
        rank = int(np.sum(strengths > _NEGLIGIBLE_TAP * strengths[0]))
        self.basis = delays @ (mix[:rank].conj().T / strengths[:rank])

    def _orders(self, sfo: np.ndarray) -> range:
        """Return the terms of the Taylor series of e^(jωηt) that matter."""
        reach = np.abs(sfo).max() * np.abs(self.times).max() * np.abs(self.omega).max()
        order = 1
        term = reach
        while term > _NEGLIGIBLE_TERM:
            order += 1
            term *= reach / order
        return range(order)

    def synthesise(self, values: np.ndarray, sfo: np.ndarray) -> np.ndarray:
        spectrum = np.zeros((len(values), self.size), complex)
        out = np.zeros((len(values), len(self.index)), complex)
        weight: np.ndarray = np.ones((len(values), 1))
        for order in self._orders(sfo):
            spectrum[:, self.bins] = values * (1j * self.omega) ** order
            out += weight * scipy.fft.ifft(spectrum, norm="forward")[:, self.cyclic]
            weight = weight * np.outer(sfo / (order + 1), self.times)
        return out

    def analyse(self, samples: np.ndarray, sfo: np.ndarray) -> np.ndarray:
        """Apply the adjoint of `synthesise`, and return coordinates in the basis."""
        values = np.zeros((len(samples), len(self.bins)), complex)
        for order in self._orders(sfo):
            values += scipy.fft.fft((self.fold @ samples.T).T)[:, self.bins] * (-1j * self.omega) ** order
            samples = samples * np.outer(sfo / (order + 1), self.times)
        return values @ self.basis.conj()


_model = lru_cache(maxsize=8)(_Model)


def _gram(a: np.ndarray) -> np.ndarray:
    return (a.conj() @ a.swapaxes(-1, -2)).real


def _search(received: np.ndarray, model: _Model, cfo: np.ndarray, spacing: float) -> np.ndarray:
    """Return the CFO at which the taps explain most, on the branch of `cfo` and with η = 0."""
    centre = np.rint(cfo / spacing) * spacing
    offsets = np.linspace(-0.6, 0.6, 25) * spacing
    ramp = -2j * np.pi / model.size * model.times
    zeros = np.zeros(len(cfo))
    centred = received * np.exp(np.outer(centre, ramp))
    heights = [np.linalg.norm(model.analyse(centred * np.exp(offset * ramp), zeros), axis=1) for offset in offsets]
    return centre + offsets[np.argmax(heights, axis=0)]


def _refine(received: np.ndarray, model: _Model, start: np.ndarray, spurs: np.ndarray) -> np.ndarray:
    """Run Gauss-Newton from each row's (cfo, sfo). Return a table of cfo, sfo, their deviations and the SNR.

    `spurs` has a row a frame of frequencies (in subcarriers, NaN for none) whose amplitudes are fitted too.
    """
    ramp = 2 * np.pi / model.size * model.times
    table = np.empty((len(start), 5))
    active = np.arange(len(start))
    limit = 4 / (np.abs(model.times).max() * np.abs(model.omega).max())  # beyond this the start was no estimate
    turn = start[:, 0] * (1 + start[:, 1])
    sfo = np.clip(start[:, 1], -limit, limit)
    tones = np.nan_to_num(np.exp(1j * spurs[..., None] * ramp))
    tones = np.concatenate([tones, 1j * tones], axis=1)
    amplitudes = np.zeros(tones.shape[:2])
    coordinates = model.analyse(received * np.exp(-1j * np.outer(turn, ramp)), sfo)
    for _ in range(_STEPS):
        back = np.exp(-1j * np.outer(turn, ramp))
        values = coordinates @ model.basis.T
        signal = model.synthesise(values, sfo)
        stretch = model.times * model.synthesise(1j * model.omega * values, sfo)
        residual = (received - np.einsum("fs,fsn->fn", amplitudes, tones)) * back - signal
        columns = np.concatenate([np.stack([residual, 1j * ramp * signal, stretch], 1), tones * back[:, None]], axis=1)
        inside = np.stack([model.analyse(column, sfo) for column in columns.swapaxes(0, 1)], axis=1)
        gram = _gram(columns) - _gram(inside)  # the taps projected out
        scales = np.sqrt(np.maximum(np.einsum("fii->fi", gram[:, 1:, 1:]), 1e-300))
        outer = scales[:, :, None] * scales[:, None, :]
        inverse = np.linalg.inv(gram[:, 1:, 1:] / outer + 1e-9 * np.eye(scales.shape[1]))
        step = np.einsum("fij,fj->fi", inverse, gram[:, 1:, 0] / scales) / scales
        turn = turn + step[:, 0]
        sfo = np.clip(sfo + step[:, 1], -limit, limit)
        amplitudes = amplitudes + step[:, 2:]
        coordinates = coordinates + inside[:, 0] - np.einsum("fi,fic->fc", step, inside[:, 1:])

        gained = np.einsum("fi,fi->f", step, gram[:, 1:, 0])
        energy = np.sum(np.abs(signal) ** 2, axis=1)
        noise = np.maximum(gram[:, 0, 0] - gained, 1e-14 * energy) / max(1, len(ramp) - model.basis.shape[1] - 1)
        cfo = turn / (1 + sfo)
        cover = inverse[:, :2, :2] / outer[:, :2, :2] * noise[:, None, None] / 2
        cfo_var = cover[:, 0, 0] - 2 * cfo * cover[:, 0, 1] + cfo**2 * cover[:, 1, 1]
        snr_db = 10 * np.log10(energy / len(ramp) / noise)
        table[active] = np.column_stack([cfo, sfo, np.sqrt(cfo_var), np.sqrt(cover[:, 1, 1]), snr_db])
        # Each frame stops by itself, so the batch makes no difference.
        going = gained > _CONVERGED * gram[:, 0, 0]
        if not going.any():
            break
        state = active, received, tones, amplitudes, coordinates, turn, sfo
        active, received, tones, amplitudes, coordinates, turn, sfo = (values[going] for values in state)
    return table


def improve(
    rows: np.ndarray,
    waveform: Waveform,
    first: int,
    taps: int,
    table: np.ndarray,
    spurs: np.ndarray | None = None,
    exact: bool = False,
) -> None:
    """Replace `kim`'s rows of `table` by the refined ones, except where the taps do not fit the samples.

    They do not when they leave clearly more noise than `kim` saw (the channel is longer than the span, or the
    transmitter distorts), or move the estimate further than added information can.

    The taps lie at delays `first` onwards in `rows`. With `exact`, as in equation (1), those delays are whole samples
    at the preamble's first sample, so any fraction of a sample after it is drift and tells of η. A stream's timing is
    never that exact; there the delays are counted at the preamble's middle, where they are independent of η.
    """
    usable = np.flatnonzero(np.isfinite(table).all(axis=1) & np.isfinite(rows).all(axis=1))
    if not len(usable):
        return
    before = table[usable]
    model = _model(waveform, first, taps, rows.shape[1], exact)
    received = rows[usable][:, model.index].astype(complex)
    start = before[:, :2].copy()
    # Where `kim`'s η is mostly noise, a start nearer to zero is nearer to the truth, and saves steps.
    start[:, 1] /= 1 + (before[:, 3] / MAX_SFO) ** 2
    # `kim` multiplies noise by noise, and in a deep fade fails outright. The taps' coherent sum still shows the CFO.
    weak = before[:, 4] < _WEAK_DB
    if weak.any():
        start[weak, 0] = _search(received[weak], model, start[weak, 0], waveform.fft_len / waveform.lag)
        start[weak, 1] = 0
    after = _refine(received, model, start, np.zeros((len(usable), 0)) if spurs is None else spurs[usable])
    noise_growth = (1 + 10 ** (before[:, 4] / 10)) / (1 + 10 ** (after[:, 4] / 10))
    fits = (noise_growth < 1 + _NOISE_DEVIATIONS / np.sqrt(len(waveform.carriers))) & np.isfinite(after).all(axis=1)
    fits &= weak | np.all(np.abs(after[:, :2] - before[:, :2]) < _FURTHEST_FROM_KIM * before[:, 2:4], axis=1)
    table[usable[fits], :4] = after[fits, :4]
