# SPDX-License-Identifier: GPL-3.0-or-later
"""Find and follow a DAB ensemble: its phase reference symbols give the SFO, and its prefixes the CFO."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage

from ..dsp.prefix import lag_products, prefix_cfo
from ..dsp.sample_buffer import SampleBuffer
from ..dsp.spectral_lines import without_spurs
from ..dsp.statistics import UNKNOWN, Estimate
from ..signals import dab
from .acquisition import USUAL_CFO, USUAL_SFO, Acquisition, Tuned, closer
from .baseband import Baseband, Guess, spectra_at
from .reference import Reference
from .repeats import LagSequence, rough_sfo
from .station import SEARCHED_SFO, Follower, Identity, Station

STRETCH = dab.FRAME + 8 * dab.SYMBOL
_SPACING = dab.RATE / dab.FFT_LEN
_LEAST_STRENGTH = 40.0  # over chance's, in a million tries
_CLEAR_WIN = 2.0  # times the strongest path that any other choice of carriers shows
_REST_SFO = 300e-6  # that a baseband may leave
_OFF_CENTRE = dab.PREFIX // 4  # samples by which a window may miss before it is taken again
_PREFIXES = 24  # of a frame that give its CFO
_FRAMES_A_CHECK = 8  # after which the SFO is measured within a frame again
_SENT = dab.phase_reference()
_LEAST_REPEAT = 0.4  # share of a prefix's power that comes again: that at about -2 dB
_LEAST_SYMBOLS = 8  # for their prefixes to stand out when they are folded


class Sighting(NamedTuple):
    strength: float
    place: float  # of the phase reference symbol's window
    cfo: float  # Hz
    is_swapped: bool  # I and Q


def _sent(is_swapped: bool) -> np.ndarray:
    return _SENT[::-1].conj() if is_swapped else _SENT


def _in_bins(values: np.ndarray) -> np.ndarray:
    out = np.zeros(dab.FFT_LEN, np.complex64)
    out[dab.CARRIERS] = values
    return out


def _channel(stream: SampleBuffer, place: float, cfo: float) -> np.ndarray:
    spectrum = spectra_at(stream, np.array([place]), dab.FFT_LEN, cfo / dab.RATE, place)[0, dab.CARRIERS]
    return without_spurs(spectrum) * _SENT.conj()


def _prefix_cfo(stream: SampleBuffer, place: float, rough: float, count: int) -> tuple[float, float]:
    """Return the CFO and its variance from the prefixes of `count` symbols, the first with its window at `place`.

    A tone repeats everywhere and not only in prefixes, so what repeats elsewhere is taken off.
    """
    first = round(place) - dab.PREFIX // 2
    x = np.nan_to_num(stream.between(first, first + count * dab.SYMBOL + dab.FFT_LEN))
    products = lag_products(x - x.mean(), dab.FFT_LEN).reshape(count, -1)
    inside = products[:, : dab.PREFIX].mean(axis=1)
    elsewhere = products[:, 3 * dab.PREFIX // 2 : -dab.PREFIX // 2].mean(axis=1)
    cfo = prefix_cfo(inside - elsewhere, rough / _SPACING)
    return cfo.value * _SPACING, cfo.variance * _SPACING**2 + 0.01


def _sfo_within_frame(stream: SampleBuffer, places: np.ndarray, cfo: float) -> Estimate:
    """Return η from neighbouring symbols. The fourth power takes their data off, unread."""
    spectra = spectra_at(stream, places, dab.FFT_LEN, cfo / dab.RATE, places[0])[:, dab.CARRIERS]
    turns = spectra[1:] * spectra[:-1].conj()
    fourths = np.sum(np.abs(turns) * np.exp(4j * np.angle(turns)), axis=0).astype(complex)
    match = Reference(dab.CARRIERS, dab.FFT_LEN, np.ones(len(fourths))).match(fourths, 4 * dab.SYMBOL * _REST_SFO)
    if not match.strength > _LEAST_STRENGTH:
        return UNKNOWN
    return Estimate(-match.delay / (4 * dab.SYMBOL), match.variance / (4 * dab.SYMBOL) ** 2 + 0.3e-6**2)


def _whole(stream: SampleBuffer, places: np.ndarray) -> np.ndarray:
    return places[(places > stream.first) & (places + dab.FFT_LEN < stream.end)]


def new_station(baseband: Baseband, sfo: Estimate) -> Station:
    lags = LagSequence(dab.MODE, dab.RATE, dab.FRAME // 8, sfo)
    return Station(Identity("dab", None, "mode I"), baseband, dab.FRAME, lags)


def brief_sighting(baseband: Baseband, sfo: Estimate) -> Station | None:
    """Return an ensemble's SFO alone, from a stretch too short to hold a phase reference symbol."""
    stream = baseband.stream
    count = (stream.end - stream.first - dab.FFT_LEN) // dab.SYMBOL
    if count < _LEAST_SYMBOLS:
        return None
    x = np.nan_to_num(stream.samples - stream.samples.mean())
    folded = lag_products(x, dab.FFT_LEN)[: count * dab.SYMBOL].reshape(count, -1).mean(axis=0)
    sums = scipy.ndimage.uniform_filter1d(folded - folded.mean(), dab.PREFIX, mode="wrap") / (
        1 - dab.PREFIX / dab.SYMBOL
    )
    middle = int(np.abs(sums).argmax())
    places = stream.first + middle + dab.SYMBOL * np.arange(count)
    cfo = prefix_cfo(sums[middle : middle + 1]).value * _SPACING
    station = new_station(baseband, sfo)
    repeats = min(abs(sums[middle]) / x.var(), 0.999)
    station.rough_sfo = _sfo_within_frame(stream, _whole(stream, places), cfo)
    station.add_arrival(stream.end, 1.0, repeats / (1 - repeats))
    return station if np.isfinite(station.rough_sfo.variance) and repeats > _LEAST_REPEAT else None


