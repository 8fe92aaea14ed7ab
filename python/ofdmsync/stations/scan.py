# SPDX-License-Identifier: GPL-3.0-or-later
"""Search the bands for a station to calibrate from."""

import itertools
import math
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from ..dsp.errors import NothingHeard, option
from ..signals import nr
from .bands import Band, family_of
from .calibrator import Calibrator
from .hopping import Hopper, Tuner, Visit
from .panorama import Panorama, hop_hz, noise_shape, spectrum_db
from .standards import STANDARDS

_LOOK_SECONDS = 0.011  # a whole LTE frame
_NEAR_HZ = 330e3  # between a channel's middle and where its edges and a crystal put it
_TELEVISION = "dvb-t", "isdb-t"
_TV_HOP = 6e6  # the narrowest channel
_TV_RISE_DB = 1.5
_MOST_TV_TRIES = 6
_AHEAD = 3  # visits that wait their turn, so that a new candidate is not long behind
# Seconds of signal that 5G's blocks and the long shots may take, for each gigahertz of the bands:
_BLOCK_SECONDS = 8.0
_LONG_SHOT_SECONDS = 6.0
_RECHECK_SECONDS = 10.0  # after which the retune delay is measured again
_MOST_RESTARTS = 2
_NR_WIDTHS = (4.5e6, 9.36e6, 14.22e6, 19.08e6, 38.16e6, 47.88e6, 58.32e6, 78.12e6, 98.28e6)
_BLOCK_WIDTH = 3.6e6  # of 5G at 15 kHz
_USUAL_WIDTHS = (9e6, 4.5e6, 18e6, 13.5e6)


class Found(NamedTuple):
    signal: str
    frequency: float  # the station's nominal one


def _listen(samples: np.ndarray, rate: float, tuned: float, signal: str) -> Found | None:
    for name in _TELEVISION if signal == "tv" else [signal]:
        calibrator = Calibrator(rate, tuned, name, near=_NEAR_HZ)
        calibrator.process(samples, final=True)
        if reading := calibrator.reading():
            return Found(reading["stations"][0]["signal"], reading.get("frequency", tuned))
    return None


def _block_places(low: float, high: float) -> list[float]:
    """Below 3 GHz the raster comes in threes, which one look at the middle one covers."""
    return [point for point in nr.raster(low, high) if point >= 3e9 or point % 1.2e6 == 150e3]


