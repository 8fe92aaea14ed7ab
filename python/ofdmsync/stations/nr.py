# SPDX-License-Identifier: GPL-3.0-or-later
"""Acquire and follow 5G cells by their synchronisation blocks.

Each beam is timed separately, since beams come by different paths. A cell may lie anywhere in the band, so each has a
baseband of its own.
"""

import math
from collections import deque

import numpy as np
import scipy.fft
import scipy.ndimage
import scipy.signal

from ..dsp.sample_buffer import SampleBuffer
from ..dsp.statistics import UNKNOWN, Estimate, checked_mean, scatter_of_mean
from ..signals import nr
from .acquisition import Acquisition, Tuned
from .baseband import Baseband, Guess
from .nr_search import (
    BACKOFF,
    FFT_LEN,
    SYMBOL,
    Block,
    Peak,
    match_heights,
    primary_peaks,
    primary_wave,
    read_block,
    trial_frequencies,
)
from .reference import Reference
from .station import Follower, Identity, Measurement, Station

_LEAST_FOLLOWED = 13.0  # times the mean of noise's match. The secondary sequence still has to follow
_LEAST_STRENGTH = 9.0
_REACH = 6.0  # samples between the strongest path and the reference's delay
_STEP_SECONDS = 0.02
_MEMORY = 512  # blocks
_REAL_SCATTER = 0.01  # subcarriers by which real cells' CFOs scatter in one block, beyond their noise
_DISAGREES = 4.0  # deviations
_RASTER_REACH = 1.5e6  # within which some point of the raster lies


class Cell(Station):
    """`frequency` is the radio's, if it is known."""

    def __init__(self, number: int, baseband: Baseband, frequency: float | None) -> None:
        self._spacing = baseband.rate / FFT_LEN
        self._baseband = baseband
        self._frequency = frequency
        super().__init__(
            Identity("nr", number, f"{self._spacing / 1e3:g} kHz"), baseband, nr.HALF_FRAME * baseband.rate
        )
        self._beams: dict[int, tuple[Station, Reference]] = {}
        self._blocks: deque[Block] = deque(maxlen=_MEMORY)

    def add_block(self, block: Block) -> None:
        # At 15 kHz there are at most four beams, and the index's third bit tells the frame's half.
        beam = block.beam % (4 if self._spacing == nr.SPACINGS[0] else 8)
        self._blocks.append(block)
        self.count = self.count + 1
        self.heard_at = block.place / self.rate
        if beam not in self._beams:
            smooth = np.convolve(block.channel, np.hanning(7) / 3, "same")
            self._beams[beam] = (
                Station(self.identity, self._baseband, self.period),
                Reference(nr.CARRIERS, FFT_LEN, smooth),
            )
        station, reference = self._beams[beam]
        match = reference.match(block.channel, _REACH)
        if match.strength > _LEAST_STRENGTH:
            station.add_arrival(block.place + match.delay, match.variance * (1 + 3 * (not station.count)), block.snr)
            station.add_channel(match, reference, nr.CARRIERS, FFT_LEN)

    def interrupt(self) -> None:
        for station, _ in self._beams.values():
            station.interrupt()

    def sfo(self, seconds: float) -> tuple[Estimate, bool, float]:
        """Beams share the receiver's faults, such as a lost sample, so together they are no surer than one."""
        beams = [station.sfo(seconds) for station, _ in self._beams.values() if station.heard_at > self.heard_at - 1]
        if not (beams := [beam for beam in beams if math.isfinite(beam[0].variance)]):
            return UNKNOWN, False, math.inf
        values, variances = np.array([beam[0] for beam in beams]).T
        found = Estimate(
            float(np.average(values, weights=1 / variances)),
            float(np.median(variances)) + scatter_of_mean(values, variances),
        )
        return found, any(beam[1] for beam in beams), max(beam[2] for beam in beams)

    def _by_phase(self, blocks: list[Block], rough: Estimate, carrier: float) -> Estimate:
        """Return the CFO from the phase between the two sequences, if the block was sent on `carrier`.

        Each symbol begins with the carrier at phase 0, so over a time Δt that phase turns by 2π·(CFO − carrier)·Δt.
        """
        apart = 2 * SYMBOL / self.rate
        turns = np.array([block.turn for block in blocks]) / (2 * np.pi) + carrier * apart % 1 - rough.value * apart
        middle = np.angle(np.exp(2j * np.pi * turns).sum()) / (2 * np.pi)
        rest = middle + (turns - middle + 0.5) % 1 - 0.5
        variances = np.array([block.turn_var for block in blocks]) / (2 * np.pi * apart) ** 2
        return checked_mean(rough.value + rest / apart, variances + (_REAL_SCATTER * self._spacing) ** 2)

    def _carrier_and_cfo(self, sfo: Estimate, span: float) -> tuple[float | None, Estimate]:
        """Return the block's own frequency on the raster, and the CFO against it."""
        if not self._frequency:
            return None, UNKNOWN
        blocks = [block for block in self._blocks if block.place >= self._blocks[-1].place - span]
        rough = checked_mean(
            *(
                np.array([(block.prefix_cfo, block.prefix_var) for block in blocks]) * [self._spacing, self._spacing**2]
            ).T
        )
        heard = self._frequency + self._guess.with_cfo(rough.value)
        sent = heard / (1 + sfo.value)
        points = nr.raster(sent - _RASTER_REACH, sent + _RASTER_REACH)
        points = points[np.argsort(np.abs(points - sent))][: 1 if math.isfinite(sfo.variance) else 3]
        fines = [self._by_phase(blocks, rough, point) for point in points.tolist()]
        for point, fine in zip(points.tolist(), fines):
            if abs(fine.value - rough.value) < _DISAGREES * math.sqrt(fine.variance + rough.variance):
                return point, Estimate(heard + fine.value - rough.value - point, fine.variance)
        # A spur pulls the prefix's phase, and a converter the sequences'. Either may be the wrong one.
        doubt = (fines[0].value - rough.value) ** 2 + (_REAL_SCATTER * self._spacing) ** 2
        return float(points[0]), Estimate(heard - points[0], rough.variance + doubt)

    def measure(self, seconds: float) -> Measurement:
        sfo, is_checked, span = self.sfo(seconds)
        carrier, cfo = self._carrier_and_cfo(sfo, span + self.period)
        heard = {beam: station for beam, (station, _) in self._beams.items() if station.count}
        most = max((station.count for station in heard.values()), default=0)
        beams = sorted(beam for beam, station in heard.items() if station.count > most / 8)  # noise may misname a few
        snr = float(np.quantile([block.snr for block in self._blocks], 0.9))
        return Measurement(self.identity, sfo, is_checked, cfo, 0.0, snr, False, carrier, beams, self._guess.cfo)


