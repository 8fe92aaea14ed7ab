# SPDX-License-Identifier: GPL-3.0-or-later
"""From stations' offsets to the crystal's error, and to the setting that each program wants for it.

The SFO decides, because no converter or wrong frequency can change it. The CFO sharpens the result where it agrees.
docs/calibrate.md names the source code behind each setting.
"""

import math
from typing import TypedDict

import numpy as np

from ..dsp.statistics import UNKNOWN, Estimate, crystal_error
from .standards import STANDARDS, USER_OFDM
from .station import Measurement

LOOSEST_PPM = 2.0  # a deviation beyond which a setting could well make a good radio worse
PLUTO_CRYSTAL = 40e6


class Settings(TypedDict):
    rtlsdr_ppm: int
    osmosdr_ppm: float
    pluto_xo_hz: int


def settings_for(ppm: float) -> Settings:
    """Return them for a crystal that is fast by `ppm`.

    librtlsdr and the Pluto are told what the crystal is. For other radios gr-osmosdr tunes to f·(1 + setting), and the
    crystal multiplies that by 1 + p, so the setting is −p/(1 + p).
    """
    crystal = 1 + ppm * 1e-6
    return Settings(rtlsdr_ppm=round(ppm), osmosdr_ppm=-ppm / crystal, pluto_xo_hz=round(PLUTO_CRYSTAL * crystal))


# Tuners land beside the frequency that they report: an R820T by up to 0.23 ppm, and by 0.99 under librtlsdr 0.6.0.
# The largest error, and a deviation that covers it:
_WORST_TUNING = 1.0e-6
_TUNING = 0.33e-6
_DISAGREES = 4.0  # deviations
_LOOSEST_CROSS_CHECK = 3e-6  # a looser SFO could agree with a wrong carrier by chance
_FURTHEST_SLIP = 100e-6  # by which lost samples are taken to move an SFO that is not yet checked


class StationRecord(TypedDict, total=False):
    signal: str
    station: int | None
    mode: str
    cfo_hz: float | None
    cfo_hz_std: float | None
    cfo_modulo_hz: float
    sfo_ppm: float | None
    sfo_ppm_std: float | None
    snr_db: float
    frequency: float
    beams: list[int]
    named_by_durations: bool


class Reading(TypedDict, total=False):
    """docs/calibrate.md describes the keys."""

    ppm_correction: float
    ppm_correction_std: float
    ppm_total: float
    basis: str
    station_tolerance_ppm: float | None
    frequency: float
    carrier_offset_hz: float
    iq_swapped: bool
    settings: Settings
    stations: list[StationRecord]


def _agreed(estimates: list[Estimate]) -> Estimate:
    """Return the weighted mean, with its variance widened as far as the estimates disagree."""
    values, variances = np.array(estimates).T
    mean = float(np.average(values, weights=1 / variances))
    disagreement = np.sum((values - mean) ** 2 / variances) / max(len(values) - 1, 1)
    return Estimate(mean, float(max(1.0, disagreement) / np.sum(1 / variances)))


def _whole_cfo(station: Measurement, frequency: float | None) -> float | None:
    """A broadcast gives its CFO only up to whole subcarriers. Take those from the SFO, where that leaves no doubt."""
    if math.isinf(station.cfo.variance) or station.cfo_modulo and not frequency:
        return None
    if not (station.cfo_modulo and frequency):
        return station.cfo.value
    modulo = station.cfo_modulo * (1 + station.sfo.value)
    expected = station.sfo.value * frequency
    miss = (station.cfo.value - expected + modulo / 2) % modulo - modulo / 2
    doubt = math.sqrt(station.sfo.variance * frequency**2 + station.cfo.variance)
    fits = abs(miss) < min(_DISAGREES * doubt + _WORST_TUNING * frequency, modulo / 4) and doubt < modulo / 5
    return expected + miss if fits else None


