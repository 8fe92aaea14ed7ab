# SPDX-License-Identifier: GPL-3.0-or-later
"""Find and follow any continuous OFDM by its prefix: the stretch in which x[n + N] repeats x[n] drifts with the clock.

Folded over the symbol, that product is a pulse. Its harmonics stand in for carriers, and a delay tilts their phases.
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy.fft
import scipy.ndimage

from ..dsp.resampling import MARGIN, advanced
from ..dsp.sample_buffer import SampleBuffer
from ..signals.broadcast import Mode
from .acquisition import Acquisition
from .baseband import Baseband, Guess
from .reference import Match, Reference
from .repeats import LagSequence, peak_lag, repeating_shares, sfo_of_lag
from .scattered_pilots import has_scattered_pilots
from .station import SEARCHED_SFO, Follower, Identity, Station

# And in samples:
_BLOCK_SECONDS = 0.02
_LEAST_BLOCK = 6000
_BLOCKS = 7  # that a search looks at: enough to confirm a clock
_LEAST_STRENGTH = 25.0
# Symbols, and how far above white noise their repeat must stand:
_LONGEST_PILOTS = 32
_PILOT_DEVIATIONS = 10.0
_FIRST_SFO_ERROR = 200e-6  # of a follower, whose search knew the lag only to a fraction of a sample
_WELL_ABOVE_NOISE = 0.65  # share that repeats: that at 3 dB
_LEAST_SWING = 0.6  # of the power, over its mean; noise has 1, and FM 0
_NEARLY_BEST = 0.7  # of the highest repeat; the pilots' period is the shortest that reaches it
_WORTH_FOLLOWING = 2.6  # deviations of noise, for a repeat at a mode's lag
_MOST_GAIN = 3  # times what the repeat at the mode's lag allows; more comes from lines in the spectrum


def stretch_for(modes: Sequence[Mode], rate: float) -> int:
    """Return how many samples a search of the quickest mode needs."""
    return round(
        (_BLOCKS + 1) * max(_BLOCK_SECONDS * rate, _LEAST_BLOCK, 3 * min(mode.useful for mode in modes) * rate)
    )


class PrefixFollower(Follower):
    behind = 0

    def __init__(self, mode: Mode, baseband: Baseband, lag: float, share: float, place: float, symbols: int) -> None:
        """`share` is that of the power that repeats at `lag`, and `symbols` the number in a block."""
        rate = baseband.rate
        self.mode = mode
        self._symbol = mode.symbol * rate
        self._lag = lag
        lags = LagSequence(mode, rate, round(symbols * self._symbol), sfo_of_lag(mode.useful * rate, lag))
        station = Station(Identity(mode.signal, None, mode.name), baseband, symbols * self._symbol, lags)
        station.is_timed_by_prefix = True
        station.is_named_by_durations = mode.signal != "ofdm"  # until its pilots are seen
        station.cfo_modulo = 1 / mode.useful
        super().__init__(station, place)
        self.ahead = round(self.station.period * 1.004 + self._symbol + 1.004 * lag) + MARGIN + 1
        self._duty = mode.prefix / mode.symbol
        # As many harmonics as stand above the noise together, for the sharpest edges that can be timed.
        most = min(1.0, share / self._duty) ** 2 * self.station.period / 300
        self._coarse, self._fine = self._pulse(most), self._pulse(4 * most)
        self._skipped = 0.0
        self._unexplained = 0.0
        self._gaps = 0
        self._is_timed = False

    def resume(self, station: Station) -> "PrefixFollower":
        """Go on with what is known of the station from before a break."""
        self.station = station
        return self

    def _pulse(self, most: float) -> Reference:
        count = int(np.clip(max(most, 1.5 / self._duty), 2, max(2, self._symbol / 4)))
        harmonics = np.r_[-count:0, 1 : count + 1]
        taper = np.cos(np.pi / 2 * harmonics / (count + 1)) ** 0.5
        return Reference(harmonics, self._symbol, np.sinc(harmonics * self._duty) * taper)

    def _pairs(self, stream: SampleBuffer, place: float) -> tuple[np.ndarray, np.ndarray]:
        """Return a block's samples at unit power, and those one useful symbol later."""
        first = round(place)
        count = round(self.station.period / (1 + self.sfo))
        x = np.nan_to_num(stream.between(first, first + count + int(self._lag) + MARGIN))
        x = (x - x.mean()) / (x.std() + np.float32(1e-30))
        return x[:count], advanced(x, self._lag, count)

    def _harmonics(self, values: np.ndarray, origin: float, pulse: Reference) -> np.ndarray:
        """Fold `values` over the symbol, with its phase zero at their index `origin`, and transform."""
        size = min(1 << int(4 * self._symbol).bit_length(), 1 << 17)
        phases = (np.arange(len(values)) - origin) * ((1 + self.sfo) / self._symbol * size)
        bins = np.rint(phases).astype(np.int64) & size - 1
        values = values - values.mean()
        folded = np.bincount(bins, values.real, size) + 1j * np.bincount(bins, values.imag, size)
        return scipy.fft.fft(folded)[pulse.carriers] / (len(values) * self._duty)

    def measure(self, stream: SampleBuffer, place: float) -> Match:
        """Return where, from `place`, the middle of the block's prefixes lies. Its gain is the share that repeats."""
        (early, late) = self._pairs(stream, place)
        origin = place - round(place)
        match = self._coarse.match(self._harmonics(late * early.conj(), origin, self._coarse), self._symbol)
        if not (self._is_timed and match.gain > _WELL_ABOVE_NOISE):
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
        station = self.station
        self._lag = self.mode.useful * station.rate / (1 + self.sfo)
        match = self.measure(stream, self.place)
        if not match.strength > _LEAST_STRENGTH:
            return False
        delay = match.delay + self._unwrapped(match.delay) if self._is_timed else match.delay % self._symbol
        self.place = self.place + delay
        self._is_timed = True
        repeats = min(match.gain, 0.999)
        middle = self.place + station.period / 2 / (1 + self.sfo)
        station.add_arrival(middle, 2 * match.variance, repeats / (1 - repeats), self._skipped)
        per_radian = station.rate / self._lag / (2 * np.pi)
        turns = round((station.last_cfo / per_radian - match.phase) / (2 * np.pi))
        station.add_cfo((match.phase + 2 * np.pi * turns) * per_radian, match.phase_var * per_radian**2)
        return True

    def _unwrapped(self, delay: float) -> float:
        """Take a jump by the gap between frames for just that. Return the whole symbols that the delay lacks.

        A block that holds a gap may lie anywhere between its two sides, so the jump can also come in two steps.
        """
        gap = self.mode.gap * self.station.rate / (1 + self.sfo)
        for jump in (delay, delay + self._unexplained) if gap else ():
            misses = (jump - gap * np.arange(3) + self._symbol / 2) % self._symbol - self._symbol / 2
            count = int(np.abs(misses).argmin())
            if abs(misses[count]) < self.station.period * _FIRST_SFO_ERROR + 3:
                self._skipped = self._skipped + count * gap
                self._gaps = self._gaps + count
                self._unexplained = 0.0
                if self._gaps > 1 and self.station.identity.signal == "dvb-t":
                    self.station.identity = self.station.identity._replace(signal="dvb-t2")
                return count * gap + misses[count] - jump
        self._unexplained = delay
        return 0.0