class BlockFollower(Follower):
    """Listens for the cell's primary sequence all the time, so it needs neither the period nor unbroken samples."""

    behind = round(SYMBOL)
    most_misses = round(2.1 * nr.LONGEST_PERIOD / _STEP_SECONDS)

    def __init__(self, cell: Cell, first: int, seen: np.ndarray) -> None:
        super().__init__(cell, first)
        self._cell = cell
        self._seen = seen
        self._length = round(_STEP_SECONDS * cell.rate)
        self._wave = primary_wave((cell.identity.number or 0) % 3, FFT_LEN)
        self._last = -math.inf
        self._cfo = 0.0

    def advance(self, stream: SampleBuffer) -> None:
        end = stream.end - round(4 * SYMBOL)
        if self.place + self._length <= end or self.is_ending:
            first = max(int(self.place), stream.first)
            self.place = max(self.place, end)
            x = np.nan_to_num(stream.between(first, end + FFT_LEN))
            wave = self._wave * np.exp(2j * np.pi * self._cfo * np.arange(FFT_LEN) / FFT_LEN).astype(np.complex64)
            heights = (
                match_heights(scipy.signal.oaconvolve(x, wave[::-1].conj(), "valid"), x, FFT_LEN)
                if len(x) > FFT_LEN
                else x[:0].real
            )
            places = first + scipy.signal.find_peaks(heights, _LEAST_FOLLOWED, distance=SYMBOL)[0]
            is_heard = sum(self._read(stream, place) for place in places.tolist())
            self._misses = 0 if is_heard else self._misses + max(1, round(len(x) / self._length))

    def _read(self, stream: SampleBuffer, place: int) -> bool:
        number = self._cell.identity.number or 0
        block = (
            read_block(stream, place, number % 3, self._cfo, self._seen)
            if place > max(self._last + SYMBOL, stream.first + BACKOFF)
            else None
        )
        if not block or block.cell != number:
            return False
        self._cell.add_block(block)
        self._last = place
        self._cfo = self._cfo + (block.prefix_cfo - self._cfo) / min(self._cell.count, 16)
        return True


_USUAL_PERIOD = 0.0212  # seconds, and a block more
_LONGEST_SEARCH = nr.LONGEST_PERIOD + 0.002
# As shares of the frequency:
_GOOD_CFO = 25e-6
_USUAL_CFO = 160e-6
_WORST_CFO = 1.05e-3
_FIRST_SEARCH = 0.11  # seconds, by which LTE and DAB have been tried
# Samples times offsets in one search: 2 s, and 0.3 s:
_MOST_WORK = 4e7
_QUICK_WORK = 6e6
_WIDE = 8e6  # S/s, which only radios with good crystals reach, and which hold many places to try
_MOST_CELLS = 4
_PASSBAND = 0.46  # of the sample rate, to either side
_LEAST_CARRIERS = 40  # of the 127, below which cells cannot be told apart
_TURNS = 0, 0, 1, 0, 2  # the trial that each failed search is followed by: mostly the first
_PACED_TURNS = (0,) * 10 + _TURNS  # a live stream has less time for the expensive ones


