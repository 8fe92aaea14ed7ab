"""Find and follow any continuous OFDM by its prefix: the stretch in which x[n + N] repeats x[n] drifts with the clock.

Folded over the symbol, that product is a pulse. Its harmonics stand in for carriers, and a delay tilts their phases.
"""

from collections.abc import Sequence

import numpy as np
import scipy.fft

from ..sample_buffer import SampleBuffer
from ..signals.broadcast import Mode
from .reference import Match, Reference
from .station import MAX_SFO, Follower, Station

_BLOCK_SECONDS, _LEAST_BLOCK = 0.02, 6000  # and in samples
_BLOCKS = 7  # that a search looks at: enough to confirm a clock
_LEAST_STRENGTH = 25.0
_TAPS = np.arange(-5, 7)


def stretch_for(modes: Sequence[Mode], rate: float) -> int:
    """Return how many samples a search of the quickest mode needs."""
    return round(
        (_BLOCKS + 1) * max(_BLOCK_SECONDS * rate, _LEAST_BLOCK, 3 * min(mode.useful for mode in modes) * rate)
    )


class PrefixFollower(Follower):
    behind = 0

    def __init__(self, mode: Mode, rate: float, lag: float, share: float, place: float, symbols: int) -> None:
        """`share` is that of the power that repeats at `lag`, and `symbols` the number in a block."""
        self.mode, self._symbol, self._lag = mode, (mode.useful + mode.prefix) * rate, lag
        super().__init__(Station(mode.signal, None, mode.name, rate, symbols * self._symbol), place)
        self.ahead = round(self.station.period * 1.001 + self._symbol + 1.001 * lag) + len(_TAPS)
        self.station.timing_bias = 0.25  # an edge's place between two samples shows only in part
        self._duty = mode.prefix / (mode.useful + mode.prefix)
        # As many harmonics as stand above the noise together, for the sharpest edges that can be timed.
        most = min(1.0, share / self._duty) ** 2 * self.station.period / 300
        self._coarse, self._fine = self._pulse(most), self._pulse(4 * most)
        self._skipped, self._gaps, self._is_timed = 0.0, 0, False

    def _pulse(self, most: float) -> Reference:
        count = int(np.clip(max(most, 1.5 / self._duty), 2, max(2, self._symbol / 4)))
        harmonics = np.r_[-count:0, 1 : count + 1]
        taper = np.cos(np.pi / 2 * harmonics / (count + 1)) ** 0.5
        return Reference(harmonics, self._symbol, np.sinc(harmonics * self._duty) * taper)

    def _pairs(self, stream: SampleBuffer, place: float) -> tuple[np.ndarray, np.ndarray]:
        """Return a block's samples at unit power, and those one useful symbol later."""
        first, count, whole = round(place), round(self.station.period / (1 + self.sfo)), int(self._lag)
        x = np.nan_to_num(stream.between(first, first + count + whole + _TAPS[-1]))
        x = (x - x.mean()) / (x.std() + 1e-30)
        offsets = _TAPS - (self._lag - whole)
        taps = (np.sinc(offsets) * np.cos(np.pi * offsets / (len(_TAPS) + 1))).astype(np.float32)
        return x[:count], np.convolve(x[whole + _TAPS[0] :], taps[::-1], "valid")[:count]

    def _harmonics(self, values: np.ndarray, origin: float, pulse: Reference) -> np.ndarray:
        """Fold `values` over the symbol, with its phase zero at their index `origin`, and transform."""
        size = min(1 << int(4 * self._symbol).bit_length(), 1 << 17)
        phases = (np.arange(len(values)) - origin) * ((1 + self.sfo) / self._symbol * size)
        bins, values = np.rint(phases).astype(np.int64) & size - 1, values - values.mean()
        folded = np.bincount(bins, values.real, size) + 1j * np.bincount(bins, values.imag, size)
        return scipy.fft.fft(folded)[pulse.carriers] / (len(values) * self._duty)

    def measure(self, stream: SampleBuffer, place: float) -> Match:
        """Return where, from `place`, the middle of the block's prefixes lies. Its gain is the share that repeats."""
        (early, late), origin = self._pairs(stream, place), place - round(place)
        match = self._coarse.match(self._harmonics(late * early.conj(), origin, self._coarse), self._symbol)
        if not (self._is_timed and match.gain > 0.65):
            return match
        # Well above the noise, whether two samples are alike marks the edges far more sharply than their product.
        misfit = np.abs(late * np.complex64(np.exp(-1j * match.phase)) - early) ** 2
        alike = np.exp(-misfit / (3 * max(1 - match.gain, 0.1)))
        fine = self._fine.match(self._harmonics(alike, origin + match.delay, self._fine), 4 * match.variance**0.5)
        return (
            match._replace(delay=match.delay + fine.delay, variance=fine.variance)
            if fine.strength > _LEAST_STRENGTH
            else match
        )

    def _step(self, stream: SampleBuffer) -> bool:
        if self.station.arrivals.is_confirmed:
            self._lag = self.mode.useful * self.station.rate / (1 + self.sfo)
        match, station = self.measure(stream, self.place), self.station
        if not match.strength > _LEAST_STRENGTH:
            return False
        delay = match.delay % self._symbol if not self._is_timed else match.delay + self._unwrapped(match)
        self.place, self._is_timed = self.place + delay, True
        repeats = min(match.gain, 0.999)
        middle = self.place + station.period / 2 / (1 + self.sfo)
        station.add_arrival(middle, 2 * match.variance, repeats / (1 - repeats), self._skipped)
        return True

    def _unwrapped(self, match: Match) -> float:
        """Take a jump by the gap between frames for just that. Return the whole symbols that the delay lacks."""
        gap = self.mode.gap * self.station.rate / (1 + self.sfo)
        misses = [
            (match.delay - count * gap + self._symbol / 2) % self._symbol - self._symbol / 2 for count in range(3)
        ]
        count = int(np.argmin(np.abs(misses))) if gap else 0
        if abs(misses[count]) > self.station.period * MAX_SFO + 3:
            return 0.0
        self._skipped, self._gaps = self._skipped + count * gap, self._gaps + count
        if self._gaps > 1 and self.station.signal == "dvb-t":
            self.station.signal = "dvb-t2"
        return count * gap + misses[count] - match.delay


