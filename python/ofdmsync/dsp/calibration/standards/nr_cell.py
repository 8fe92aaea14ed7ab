"""Follow a 5G cell by its synchronisation blocks, each beam apart: they come by different paths."""

import math
from collections import deque

import numpy as np
import scipy.signal

from ...clock.witnesses import UNKNOWN, Estimate, checked_mean, scatter_of_mean
from ...sample_buffer import SampleBuffer
from ...signals import nr
from ..baseband import Baseband
from ..reference import Reference
from ..station import Follower, Identity, Measurement, Station
from .nr_search import BACKOFF, FFT_LEN, SYMBOL, Block, match_heights, primary_wave, read_block

_LEAST_PRIMARY = 13.0  # times the mean of noise's match. The secondary sequence still has to follow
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
        self._spacing, self._baseband, self._frequency = baseband.rate / FFT_LEN, baseband, frequency
        super().__init__(
            Identity("nr", number, f"{self._spacing / 1e3:g} kHz"), baseband, nr.HALF_FRAME * baseband.rate
        )
        self._beams: dict[int, tuple[Station, Reference]] = {}
        self._blocks: deque[Block] = deque(maxlen=_MEMORY)

    def add_block(self, block: Block) -> None:
        # At 15 kHz there are at most four beams, and the index's third bit tells the frame's half.
        beam = block.beam % (4 if self._spacing == nr.SPACINGS[0] else 8)
        self._blocks.append(block)
        self.count, self.heard_at = self.count + 1, block.place / self.rate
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
        if not (beams := [each for each in beams if math.isfinite(each[0].variance)]):
            return UNKNOWN, False, math.inf
        values, variances = np.array([each[0] for each in beams]).T
        found = Estimate(
            float(np.average(values, weights=1 / variances)),
            float(np.median(variances)) + scatter_of_mean(values, variances),
        )
        return found, any(each[1] for each in beams), max(each[2] for each in beams)

    def _by_phase(self, blocks: list[Block], rough: Estimate, carrier: float) -> Estimate:
        """Return the CFO from the phase between the two sequences, if the block was sent on `carrier`.

        Each symbol begins with the carrier at phase 0, so over a time Δt that phase turns by 2π·(CFO − carrier)·Δt.
        """
        apart = 2 * SYMBOL / self.rate
        turns = np.array([each.turn for each in blocks]) / (2 * np.pi) + carrier * apart % 1 - rough.value * apart
        middle = np.angle(np.exp(2j * np.pi * turns).sum()) / (2 * np.pi)
        rest = middle + (turns - middle + 0.5) % 1 - 0.5
        variances = np.array([each.turn_var for each in blocks]) / (2 * np.pi * apart) ** 2
        return checked_mean(rough.value + rest / apart, variances + (_REAL_SCATTER * self._spacing) ** 2)

    def _carrier_and_cfo(self, sfo: Estimate, span: float) -> tuple[float | None, Estimate]:
        """Return the block's own frequency on the raster, and the CFO against it."""
        if not self._frequency:
            return None, UNKNOWN
        blocks = [each for each in self._blocks if each.place >= self._blocks[-1].place - span]
        rough = checked_mean(
            *(np.array([(each.prefix_cfo, each.prefix_var) for each in blocks]) * [self._spacing, self._spacing**2]).T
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
        most = max((each.count for each in heard.values()), default=0)
        beams = sorted(beam for beam, station in heard.items() if station.count > most / 8)  # noise may misname a few
        snr = float(np.quantile([each.snr for each in self._blocks], 0.9))
        return Measurement(self.identity, sfo, is_checked, cfo, 0.0, snr, False, carrier, beams, self._guess.cfo)


class BlockFollower(Follower):
    """Listens for the cell's primary sequence all the time, so it needs neither the period nor unbroken samples."""

    behind, most_misses = round(SYMBOL), round(2.1 * nr.LONGEST_PERIOD / _STEP_SECONDS)

    def __init__(self, cell: Cell, first: int, seen: np.ndarray) -> None:
        super().__init__(cell, first)
        self._cell, self._seen, self._length = cell, seen, round(_STEP_SECONDS * cell.rate)
        self._wave = primary_wave((cell.identity.number or 0) % 3, FFT_LEN)
        self._last, self._cfo = -math.inf, 0.0

    def advance(self, stream: SampleBuffer) -> None:
        end = stream.end - round(4 * SYMBOL)
        if self.place + self._length <= end or self.is_ending:
            first, self.place = max(int(self.place), stream.first), max(self.place, end)
            x = np.nan_to_num(stream.between(first, end + FFT_LEN))
            wave = self._wave * np.exp(2j * np.pi * self._cfo * np.arange(FFT_LEN) / FFT_LEN).astype(np.complex64)
            heights = (
                match_heights(scipy.signal.oaconvolve(x, wave[::-1].conj(), "valid"), x, FFT_LEN)
                if len(x) > FFT_LEN
                else x[:0].real
            )
            places = first + scipy.signal.find_peaks(heights, _LEAST_PRIMARY, distance=SYMBOL)[0]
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
        self._last, self._cfo = place, self._cfo + (block.prefix_cfo - self._cfo) / min(self._cell.count, 16)
        return True
