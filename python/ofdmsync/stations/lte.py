# SPDX-License-Identifier: GPL-3.0-or-later
"""Follow an LTE cell by its reference signals."""

from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage

from ..dsp.resampling import Rotator
from ..dsp.sample_buffer import SampleBuffer
from ..dsp.spectral_lines import without_spurs
from ..dsp.statistics import Estimate
from ..signals import lte
from .baseband import Baseband, spectra_at
from .reference import Reference
from .station import Follower, Identity, Station

BACKOFF = 3  # samples by which windows begin inside the prefix
_REACH = 16  # samples; the reference carriers lie 3 apart, so delays repeat every 43
_LEAST_STRENGTH = 9.0
_FRAME = 2 * lte.HALF_FRAME
# A loss of 43 or 85 samples looks like none, but it leaves at most 0.73 of the gain. Then the timing is sought anew.
_USUAL_GAINS = (0.8, 1.3)
_USUAL_DELAY = 2.0
_NEAR = 8  # samples within which a new timing is the old one
# A new timing's power over the mean of all, and over the old one's:
_SURE_TIMING = 22.0
_BETTER_TIMING = 1.3
_STEADY_DELAY = 0.5  # samples; more is a loss, across which the carrier's phase jumps
_SHORT_STEPS = 24  # these confirm a cell soon; then a step takes a whole frame, at half the cost


class Cell(NamedTuple):
    number: int
    layout: lte.Layout
    place: float  # of a half-frame's start
    half: int  # which one that is
    cfo: float  # Hz
    sfo: float
    ports: tuple[int, ...] = (0, 1)
    coherence: float = 0.0  # of its reference signals over a frame: 1 for none, 20 for noiseless


def reference_channels(stream: SampleBuffer, cell: Cell, slots: np.ndarray, origin: float) -> np.ndarray:
    """Return the channel that the reference signals show in `slots` after the cell's place: slots × ports × 2 × 12."""
    places = cell.place + (lte.SLOT * slots[:, None] + cell.layout.references) / (1 + cell.sfo) - BACKOFF
    spectra = spectra_at(stream, places, lte.FFT_LEN, cell.cfo / lte.RATE, origin)
    bins = lte.reference_carriers(cell.number) % lte.FFT_LEN + [[0], [lte.FFT_LEN]]  # in both symbols of a slot
    heard = without_spurs(spectra.reshape(len(slots), -1).take(bins.ravel(), axis=1)).reshape(-1, *bins.shape)
    sent = lte.references(cell.number, cell.layout.extended).take(slots + 10 * cell.half, axis=0, mode="wrap")
    return heard * sent[:, None].conj()


def new_station(cell: Cell, baseband: Baseband, searched: int) -> Station:
    mode = cell.layout.duplex + ", extended prefix" * cell.layout.extended
    station = Station(Identity("lte", cell.number, mode), baseband, lte.HALF_FRAME)
    station.rough_sfo = Estimate(cell.sfo, (2 / searched) ** 2)
    return station


def _frame_filter(cell: Cell) -> np.ndarray:
    """Return the spectrum of a filter that matches one frame of the cell's reference signals, on its strongest port."""
    slots = (10 * np.arange(2)[:, None] + cell.layout.downlink_slots).ravel()
    grid = np.zeros((len(slots), 2, lte.FFT_LEN), complex)
    frame = np.zeros(_FRAME, np.complex64)
    sent = lte.references(cell.number, cell.layout.extended)[slots]
    grid[:, [[0], [1]], lte.reference_carriers(cell.number)[cell.ports[0]]] = sent
    places = np.rint((lte.SLOT * slots[:, None] + cell.layout.references) / (1 + cell.sfo)).astype(int)
    frame[places[..., None] + np.arange(lte.FFT_LEN)] = np.fft.ifft(grid)
    return scipy.fft.fft(frame).conj()