def _is_noise_like(samples: np.ndarray) -> bool:
    """OFDM's power swings as noise's does. That of FM does not, and a steady tone on it would repeat at many lags."""
    powers = np.abs(np.nan_to_num(samples - samples.mean())) ** 2
    return bool(powers.std() > _LEAST_SWING * powers.mean())


def _with_pilots(mode: Mode, repeats: np.ndarray, symbol: float, count: int) -> Mode:
    """Return a user's mode with the number of symbols after which its pilots come again, if any do."""
    reach = [
        (2 * number * symbol, 2 + 2 * number * symbol * _FIRST_SFO_ERROR) for number in range(1, _LONGEST_PILOTS + 1)
    ]
    shares = np.array([repeats[round(at - by) : round(at + by) + 1].max() for at, by in reach if at < len(repeats) / 3])
    is_clear = shares > max(_PILOT_DEVIATIONS / math.sqrt(count), _NEARLY_BEST * shares.max(initial=0))
    return mode._replace(pilot_symbols=int(is_clear.argmax()) + 1) if is_clear.any() else mode


def find_prefix(baseband: Baseband, first: int, end: int, modes: Sequence[Mode]) -> PrefixFollower | None:
    """Return a follower for the mode whose prefixes show best between two samples, if they keep a steady clock."""
    stream = baseband.stream
    rate = baseband.rate
    if end - first < _LEAST_BLOCK or not _is_noise_like(stream.between(first, end)):
        return None
    repeats = repeating_shares(stream.between(first, end))
    found = []
    for mode in modes:
        lag = mode.useful * rate
        symbol = mode.symbol * rate
        room = int((end - first - lag - 2 * symbol - MARGIN) / 1.005 / symbol / _BLOCKS)
        symbols = min(room, max(2, round(max(_BLOCK_SECONDS * rate, _LEAST_BLOCK) / symbol)))
        if symbols < 1 or mode.prefix * rate < 2 or lag < MARGIN:
            continue
        low = round(2 * lag * (1 - SEARCHED_SFO))
        near = repeats[low : round(2 * lag * (1 + SEARCHED_SFO)) + 1]
        tops = near * (near == scipy.ndimage.maximum_filter1d(near, 3))
        for at in map(
            int,
            np.argsort(-tops)[: min(2, np.sum(tops > max(_WORTH_FOLLOWING / np.sqrt(end - first), near.max() / 2)))],
        ):
            heard = peak_lag(repeats, low + at)
            own = _with_pilots(mode, repeats, symbol, end - first) if mode.signal == "ofdm" else mode
            follower = PrefixFollower(own, baseband, heard, near.max(), first, symbols)
            places = first + follower.station.period * np.array([0, _BLOCKS // 2, _BLOCKS - 1])
            matches = [follower.measure(stream, places[0])]
            if not matches[0].strength > _LEAST_STRENGTH / 3:
                continue
            matches += [follower.measure(stream, place) for place in places[1:]]
            if np.median([match.gain for match in matches]) * mode.prefix * rate / symbol < _MOST_GAIN * near.max():
                found.append((np.median([match.strength for match in matches]), follower))
    strength, best = max(found, key=lambda candidate: np.nan_to_num(candidate[0]), default=(0.0, None))
    return best if strength > _LEAST_STRENGTH else None


class PrefixAcquisition(Acquisition):
    """A slice of 2 to 4 MHz is enough, so faster samples are thinned, as far as the shortest prefix allows."""

    def __init__(self, samp_rate: float, modes: Sequence[Mode]) -> None:
        rate = samp_rate / max(1, int(min(samp_rate / 2e6, min(mode.prefix for mode in modes) * samp_rate)))
        self._modes = modes
        self.stretch = stretch_for(modes, rate)
        self._longest = min(1 << 21, max(2 * self.stretch, *(stretch_for([mode], rate) for mode in modes)))
        super().__init__(samp_rate, rate)

    def _search_afresh(self, final: bool) -> None:
        self._search_again(self._view(Guess()))

    def _search_again(self, baseband: Baseband) -> None:
        follower = find_prefix(baseband, *self._bounds(baseband), self._modes)
        if follower is None:
            self.stretch = max(self.stretch, min(2 * self.stretch, self._longest))  # for slow modes and short prefixes
            return
        key = follower.mode.name, follower.station.period
        self._stations = {key: self._stations[key]} if key in self._stations else {}
        self._adopt(baseband, key, follower.station, follower.resume)
        if follower.station.is_named_by_durations:
            samples = baseband.stream.between(*self._bounds(baseband))
            symbol = follower.mode.symbol * baseband.rate / (1 + follower.sfo)
            follower.station.is_named_by_durations = not has_scattered_pilots(samples, symbol, follower.mode)