def _sightings(stream: SampleBuffer, places: np.ndarray) -> list[Sighting]:
    """Return the likeliest timings and CFOs, in half subcarriers all round the band, with I and Q either way.

    Neighbouring carriers are compared, because they meet nearly the same channel whatever the timing.
    """
    found = []
    for half in (0.0, 0.5):
        spectra = without_spurs(spectra_at(stream, places, dab.FFT_LEN, half / dab.FFT_LEN, places[0]))
        pairs = (spectra * np.roll(spectra, 1, axis=1).conj()).astype(np.complex64)
        heard = scipy.fft.fft(pairs - pairs.mean(axis=1, keepdims=True))
        energies = np.sum(np.abs(pairs) ** 2, axis=1)
        for is_swapped in (False, True):
            sent = _in_bins(_sent(is_swapped))
            sums = scipy.fft.ifft(heard * scipy.fft.fft(sent * np.roll(sent, 1).conj()).conj(), overwrite_x=True)
            strengths = np.abs(sums) ** 2 / (energies[:, None] + 1e-30)
            best = strengths.max(axis=0)
            rows = strengths.argmax(axis=0)
            cfos = np.fft.fftfreq(dab.FFT_LEN, 1.0) * dab.RATE
            found += [
                Sighting(best[at], places[rows[at]], cfos[at] + half * _SPACING, is_swapped)
                for at in np.argsort(-best)[:6]
            ]
    return found


def _delay_powers(stream: SampleBuffer, seen: Sighting) -> np.ndarray:
    """Return the power at each delay of the channel, over the mean of all, if that sighting is right."""
    spectrum = spectra_at(stream, np.array([seen.place]), dab.FFT_LEN, seen.cfo / dab.RATE, seen.place)[0, dab.CARRIERS]
    powers = np.abs(scipy.fft.ifft(_in_bins(without_spurs(spectrum) * _sent(seen.is_swapped).conj()))) ** 2
    return powers / (powers.mean() + 1e-30)


def find_ensemble(stream: SampleBuffer, first: int, end: int) -> Sighting | None:
    """Return a phase reference symbol between two samples, once its carriers are proven.

    From one carrier to the next, the symbol resembles itself 64 carriers on, and mirrored. Only on the right carriers
    do all of them add up to a few sharp paths.
    """
    places = np.arange(first, end - dab.FFT_LEN, dab.PREFIX, dtype=float)
    if not len(places):
        return None
    tried = [(_delay_powers(stream, sighting), sighting) for sighting in _sightings(stream, places)]
    (powers, best), *others = sorted(tried, key=lambda trial: -trial[0].max())
    rival = next(
        p for p, other in others if other.is_swapped != best.is_swapped or abs(other.cfo - best.cfo) > _SPACING
    )
    if not (best.strength > _LEAST_STRENGTH and powers.max() > max(_LEAST_STRENGTH, _CLEAR_WIN * rival.max())):
        return None
    # Put the middle of the paths' power in the middle of the prefix.
    paths = np.sum(
        np.where(powers > powers.max() / 10, powers, 0) * np.exp(2j * np.pi * np.arange(dab.FFT_LEN) / dab.FFT_LEN)
    )
    return best._replace(place=best.place + np.angle(paths) / (2 * np.pi) * dab.FFT_LEN - dab.PREFIX / 2)