class CellFollower(Follower):
    """Takes the mean channel of each half-frame, or of several where the cell is weak."""

    behind = BACKOFF

    def __init__(self, station: Station, cell: Cell) -> None:
        super().__init__(station, cell.place)
        needed = 70 / len(cell.layout.downlink_slots) / (cell.coherence - 1) / len(cell.ports)
        # By which a longer step has moved its middle:
        self._cell = cell
        self._later = 0.0
        self._take(int(np.clip(np.ceil(needed), 1, 4)))
        carriers = lte.reference_carriers(cell.number).reshape(2, -1)[list(cell.ports)]
        self._order = np.argsort(carriers) + carriers.shape[1] * np.arange(len(carriers))[:, None]
        self._carriers = np.sort(carriers[0])
        self._reference: Reference | None = None
        self._filter = _frame_filter(cell)
        self._last: tuple[float, float, float] | None = None  # a match's place, phase and variance

    def _take(self, halves: int) -> None:
        self._halves = halves
        self._slots = (10 * np.arange(halves)[:, None] + self._cell.layout.downlink_slots).ravel()
        self._middle = float(self._slots.mean() + 0.3) * lte.SLOT
        self.ahead = round((self._slots[-1] + 1) * lte.SLOT * 1.001)

    def _period(self) -> float:
        halves = self._halves
        self._cell = self._cell._replace(half=(self._cell.half + halves) % 2)
        if halves == 1 and self.station.count >= _SHORT_STEPS:
            self._take(2)
            self._later = lte.HALF_FRAME / 2 / (1 + self.sfo)
        return halves * lte.HALF_FRAME

    def _has_slipped(self, stream: SampleBuffer) -> bool:
        """Look for the reference signals at every timing of a frame. If they are elsewhere, move there."""
        first = round(self.place)
        cell = self._cell
        x = np.nan_to_num(stream.between(first, first + min(self.ahead, _FRAME)))
        x = Rotator(-cell.cfo / lte.RATE).process(x - x.mean())
        powers = np.abs(scipy.fft.ifft(scipy.fft.fft(x, _FRAME) * self._filter)) ** 2
        powers = np.roll(powers, cell.half * lte.HALF_FRAME + _NEAR)
        at = int(powers.argmax())
        if not powers[at] > max(_SURE_TIMING * powers.mean(), _BETTER_TIMING * powers[: 2 * _NEAR].max()):
            return False
        halves = round((at - _NEAR) / lte.HALF_FRAME)
        self.place = first + at - _NEAR - halves * lte.HALF_FRAME
        self._cell = cell._replace(half=(cell.half + halves) % 2)
        self._last = None
        self.station.arrivals.interrupt()
        return True

    def _step(self, stream: SampleBuffer) -> bool:
        cell = self._cell._replace(place=self.place, sfo=self.sfo)
        station = self.station
        middle = self.place + self._middle / (1 + self.sfo)
        channels = reference_channels(stream, cell, self._slots, middle)[:, list(cell.ports)]
        mean = channels.sum(axis=0, dtype=complex) / len(channels)
        rest = channels[:, 0] - mean[0]
        noise = np.vdot(rest, rest).real / (rest.size - mean[0].size) + 1e-30
        mean = mean.take(self._order)
        snr = np.vdot(mean[0], mean[0]).real / mean.shape[1] / noise - 1 / len(channels)
        if self._reference is None:
            if not self._has_slipped(stream) and snr > 0.5 / len(channels):
                self._reference = Reference(self._carriers, lte.FFT_LEN, mean)
            return self._reference is not None
        match = self._reference.match(mean, _REACH)
        is_heard = match.strength > _LEAST_STRENGTH
        (least, most) = _USUAL_GAINS
        is_usual = is_heard and least < match.gain < most and abs(match.delay) < _USUAL_DELAY
        if not is_usual and self._has_slipped(stream) or not is_heard:
            self._last = None
            return False
        station.add_arrival(middle + match.delay, match.variance, snr, self._later)
        station.add_channel(match, self._reference, self._carriers, lte.FFT_LEN)
        if self._last and abs(match.delay) < _STEADY_DELAY + 3 * match.variance**0.5:
            before, phase, variance = self._last
            per_hertz = 2 * np.pi * (middle - before) / lte.RATE
            error = (match.phase - phase - cell.cfo * per_hertz + np.pi) % (2 * np.pi) - np.pi
            station.add_cfo(cell.cfo + error / per_hertz, (variance + match.phase_var) / per_hertz**2)
            self._cell = self._cell._replace(cfo=cell.cfo + 0.3 * error / per_hertz)
        self._last = (middle, match.phase, match.phase_var)
        self.place = self.place + match.delay
        return True
