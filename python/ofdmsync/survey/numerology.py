# SPDX-License-Identifier: GPL-3.0-or-later
"""Tell whether samples are OFDM, and find their useful length N and their prefix G.

A prefix makes x[n + N] repeat x[n] for G samples in every N + G. Pilots, tones and looped signals make repeats too, so
each lag that stands out is put to a proof. The similarity at that lag,

    u[n] = 2·Re(x[n + N]·x*[n]·e^(−jφ)) / (|x[n]|² + |x[n + N]|²),

must be a train of pulses with a period S and a width S − N, and be low between them. With a height a and a duty d, its
autocovariance then has a triangle of height a²·d and that half-width at S. Of the lags that pass, N is the shortest
with a high a: pilots give a low one, and a preamble that comes again gives a long lag.

Many pilots, or few symbols, upset those averages. A strong signal has a second proof: its pulses show one by one.
"""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.interpolate
import scipy.ndimage
import scipy.signal

from ..dsp.spectral_lines import line_gains
from ..dsp.spurs import without_tones
from .exact_prefixes import exact_period
from .occupancy import Band, cut_out, in_use

_OVERSAMPLING = 2.0  # so that a whole lag is near enough
# Lags, in the band's own samples:
_SHORTEST = 16
_LONGEST = 1 << 17
_LONGEST_WINDOWED = 1 << 13
_LEAST_SYMBOLS = 6
_MOST_SAMPLES = 1 << 20
_PROOF_SAMPLES = 1 << 17
_PROOF_SYMBOLS = 100
_PEAK_DEVIATIONS = 4.0
_PULSE_DEVIATIONS = 6.0
_MOST_LAGS = 10  # of each search
_STRETCH = 50  # windows in a row, which span a whole symbol
_STRETCHES_A_PREAMBLE = 6  # one stretch in so many may hold a preamble
_BEYOND_ECHOES = 400  # lags. A few longer ones are always tried, as a channel's paths can fill the list
# For prefixes that show one by one: their similarity, that between them, and the share of the symbols that show.
_PLAIN_PREFIX = 0.7
_PLAIN_GAP = 0.45
_PLAIN_SHARE = 0.3
_LEAST_PLAIN = 7  # symbols
_FEW_SYMBOLS = 60
_PREFIXES = 1 / 140, 0.85  # that are searched, as shares of N. DVB-T2's shortest is 1/128
_LONGEST_PREFIX = 0.8  # DRM's is 11/14
_NARROWEST = 3.0  # prefix. Nearer to the lag, u repeats because it shares a sample
_HEIGHTS = 0.15, 1.25  # a: that at -6 dB, and 1 with room for noise
_OTHER_LAGS = 0.61, 0.79  # as shares of the lag, and no simple fractions, at which pilots would repeat
_NEARLY_HIGHEST = 0.6
# How many times higher and clearer one proof must be, to rule another out:
_HIGHER = 1.2
_CLEARER = 2.0
_BETWEEN_PULSES = 0.3  # the most that pilots repeat there
_LEAST_KURTOSIS = 1.7  # noise and OFDM have 2, one carrier of QAM less than 1.65, and FM 1
_CLIPPED_KURTOSIS = 1.25  # that clipped OFDM keeps
_TRIANGLE = 0.3  # of its height, by which it may miss half of that at half its width
_RIPPLE = 0.5  # of the triangles' height. A tone gives 0.7, and prefixes beside a chirp up to 0.25
_MOST_GROWTH = 1.5  # from the first triangle to a later one, which only chance makes higher
_LEAST_RISE = 0.75  # of the pulses' share of the mean, that pilots may cancel
# The correlation: DRM's longest prefix gives 0.44:
_LOOPED = 0.5
_LOOP_SAMPLES = 1 << 18
_SYMBOLS_A_LOOP = 4, 16  # below the first, a loop's repeats cannot be told from a prefix's; below the second, hardly
_PLAIN_DEVIATIONS = 9.0  # that are then needed
_FAINT_DEVIATIONS = 6.0  # below which only a usual prefix counts
_USUAL_DUTY = 0.26  # of a symbol, at most
_TONE_BINS = 128  # so that a tone is taken out if it has about 5% of the band's power
_NOTCH = 1e-3  # of the rate: wide enough for a tone that wanders
_MARGIN = 8  # samples
_PERIODS = 8  # over which the period is read
_ASIDES = np.linspace(0.15, 0.75, 5)  # of a prefix. Several, so that no ripple suits them all
_SAME_SYMBOL = 1.1  # times the shortest period, within which lags are rivals for one symbol


