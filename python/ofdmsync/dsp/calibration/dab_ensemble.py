"""Find and follow a DAB ensemble: its phase reference symbols give the SFO, and its prefixes the CFO."""

import numpy as np
import scipy.fft
import scipy.ndimage

from ..sample_buffer import SampleBuffer
from ..signals import dab
from .reference import Reference, without_spurs
from .station import MAX_SFO, Follower, Station
from .windows import spectra_at

STRETCH = dab.FRAME + 8 * dab.SYMBOL
_SPACING = dab.RATE / dab.FFT_LEN
_LEAST_STRENGTH = 40.0  # over chance's, in a million tries
_PREFIXES = 24  # of a frame that give its CFO
_SENT = dab.phase_reference()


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
    products = ((x[dab.FFT_LEN :] - x.mean()) * (x[: -dab.FFT_LEN] - x.mean()).conj()).reshape(count, -1)
    sums = products[:, : dab.PREFIX].mean(axis=1) - products[:, 3 * dab.PREFIX // 2 : -dab.PREFIX // 2].mean(axis=1)
    total = sums.mean()
    variance = np.mean((sums * total.conj()).imag ** 2) / (abs(total) ** 4 + 1e-300) / (count - 1)
    per_radian = _SPACING / (2 * np.pi)
    return rough + np.angle(total * np.exp(-1j * rough / per_radian)) * per_radian, variance * per_radian**2 + 0.01


def _sfo_within_frame(stream: SampleBuffer, places: np.ndarray, cfo: float) -> tuple[float, float]:
    """Return η and its variance from neighbouring symbols. The fourth power takes their data off, unread."""
    spectra = spectra_at(stream, places, dab.FFT_LEN, cfo / dab.RATE, places[0])[:, dab.CARRIERS]
    turns = spectra[1:] * spectra[:-1].conj()
    fourths = np.sum(np.abs(turns) * np.exp(4j * np.angle(turns)), axis=0).astype(complex)
    match = Reference(dab.CARRIERS, dab.FFT_LEN, np.ones(len(fourths))).match(fourths, 4 * dab.SYMBOL * MAX_SFO)
    if not match.strength > _LEAST_STRENGTH:
        return 0.0, np.inf
    return -match.delay / (4 * dab.SYMBOL), match.variance / (4 * dab.SYMBOL) ** 2 + 0.3e-6**2


def _whole(stream: SampleBuffer, places: np.ndarray) -> np.ndarray:
    return places[(places > stream.first) & (places + dab.FFT_LEN < stream.end)]


def glimpse(stream: SampleBuffer) -> Station | None:
    """Return an ensemble's SFO alone, from a stretch too short to hold a phase reference symbol."""
    count = (stream.end - stream.first - dab.FFT_LEN) // dab.SYMBOL
    if count < 8:
        return None
    x = np.nan_to_num(stream.samples - stream.samples.mean())
    folded = (x[dab.FFT_LEN :] * x[: -dab.FFT_LEN].conj())[: count * dab.SYMBOL].reshape(count, -1).mean(axis=0)
    sums = scipy.ndimage.uniform_filter1d(folded - folded.mean(), dab.PREFIX, mode="wrap") / (
        1 - dab.PREFIX / dab.SYMBOL
    )
    middle = int(np.abs(sums).argmax())
    places, cfo = stream.first + middle + dab.SYMBOL * np.arange(count), np.angle(sums[middle]) / (2 * np.pi) * _SPACING
    station, repeats = Station("dab", None, "mode I", dab.RATE, dab.FRAME), min(abs(sums[middle]) / x.var(), 0.999)
    station.rough_sfo = _sfo_within_frame(stream, _whole(stream, places), cfo)
    station.add_arrival(stream.end, 1.0, repeats / (1 - repeats))
    return station if np.isfinite(station.rough_sfo[1]) and repeats > 0.4 else None


def find_ensemble(stream: SampleBuffer, first: int, end: int, low: float, high: float) -> tuple[float, float] | None:
    """Return the window of a phase reference symbol and the CFO, from `low` to `high` Hz, or None.

    Neighbouring carriers are compared, because they meet nearly the same channel whatever the timing.
    """
    places = np.arange(first, end - dab.FFT_LEN, dab.PREFIX, dtype=float)
    if not len(places):
        return None
    sent = _in_bins(_SENT)
    pattern = scipy.fft.fft(sent * np.roll(sent, 1).conj()).conj()
    shifts, found = np.arange(round(low / _SPACING), round(high / _SPACING) + 1), []
    for half in (0.0, 0.5):
        spectra = without_spurs(spectra_at(stream, places, dab.FFT_LEN, half / dab.FFT_LEN, first)).astype(np.complex64)
        pairs = spectra * np.roll(spectra, 1, axis=1).conj()
        sums = scipy.fft.ifft(scipy.fft.fft(pairs - pairs.mean(axis=1, keepdims=True)) * pattern)[:, shifts]
        strengths = np.abs(sums) ** 2 / (np.sum(np.abs(pairs) ** 2, axis=1, keepdims=True) + 1e-30)
        row, column = np.unravel_index(strengths.argmax(), strengths.shape)
        found.append((strengths[row, column], places[row], float(shifts[column] + half) * _SPACING))
    strength, place, cfo = max(found)
    if not strength > _LEAST_STRENGTH:
        return None
    # Put the middle of the paths' power in the middle of the prefix.
    powers = np.abs(np.fft.ifft(_in_bins(_channel(stream, place, cfo)))) ** 2
    if not powers.max() > _LEAST_STRENGTH * powers.mean():
        return None
    paths = np.sum(
        np.where(powers > powers.max() / 10, powers, 0) * np.exp(2j * np.pi * np.arange(dab.FFT_LEN) / dab.FFT_LEN)
    )
    return place + np.angle(paths) / (2 * np.pi) * dab.FFT_LEN - dab.PREFIX / 2, cfo


class EnsembleFollower(Follower):
    behind, ahead = dab.PREFIX // 2 + 1, 5 * dab.SYMBOL

    def __init__(self, station: Station, stream: SampleBuffer, place: float, cfo: float) -> None:
        super().__init__(station, place)
        self._cfo = cfo
        self._reference: Reference | None = None

    def _step(self, stream: SampleBuffer) -> bool:
        station, count = self.station, min(_PREFIXES, int(stream.end - self.place) // dab.SYMBOL - 1)
        cfo, variance = _prefix_cfo(stream, self.place, self._cfo, count)
        channel = _channel(stream, self.place, cfo).astype(complex)
        if self._reference is None:
            self._reference, self._cfo = Reference(dab.CARRIERS, dab.FFT_LEN, channel), cfo
            if not station.count:
                places = self.place + dab.SYMBOL * np.arange(dab.SYMBOLS)  # of this frame, or of the one before
                longer = max(_whole(stream, places), _whole(stream, places - dab.FRAME), key=len)
                station.rough_sfo = _sfo_within_frame(stream, longer, cfo)
            powers = np.abs(np.fft.fft(channel)) ** 2  # few delays hold paths
            delay, delay_var, snr = 0.0, 1e-3, powers.mean() / (np.median(powers) / np.log(2) + 1e-30) - 1
        else:
            match = self._reference.match(channel, dab.FRAME * MAX_SFO)
            if not match.strength > _LEAST_STRENGTH:
                return False
            delay, delay_var, snr = match.delay, match.variance, match.strength / len(channel)
            station.add_channel(match, self._reference, dab.CARRIERS, dab.FFT_LEN)
        self.place, self._cfo = self.place + delay, cfo
        station.add_arrival(self.place, delay_var, snr)
        station.cfo.add(self.place / dab.RATE, cfo, variance)
        return True
