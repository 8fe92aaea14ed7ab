"""An acquisition looks for one family of signals, at its own sample rate, and follows what it finds."""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..sample_buffer import SampleBuffer
from ..signals import dab, lte
from ..signals.broadcast import Mode
from . import dab_ensemble, lte_cell, lte_search, prefix_timing
from .baseband import Baseband, Guess, Span
from .repeats import rough_sfo
from .station import SEARCHED_SFO, Follower, Station

_LONGEST_PAUSE = 2.0  # seconds between searches
_PATIENCE = 3  # searches near a lost station's last CFO, before the search begins afresh
_USUAL_SFO, _USUAL_CFO = 170e-6, 200e3  # beyond these, a station gets a baseband that takes most of its offset out
_ROUNDS = 4  # of better guesses: the SFO, I and Q, the CFO, and then the station


class Tuned(NamedTuple):
    """Where the radio is, and how far from there a station may be if the radio was tuned only roughly. Both in Hz."""

    frequency: float | None
    near: float | None


class Acquisition:
    """Between searches it only keeps the latest samples. From the first find on, a baseband runs."""

    stretch = 0  # samples of the baseband that a search looks at

    def __init__(self, samp_rate: float, rate: float) -> None:
        self._samp_rate, self._rate, self._radio = samp_rate, rate, SampleBuffer()
        self._baseband: Baseband | None = None
        self._followers: list[Follower] = []
        self._stations: dict[Hashable, Station] = {}
        self._due, self._failures = self._length, 0

    @property
    def _length(self) -> int:
        """The stretch, in the radio's samples."""
        return math.ceil(self.stretch * self._samp_rate / self._rate)

    @property
    def stations(self) -> list[Station]:
        """Those that have given an SFO."""
        return [each for each in self._stations.values() if each.has_sfo]

    @property
    def is_following(self) -> bool:
        return any(each.station.count for each in self._followers)

    def process(self, samples: np.ndarray, final: bool = False) -> None:
        radio = self._radio
        radio.append(samples)
        if self._baseband:
            self._baseband.append(samples)
            self._follow(self._baseband.stream)
        is_last_chance = final and not self._stations and radio.end > 0
        if (radio.end >= self._due or is_last_chance) and len(self._followers) < max(1, len(self._stations)):
            self._search_now(final)
        radio.discard_before(radio.end - self._length)
        if self._baseband:
            stream = self._baseband.stream
            stream.discard_before(int(min([stream.end - self.stretch, *(f.place - f.behind for f in self._followers)])))

    def _follow(self, stream: SampleBuffer) -> None:
        for follower in self._followers:
            follower.advance(stream)
        if any(each.is_lost for each in self._followers):
            self._followers = [each for each in self._followers if not each.is_lost]
            self._due = self._radio.end + self._length * min(2**self._failures, 8) // 2

    def _search_now(self, final: bool) -> None:
        heard = sum(each.count for each in self._stations.values())
        if self._baseband and heard and (self._failures < _PATIENCE or self._followers):
            self._search_again(self._baseband)
        else:
            self._search_afresh(final)
        longest = max(_LONGEST_PAUSE * self._samp_rate, self._length)
        self._due = self._radio.end + round(min(self._length * 2.0 ** min(self._failures, 8), longest))
        if self._baseband:
            self._follow(self._baseband.stream)
        self._failures = 0 if sum(each.count for each in self._stations.values()) > heard else self._failures + 1

    def _view(self, guess: Guess) -> Baseband:
        """Return the latest stretch, as a baseband that can run on."""
        first = max(self._radio.first, self._radio.end - self._length)
        baseband = Baseband(self._samp_rate, self._rate, guess, first)
        baseband.append(self._radio.between(first, self._radio.end))
        return baseband

    def _bounds(self, baseband: Baseband) -> tuple[int, int]:
        return max(baseband.stream.first, baseband.stream.end - self.stretch), baseband.stream.end

    def _adopt(self, baseband: Baseband, key: Hashable, new: Station, follow: Callable[[Station], Follower]) -> None:
        """Follow a station that was found. One that is known goes on, after a break."""
        if self._baseband and self._baseband.guess != baseband.guess:
            self._stations = {}
        self._baseband, station = baseband, self._stations.setdefault(key, new)
        if not any(each.station is station for each in self._followers):
            station.arrivals.interrupt()
            self._followers.append(follow(station))

    def _search_afresh(self, final: bool) -> None:
        raise NotImplementedError

    def _search_again(self, baseband: Baseband) -> None:
        """Look for a station that was lost."""
        raise NotImplementedError


def _closer(guess: Guess, cfo: float, sfo: float) -> Guess:
    """Return a guess that also takes out those of the offsets that are large. It is rounded, so that it comes again."""
    return Guess(
        round(guess.with_cfo(cfo), -5) if abs(cfo) > _USUAL_CFO else guess.cfo,
        round(guess.with_sfo(sfo), 4) if abs(sfo) > _USUAL_SFO else guess.sfo,
        guess.is_swapped,
    )


