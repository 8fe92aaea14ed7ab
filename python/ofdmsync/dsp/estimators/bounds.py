"""Cramér-Rao bounds on the variances of ε and η, for three states of knowledge about the channel.

Each takes a waveform, the channel's taps (one row, or a row a channel) and the SNR of a unit-power channel, and returns
`(cfo, sfo)`: floats for one channel, and otherwise a value a channel. They bound unbiased estimators only, and are
reached only where the noise is small beside the signal on each carrier.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from .. import checks
from ..channel.equation_1 import carrier_waves
from ..channel.impairments import complex_noise, frequency_response
from ..signals.waveform import Waveform, as_waveform
from .kim import levellers
from .time_ml import clean_samples


class Bound(NamedTuple):
    cfo: Any
    sfo: Any


def _checked(taps: ArrayLike, snr_db: float, cfo: float, sfo: float) -> tuple[np.ndarray, float]:
    """Return the taps as an array and the noise power."""
    checks.number("cfo", cfo)
    checks.number("sfo", sfo, -0.1, 0.1)
    array = checks.vector("taps", np.ravel(taps)).reshape(np.shape(taps))
    if array.ndim not in (1, 2) or not np.any(array, axis=-1).all():
        raise ValueError("taps must be a list, or a row a channel, and not all zero")
    return array, 10 ** (-checks.number("snr_db", snr_db, -300, 300) / 10)


def _invert(f00: np.ndarray, f01: np.ndarray, f11: np.ndarray) -> Bound:
    """Equations (22) and (23)."""
    determinant = f00 * f11 - f01**2
    return Bound(f11 / determinant, f00 / determinant)


def _time_domain(
    waveform: Waveform, taps: np.ndarray, noise: float, cfo: float, sfo: float, samples: np.ndarray, known: bool
) -> Bound:
    """Invert F = (2/σ²)·Re(Dᴴ D), where D holds the derivatives of (1). For known taps that is (19)-(21)."""
    waves = carrier_waves(waveform, cfo, sfo)[:, samples]
    delays = frequency_response(waveform, np.eye(taps.shape[-1]))
    ramp = 2j * np.pi * samples / waveform.fft_len
    by_cfo = ramp * (1 + sfo) * (delays @ waves)
    by_sfo = ramp * (delays * (waveform.carriers + cfo) @ waves)
    if not known:
        basis = scipy.linalg.orth((delays @ waves).T)
        by_cfo, by_sfo = (d - d @ basis.conj() @ basis.T for d in (by_cfo, by_sfo))
    pairs = (by_cfo, by_cfo), (by_cfo, by_sfo), (by_sfo, by_sfo)
    return _invert(*(2 / noise * np.sum(taps @ (a @ b.conj().T) * taps.conj(), axis=-1).real for a, b in pairs))


def crb_paper(waveform: Waveform | str, taps: ArrayLike, snr_db: float, *, cfo: float = 0.0, sfo: float = 0.0) -> Bound:
    """The paper's bound, equations (19)-(23). It takes the channel as known, so no receiver reaches it."""
    waveform = as_waveform(waveform)
    window = waveform.guard_len + np.arange(waveform.fft_len)
    samples = np.concatenate([window, window + waveform.lag])
    return _time_domain(waveform, *_checked(taps, snr_db, cfo, sfo), cfo, sfo, samples, known=True)


def crb_unknown_taps(
    waveform: Waveform | str, taps: ArrayLike, snr_db: float, *, cfo: float = 0.0, sfo: float = 0.0
) -> Bound:
    """The bound for L unknown taps, over all samples but the first L − 1 of each prefix. `time-ml` meets it."""
    waveform = as_waveform(waveform)
    taps, noise = _checked(taps, snr_db, cfo, sfo)
    length = checks.integer("the number of taps", taps.shape[-1], 1, waveform.guard_len + 1)
    return _time_domain(waveform, taps, noise, cfo, sfo, clean_samples(waveform, 0, length), known=False)


def crb_unknown_channel(
    waveform: Waveform | str, taps: ArrayLike, snr_db: float, *, cfo: float = 0.0, sfo: float = 0.0
) -> Bound:
    """The bound when each carrier has an unknown gain, so that only the turn from R0 to R1 informs. `kim` meets it."""
    waveform = as_waveform(waveform)
    taps, noise = _checked(taps, snr_db, cfo, sfo)
    snr = np.abs(frequency_response(waveform, taps) * (levellers(waveform) * waveform.known_symbols)[1]) ** 2
    snr *= waveform.fft_len / len(waveform.carriers) / noise
    scale = 2 * np.pi * waveform.lag / waveform.fft_len
    by_cfo, by_sfo = np.full(len(waveform.carriers), scale * (1 + sfo)), scale * (waveform.carriers + cfo)
    return _invert(snr @ by_cfo**2, snr @ (by_cfo * by_sfo), snr @ by_sfo**2)


BOUNDS = {"crb-paper": crb_paper, "crb-unknown-channel": crb_unknown_channel, "crb-unknown-taps": crb_unknown_taps}


def mean_bounds(waveform: Waveform, profile: np.ndarray | None) -> dict[str, np.ndarray]:
    """Return each bound's (cfo, sfo) at 0 dB, averaged over Rayleigh channels of a profile, or for a flat channel."""
    taps = np.ones((1, 1))
    if profile is not None:
        taps = complex_noise(np.random.default_rng(0), (4000, len(profile))) * np.sqrt(profile)
    names = ("crb-paper", "crb-unknown-channel")
    return {name: np.mean(BOUNDS[name](waveform, taps, 0.0), axis=1) for name in names}
