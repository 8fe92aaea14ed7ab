"""Where to search for 5G cells. Each may lie anywhere in the band, so each has a baseband of its own."""

import math

import numpy as np

from ...signals import nr
from ..acquisition import Acquisition, Tuned
from ..baseband import Baseband, Guess
from .nr_cell import BlockFollower, Cell
from .nr_search import FFT_LEN, SYMBOL, Peak, primary_peaks, read_block, trial_frequencies

_USUAL_PERIOD = 0.0212  # seconds, and a block more
_LONGEST_SEARCH = nr.LONGEST_PERIOD + 0.002
_GOOD_CFO, _USUAL_CFO, _WORST_CFO = 25e-6, 160e-6, 1.05e-3  # as shares of the frequency
_FIRST_SEARCH = 0.11  # seconds, by which LTE and DAB have been tried
_MOST_WORK, _QUICK_WORK = 4e7, 6e6  # samples times offsets in one search: 2 s, and 0.3 s
_WIDE = 8e6  # S/s, which only radios with good crystals reach, and which hold many places to try
_MOST_CELLS = 4
_PASSBAND = 0.46  # of the sample rate, to either side
_LEAST_CARRIERS = 40  # of the 127, below which cells cannot be told apart
_TURNS = 0, 0, 1, 0, 2  # the trial that each failed search is followed by: mostly the first
_PACED_TURNS = (0,) * 10 + _TURNS  # a live stream has less time for the dear ones


class NrAcquisition(Acquisition):
    """It first searches one usual period for a usual crystal, and after that the longest period, or any crystal."""

    share = 0.025
    history = 5  # a second holds only six bursts of the longest period, and the first searches miss them

    def __init__(self, samp_rate: float, tuned: Tuned, is_alone: bool) -> None:
        self._tuned, self.stretch = tuned, math.ceil(min(_LONGEST_SEARCH * samp_rate, 1 << 23))
        super().__init__(samp_rate, samp_rate)
        self._due = round((_USUAL_PERIOD if is_alone else _FIRST_SEARCH) * samp_rate)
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
        frequency, near = self._tuned
        usual = (frequency or 0.0) * _USUAL_CFO
        trials = [(_USUAL_PERIOD, usual), (_LONGEST_SEARCH, usual), (_USUAL_PERIOD, (frequency or 0.0) * _WORST_CFO)]
        if self._samp_rate > _WIDE and frequency:
            trials = [(_USUAL_PERIOD, frequency * _GOOD_CFO), *trials[:2]]
        if near or final:
            return trials[: 1 if near else 3]
        turns = _PACED_TURNS if self.is_paced else _TURNS
        return [trials[turns[self._failures % len(turns)]]]

    def _search_afresh(self, final: bool) -> None:
        radio, frequency = self._radio, self._tuned.frequency
        work = _QUICK_WORK if self.is_paced or self._tuned.near and not frequency else _MOST_WORK
        for (seconds, reach), spacing in ((each, s) for each in self._trials(final) for s in nr.spacings_at(frequency)):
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
        radio, rate, guess = self._radio, FFT_LEN * spacing, Guess(peak.frequency)
        first = max(radio.first, round((peak.time - 1 / spacing) * self._samp_rate))
        brief = Baseband(self._samp_rate, rate, guess, first)
        brief.append(radio.between(first, first + round(6 * self._samp_rate / spacing)))
        seen = np.abs(peak.frequency + nr.CARRIERS * spacing) < _PASSBAND * self._samp_rate
        block = (
            read_block(brief.stream, round(peak.time * rate), peak.sector, 0.0, seen)
            if seen.sum() > _LEAST_CARRIERS
            else None
        )
        cells = [each.station for each in self._basebands]
        if not block or len(cells) >= _MOST_CELLS or any(each.identity.number == block.cell for each in cells):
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
