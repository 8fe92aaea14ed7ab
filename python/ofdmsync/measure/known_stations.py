"""Tell which station a band holds. Its numerology says which standard to try, and that standard's search proves it."""

from typing import NamedTuple

import numpy as np

from ..dsp.blind.numerology import Numerology
from ..dsp.blind.occupancy import Band, in_use
from ..dsp.calibration.calibrator import LEAST_RATE, Calibrator
from ..dsp.signals import broadcast, dab, lte, nr
from ..dsp.signals.broadcast import Mode

_USUAL_RATES = (1.024e6, 1.92e6, 2e6, 2.048e6, 2.4e6, 2.56e6, 2.88e6, 3.2e6, 3.84e6, 7.68e6, 8e6, 10e6, 15.36e6, 20e6)
_SAME_DURATION = 2.5e-3  # as a ratio: the worst crystal, and the numerology's own error
_SECONDS = {"lte": 0.09, "dab": 0.21, "nr": 0.025}  # in which the search finds one
_NEAR_HZ = 200e3  # between a band's middle and its carrier
_EDGELESS = 0.85  # of the sampled band; of a wider band the middle is not known
_TV_HZ = 4e6  # less than any television channel


class StationFind(NamedTuple):
    mode: Mode
    samp_rate: float  # at which it is one
    offset: float = 0.0  # Hz from the centre to its carrier, where that is known
    is_swapped: bool = False  # I and Q
    station: int | None = None
    sfo: float = 0.0

    def has(self, numerology: Numerology | None) -> bool:
        return bool(numerology and _rate_of(numerology, self.mode, self.samp_rate) == self.samp_rate)

    def channel(self, frequency: float | None) -> float:
        """Return the offset to tune to: the roundest that leaves a CFO which any search covers, or 0 if that does.

        What the crystal moves a carrier by at the radio's `frequency` is CFO, and no offset.
        """
        if self.mode.signal == "nr":  # which is found anywhere
            return 0.0
        reach, sent = min(_NEAR_HZ, self.samp_rate / 20), self.offset - self.sfo * (frequency or 0.0)
        steps = (each * 10.0**power for power in range(9, -1, -1) for each in (5, 1))
        rounded = (round(sent / step) * step for step in steps)
        return next(near for near in rounded if abs(near - sent) < (reach / 4 if near else reach)) + 0.0


def _has_ratio(numerology: Numerology, mode: Mode) -> bool:
    return abs(numerology.prefix - numerology.useful * mode.prefix / mode.useful) < 0.8 + numerology.prefix / 25


def _rate_of(numerology: Numerology, mode: Mode, rate: float | None) -> float | None:
    """Return the stated rate, or else a usual one, at which the numerology is that mode's."""
    implied = numerology.symbol / mode.symbol
    rates = filter(None, (rate, *_USUAL_RATES)) if _has_ratio(numerology, mode) else ()
    return next((each for each in rates if abs(each / implied - 1) < _SAME_DURATION), None)


def _searched(samples: np.ndarray, band: Band, mode: Mode, rate: float, is_swapped: bool) -> StationFind | None:
    offset = band.centre * rate * (-1 if is_swapped else 1) * (band.width < _EDGELESS)
    calibrator, head = (
        Calibrator(rate, None, mode.signal, near=_NEAR_HZ, offset=offset),
        samples[: round(_SECONDS[mode.signal] * rate)],
    )
    calibrator.process(head.conj() if is_swapped else head, final=True)
    if not (reading := calibrator.reading()):
        return None
    first = reading["stations"][0]
    heard, sfo = offset + (first["cfo_hz"] or 0.0), (first["sfo_ppm"] or 0.0) * 1e-6
    return StationFind(mode, rate, heard, is_swapped, first["station"], sfo)


def find_blocks(samples: np.ndarray, rate: float | None, frequency: float | None) -> list[StationFind]:
    """Return the 5G cells. An idle one shows no band and few prefixes, so the whole recording is searched."""
    if not rate or rate < LEAST_RATE:
        return []
    calibrator = Calibrator(rate, frequency, "nr", near=_NEAR_HZ)
    calibrator.process(samples[: round(_SECONDS["nr"] * rate)], final=True)
    modes = {mode.name: mode for mode in nr.MODES}
    return [
        StationFind(modes[each.identity.mode], rate, each.heard, False, each.identity.number)
        for each in calibrator.glimpses()
    ]


def _broadcast(samples: np.ndarray, band: Band, numerology: Numerology, rate: float) -> StationFind | None:
    """These have no search of their own. They must send all the time, and television must be wide."""
    is_wide = rate >= LEAST_RATE and (band.width > 0.7 or band.width * rate > _TV_HZ)
    if len(in_use(samples, round(numerology.symbol))) < 0.6 * len(samples):
        return None
    for mode in broadcast.MODES:
        if _rate_of(numerology, mode, rate) == rate and (is_wide or mode.signal == "drm"):
            return StationFind(mode, rate, band.centre * rate * (band.width < _EDGELESS))
    return None


def find_station(
    samples: np.ndarray, band: Band, numerology: Numerology | None, rate: float | None
) -> StationFind | None:
    for mode in (*lte.MODES, dab.MODE):
        if numerology and (at := _rate_of(numerology, mode, rate)) and at >= LEAST_RATE:
            for is_swapped in (False, True):
                if found := _searched(samples, band, mode, at, is_swapped):
                    return found
    if not rate:
        return None
    found = _broadcast(samples, band, numerology, rate) if numerology else None
    # A cell's own signals show far below its prefixes, and an idle cell has few of those.
    return found or (_searched(samples, band, lte.MODES[0], rate, False) if band.width * rate >= LEAST_RATE else None)