class EnsembleFollower(Follower):
    behind = dab.PREFIX // 2 + 1
    ahead = 5 * dab.SYMBOL
    most_misses = 1

    def __init__(self, station: Station, seen: Sighting) -> None:
        super().__init__(station, seen.place)
        self._cfo = seen.cfo
        self._reference: Reference | None = None

    def _recentre(self, stream: SampleBuffer, reference: Reference) -> None:
        """Move the window after the symbol, if lost samples have brought that forward."""
        match = reference.match(_channel(stream, self.place, self._cfo), dab.FFT_LEN / 2)
        if match.strength > _LEAST_STRENGTH and abs(match.delay) > _OFF_CENTRE:
            self.place = max(self.place + match.delay, stream.first + self.behind)

    def _step(self, stream: SampleBuffer) -> bool:
        if self._reference:
            self._recentre(stream, self._reference)
        station = self.station
        count = min(_PREFIXES, int(stream.end - self.place) // dab.SYMBOL - 1)
        cfo, variance = _prefix_cfo(stream, self.place, self._cfo, count)
        channel = _channel(stream, self.place, cfo).astype(complex)
        if station.count % _FRAMES_A_CHECK == 0:
            places = self.place + dab.SYMBOL * np.arange(dab.SYMBOLS)  # of this frame, or of the one before
            longer = max(_whole(stream, places), _whole(stream, places - dab.FRAME), key=len)
            station.short_sfo = _sfo_within_frame(stream, longer, cfo)
        if self._reference is None:
            self._reference = Reference(dab.CARRIERS, dab.FFT_LEN, channel)
            self._cfo = cfo
            powers = np.abs(np.fft.fft(channel)) ** 2  # few delays hold paths
            delay = 0.0
            delay_var = 1e-3
            snr = powers.mean() / (np.median(powers) / np.log(2) + 1e-30) - 1
        else:
            match = self._reference.match(channel, _OFF_CENTRE)
            if not match.strength > _LEAST_STRENGTH:
                return False
            delay = match.delay
            delay_var = match.variance
            snr = match.strength / len(channel)
            station.add_channel(match, self._reference, dab.CARRIERS, dab.FFT_LEN)
        self.place = self.place + delay
        self._cfo = cfo
        station.add_arrival(self.place, delay_var, snr)
        station.add_cfo(cfo, variance)
        return True


_ROUNDS = 4  # of better guesses: the SFO, I and Q, the CFO, and then the station


class DabAcquisition(Acquisition):
    stretch = STRETCH
    is_distinctive = True

    def __init__(self, samp_rate: float, tuned: Tuned) -> None:
        super().__init__(samp_rate, dab.RATE)

    def _search(self, baseband: Baseband, may_be_brief: bool = False) -> Guess:
        """Adopt the ensemble if this baseband suits it. Return the guess that would suit it better, or the same."""
        (first, end) = self._bounds(baseband)
        guess = baseband.guess
        sfo = rough_sfo(baseband.stream.between(first, end), dab.FFT_LEN, SEARCHED_SFO)
        if math.isinf(sfo.variance) or abs(sfo.value) > USUAL_SFO:
            return closer(guess, 0.0, sfo.value)
        seen = find_ensemble(baseband.stream, first, end)
        if seen and seen.is_swapped:
            return Guess(-guess.cfo, guess.sfo, not guess.is_swapped)
        if seen and abs(seen.cfo) > USUAL_CFO:
            return closer(guess, seen.cfo, 0.0)
        if seen:
            station = new_station(baseband, sfo)
            self._adopt(baseband, None, station, partial(EnsembleFollower, seen=seen))
        elif may_be_brief and (sighted := brief_sighting(baseband, sfo)):
            self._stations[None] = sighted
        return guess

    def _search_afresh(self, final: bool) -> None:
        guess = Guess()
        for _ in range(_ROUNDS):
            guess, tried = self._search(self._view(guess), final and self._radio.end < 2 * self._length), guess
            if guess == tried:
                return

    def _search_again(self, baseband: Baseband) -> None:
        self._search(baseband)
