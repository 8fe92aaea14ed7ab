"""From stations' offsets to the crystal's error. The SFO is the judge, and the CFO is a second witness."""

import math
from typing import TypedDict

import numpy as np

from ..clock.witnesses import UNKNOWN, Estimate
from ..signals import dab, lte, nr
from .radio_settings import LOOSEST_PPM, Settings, settings_for
from .station import Measurement

# Tuners land beside the frequency that they report: an R820T by up to 0.23 ppm, and by 0.99 under librtlsdr 0.6.0.
_WORST_TUNING, _TUNING = 1.0e-6, 0.33e-6  # the largest error, and a deviation that covers it
_DISAGREES = 4.0  # deviations
_LOOSEST_JUDGE = 3e-6  # a looser SFO could agree with a wrong carrier by chance
_FURTHEST_SLIP = 100e-6  # by which lost samples are taken to move an SFO that is not yet checked
_RASTERS = {"lte": lte.RASTER, "dab": dab.RASTER}
_TOLERANCES_PPM = {"lte": lte.TOLERANCE_PPM, "nr": nr.TOLERANCE_PPM}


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
    modulo, expected = station.cfo_modulo * (1 + station.sfo.value), station.sfo.value * frequency
    miss = (station.cfo.value - expected + modulo / 2) % modulo - modulo / 2
    doubt = math.sqrt(station.sfo.variance * frequency**2 + station.cfo.variance)
    fits = abs(miss) < min(_DISAGREES * doubt + _WORST_TUNING * frequency, modulo / 4) and doubt < modulo / 5
    return expected + miss if fits else None


def _record(station: Measurement, frequency: float | None) -> StationRecord:
    cfo, has_sfo = _whole_cfo(station, frequency), math.isfinite(station.sfo.variance)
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
    return record


def _correction(sfo: Estimate, basis: str) -> Reading:
    """A crystal that is fast by p gives η = −p/(1 + p), and the same for the CFO over the frequency."""
    fast = -sfo.value / (1 + sfo.value)
    return Reading(ppm_correction=float(fast) * 1e6, ppm_correction_std=math.sqrt(sfo.variance) * 1e6, basis=basis)


def _with_carrier(sfo: Estimate, is_checked: bool, heard: Estimate, nominal: float) -> Reading:
    """Weigh the SFO against the frequency at which the carrier is `heard`."""
    by_cfo = Estimate(heard.value / nominal - 1, heard.variance / nominal**2)
    if math.isinf(sfo.variance):
        return _correction(Estimate(by_cfo.value, by_cfo.variance + _TUNING**2), "cfo")
    gap = abs(by_cfo.value - sfo.value)
    if gap < _WORST_TUNING + _DISAGREES * math.sqrt(sfo.variance + by_cfo.variance):
        if sfo.variance > _LOOSEST_JUDGE**2:
            return _correction(sfo, "sfo")
        return _correction(_agreed([sfo, Estimate(by_cfo.value, by_cfo.variance + _TUNING**2)]), "cfo and sfo")
    if not is_checked and gap < _FURTHEST_SLIP:  # either may be the wrong one
        return _correction(Estimate(sfo.value, max(sfo.variance, (gap / 2) ** 2)), "sfo")
    reading = _correction(sfo, "sfo")
    if is_checked:
        reading["carrier_offset_hz"] = heard.value / (1 + sfo.value) - nominal
    return reading


def verdict(stations: list[Measurement], center_freq: float | None, on_raster: bool = False) -> Reading:
    """Return the correction from stations of one kind, with `carrier_offset_hz` if the carrier is out of place.

    With `on_raster` the radio was tuned only roughly, and the SFO tells which channel of the raster it hears.
    """
    first = stations[0]
    sfo, signal = (
        _agreed([each.sfo for each in stations]) if first.sfo.variance < math.inf else UNKNOWN,
        first.identity.signal,
    )
    center_freq = first.carrier or center_freq
    cfos = [
        each.cfo
        for each in stations
        if math.isfinite(each.cfo.variance) and not each.cfo_modulo and each.carrier == first.carrier
    ]
    if center_freq and cfos:
        cfo, raster = _agreed(cfos), _RASTERS.get(signal)
        heard = Estimate(center_freq + cfo.value, cfo.variance)
        nominal = round(heard.value / (1 + sfo.value) / raster) * raster if on_raster and raster else center_freq
        reading = _with_carrier(sfo, any(each.is_checked for each in stations), heard, nominal)
        reading["frequency"] = nominal
    else:
        reading = _correction(sfo, "sfo")
    if stations[0].is_swapped:
        reading["iq_swapped"] = True
    reading["station_tolerance_ppm"] = _TOLERANCES_PPM.get(signal)
    if reading["ppm_correction_std"] <= LOOSEST_PPM:
        reading["settings"] = settings_for(reading["ppm_correction"])
    reading["stations"] = [_record(each, center_freq) for each in stations]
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