class LteAcquisition(Acquisition):
    """The search for a usual crystal is quick. That for any crystal is made only when it has failed twice."""

    stretch = lte_search.STRETCH
    _USUAL = Span(-160e-6, 160e-6)
    _WIDEST_CFO = 420e3  # at which the middle 1.08 MHz still fit the baseband
    _WORST_SFO = 1.25e-3
    _NEAR_HZ = 4e3  # of its last CFO, where a lost cell is looked for first

    def __init__(self, samp_rate: float, tuned: Tuned) -> None:
        self._tuned = tuned
        super().__init__(samp_rate, lte.RATE)

    def _places(self, final: bool) -> Iterator[tuple[Guess, Span, Span]]:
        """Yield the middles to search around, each with the CFOs and the SFOs to try there."""
        frequency, near = self._tuned
        # A converter or a wrong channel can move a carrier further than a crystal does.
        reach = min(near or max(_USUAL_CFO, (frequency or math.inf) * self._USUAL.high + 15e3), self._WIDEST_CFO)
        yield Guess(), Span(-reach, reach), self._USUAL
        if near or not (final or self._failures % 4 == 2):
            return
        reach = min((self._samp_rate - lte.WIDTHS[0]) / 2, (frequency or lte.RATE * 1e3) * self._WORST_SFO)
        count, cfos = math.ceil(reach / self._WIDEST_CFO / 2 - 0.5001), Span(-self._WIDEST_CFO, self._WIDEST_CFO)
        for middle in sorted(2 * self._WIDEST_CFO * np.arange(-count, count + 1), key=abs):
            ends = (middle + np.array(cfos)) / frequency + self._USUAL if frequency else np.array([-1, 1])
            yield Guess(middle), cfos, Span(*np.clip(ends, -self._WORST_SFO, self._WORST_SFO))

    def _cells(self, baseband: Baseband, cfos: Span, sfos: Span = _USUAL) -> list[lte_cell.Cell]:
        first, end = self._bounds(baseband)
        return (
            lte_search.find_cells(baseband.stream, first, end, cfos, sfos) if end - first > 4 * lte.HALF_FRAME else []
        )

    def _near(self, baseband: Baseband, cfo: float) -> list[lte_cell.Cell]:
        return self._cells(baseband, Span(cfo - self._NEAR_HZ, cfo + self._NEAR_HZ))

    def _search_afresh(self, final: bool) -> None:
        for guess, cfos, sfos in self._places(final):
            baseband = self._view(guess)
            if cells := self._cells(baseband, cfos, sfos):
                better = _closer(guess, cells[0].cfo, cells[0].sfo)
                if better != guess:
                    baseband = self._view(better)
                    cells = self._near(baseband, (guess.with_cfo(cells[0].cfo) - better.cfo) / (1 + better.sfo))
                return self._adopt_all(baseband, cells)

    def _search_again(self, baseband: Baseband) -> None:
        cfos = [each.last_cfo for each in self._stations.values() if each.last_cfo]
        self._adopt_all(baseband, self._near(baseband, cfos[0]) if cfos else [])

    def _adopt_all(self, baseband: Baseband, cells: list[lte_cell.Cell]) -> None:
        first, end = self._bounds(baseband)
        for cell in cells:
            station = lte_cell.new_station(cell, baseband, end - first)
            self._adopt(baseband, cell.number, station, partial(lte_cell.CellFollower, cell=cell))


class DabAcquisition(Acquisition):
    stretch = dab_ensemble.STRETCH

    def __init__(self, samp_rate: float, tuned: Tuned) -> None:
        super().__init__(samp_rate, dab.RATE)

    def _search(self, baseband: Baseband, may_glimpse: bool = False) -> Guess:
        """Adopt the ensemble if this baseband suits it. Return the guess that would suit it better, or the same."""
        (first, end), guess = self._bounds(baseband), baseband.guess
        sfo = rough_sfo(baseband.stream.between(first, end), dab.FFT_LEN, SEARCHED_SFO)
        if math.isinf(sfo.variance) or abs(sfo.value) > _USUAL_SFO:
            return _closer(guess, 0.0, sfo.value)
        seen = dab_ensemble.find_ensemble(baseband.stream, first, end)
        if seen and seen.is_swapped:
            return Guess(-guess.cfo, guess.sfo, not guess.is_swapped)
        if seen and abs(seen.cfo) > _USUAL_CFO:
            return _closer(guess, seen.cfo, 0.0)
        if seen:
            station = dab_ensemble.new_station(baseband, sfo)
            self._adopt(baseband, None, station, partial(dab_ensemble.EnsembleFollower, seen=seen))
        elif may_glimpse and (glimpsed := dab_ensemble.glimpse(baseband, sfo)):
            self._stations[None] = glimpsed
        return guess

    def _search_afresh(self, final: bool) -> None:
        guess = Guess()
        for _ in range(_ROUNDS):
            guess, tried = self._search(self._view(guess), final and self._radio.end < 2 * self._length), guess
            if guess == tried:
                return

    def _search_again(self, baseband: Baseband) -> None:
        self._search(baseband)


class PrefixAcquisition(Acquisition):
    """A slice of 2 to 4 MHz is enough, so faster samples are thinned, as far as the shortest prefix allows."""

    def __init__(self, samp_rate: float, modes: Sequence[Mode]) -> None:
        rate = samp_rate / max(1, int(min(samp_rate / 2e6, min(mode.prefix for mode in modes) * samp_rate)))
        self._modes, self.stretch = modes, prefix_timing.stretch_for(modes, rate)
        self._longest = min(
            1 << 21, max(2 * self.stretch, *(prefix_timing.stretch_for([mode], rate) for mode in modes))
        )
        super().__init__(samp_rate, rate)

    def _search_afresh(self, final: bool) -> None:
        self._search_again(self._view(Guess()))

    def _search_again(self, baseband: Baseband) -> None:
        follower = prefix_timing.find_prefix(baseband, *self._bounds(baseband), self._modes)
        if follower is None:
            self.stretch = max(self.stretch, min(2 * self.stretch, self._longest))  # for slow modes and short prefixes
            return
        key = follower.mode.name, follower.station.period
        self._stations = {key: self._stations[key]} if key in self._stations else {}
        self._adopt(baseband, key, follower.station, follower.resume)