class Numerology(NamedTuple):
    """Lengths are in the input's samples."""

    useful: float
    symbol: float  # with its prefix
    blur: float = 0.0  # by which the useful length may be off

    @property
    def prefix(self) -> float:
        return self.symbol - self.useful


class _Proof(NamedTuple):
    height: float
    lag: float
    period: float
    clarity: float  # in deviations of chance


def _notched(x: np.ndarray) -> np.ndarray:
    """Return the samples without strong tones, which would fill the pauses between bursts.

    The filter that follows a tone works in blocks, whose traces would pass for symbols. So it only finds them here.
    """
    clean = without_tones(x, _TONE_BINS)
    if clean is x:
        return x
    spectrum = scipy.fft.fft(x)
    width = max(3, round(_NOTCH * len(x)))
    tones, all_power = (
        scipy.ndimage.uniform_filter1d(np.abs(part) ** 2, width, output=float, mode="wrap")
        for part in (scipy.fft.fft(x - clean), spectrum)
    )
    return scipy.fft.ifft(spectrum * (tones < all_power / 2))


def _without_lines(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the samples with the spectrum's lines cut down, and their autocorrelation with its slopes eased too."""
    size = scipy.fft.next_fast_len(len(x) * 9 // 8 // 256 + 1) * 256
    spectrum = scipy.fft.fft(x, size)
    powers = np.abs(spectrum) ** 2
    coarse = scipy.ndimage.median_filter(powers.reshape(256, -1).mean(axis=1), 5, mode="wrap")
    usual = np.repeat(scipy.ndimage.uniform_filter1d(coarse, 5, mode="wrap") + coarse.mean() / 2, size // 256)
    gains = line_gains(powers, 100 * usual)
    correlation = np.abs(scipy.fft.rfft(powers * gains / usual))[: min(_LONGEST, len(x) // _LEAST_SYMBOLS)]
    return scipy.fft.ifft(spectrum * np.sqrt(gains))[: len(x)], correlation / (correlation[0] + 1e-30)


def _correlated_lags(correlation: np.ndarray, count: int) -> list[int]:
    """Return the highest peaks, short lags preferred. This finds a weak signal, if its pilots are few."""
    places = scipy.signal.find_peaks(correlation, _PEAK_DEVIATIONS * (_OVERSAMPLING / count) ** 0.5)[0]
    places = places[places >= _SHORTEST]
    places = places[np.argsort(-correlation[places] / places**0.25)]
    return np.union1d(places[:_MOST_LAGS], places[places > _BEYOND_ECHOES][:3]).tolist()


def _spread(places: np.ndarray, count: int) -> np.ndarray:
    """Return about `count` of the places, in stretches from start to end, so that one preamble cannot outweigh them."""
    if len(places) <= count:
        return places
    starts = np.linspace(0, len(places) - _STRETCH, count // _STRETCH).astype(int)
    return places[np.add.outer(starts, np.arange(_STRETCH)).ravel()]


def _trimmed_mean(rows: np.ndarray) -> np.ndarray:
    """Return each column's mean without its best stretches. A chirp matches at many lags, but only where it stands."""
    count = len(rows) // _STRETCH
    if count < _STRETCHES_A_PREAMBLE:
        return rows.mean(axis=0)
    means = np.sort(rows[: count * _STRETCH].reshape(count, _STRETCH, -1).mean(axis=1), axis=0)
    return means[: count - count // _STRETCHES_A_PREAMBLE].mean(axis=0)


def _matching_lags(x: np.ndarray) -> list[int]:
    """Return the lags at which short windows come again almost exactly, which no pilots make them do."""
    found = []
    low = _SHORTEST
    # Clip the peaks that equal pilots add up to, as those would match at many lags.
    magnitudes = np.abs(x)
    x = x / np.maximum(magnitudes, np.median(magnitudes) + np.float32(1e-30))
    sums = np.cumsum(np.r_[0, np.abs(x) ** 2], dtype=float)
    while low < min(_LONGEST_WINDOWED, len(x) / _LEAST_SYMBOLS / 2):
        width = max(6, low // 20)
        size = scipy.fft.next_fast_len(low + width + 4)
        firsts = _spread(np.arange(0, len(x) - low - size, width), max(700, 500_000 // low))
        windows, later = (np.lib.stride_tricks.sliding_window_view(x, length) for length in (width, size))
        spectra = scipy.fft.fft(later[firsts + low - 2]) * scipy.fft.fft(windows[firsts], size).conj()
        matches = np.abs(scipy.fft.ifft(spectra, overwrite_x=True)[:, : low + 4]) ** 2
        energies = (sums[width:] - sums[:-width] + 1e-9).astype(np.float32)
        matches /= (
            np.lib.stride_tricks.sliding_window_view(energies, low + 4)[firsts + low - 2] * energies[firsts, None]
        )
        scores = _trimmed_mean(matches * matches * matches)
        places = scipy.signal.find_peaks(scores)[0]
        found += [(scores[at] - np.median(scores), low - 2 + at) for at in places[np.argsort(-scores[places])][:3]]
        low *= 2
    return [int(lag) for _, lag in sorted(found, reverse=True)[:_MOST_LAGS]]


def _similarity(x: np.ndarray, lag: float) -> np.ndarray:
    """φ is that of the short windows that repeat best."""
    count = min(len(x) - int(lag) - 2 * _MARGIN - 1, max(_PROOF_SAMPLES, round(_PROOF_SYMBOLS * lag)))
    early = x[_MARGIN : _MARGIN + count]
    width = max(3, int(lag) // 40)
    late = x[_MARGIN + int(lag) :][:count]
    products = late * early.conj() * (2 / (np.abs(early) ** 2 + np.abs(late) ** 2 + np.float32(1e-30)))
    means = products[: count // width * width].reshape(-1, width).mean(axis=1)
    return (products * np.complex64(np.exp(-1j * np.angle(np.sum(means * np.abs(means) ** 6))))).real


class _Covariance:
    """The autocovariance of the similarity at one lag."""

    def __init__(self, x: np.ndarray, lag: float) -> None:
        u = _similarity(x, lag)
        reach = round(2.3 * (_PERIODS + 1) * lag)
        size = scipy.fft.next_fast_len(len(u) + reach, real=True)
        self.mean = float(u.mean())
        self.centred = u - self.mean
        self._values = scipy.fft.irfft(np.abs(scipy.fft.rfft(self.centred, size)) ** 2, size)[:reach] / len(u)
        self.noise = np.sqrt(1.5 * _OVERSAMPLING / len(u)) * self._values[0]

    def contrast(self, places: np.ndarray | float, aside: np.ndarray | float) -> np.ndarray:
        """Return by how much it is higher at `places` than that far to each side."""
        lags = np.arange(len(self._values))
        middle, before, after = np.interp(np.array([places, places - aside, places + aside]), lags, self._values)
        return middle - (before + after) / 2


def _best_period(covariance: _Covariance, lag: float) -> float:
    first = lag + max(_NARROWEST, _PREFIXES[0] * lag)
    last = lag * (1 + _PREFIXES[1])
    periods = np.arange(first, last, max(0.125, lag / 4000))[:, None]
    multiples = np.arange(1, _PERIODS + 1)
    scores = covariance.contrast(periods * multiples[:3], np.minimum(periods - lag, periods / 2)) @ [1, 0.7, 0.5]
    period = periods[scores.argmax(), 0]
    # A chirp before each frame puts a ripple on the first triangles. Later ones have none, and show the period better.
    near = period + np.linspace(-1, 1, 401)[:, None] * (0.5 + (period - lag) / 4)
    asides = np.maximum(2.0, (period - lag) * _ASIDES)
    scores = sum(covariance.contrast(near * multiples, aside) for aside in asides) @ 0.9**multiples
    return near[np.argmax(scores), 0]


def _stand_out(found: np.ndarray, noise: float) -> bool:
    """`found` are the triangles' heights at 1, 2 and 3 periods. Later ones may be lower, as frames end."""
    together = min(found.sum() / 3**0.5, 2 * found[0])
    return bool(
        max(found[0], together) > _PULSE_DEVIATIONS * noise
        and found[1] > max(found[0] / 4, _PULSE_DEVIATIONS / 2 * noise)
        and found.max() < _MOST_GROWTH * found[0]
    )


def _has_plain_prefixes(x: np.ndarray, lag: float, period: float) -> bool:
    """Tell whether many symbols begin three pulses in a row, a period apart, with a low similarity between them."""
    width = round(period - lag)
    pulses = scipy.ndimage.uniform_filter1d(_similarity(x, lag), max(round(0.7 * width), 4))
    places = scipy.signal.find_peaks(
        pulses[: max(0, len(pulses) - round(2 * period))], _PLAIN_PREFIX, distance=lag / 2
    )[0]
    later = pulses[places[:, None] + np.rint(period * np.array([1, 2, 0.3, 0.5, 0.7, 1.5])).astype(int)]
    count = np.count_nonzero((later[:, :2].min(axis=1) > _PLAIN_PREFIX) & (later[:, 2:].mean(axis=1) < _PLAIN_GAP))
    return width < _USUAL_DUTY * period and count >= max(_LEAST_PLAIN, _PLAIN_SHARE * len(pulses) / period)


def _is_ripple(covariance: _Covariance, period: float, width: float) -> bool:
    """Tell whether the covariance swings as much between the triangles as at them. A chirp's similarity is a tone."""
    if width > _USUAL_DUTY * period:  # such triangles leave no room between them
        return False
    between = covariance.contrast(period * np.linspace(1.4, 1.6, 40), width)
    return bool(np.sqrt(np.mean(between**2)) > _RIPPLE * covariance.contrast(period * np.arange(1, 3), width).mean())


def _is_frame_period(x: np.ndarray, covariance: _Covariance, period: float, width: float) -> bool:
    """Tell whether the pulses are a preamble that comes again. Then a lag of that whole period has the same pulses.

    Constant pilots also give pulses at that lag, but in other places.
    """
    triangle = covariance.contrast(period, width)
    again = _Covariance(x, round(period))
    has_pulses = again.contrast(2 * period, 2 * width) > triangle / 3  # one period on, u shares a sample with itself
    count = min(len(again.centred), len(covariance.centred))
    are_the_same = np.mean(again.centred[:count] * covariance.centred[:count]) > triangle / 2
    return bool(has_pulses and are_the_same or again.mean > _BETWEEN_PULSES)


@np.errstate(all="ignore")
def _prove(x: np.ndarray, lag: float, needs_both: bool) -> _Proof | None:
    covariance = _Covariance(x, lag)
    period = _best_period(covariance, lag)
    noise = covariance.noise
    width = period - lag
    duty = 1 - lag / period
    found = covariance.contrast(period * np.arange(1, 4), width)
    slope = covariance.contrast(period, width / 2)
    if width > _LONGEST_PREFIX * lag or len(x) < _LEAST_SYMBOLS * period:
        return None
    height = np.sqrt(max(found[0], 0.0) / duty)
    is_triangle = abs(slope - found[0] / 2) < _TRIANGLE * found[0] + 2 * noise
    rest = covariance.mean - height * duty
    # Pulses go one way, and so raise the mean. A chirp's similarity swings both ways.
    fits = _HEIGHTS[0] < height < _HEIGHTS[1] and abs(rest) < _BETWEEN_PULSES and rest > -_LEAST_RISE * height * duty
    is_plain = found[0] > _PULSE_DEVIATIONS / 2 * noise and _has_plain_prefixes(x, lag, period)
    proofs = is_plain, _stand_out(found, noise) and is_triangle and fits
    if not (all(proofs) if needs_both else any(proofs)):
        return None
    # Other lags show what chance gives. That is far more than noise for a signal that is narrow, or looped.
    others = [_Covariance(x, round(lag * other)) for other in _OTHER_LAGS]
    places = period * np.linspace(1, _PERIODS, 200)
    chance = max(np.sqrt(np.mean(other.contrast(places, width) ** 2)) for other in others)
    # Where the samples repeat with that period many times, as in a short training field, any lag has pulses.
    is_any_lag = sum(float(other.contrast(2 * period, width)) for other in others) > found[1] / 2
    is_frame = _is_frame_period(x, covariance, period, width)
    if is_plain and not (is_frame or needs_both):
        return _Proof(max(height, _PLAIN_PREFIX), lag, period, max(found[0] / chance, _PLAIN_DEVIATIONS + 1))
    is_clear = found[0] > _FAINT_DEVIATIONS * chance or duty < _USUAL_DUTY
    is_proven = is_clear and _stand_out(found, chance) and not (is_any_lag or is_frame)
    if not is_proven or _is_ripple(covariance, period, width):
        return None
    return _Proof(height, lag, period, found[0] / chance)


def _with_exact(proofs: list[_Proof], x: np.ndarray, lags: set[int]) -> list[_Proof]:
    """Where there are few symbols, exact repeats are surer than a faint average, and take its place."""
    if any(proof.clarity > _PLAIN_DEVIATIONS for proof in proofs):
        return proofs
    periods = {lag: exact_period(x, lag) for lag in lags if len(x) < _FEW_SYMBOLS * lag}
    exact = [_Proof(1.0, lag, period, _PLAIN_DEVIATIONS + 1) for lag, period in periods.items() if period]
    return exact or proofs


def _loop_length(x: np.ndarray) -> float:
    """Return after how many samples nearly all comes again, as when a file is sent in a loop."""
    correlation = _without_lines(x[:_LOOP_SAMPLES])[1][_SHORTEST:]
    return _SHORTEST + int(np.argmax(correlation > _LOOPED)) if correlation.max(initial=0) > _LOOPED else np.inf


def _sharpened(x: np.ndarray, proof: _Proof) -> float:
    """Return the lag, to a small part of a sample, at which the prefixes repeat best."""
    u = _similarity(x, proof.lag)
    width = proof.period - proof.lag
    pulses = scipy.ndimage.uniform_filter1d(u, max(2, round(0.7 * width)))
    near = scipy.ndimage.uniform_filter1d(pulses, round(proof.period / 2) * 2 + 1)
    places = np.flatnonzero(pulses - near > np.quantile(pulses - near, 1 - 0.4 * width / proof.period)) + _MARGIN
    lags = proof.lag + np.arange(-3, 4)
    matches = [abs(np.vdot(x[places], x[places + int(lag)])) / np.linalg.norm(x[places + int(lag)]) for lag in lags]
    fine = np.linspace(lags[1], lags[-2], 401)
    return float(fine[scipy.interpolate.CubicSpline(lags, matches)(fine).argmax()])


def _outdoes(one: _Proof, other: _Proof) -> bool:
    """A chirp that begins each frame can pass at some lag, but lower and far less clearly than the prefixes do."""
    return one.height > _HIGHER * other.height and one.clarity > _CLEARER * other.clarity


def find_numerology(spectrum: np.ndarray, band: Band, is_retry: bool = False) -> Numerology | None:
    """Return the numerology of one band of a transformed stretch, if it is OFDM.

    A signal that has failed once is given a second chance to pass by luck, so a retry needs a plain proof.
    """
    whole, step = cut_out(spectrum, band, _OVERSAMPLING)
    whole /= np.abs(whole).max() + np.float32(1e-30)
    x = in_use(_notched(whole), 64)
    used = len(x) / len(whole)
    x = x[:_MOST_SAMPLES]
    powers = np.abs(x) ** 2
    if len(x) < 8 * _SHORTEST * _LEAST_SYMBOLS or not np.mean(powers**2) > _CLIPPED_KURTOSIS * powers.mean() ** 2:
        return None
    # Clipped OFDM has the kurtosis of one carrier of QAM, so such a signal needs both proofs.
    needs_both = np.mean(powers**2) < _LEAST_KURTOSIS * powers.mean() ** 2
    x, correlation = _without_lines(x)
    with ThreadPoolExecutor(2) as pool:  # the transforms leave the GIL free
        prove = partial(_prove, x, needs_both=needs_both)
        lags = _correlated_lags(correlation, len(x))
        first = pool.map(prove, lags)
        matching = set(_matching_lags(x))
        others = pool.map(prove, matching - set(lags))
        proofs = list(filter(None, [*first, *others]))
    proofs = [proof for proof in proofs if proof.clarity > _PLAIN_DEVIATIONS or not is_retry]
    if not needs_both:
        proofs = _with_exact(proofs, x, matching.union(lags))
    proofs.sort(key=lambda proof: proof.lag)
    loop = min(_loop_length(whole) * used, len(x)) if proofs else 0.0  # what comes once holds no more symbols either
    proofs = [
        proof
        for proof in proofs
        if loop > proof.period * _SYMBOLS_A_LOOP[int(needs_both or proof.clarity < _PLAIN_DEVIATIONS)]
    ]
    proofs = [proof for proof in proofs if not any(_outdoes(other, proof) for other in proofs)]
    high = [proof for proof in proofs if proof.height > _NEARLY_HIGHEST * min(1.0, max(proofs).height)]
    best = max(
        (proof for proof in high if proof.period < _SAME_SYMBOL * high[0].period),
        key=lambda proof: proof.height**2 * (1 - proof.lag / proof.period) ** 0.5,
        default=None,
    )
    return Numerology(_sharpened(x, best) * step, best.period * step, step / 2) if best else None
