"""One batch of trials at one SNR, by either engine."""

from functools import lru_cache

import numpy as np
import scipy.fft

from ..dsp.channel.equation_1 import carrier_waves, received_preambles
from ..dsp.channel.impairments import complex_noise
from ..dsp.estimators.batch import estimate, symbol_windows
from ..dsp.estimators.bounds import BOUNDS
from ..dsp.estimators.scoring import Score
from .settings import ERROR_TERMS, Study

_waves = lru_cache(maxsize=1)(carrier_waves)


def _score(squares: np.ndarray) -> Score:
    found = np.isfinite(squares).all(axis=1)
    score = Score(missed=int(np.sum(~found)))
    score.add(squares[found])
    return score


def _error_terms(study: Study, preambles: np.ndarray) -> np.ndarray:
    """Return the mean |N(k)|² of (8) and |E(k)|² of (13) a frame, on the paper's scale of unit power a carrier."""
    waveform = study.waveform
    spectra = scipy.fft.fft(symbol_windows(preambles, waveform))[..., waveform.carriers]
    r0, r1 = spectra.swapaxes(0, 1) * np.sqrt(len(waveform.carriers)) / waveform.fft_len
    shifts = waveform.carriers * study.sfo + study.cfo * (1 + study.sfo)
    noise = r1 - np.exp(2j * np.pi * waveform.lag / waveform.fft_len * shifts) * r0
    return np.column_stack([np.mean(np.abs(noise) ** 2, axis=1), np.mean(np.abs(noise / r0) ** 2, axis=1)])


def run_batch(study: Study, snr_db: float, batch: int, count: int) -> dict[str, Score]:
    """Return a score for each method and bound, and for Fig. 1. The seed depends on the SNR and the batch alone."""
    waveform, rng = study.waveform, study.generator(round(snr_db * 1000) + 10**6, batch)
    taps = np.ones((count, 1), complex)
    if study.profile:
        taps = complex_noise(rng, (count, study.taps)) * np.sqrt(study.profile)
    preambles = received_preambles(waveform, taps, _waves(waveform, study.cfo, study.sfo))
    preambles += complex_noise(rng, preambles.shape) * 10 ** (-snr_db / 20)
    scores = {}
    if study.engine == "flowgraph":
        from ..flowgraphs.scored_link import score_link

        seed = int(rng.integers(1 << 32))
        scores = score_link(waveform, study.methods, count, study.cfo, study.sfo, snr_db, study.profile, seed)
    for method in () if scores else study.methods:
        found = estimate(
            preambles, waveform, method, max_cfo=study.max_cfo, taps=study.taps if method == "time-ml" else None
        )
        scores[method] = _score(np.column_stack([found.cfo - study.cfo, found.sfo - study.sfo]) ** 2)
    for name, bound in BOUNDS.items():
        scores[name] = _score(np.column_stack(bound(waveform, taps, snr_db, cfo=study.cfo, sfo=study.sfo)))
    scores[ERROR_TERMS] = _score(_error_terms(study, preambles))
    return scores
