# SPDX-License-Identifier: GPL-3.0-or-later
"""The standards that a radio can be calibrated from. To add one, write its Acquisition and give it a row here."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from ..signals import broadcast, dab, lte, nr
from ..signals.broadcast import Mode
from .acquisition import Acquisition, Tuned
from .dab import DabAcquisition
from .lte_search import LteAcquisition
from .nr import NrAcquisition


class Standard(NamedTuple):
    modes: Sequence[Mode]
    band_family: str  # of the bands that a scan looks for it in
    listen_seconds: float  # that a scan listens on a likely channel
    acquisition: Callable[[float, Tuned], Acquisition] | None = None  # None: it is followed by its prefix alone
    survey_seconds: float = 0.0  # of a recording, in which its acquisition finds it
    widths: Sequence[float] = ()  # of its channels, in Hz
    raster: float | None = None  # Hz between the frequencies that its channels may have
    tolerance_ppm: float | None = None  # of a station's own clock


def _by_prefix(*names: str) -> Standard:
    return Standard([mode for mode in broadcast.MODES if mode.signal in names], "tv", 0.34)


STANDARDS = {
    "lte": Standard(lte.MODES, "lte", 0.062, LteAcquisition, 0.09, lte.WIDTHS, lte.RASTER, lte.TOLERANCE_PPM),
    "dab": Standard([dab.MODE], "dab", 0.215, DabAcquisition, 0.21, [dab.WIDTH], dab.RASTER),
    "nr": Standard(nr.MODES, "lte", 0.022, NrAcquisition, 0.025, tolerance_ppm=nr.TOLERANCE_PPM),
    "dvb-t": _by_prefix("dvb-t", "dvb-t2"),  # the two share durations, so either name finds both
    "dvb-t2": _by_prefix("dvb-t", "dvb-t2"),
    "isdb-t": _by_prefix("isdb-t"),
    "drm": _by_prefix("drm"),
}
USER_OFDM = Standard([], "any", 0.0)  # whose durations the user gives
