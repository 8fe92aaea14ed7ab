# SPDX-License-Identifier: GPL-3.0-or-later
"""Frames that begin with one Schmidl–Cox symbol alone, as GNU Radio's `ofdm_tx` sends them with `sync_word2=()`.

That symbol uses only the carriers k = 2j + p, where p is 0 or 1. So it is the paper's preamble at half the FFT length:
two identical symbols on the carriers j, behind a shared prefix, and p/2 of their spacing off centre. The ordinary
synchroniser finds and measures that. The channel on the carriers in between is interpolated.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...dsp.checks import MAX_SFO
from ...signals.gr_ofdm import OfdmTx
from ...signals.waveform import Waveform
from .synchroniser import Preambles, Synchroniser

_NEIGHBOURS = 8  # of the word's carriers, from which each gain is interpolated
_NOISE = 0.15  # over the constellation's size: the share of noise at which packets begin to fail
_WIDEST_DELAYS = 0.4  # of the FFT length. Every other carrier cannot tell delays half of it apart


class Interpolator(NamedTuple):
    """A row for each of the waveform's carriers. Its gain is Σ weights · (the gains at `neighbours`)."""

    neighbours: np.ndarray  # indices into the word's own carriers
    weights: np.ndarray


def word_of(waveform: Waveform) -> tuple[np.ndarray, np.ndarray]:
    """Return which of the waveform's carriers the word uses, and its values there."""
    used = np.flatnonzero(waveform.known_symbols[0])
    return used, waveform.known_symbols[0, used]


@lru_cache(maxsize=16)
def interpolator(waveform: Waveform) -> Interpolator:
    """Return the Wiener filter for paths that lie anywhere within half a prefix of delay 0."""
    known = waveform.carriers[word_of(waveform)[0]]
    count = min(_NEIGHBOURS, len(known))
    firsts = np.clip(np.searchsorted(known, waveform.carriers) - count // 2, 0, len(known) - count)
    neighbours = firsts[:, None] + np.arange(count)
    distances = known[neighbours] - waveform.carriers[:, None]
    delays = min((waveform.cp_len + 2) / waveform.fft_len, _WIDEST_DELAYS)
    assert isinstance(waveform.standard, OfdmTx)
    noise = _NOISE / 2**waveform.standard.known_bits
    covariances = np.sinc(delays * (distances[:, :, None] - distances[:, None, :])) + noise * np.eye(count)
    return Interpolator(neighbours, np.linalg.solve(covariances, np.sinc(delays * distances)[..., None])[..., 0])


class OneWordSynchroniser(Synchroniser):
    """Searches for the word's two halves, and gives its results in terms of the whole waveform."""

    def __init__(self, waveform: Waveform, max_cfo: float, is_prompt: bool) -> None:
        used, values = word_of(waveform)
        self._whole = waveform
        self._parity = int(waveform.carriers[used[0]] % 2)
        size = waveform.fft_len // 2
        prefix = min(waveform.cp_len, size) // 2
        halves = Waveform(size, prefix, waveform.carriers[used] // 2, values, shared_prefix=True)
        super().__init__(halves, max_cfo=min(max_cfo + self._parity, size) / 2, is_prompt=is_prompt)

    def _finish(self, count: int) -> Preambles:
        frames, channels = super()._finish(count)
        for name in ("cfo", "removed", "tone"):
            frames[name] = 2 * frames[name] - self._parity
        frames["cfo_std"] *= 2
        neighbours, weights = interpolator(self._whole)
        # The windows began half a prefix before the channel's middle, and the interpolator needs that at delay 0.
        ramp = np.exp(1j * np.pi * self._whole.carriers * self._waveform.guard_len / self._whole.fft_len)
        centred = channels * ramp[word_of(self._whole)[0]]
        return Preambles(frames, np.einsum("fkn,kn->fk", centred[:, neighbours], weights) / ramp)


def with_prior(starts: np.ndarray, frames: np.ndarray) -> np.ndarray:
    """Give the tracker's Starts their frames' deviations. Half a symbol often shows less of the SFO than we know."""
    trust = MAX_SFO**2 / (MAX_SFO**2 + frames["sfo_std"] ** 2)
    starts["sfo"] *= trust
    starts["sfo_std"] = frames["sfo_std"] * np.sqrt(trust)
    starts["cfo_std"] = frames["cfo_std"]
    return starts