def _repeats(samples: np.ndarray) -> np.ndarray:
    """Return the share of the power that repeats at each half sample of lag, with the spectrum's lines cut down."""
    size = scipy.fft.next_fast_len(len(samples) * 5 // 4 // 256) * 256
    powers = np.abs(scipy.fft.fft(np.nan_to_num(samples), size)) ** 2
    powers = np.minimum(powers, 8 * np.repeat(np.median(powers.reshape(-1, 256), axis=1), 256))
    padded = np.insert(powers, size // 2, np.zeros(size, powers.dtype))
    return np.abs(scipy.fft.rfft(padded)) / (powers.sum() + 1e-30)


def _is_noise_like(samples: np.ndarray) -> bool:
    """OFDM's power swings as noise's does. That of FM does not, and a steady tone on it would repeat at many lags."""
    powers = np.abs(np.nan_to_num(samples - samples.mean())) ** 2
    return bool(powers.std() > 0.6 * powers.mean())


def find_prefix(
    stream: SampleBuffer, first: int, end: int, rate: float, modes: Sequence[Mode]
) -> PrefixFollower | None:
    """Return a follower for the mode whose prefixes show best between two samples, if they keep a steady clock."""
    if end - first < _LEAST_BLOCK or not _is_noise_like(stream.between(first, end)):
        return None
    repeats, found = _repeats(stream.between(first, end)), []
    for mode in modes:
        lag, symbol = mode.useful * rate, (mode.useful + mode.prefix) * rate
        room = int((end - first - lag - 2 * symbol) / 1.002 / symbol / _BLOCKS)
        symbols = min(room, max(2, round(max(_BLOCK_SECONDS * rate, _LEAST_BLOCK) / symbol)))
        if symbols < 1 or mode.prefix * rate < 2 or lag < 8:
            continue
        low = round(2 * lag * (1 - MAX_SFO))
        near = repeats[low : round(2 * lag * (1 + MAX_SFO)) + 1]
        for at in map(int, np.argsort(-near)[: min(2, np.sum(near > 2.6 / np.sqrt(end - first)))]):
            follower = PrefixFollower(mode, rate, (low + at) / 2, near.max(), first, symbols)
            places = first + follower.station.period * np.array([0, _BLOCKS // 2, _BLOCKS - 1])
            matches = [follower.measure(stream, place) for place in places]
            # What repeats only through the spectrum's lines is no prefix.
            if np.median([each.gain for each in matches]) * mode.prefix * rate / symbol < 3 * near.max():
                found.append((np.median([each.strength for each in matches]), follower))
    strength, best = max(found, key=lambda each: np.nan_to_num(each[0]), default=(0.0, None))
    return best if strength > _LEAST_STRENGTH else None
