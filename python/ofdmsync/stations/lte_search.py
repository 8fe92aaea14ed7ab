# SPDX-License-Identifier: GPL-3.0-or-later
"""Find LTE cells: the primary signal over all CFOs and clock drifts, then the secondary, then the reference signals."""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage
from scipy.special import gammainccinv

from ..dsp.kernels.jit import kernel, routine
from ..dsp.kernels.vectors import power, single
from ..dsp.sample_buffer import SampleBuffer
from ..dsp.spectral_lines import line_gains, local_median
from ..signals import lte
from .acquisition import USUAL_CFO, Acquisition, Tuned, closer
from .baseband import Baseband, Guess, Span, spectra_at
from .lte import BACKOFF, Cell, CellFollower, new_station, reference_channels

STRETCH = 12 * lte.HALF_FRAME + 640
# A half-frame with some overlap, and the bins of it that the primary signal can reach:
_ROW = 10_240
_KEPT = 7_680
_THINNED = _KEPT / _ROW
_CFO_STEP = 40  # bins: half a subcarrier
_LEAST_SECONDARY = 10.0  # times the mean of a wrong sequence's match
# The reference signals' power in phase over a frame, against their power. Another cell's reach this once in 10^5 tries.
_LEAST_COHERENCE = 2.3
_NEIGHBOURS_AGREE = 0.25  # correlation of reference carriers six apart; a wrong cell's is 0
_SAME_CRYSTAL_HZ = 4.5e3  # between two cells' CFOs, as the search's grid gives them
_LOOPED = 0.5  # share of the power that comes again after a half-frame; an idle cell's primary signal gives 0.2
_ODD_LAG = 10_007  # at which nothing of a cell repeats
_MOST_PEAKS = 14  # that are followed up, which bounds the work on noise


class _Peak(NamedTuple):
    height: float
    sector: int
    cfo: float
    place: float  # of the first primary signal
    sfo: float


@routine
def _powers(values: np.ndarray, out: np.ndarray) -> float:
    total = single(0)
    for i in range(len(out)):
        out[i] = power(values[i])
        total += out[i]
    return total


@routine
def _add(values: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(out)):
        out[i] += values[i]


@routine
def _keep_larger(values: np.ndarray, number: int, best: np.ndarray, which: np.ndarray) -> None:
    for i in range(len(values)):
        which[i] = number if values[i] > best[i] else which[i]
        best[i] = values[i] if values[i] > best[i] else best[i]


@kernel
def best_lines(matches: np.ndarray, shifts: np.ndarray, best: np.ndarray, which: np.ndarray) -> float:
    """For each column, find the row of `shifts` along which the matches' powers sum highest. Return their mean."""
    rows = np.empty(matches.shape, np.float32)
    energy = 0.0
    for row in range(len(rows)):
        energy += _powers(matches[row], rows[row])
    for number in range(len(shifts)):
        total = np.zeros(len(best), np.float32)
        for row in range(len(rows)):
            _add(rows[row, shifts[number, row] :], total)
        _keep_larger(total, number, best, which)
    return energy / rows.size


def _row_spectra(samples: np.ndarray) -> np.ndarray:
    """Return each half-frame's spectrum, with its lines cut down and at unit power."""
    count = round(len(samples) / lte.HALF_FRAME - 0.3)
    padded = np.pad(np.nan_to_num(samples), (0, _ROW))
    spectra = scipy.fft.fft(padded[lte.HALF_FRAME * np.arange(count)[:, None] + np.arange(_ROW)])
    powers = np.mean(np.abs(spectra) ** 2, axis=0)
    usual = local_median(powers, 64)
    spectra *= np.sqrt(line_gains(powers, 3 * usual) / (usual.mean() + 1e-30))
    return spectra