class Scan:
    """`show` gets a line on what is being done."""

    def __init__(
        self, tuner: Tuner, bands: list[Band], signal: str, reach: tuple[float, float], show: Callable[[str], None]
    ) -> None:
        self._rate = tuner.samp_rate
        self._bands = bands
        self._signal = signal
        self._reach = reach
        self._show = show
        self.hopper = Hopper(tuner, self._take)
        self._searcher = ThreadPoolExecutor(1)
        self._forget()

    def _forget(self) -> None:
        self.hopper.visits.clear()
        self._spectra: dict[float, np.ndarray | None] = {}  # None where the tuner refused
        self._asked: set[float] = set()
        self._tried: list[tuple[str, float]] = []
        self._searches: deque[Future[Found | None]] = deque()
        self._swept: deque[tuple[Band, list[float]]] = deque()  # bands whose hops are all on their way
        self._panoramas: list[tuple[Band, Panorama]] = []
        self._band = ""

    def _take(self, visit: Visit, tuned: float, samples: np.ndarray) -> None:
        if visit.purpose is None:
            self._spectra[visit.frequency] = spectrum_db(samples, self._rate) if len(samples) else None
        elif len(samples):
            self._searches.append(self._searcher.submit(_listen, samples, self._rate, tuned, str(visit.purpose)))
        doing = f"listening for {str(visit.purpose).upper()}" if visit.purpose else "sweeping"
        self._show(f"{self._band}: {doing} at {tuned / 1e6:.1f} MHz; channels tried: {len(self._tried)}")

    def _hops(self, band: Band) -> list[float]:
        """All bands share one grid. A channel at a band's edge needs some spectrum beyond it."""
        step = _TV_HOP if band.family == "tv" else hop_hz(self._rate)
        hops = step * np.arange(round((band.low - 2e5) / step), round((band.high + 2e5) / step) + 1)
        return np.clip(hops, self._reach[0] * 1.001, self._reach[1] * 0.999).tolist()

    def _wants(self, band: Band, family: str) -> bool:
        return (
            band.family in (family_of(family), "any")
            and self._signal in ("auto", family)
            or family == "tv" == family_of(self._signal)
        )

    def _tries(self, signal: str, frequencies: Sequence[float]) -> Iterator[Visit]:
        apart = 50e3 if signal == "nr" else _NEAR_HZ / 2
        for frequency in frequencies:
            if not any(kind == signal and abs(frequency - other) < apart for kind, other in self._tried):
                self._tried.append((signal, frequency))
                standard = STANDARDS[_TELEVISION[0] if signal == "tv" else signal]
                yield Visit(round(frequency, -4), standard.listen_seconds, signal)

    def _judge(self, band: Band, hops: list[float]) -> Iterator[Visit]:
        """Yield what to try in a band that has been swept, with the spectra on both sides of it."""
        heard = {hop: spectrum for hop, spectrum in self._spectra.items() if spectrum is not None}
        if not any(hop in heard for hop in hops):
            return
        shape = noise_shape(list(heard.values()))
        if band.family != "tv":
            panorama = Panorama({hop: heard[hop] for hop in hops if hop in heard}, self._rate, shape)
            self._panoramas.append((band, panorama))
            for signal, standard in STANDARDS.items():
                if standard.widths and self._wants(band, signal):
                    yield from self._tries(signal, [middle for middle, _ in panorama.channels(standard.widths)])
        if band.family == "tv":
            yield from self._television(hops)

    def _television(self, hops: list[float]) -> Iterator[Visit]:
        heard = {hop: spectrum for hop, spectrum in self._spectra.items() if spectrum is not None}
        shape = noise_shape(list(heard.values()))
        rises = {hop: float(np.quantile(heard[hop] - shape, 0.2)) for hop in hops if hop in heard}
        filled = sorted((hop for hop, rise in rises.items() if rise > _TV_RISE_DB), key=lambda hop: -rises[hop])
        yield from self._tries("tv" if self._signal == "auto" else self._signal, filled[:_MOST_TV_TRIES])

    def _blocks(self) -> Iterator[Visit]:
        """5G's blocks lie anywhere in a channel."""
        for band, panorama in self._panoramas:
            for middle, width in panorama.channels([*_NR_WIDTHS, _BLOCK_WIDTH]) if self._wants(band, "nr") else ():
                reach = max(width - _BLOCK_WIDTH, 0) / 2 + _NEAR_HZ
                points = _block_places(middle - reach, middle + reach)
                yield from self._tries("nr", sorted(points, key=lambda point: abs(point - middle)))

    def _long_shots(self) -> Iterator[Visit]:
        for band, panorama in self._panoramas:
            if self._wants(band, "lte"):
                yield from self._tries("lte", [middle for middle, _ in panorama.beside_edges(_USUAL_WIDTHS)])
            if band.family == "any" and self._wants(band, "tv"):
                yield from self._television(self._hops(band))
        for band, panorama in self._panoramas:  # an idle 5G cell sends little but its blocks, and shows no channel
            places = _block_places(band.low, band.high) if self._wants(band, "nr") else []
            yield from self._tries("nr", [place for place in places if panorama.is_busy(place, _NR_WIDTHS[0])])

    def _sweep(self, bands: list[Band]) -> Iterator[Visit | None]:
        """Yield None while there is nothing to do but wait."""
        for band in bands:
            hops = self._hops(band)
            self._band = band.name
            for hop in [hop for hop in hops if hop not in self._asked]:
                self._asked.add(hop)
                yield Visit(hop, _LOOK_SECONDS)
                yield from self._judged()
            self._swept.append((band, hops))
        while self._swept:
            yield from self._judged()
            yield None

    def _judged(self) -> Iterator[Visit]:
        while self._swept and all(hop in self._spectra for hop in self._swept[0][1]):
            yield from self._judge(*self._swept.popleft())

    def _for_a_while(self, seconds: float, visits: Iterator[Visit]) -> Iterator[Visit]:
        """The time counts from now, and grows with the tuner's reach: however long the sweep took, these get a turn."""
        end = self.hopper.seconds + seconds * max(1.0, len(self._asked) * hop_hz(self._rate) / 1e9)
        return itertools.takewhile(lambda _: self.hopper.seconds < end, visits)

    def _plan(self, first: Found | None) -> Iterator[Visit | None]:
        if first:
            self._band = "the saved station"
            yield from self._tries(first.signal, [first.frequency])
            while not self.hopper.is_idle or self._searches:
                yield None
        yield from self._sweep([band for band in self._bands if band.family != "tv"])
        self._band = "5G"
        yield from self._for_a_while(_BLOCK_SECONDS, self._blocks())
        yield from self._sweep([band for band in self._bands if band.family == "tv"])
        self._band = "beside stronger channels"
        yield from self._for_a_while(_LONG_SHOT_SECONDS, self._long_shots())

    def _run(self, first: Found | None, may_restart: bool) -> Generator[Found, None, bool]:
        """Go through the plan. Return False if the retune delay proves wrong, so that what was heard is misplaced."""
        hopper = self.hopper
        plan = self._plan(first)
        is_planned = False
        recheck_at = hopper.seconds + _RECHECK_SECONDS if may_restart else math.inf
        while not (is_planned and hopper.is_idle and not self._searches):
            while not is_planned and len(hopper.visits) + len(self._searches) // 2 < _AHEAD:
                visit = next(plan, self)
                if not isinstance(visit, Visit):
                    is_planned = visit is self
                    break
                hopper.visits.append(visit)
            hopper.step()
            while self._searches and self._searches[0].done():
                if found := self._searches.popleft().result():
                    yield found
            if hopper.seconds > recheck_at:
                recheck_at = math.inf
                if hopper.measure_delay():
                    return False
        return math.isinf(recheck_at) or not hopper.measure_delay()

    def finds(self, first: Found | None = None) -> Iterator[Found]:
        """Yield the stations as they are found, with `first` tried before all. At the end, raise what was done."""
        self._show("timing the radio's retunes")
        self.hopper.measure_delay()
        restarts = 0
        while not (yield from self._run(first, restarts < _MOST_RESTARTS)):
            restarts += 1
            self._forget()
        raise NothingHeard(
            f"no station was found: {self._account()}. Check the antenna, try it by a window and with "
            f"another {option('gain')}, or give a station's {option('center_freq')}"
        )

    def _account(self) -> str:
        spans: list[list[float]] = []
        for band in sorted(self._bands, key=lambda band: band.low):
            if spans and band.low <= spans[-1][1]:
                spans[-1][1] = max(spans[-1][1], band.high)
            else:
                spans.append([band.low, band.high])
        swept = ", ".join(f"{low / 1e6:g} to {high / 1e6:g}" for low, high in spans) + " MHz"
        places = list(dict.fromkeys(f"{round(trial / 1e6, 1):g}M" for kind, trial in self._tried if kind != "nr"))
        seen = (
            f"listened at {', '.join(places[:12])}{' and more' * (len(places) > 12)}"
            if places
            else "saw no channel above the noise"
        )
        refused = [hop for hop, spectrum in self._spectra.items() if spectrum is None]
        skipped = f". The tuner refused {min(refused) / 1e6:.0f} to {max(refused) / 1e6:.0f} MHz" if refused else ""
        return f"swept {f'{self._bands[0].name} ({swept})' if len(self._bands) == 1 else swept}, and {seen}{skipped}"