class NrAcquisition(Acquisition):
    """It first searches one usual period for a usual crystal, and after that the longest period, or any crystal."""

    share = 0.025
    is_distinctive = True
    history = 5  # a second holds only six bursts of the longest period, and the first searches miss them

    def __init__(self, samp_rate: float, tuned: Tuned) -> None:
        self._tuned = tuned
        self.stretch = math.ceil(min(_LONGEST_SEARCH * samp_rate, 1 << 23))
        super().__init__(samp_rate, samp_rate)
        self._due = round((_USUAL_PERIOD if tuned.is_alone else _FIRST_SEARCH) * samp_rate)
        self._basebands: dict[BlockFollower, Baseband] = {}

    def process(self, samples: np.ndarray, final: bool = False) -> None:
        for baseband in self._basebands.values():
            baseband.append(samples)
        super().process(samples, final)
        for follower, baseband in list(self._basebands.items()):
            if final:
                baseband.stream.append(np.zeros(round(SYMBOL), np.complex64))
            follower.is_ending = final
            follower.advance(baseband.stream)
            baseband.stream.discard_before(int(follower.place) - follower.behind)
            if follower.is_lost:
                del self._basebands[follower]
        self._followers = list(self._basebands)

    def _trials(self, final: bool) -> list[tuple[float, float]]:
        """Return the seconds to search, each with the CFO to reach."""
        frequency, near, _ = self._tuned
        usual = (frequency or 0.0) * _USUAL_CFO
        trials = [(_USUAL_PERIOD, usual), (_LONGEST_SEARCH, usual), (_USUAL_PERIOD, (frequency or 0.0) * _WORST_CFO)]
        if self._samp_rate > _WIDE and frequency:
            trials = [(_USUAL_PERIOD, frequency * _GOOD_CFO), *trials[:2]]
        if near or final:
            return trials[: 1 if near else 3]
        turns = _PACED_TURNS if self.is_paced else _TURNS
        return [trials[turns[self._failures % len(turns)]]]

    def _search_afresh(self, final: bool) -> None:
        radio = self._radio
        frequency = self._tuned.frequency
        work = _QUICK_WORK if self.is_paced or self._tuned.near and not frequency else _MOST_WORK
        for (seconds, reach), spacing in (
            (trial, s) for trial in self._trials(final) for s in nr.spacings_at(frequency)
        ):
            offsets = trial_frequencies(self._samp_rate, spacing, frequency, reach)
            if not len(offsets) or self._basebands:
                continue
            count = min(seconds, work / len(offsets) / (FFT_LEN * spacing)) * self._samp_rate
            first = max(radio.first, radio.end - round(count))
            if radio.end - first > 4 * self._samp_rate / spacing:
                for peak in primary_peaks(radio.between(first, radio.end), self._samp_rate, spacing, offsets):
                    self._try(peak._replace(time=peak.time + first / self._samp_rate), spacing)

    def _try(self, peak: Peak, spacing: float) -> None:
        """Follow the cell, if a whole block is there."""
        radio = self._radio
        rate = FFT_LEN * spacing
        guess = Guess(peak.frequency)
        first = max(radio.first, round((peak.time - 1 / spacing) * self._samp_rate))
        brief = Baseband(self._samp_rate, rate, guess, first)
        brief.append(radio.between(first, first + round(6 * self._samp_rate / spacing)))
        seen = np.abs(peak.frequency + nr.CARRIERS * spacing) < _PASSBAND * self._samp_rate
        block = (
            read_block(brief.stream, round(peak.time * rate), peak.sector, 0.0, seen)
            if seen.sum() > _LEAST_CARRIERS
            else None
        )
        cells = [baseband.station for baseband in self._basebands]
        if not block or len(cells) >= _MOST_CELLS or any(cell.identity.number == block.cell for cell in cells):
            return
        baseband = Baseband(self._samp_rate, rate, guess, radio.first)
        baseband.append(radio.samples)
        key = block.cell, peak.frequency
        cell = self._stations.setdefault(key, Cell(block.cell, baseband, self._tuned.frequency))
        assert isinstance(cell, Cell)
        cell.interrupt()
        self._basebands[
            BlockFollower(
                cell, max(baseband.stream.first, round(cell.heard_at * rate + SYMBOL) * bool(cell.count)), seen
            )
        ] = baseband

    def _wants_search(self) -> bool:
        return not self._basebands
