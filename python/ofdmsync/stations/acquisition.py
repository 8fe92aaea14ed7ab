# SPDX-License-Identifier: GPL-3.0-or-later
"""An acquisition looks for one family of signals, at its own sample rate, and follows what it finds."""

import math
import time
from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np

from ..dsp.sample_buffer import SampleBuffer
from .baseband import Baseband, Guess
from .station import Follower, Station

_LONGEST_PAUSE = 1.0  # seconds between searches
_MOST_KEPT = 1 << 23  # samples
# For which samples from before a retune may come, and searches that this earns:
_STALE_SECONDS = 3.0
_MOST_EARLY_SEARCHES = 2
_NEW_LEVEL = 1.25  # ratio of powers that shows their end
_CREDIT_SECONDS = 0.1  # of a core, that paced searches may take in a rush
_PATIENCE = 3  # searches near a lost station's last CFO, before the search begins afresh
# Beyond these, a station gets a baseband that takes most of its offset out:
USUAL_SFO = 170e-6
USUAL_CFO = 200e3


class Tuned(NamedTuple):
    """Where the radio is, and how far from there a station may be if the radio was tuned only roughly. Both in Hz."""

    frequency: float | None
    near: float | None
    is_alone: bool  # no other standard is searched for


class Acquisition:
    """Between searches it only keeps the latest samples. From the first find on, a baseband runs."""

    stretch = 0  # samples of the baseband that a search looks at
    history = 1  # stretches that are kept, unless it is paced, and followed once a station is found
    is_distinctive = False  # one sighting rules the other standards out, even before it gives an SFO
    share = 0.02  # of a core, that searching may take if it is paced

    def __init__(self, samp_rate: float, rate: float) -> None:
        self._samp_rate = samp_rate
        self._rate = rate
        self._radio = SampleBuffer()
        self._baseband: Baseband | None = None
        self._followers: list[Follower] = []
        self._stations: dict[Hashable, Station] = {}
        self._due = self._length
        self._failures = 0
        self.is_paced = False
        self._busy_until = -_CREDIT_SECONDS / self.share
        self._searched_level = 0.0
        self._early_searches = _MOST_EARLY_SEARCHES

    @property
    def _length(self) -> int:
        """The stretch, in the radio's samples."""
        return math.ceil(self.stretch * self._samp_rate / self._rate)

    @property
    def stations(self) -> list[Station]:
        """Those that have given an SFO."""
        return [station for station in self._stations.values() if station.has_sfo]

    @property
    def sighted(self) -> list[Station]:
        """Those that have been heard at all."""
        return [station for station in self._stations.values() if station.count]

    @property
    def is_following(self) -> bool:
        return any(follower.station.count for follower in self._followers)

    def process(self, samples: np.ndarray, final: bool = False) -> None:
        radio = self._radio
        radio.append(samples)
        if self._baseband:
            self._baseband.append(samples)
            self._follow(self._baseband.stream)
        if self.is_paced and self._stale_samples_have_ended():
            self._due = radio.end
            self._busy_until = -math.inf
            self._failures = 0
            self._early_searches = self._early_searches - 1
        is_last_chance = final and not self._stations and radio.end > 0
        if (radio.end >= self._due or is_last_chance) and self._wants_search():
            self._search_now(final)
        kept = self._length if self.is_paced or self._followers else min(self.history * self._length, _MOST_KEPT)
        radio.discard_before(radio.end - max(kept, self._length))
        if self._baseband:
            stream = self._baseband.stream
            stream.discard_before(int(min([stream.end - self.stretch, *(f.place - f.behind for f in self._followers)])))

    def _level(self) -> float:
        """Return the power with which the latest stretch begins, without DC."""
        oldest = self._radio.samples[-self._length :][: self._length // 4]
        return float(np.var(oldest)) if len(oldest) else 0.0

    def _stale_samples_have_ended(self) -> bool:
        """A search that was spent on the old frequency must not make the new one wait for its turn."""
        is_early = self._radio.end < _STALE_SECONDS * self._samp_rate
        if not (is_early and self._early_searches and self._searched_level) or self._followers:
            return False
        return not 1 / _NEW_LEVEL < self._level() / self._searched_level < _NEW_LEVEL

    def _wants_search(self) -> bool:
        return len(self._followers) < max(1, len(self._stations))

    def _follow(self, stream: SampleBuffer) -> None:
        for follower in self._followers:
            follower.advance(stream)
        if any(follower.is_lost for follower in self._followers):
            self._followers = [follower for follower in self._followers if not follower.is_lost]
            self._due = self._radio.end + self._length * min(2**self._failures, 8) // 2

    def _search_now(self, final: bool) -> None:
        heard = sum(station.count for station in self._stations.values())
        began = time.thread_time()
        if self._baseband and heard and (self._failures < _PATIENCE or self._followers):
            self._search_again(self._baseband)
        else:
            self._search_afresh(final)
        longest = max(_LONGEST_PAUSE * self._samp_rate, self._length)
        self._due = self._radio.end + round(min(self._length * 2.0 ** min(self._failures, 8), longest))
        if self.is_paced:
            self._searched_level = self._level()
            earliest = self._radio.end / self._samp_rate - _CREDIT_SECONDS / self.share
            self._busy_until = max(self._busy_until, earliest) + (time.thread_time() - began) / self.share
            self._due = max(self._due, round(self._busy_until * self._samp_rate))
        if self._baseband:
            self._follow(self._baseband.stream)
        self._failures = 0 if sum(station.count for station in self._stations.values()) > heard else self._failures + 1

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
        self._baseband = baseband
        station = self._stations.setdefault(key, new)
        if not any(follower.station is station for follower in self._followers):
            station.interrupt()
            self._followers.append(follow(station))

    def _search_afresh(self, final: bool) -> None:
        raise NotImplementedError

    def _search_again(self, baseband: Baseband) -> None:
        """Look for a station that was lost."""
        raise NotImplementedError


def closer(guess: Guess, cfo: float, sfo: float) -> Guess:
    """Return a guess that also takes out those of the offsets that are large. It is rounded, so that it comes again."""
    return Guess(
        round(guess.with_cfo(cfo), -5) if abs(cfo) > USUAL_CFO else guess.cfo,
        round(guess.with_sfo(sfo), 4) if abs(sfo) > USUAL_SFO else guess.sfo,
        guess.is_swapped,
    )