def _primary_peaks(samples: np.ndarray, cfos: Span, sfos: Span) -> list[_Peak]:
    """Return the places and CFOs at which a primary signal comes every half-frame, the strongest first."""
    spectra = _row_spectra(samples)
    bins = np.fft.ifftshift(np.arange(_KEPT) - _KEPT // 2)
    symbols = np.zeros((3, lte.FFT_LEN), complex)
    symbols[:, lte.SYNC_CARRIERS] = [lte.primary(sector) for sector in range(3)]
    filters = np.fft.fft(np.fft.ifft(symbols), _ROW)[:, None, bins].conj().astype(np.complex64, order="C")
    count = len(spectra)
    period = round(lte.HALF_FRAME * _THINNED)
    moves = np.arange(np.floor(-sfos.high * period * (count - 1)), np.ceil(-sfos.low * period * (count - 1)) + 1)
    # Samples in all, and a half-frame:
    most = int(np.abs(moves).max())
    drifts = moves / (count - 1)
    shifts = np.rint(most + np.outer(drifts, np.arange(count))).astype(np.int64)
    threshold = gammainccinv(count, 1e-7) / count
    step = _CFO_STEP * lte.RATE / _ROW
    peaks = []
    for number in range(round(cfos.low / step), round(cfos.high / step) + 1):
        matched = scipy.fft.ifft(
            spectra.take(bins + number * _CFO_STEP, axis=1, mode="wrap") * filters, overwrite_x=True
        )
        for sector, rows in enumerate(matched):
            best = np.zeros(period, np.float32)
            which = np.zeros(period, np.int32)
            best /= count * best_lines(rows, shifts, best, which) + 1e-30
            for _ in range(3):
                at = int(best.argmax())
                if best[at] > threshold:
                    sfo = -drifts[which[at]] / period
                    peaks.append(_Peak(best[at], sector, number * step, (at + most) / _THINNED, sfo))
                    best[np.arange(at - 8, at + 9) % period] = 0
    return sorted(peaks, reverse=True)


def _secondary_matches(stream: SampleBuffer, peak: _Peak, end: int) -> Iterator[tuple[Cell, complex, float]]:
    """Yield the likeliest cells, each with the sum that matches its secondary signal, and that sum's strength."""
    places = peak.place + lte.HALF_FRAME / (1 + peak.sfo) * np.arange(STRETCH // lte.HALF_FRAME) - BACKOFF
    places = places[places + lte.FFT_LEN < end]
    cycles = peak.cfo / lte.RATE
    channel = spectra_at(stream, places, lte.FFT_LEN, cycles, 0)[:, lte.SYNC_CARRIERS] * lte.primary(peak.sector).conj()
    centred = np.exp(2j * np.pi * BACKOFF * lte.SYNC_CARRIERS / lte.FFT_LEN)
    channel = scipy.ndimage.convolve1d(channel * centred, np.hanning(11), mode="constant") / centred
    found = []
    for layout in lte.LAYOUTS:
        heard = spectra_at(stream, places + layout.secondary - layout.primary, lte.FFT_LEN, cycles, 0)
        products = heard[:, lte.SYNC_CARRIERS] * channel.conj()
        halves = lte.secondary(peak.sector) @ np.array([products[0::2].sum(axis=0), products[1::2].sum(axis=0)]).T
        sums = np.array([halves[:, 0, 0] + halves[:, 1, 1], halves[:, 1, 0] + halves[:, 0, 1]])
        strengths = np.abs(sums) ** 2 / (np.sum(np.abs(products) ** 2) + 1e-30)
        for half, group in zip(*np.unravel_index(np.argsort(-strengths, axis=None)[:3], sums.shape)):
            cell = Cell(
                3 * int(group) + peak.sector, layout, peak.place - layout.primary, int(half), peak.cfo, peak.sfo
            )
            found.append((cell, sums[half, group], strengths[half, group]))
    for candidate in sorted(found, key=lambda candidate: -candidate[2])[:4]:
        if candidate[2] > _LEAST_SECONDARY:
            yield candidate


def _within_slot(channels: np.ndarray, cell: Cell) -> tuple[complex, float]:
    """Return a slot's second reference symbol summed against the first's carriers on each side, and the strength."""
    carriers = lte.reference_carriers(cell.number)
    terms = []
    for port in range(2):
        centred = channels[:, port] * np.exp(2j * np.pi * BACKOFF * carriers[port] / lte.FFT_LEN)
        between = centred[:, 1, :-1] if carriers[port, 1, 0] > carriers[port, 0, 0] else centred[:, 1, 1:]
        terms.append(between * (centred[:, 0, :-1] + centred[:, 0, 1:]).conj())
    total = np.sum(terms)
    return total, abs(total) ** 2 / (np.sum(np.abs(terms) ** 2) + 1e-30)


def _is_short_channel(rows: np.ndarray) -> bool:
    """Tell whether neighbouring reference carriers agree, as they do for paths near the primary signal's."""
    along = np.sum(rows[:, 1:] * rows[:, :-1].conj()) * np.exp(2j * np.pi * BACKOFF * 6 / lte.FFT_LEN)
    return bool(along.real > _NEIGHBOURS_AGREE * np.sum(np.abs(rows) ** 2))


def _confirmed(stream: SampleBuffer, cell: Cell, secondary: tuple[complex, float], end: int) -> Cell | None:
    """Test a cell's reference signals. Return it with its ports, its SNR and its CFO to a few hertz, or None."""
    while cell.place < stream.first + BACKOFF:
        cell = cell._replace(place=cell.place + lte.HALF_FRAME / (1 + cell.sfo), half=1 - cell.half)
    channels = reference_channels(stream, cell, np.arange(int((end - cell.place) / lte.SLOT * 0.999)), 0)
    channels /= np.sqrt(np.mean(np.abs(channels) ** 2, axis=(1, 2, 3), keepdims=True)) + 1e-30
    channels /= np.sqrt(np.mean(np.abs(channels) ** 2, axis=0)) + 1e-30  # or a tone would count for many carriers
    frames = np.pad(channels, ((0, -len(channels) % 20), (0, 0), (0, 0), (0, 0))).reshape(-1, 20, 2, 24)
    sums = scipy.fft.fft(frames, 80, axis=1)
    coherence = np.sum(np.abs(sums) ** 2, axis=(0, 3))
    coherence /= coherence.mean(axis=0) + 1e-30
    line = int(coherence.max(axis=1).argmax())
    strongest = sums[:, line, coherence[line].argmax()].reshape(-1, 12)
    if not (coherence[line].max() > _LEAST_COHERENCE and _is_short_channel(strongest)):
        return None
    ports = [
        int(port)
        for port in np.argsort(-coherence[line])
        if coherence[line, port] > 1 + 0.4 * (_LEAST_COHERENCE - 1) + 0.03 * coherence[line].max()
    ]
    # From slot to slot the phase repeats every 2 kHz. The shorter lags tell which branch it is.
    fine = line * 25.0 + np.arange(-50, 51)
    slots = np.arange(len(channels)) * lte.SLOT / lte.RATE
    powers = np.abs(np.exp(-2j * np.pi * np.outer(fine, slots)) @ channels[:, ports].reshape(len(slots), -1)) ** 2
    branches = fine[powers.sum(axis=1).argmax()] + 2e3 * np.arange(-4, 4)
    layout = cell.layout
    lags = (layout.secondary - layout.primary, *np.diff(layout.references))
    scores = sum(
        min(strength, 100.0) * np.cos(np.angle(total) - 2 * np.pi * branches * lag / lte.RATE)
        for (total, strength), lag in zip((secondary, _within_slot(channels, cell)), lags)
    )
    best = np.argmax(scores - (branches / 3e3) ** 2)
    return cell._replace(cfo=cell.cfo + branches[best], ports=tuple(ports), coherence=float(coherence[line].max()))


def _is_looped(samples: np.ndarray) -> bool:
    """A loop that fits into a half-frame adds up as a cell's signals do. A tone repeats too, but at any lag."""
    x = np.nan_to_num(samples)
    again, elsewhere = (abs(np.vdot(x[:-lag], x[lag:])) for lag in (lte.HALF_FRAME, _ODD_LAG))
    return bool(again - elsewhere > _LOOPED * np.vdot(x, x).real)


def find_cells(stream: SampleBuffer, first: int, end: int, cfos: Span, sfos: Span) -> list[Cell]:
    """Return the cells between two samples, with CFOs in Hz and SFOs within these spans, the strongest first."""
    cells: dict[int, Cell] = {}
    tries = 0
    for peak in _primary_peaks(stream.between(first, end), cfos, sfos):
        # The primary signal also matches some subcarriers off. All cells share the receiver's crystal.
        if any(abs(peak.cfo - cell.cfo) > _SAME_CRYSTAL_HZ for cell in list(cells.values())[:1]):
            continue
        for cell, total, strength in _secondary_matches(stream, peak._replace(place=first + peak.place), end):
            found = None if cell.number in cells else _confirmed(stream, cell, (total, strength), end)
            if found:
                cells[found.number] = found
        tries += 1
        if tries == _MOST_PEAKS:
            break
    return [] if cells and _is_looped(stream.between(first, end)) else list(cells.values())


class LteAcquisition(Acquisition):
    """The search for a usual crystal is quick. That for any crystal is made only when it has failed twice."""

    stretch = STRETCH
    share = 0.08
    _USUAL = Span(-160e-6, 160e-6)
    _WIDEST_CFO = 420e3  # at which the middle 1.08 MHz still fit the baseband
    _WORST_SFO = 1.25e-3
    _NEAR_HZ = 4e3  # of its last CFO, where a lost cell is looked for first

    def __init__(self, samp_rate: float, tuned: Tuned) -> None:
        self._tuned = tuned
        super().__init__(samp_rate, lte.RATE)

    def _places(self, final: bool) -> Iterator[tuple[Guess, Span, Span]]:
        """Yield the middles to search around, each with the CFOs and the SFOs to try there."""
        frequency, near, _ = self._tuned
        # A converter or a wrong channel can move a carrier further than a crystal does.
        reach = min(near or max(USUAL_CFO, (frequency or math.inf) * self._USUAL.high + 15e3), self._WIDEST_CFO)
        yield Guess(), Span(-reach, reach), self._USUAL
        if near or not (final or self._failures % (16 if self.is_paced else 4) == (15 if self.is_paced else 2)):
            return
        reach = min((self._samp_rate - lte.WIDTHS[0]) / 2, (frequency or lte.RATE * 1e3) * self._WORST_SFO)
        count = math.ceil(reach / self._WIDEST_CFO / 2 - 0.5001)
        cfos = Span(-self._WIDEST_CFO, self._WIDEST_CFO)
        for middle in sorted(2 * self._WIDEST_CFO * np.arange(-count, count + 1), key=abs):
            ends = (middle + np.array(cfos)) / frequency + self._USUAL if frequency else np.array([-1, 1])
            yield Guess(middle), cfos, Span(*np.clip(ends, -self._WORST_SFO, self._WORST_SFO))

    def _cells(self, baseband: Baseband, cfos: Span, sfos: Span = _USUAL) -> list[Cell]:
        first, end = self._bounds(baseband)
        return find_cells(baseband.stream, first, end, cfos, sfos) if end - first > 4 * lte.HALF_FRAME else []

    def _near(self, baseband: Baseband, cfo: float) -> list[Cell]:
        return self._cells(baseband, Span(cfo - self._NEAR_HZ, cfo + self._NEAR_HZ))

    def _search_afresh(self, final: bool) -> None:
        for guess, cfos, sfos in self._places(final):
            baseband = self._view(guess)
            if cells := self._cells(baseband, cfos, sfos):
                better = closer(guess, cells[0].cfo, cells[0].sfo)
                if better != guess:
                    baseband = self._view(better)
                    cells = self._near(baseband, (guess.with_cfo(cells[0].cfo) - better.cfo) / (1 + better.sfo))
                return self._adopt_all(baseband, cells)

    def _search_again(self, baseband: Baseband) -> None:
        cfos = [station.last_cfo for station in self._stations.values() if station.last_cfo]
        self._adopt_all(baseband, self._near(baseband, cfos[0]) if cfos else [])

    def _adopt_all(self, baseband: Baseband, cells: list[Cell]) -> None:
        first, end = self._bounds(baseband)
        for cell in cells:
            station = new_station(cell, baseband, end - first)
            self._adopt(baseband, cell.number, station, partial(CellFollower, cell=cell))
