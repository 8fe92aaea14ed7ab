"""Where to search for DAB, and for the broadcasts that are found by their prefix."""

import math
from collections.abc import Sequence
from functools import partial

from ...signals import dab
from ...signals.broadcast import Mode
from ..acquisition import USUAL_CFO, USUAL_SFO, Acquisition, Tuned, closer
from ..baseband import Baseband, Guess
from ..repeats import rough_sfo
from ..station import SEARCHED_SFO
from . import dab_ensemble, prefix_timing

_ROUNDS = 4  # of better guesses: the SFO, I and Q, the CFO, and then the station


class DabAcquisition(Acquisition):
    stretch = dab_ensemble.STRETCH

    def __init__(self, samp_rate: float, tuned: Tuned) -> None:
        super().__init__(samp_rate, dab.RATE)

    def _search(self, baseband: Baseband, may_glimpse: bool = False) -> Guess:
        """Adopt the ensemble if this baseband suits it. Return the guess that would suit it better, or the same."""
        (first, end), guess = self._bounds(baseband), baseband.guess
        sfo = rough_sfo(baseband.stream.between(first, end), dab.FFT_LEN, SEARCHED_SFO)
        if math.isinf(sfo.variance) or abs(sfo.value) > USUAL_SFO:
            return closer(guess, 0.0, sfo.value)
        seen = dab_ensemble.find_ensemble(baseband.stream, first, end)
        if seen and seen.is_swapped:
            return Guess(-guess.cfo, guess.sfo, not guess.is_swapped)
        if seen and abs(seen.cfo) > USUAL_CFO:
            return closer(guess, seen.cfo, 0.0)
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