def _record(station: Measurement, frequency: float | None) -> StationRecord:
    cfo = _whole_cfo(station, frequency)
    has_sfo = math.isfinite(station.sfo.variance)
    record = StationRecord(
        signal=station.identity.signal,
        station=station.identity.number,
        mode=station.identity.mode,
        cfo_hz=None if cfo is None else float(cfo),
        cfo_hz_std=None if cfo is None else math.sqrt(station.cfo.variance),
        sfo_ppm=float(station.sfo.value) * 1e6 if has_sfo else None,
        sfo_ppm_std=math.sqrt(station.sfo.variance) * 1e6 if has_sfo else None,
        snr_db=10 * math.log10(max(station.snr, 1e-3)),
    )
    if cfo is not None and station.cfo_modulo:
        record["cfo_modulo_hz"] = station.cfo_modulo
    if station.carrier:
        record["frequency"] = station.carrier
    if station.beams:
        record["beams"] = list(station.beams)
    if station.is_named_by_durations:
        record["named_by_durations"] = True
    return record


def _correction(sfo: Estimate, basis: str) -> Reading:
    """A crystal that is fast by p gives η = −p/(1 + p), and the same for the CFO over the frequency."""
    fast = crystal_error(sfo.value)
    return Reading(ppm_correction=float(fast) * 1e6, ppm_correction_std=math.sqrt(sfo.variance) * 1e6, basis=basis)


def _with_carrier(sfo: Estimate, is_checked: bool, heard: Estimate, nominal: float) -> Reading:
    """Weigh the SFO against the frequency at which the carrier is `heard`."""
    by_cfo = Estimate(heard.value / nominal - 1, heard.variance / nominal**2)
    if math.isinf(sfo.variance):
        return _correction(Estimate(by_cfo.value, by_cfo.variance + _TUNING**2), "cfo")
    gap = abs(by_cfo.value - sfo.value)
    if gap < _WORST_TUNING + _DISAGREES * math.sqrt(sfo.variance + by_cfo.variance):
        if sfo.variance > _LOOSEST_CROSS_CHECK**2:
            return _correction(sfo, "sfo")
        return _correction(_agreed([sfo, Estimate(by_cfo.value, by_cfo.variance + _TUNING**2)]), "cfo and sfo")
    if not is_checked and gap < _FURTHEST_SLIP:  # either may be the wrong one
        return _correction(Estimate(sfo.value, max(sfo.variance, (gap / 2) ** 2)), "sfo")
    reading = _correction(sfo, "sfo")
    if is_checked:
        reading["carrier_offset_hz"] = heard.value / (1 + sfo.value) - nominal
    return reading


def crystal_reading(stations: list[Measurement], center_freq: float | None, on_raster: bool = False) -> Reading:
    """Return the correction from stations of one kind, with `carrier_offset_hz` if the carrier is out of place.

    With `on_raster` the radio was tuned only roughly, and the SFO tells which channel of the raster it hears.
    """
    first = stations[0]
    standard = STANDARDS.get(first.identity.signal, USER_OFDM)
    sfo = _agreed([station.sfo for station in stations]) if first.sfo.variance < math.inf else UNKNOWN
    center_freq = first.carrier or center_freq
    cfos = [
        station.cfo
        for station in stations
        if math.isfinite(station.cfo.variance) and not station.cfo_modulo and station.carrier == first.carrier
    ]
    if center_freq and cfos:
        cfo = _agreed(cfos)
        raster = standard.raster
        heard = Estimate(center_freq + cfo.value, cfo.variance)
        nominal = round(heard.value / (1 + sfo.value) / raster) * raster if on_raster and raster else center_freq
        reading = _with_carrier(sfo, any(station.is_checked for station in stations), heard, nominal)
        reading["frequency"] = nominal
    else:
        reading = _correction(sfo, "sfo")
    if stations[0].is_swapped:
        reading["iq_swapped"] = True
    reading["station_tolerance_ppm"] = standard.tolerance_ppm
    if reading["ppm_correction_std"] <= LOOSEST_PPM:
        reading["settings"] = settings_for(reading["ppm_correction"])
    reading["stations"] = [_record(station, center_freq) for station in stations]
    return reading


def with_applied(reading: Reading, ppm: float) -> Reading:
    """Return a reading of what the correction `ppm` has left, with the whole error and the settings for that."""
    if not ppm:
        return reading
    whole = reading.copy()
    whole["ppm_total"] = ppm + reading["ppm_correction"] * (1 + ppm * 1e-6)
    if "settings" in reading:
        whole["settings"] = settings_for(whole["ppm_total"])
    return whole
