"""Where to search for LTE cells, and when."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from ...signals import lte
from ..acquisition import USUAL_CFO, Acquisition, Tuned, closer
from ..baseband import Baseband, Guess, Span
from . import lte_cell, lte_search


class LteAcquisition(Acquisition):
    """The search for a usual crystal is quick. That for any crystal is made only when it has failed twice."""

    stretch, share = lte_search.STRETCH, 0.08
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
        reach = min(near or max(USUAL_CFO, (frequency or math.inf) * self._USUAL.high + 15e3), self._WIDEST_CFO)
        yield Guess(), Span(-reach, reach), self._USUAL
        if near or not (final or self._failures % (16 if self.is_paced else 4) == (15 if self.is_paced else 2)):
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
                better = closer(guess, cells[0].cfo, cells[0].sfo)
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
