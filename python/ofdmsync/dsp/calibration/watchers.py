"""A watcher looks for one family of signals, at its own sample rate, and follows what it finds."""

import math
from collections.abc import Sequence

import numpy as np

from ..channel.resampler import Resampler
from ..sample_buffer import SampleBuffer
from ..signals import dab, lte
from ..signals.broadcast import Mode
from . import dab_ensemble, lte_cell, lte_search, prefix_timing
from .station import Follower, Station

_LONGEST_PAUSE = 2.0  # seconds between searches
_NEAR_HZ = 4e3  # of its last CFO, where a lost station is looked for first


class Watcher:
    """`reach` is the largest CFO to search, in Hz."""

    stretch = 0  # samples that a search looks at

    def __init__(self, samp_rate: float, rate: float, reach: float) -> None:
        step = samp_rate / rate
        self._resampler = Resampler(step, max(1.0, step)) if abs(step - 1) > 1e-12 else None
        self._stream, self._rate, self._reach = SampleBuffer(), rate, reach
        self._followers: list[Follower] = []
        self._stations: dict[tuple, Station] = {}
        self._due, self._failures = self.stretch, 0

    @property
    def stations(self) -> list[Station]:
        """Those that have given an SFO."""
        return [each for each in self._stations.values() if each.count and math.isfinite(each.sfo()[1])]

    @property
    def is_following(self) -> bool:
        return any(each.station.count for each in self._followers)

    def process(self, samples: np.ndarray, final: bool = False) -> None:
        stream = self._stream
        stream.append(self._resampler.process(samples) if self._resampler else samples)
        self._follow()
        is_due = stream.end >= self._due or final and not self._stations and stream.end > self._due - self.stretch / 1.2
        if is_due and len(self._followers) < max(1, len(self._stations)):
            self._search_now()
        stream.discard_before(
            int(min([stream.end - self.stretch, *(each.place - each.behind for each in self._followers)]))
        )

    def _follow(self) -> None:
        for follower in self._followers:
            follower.advance(self._stream)
        if any(each.is_lost for each in self._followers):
            self._followers = [each for each in self._followers if not each.is_lost]
            self._due = self._stream.end + self.stretch * min(2**self._failures, 8) // 2

    def _search_now(self) -> None:
        stream, known = (
            self._stream,
            [each.cfo.at(each.heard_at)[0] for each in self._stations.values() if each.cfo.count],
        )
        is_near = known and (self._failures < 3 or self._followers)
        low, high = (known[0] - _NEAR_HZ, known[0] + _NEAR_HZ) if is_near else (-self._reach, self._reach)
        heard = sum(each.count for each in self._stations.values())
        self._search(max(stream.first, stream.end - self.stretch), stream.end, low, high)
        self._due = stream.end + round(
            min(self.stretch * 2.0 ** min(self._failures, 8), max(_LONGEST_PAUSE * self._rate, self.stretch))
        )
        self._follow()
        self._failures = 0 if sum(each.count for each in self._stations.values()) > heard else self._failures + 1

    def _station(self, key: tuple, new: Station) -> Station | None:
        """Return the station to follow: a known one goes on, after a break. None if it is being followed."""
        station = self._stations.setdefault(key, new)
        if any(each.station is station for each in self._followers):
            return None
        station.arrivals.interrupt()
        return station

    def _search(self, first: int, end: int, low: float, high: float) -> None:
        raise NotImplementedError


class LteWatcher(Watcher):
    stretch = lte_search.STRETCH

    def __init__(self, samp_rate: float, reach: float) -> None:
        super().__init__(samp_rate, lte.RATE, min(reach, 420e3))

    def _search(self, first: int, end: int, low: float, high: float) -> None:
        if end - first < 4 * lte.HALF_FRAME:
            return
        for cell in lte_search.find_cells(self._stream, first, end, low, high):
            if station := self._station((cell.number,), lte_cell.new_station(cell, end - first)):
                self._followers.append(lte_cell.CellFollower(station, cell))


class DabWatcher(Watcher):
    stretch = dab_ensemble.STRETCH

    def __init__(self, samp_rate: float, reach: float) -> None:
        super().__init__(samp_rate, dab.RATE, min(reach, 250e3))

    def process(self, samples: np.ndarray, final: bool = False) -> None:
        super().process(samples, final)
        if (
            final
            and not self.stations
            and self._stream.end < 2 * self.stretch
            and (station := dab_ensemble.glimpse(self._stream))
        ):
            self._stations[()] = station

    def _search(self, first: int, end: int, low: float, high: float) -> None:
        found = dab_ensemble.find_ensemble(self._stream, first, end, low, high)
        if found and (station := self._station((), Station("dab", None, "mode I", dab.RATE, dab.FRAME))):
            self._followers.append(dab_ensemble.EnsembleFollower(station, self._stream, *found))


class PrefixWatcher(Watcher):
    """A slice of 2 to 4 MHz is enough, so faster samples are thinned, as far as the shortest prefix allows."""

    def __init__(self, samp_rate: float, modes: Sequence[Mode]) -> None:
        rate = samp_rate / max(1, int(min(samp_rate / 2e6, min(mode.prefix for mode in modes) * samp_rate)))
        self._modes, self.stretch = modes, prefix_timing.stretch_for(modes, rate)
        self._longest = min(
            1 << 21, max(2 * self.stretch, *(prefix_timing.stretch_for([mode], rate) for mode in modes))
        )
        super().__init__(samp_rate, rate, 0.0)

    def _search(self, first: int, end: int, low: float, high: float) -> None:
        follower = prefix_timing.find_prefix(self._stream, first, end, self._rate, self._modes)
        if follower is None:
            self.stretch = max(self.stretch, min(2 * self.stretch, self._longest))  # for slow modes and short prefixes
            return
        self._stations = {
            key: each for key, each in self._stations.items() if key == (follower.mode, follower.station.period)
        }
        follower.station = self._station((follower.mode, follower.station.period), follower.station) or follower.station
        self._followers.append(follower)
