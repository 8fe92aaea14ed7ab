"""η from a ladder of lags at which a broadcast repeats: the prefix's, then the pilots', each settling the next."""

import math

import numpy as np

from ..clock.witnesses import Estimate, short_to_long
from ..sample_buffer import SampleBuffer
from ..signals.broadcast import Mode
from .fading import Fading
from .repeats import BANDS, Repeats
from .tones import ToneRemover

_TONE_WINDOW = 1 << 14  # finds tones down to -29 dB
_SHORTEST_PILOT_LAG = 3.5e-3  # seconds; shorter ones are too blunt, and are doubled
_NEXT_RUNG = 4  # which also reaches the 16 symbols of DVB-T2's sparsest pilots
_PILOT_SHARE = 0.12  # of the power
_PILOTS_TILT = 0.012  # samples by which pilots, which repeat at every symbol too, move a prefix's peak
_WIDEST_WINDOW = 4096


def _window(samples: float) -> int:
    return int(np.clip(2 ** round(math.log2(samples)), BANDS, _WIDEST_WINDOW))


def _rungs(mode: Mode, rate: float) -> list[Repeats]:
    rungs = [Repeats(mode.useful * rate, _window(mode.prefix * rate), 1.0, mode.prefix * rate)]
    if lag := mode.pilot_symbols * mode.symbol:
        lag *= 2 ** max(0, math.ceil(math.log2(_SHORTEST_PILOT_LAG / lag)))
        rungs += [Repeats(each * rate, _window(mode.symbol * rate), _PILOT_SHARE) for each in (lag, _NEXT_RUNG * lag)]
    return [each for each in rungs if each.lag >= each.size]  # or a window would overlap its own repeat


class Ladder:
    """Reads a station's stream in blocks of `block` samples. `rough` is η as the search found it."""

    def __init__(self, mode: Mode, rate: float, block: int, rough: Estimate) -> None:
        self.rough, self._block, self._rungs = rough, block, _rungs(mode, rate)
        self.fading = Fading(mode.prefix * rate)
        self._kept = round(max((1.01 * each.lag + each.size for each in self._rungs), default=0))
        self._tones: ToneRemover | None = None
        self._done = self.blocks = 0

    def read(self, stream: SampleBuffer, sfo: float) -> None:
        """Take what is new in `stream`. `sfo` is the best guess so far."""
        if self._tones is None or not stream.first <= self._tones.end <= stream.end:
            self._tones, self._done = ToneRemover(_TONE_WINDOW, stream.first), stream.first
        self._tones.read(stream)
        clean = self._tones.stream
        while clean.end >= self._done + self._block:
            end = self._done + self._block
            for rung in self._rungs:
                hop = rung.size // 2 if rung is self._rungs[0] else rung.size  # a prefix must not fall between two
                rung.add(clean, hop * np.arange(self._done // hop + 1, end // hop + 1) - rung.size, sfo)
            self.fading.add(clean.between(self._done, end))
            self._done, self.blocks = end, self.blocks + 1
        clean.discard_before(self._done - self._kept)

    def blocks_in(self, span: float) -> int:
        return min(self.blocks, math.ceil(span / self._block) + 8)

    def estimates(self, blocks: int, fallback: Estimate) -> list[Estimate]:
        """Return η from each rung that shows a repeat in the last `blocks`, the shortest first.

        `fallback` settles the pilots' branch where the prefix is too short for that.
        """
        found: list[Estimate] = []
        # A path that moves, or a loss of one sample, shifts a peak in part.
        moved = (self.fading.movement(blocks).of_paths + 0.15**2) / max(blocks * self._block, 1) ** 2
        has_prefix = False
        for number, rung in enumerate(self._rungs):
            prior = short_to_long(found)[0] if found else fallback if number else self.rough
            value, variance = rung.sfo(prior, blocks)
            if math.isfinite(variance):
                found.append(Estimate(value, variance + moved))
                has_prefix |= not number
        if has_prefix and len(found) > 1:
            found[0] = Estimate(found[0].value, found[0].variance + (_PILOTS_TILT / self._rungs[0].lag) ** 2)
        return found
