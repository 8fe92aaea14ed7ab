# SPDX-License-Identifier: GPL-3.0-or-later
"""A calibration as text: the stations, the correction, and what to type into other programs."""

from collections.abc import Iterator

from ..io.radios.quirks import quirks_of
from ..io.recordings.wav_file import KIWISDR
from ..stations.crystal import LOOSEST_PPM, PLUTO_CRYSTAL, Reading, Settings, StationRecord
from .text import uncertain

_GQRX_LIMIT = _PLUTO_LIMIT = 200  # ppm


def _station(station: StationRecord, where: str) -> str:
    name = station["signal"].upper() + ("" if station["station"] is None else f" cell {station['station']}")
    if station.get("named_by_durations"):
        name = f"OFDM with the durations of {name}"
    cfo = ""
    if station["cfo_hz"] is not None:
        whole = " (its whole subcarriers from the SFO)" if "cfo_modulo_hz" in station else ""
        cfo = f"CFO {uncertain(station['cfo_hz'], station['cfo_hz_std'])} Hz{whole}, "
    sfo = "" if station["sfo_ppm"] is None else f"SFO {uncertain(station['sfo_ppm'], station['sfo_ppm_std'])} ppm, "
    beams = station.get("beams", [])
    mode = station["mode"]
    if beams:
        mode += f", {'beams' if len(beams) > 1 else 'beam'} {' '.join(map(str, beams))}"
    where = f" on {station['frequency'] / 1e6:.7g} MHz" if "frequency" in station else where
    return f"{name} ({mode}){where}: {cfo}{sfo}SNR {station['snr_db']:.1f} dB"


def _gqrx(setting: float) -> str:
    if abs(setting) > _GQRX_LIMIT:
        return f"    gqrx     cannot take it: its Freq. correction ends at ±{_GQRX_LIMIT} ppm"
    return f"    gqrx     Input controls, Freq. correction: {setting:g} ppm"


def _advice(settings: Settings, ppm: float, driver: str | None) -> Iterator[str]:
    """`driver` is SoapySDR's name for the radio, or None if that is unknown."""
    if driver in (None, "rtlsdr"):
        whole = settings["rtlsdr_ppm"]
        yield f"  RTL-SDR: fixes tuner and clock, in whole ppm, so {ppm - whole:+.2f} is left"
        yield f"    rtl_sdr  -p {whole}"
        yield _gqrx(whole)
        yield f"    GRC      RTL-SDR or osmocom Source, Frequency Correction: {whole}"
        yield "             Soapy's source loses its correction at each retune: use OFDM Radio Source"
    if driver is None or quirks_of(driver).is_in_osmosdr:
        name = quirks_of(driver).name if driver else "HackRF, Airspy or USRP"
        yield f"  {name} through gr-osmosdr: the opposite sign. It fixes the tuner only, not the clock"
        yield _gqrx(round(settings["osmosdr_ppm"], 1))
        yield f"    GRC      osmocom Source, Frequency Correction: {settings['osmosdr_ppm']:.2f}"
    if driver in (None, "plutosdr") and abs(ppm) <= _PLUTO_LIMIT:
        yield f"  Pluto: fixes tuner and clock. If xo_correction is not {PLUTO_CRYSTAL:.0f} now, add the difference"
        yield f"    on it    fw_setenv xo_correction {settings['pluto_xo_hz']}, and reboot"
    if driver != "rtlsdr":
        yield "  A source with no such field, as UHD's: put OFDM Offset Corrector after it, which fixes both"
        yield f"    GRC      SFO: {settings['osmosdr_ppm']:.3f}e-6   CFO: {-ppm:.3f}e-6 * freq * 64 / samp_rate"
    yield f"  gr-ofdmsync itself: --ppm {ppm:.3f}"
    yield f"    GRC      OFDM Radio Source, Correction (ppm): {ppm:.3f}"


def _sharper(signal: str) -> str:
    if signal == "drm":
        return "Record several minutes, best of a ground wave by day, or use LTE, DAB or television."
    return "Record for longer, keep the antenna still, and lose no samples, or use an LTE cell."


def measurement_lines(result: Reading) -> Iterator[str]:
    carrier = result.get("frequency", 0.0) + round(result.get("carrier_offset_hz", 0.0), -3)
    where = f" on {carrier / 1e6:.7g} MHz" if "frequency" in result else ""
    yield from (_station(station, where) for station in result["stations"])
    if any(station.get("named_by_durations") for station in result["stations"]):
        yield (
            "That standard's pilots were not seen, so this is a weak station or some other link. Trust the correction "
            "only if you know it is a broadcast. For a link of your own, use analyze."
        )
    if result.get("iq_swapped"):
        yield "I and Q are swapped. That is allowed for here; other commands need --swap-iq, or need it dropped."
    if "carrier_offset_hz" in result:
        yield (
            f"The carrier is {result['carrier_offset_hz'] / 1e3:+.1f} kHz from where this crystal puts it: "
            "a converter, or a wrong frequency. So the SFO alone counts."
        )
    if result["basis"] == "cfo":
        yield (
            "The recording is too short for an SFO. The CFO alone cannot rule out a converter, a wrong --freq, or the "
            "next point of the raster, 100 kHz away below 3 GHz. Record half a second for that."
        )
    basis = {"sfo": "the SFO", "cfo": "the CFO alone"}.get(result["basis"], "CFO and SFO, which agree")
    value = uncertain(result["ppm_correction"], result["ppm_correction_std"])
    total = result.get("ppm_total", result["ppm_correction"])
    left = f" left, {total:+.2f} in all" if "ppm_total" in result else ""
    yield f"\nCorrection {value} ppm{left}, from {basis}. ± is one standard deviation."


def calibration_lines(result: Reading, driver: str | None = None) -> Iterator[str]:
    """Yield the measurement, and what to do with it."""
    yield from measurement_lines(result)
    if tolerance := result["station_tolerance_ppm"]:
        yield f"The station's own error comes on top: its standard allows it up to ±{tolerance:g} ppm."
    else:
        yield "The station's own error comes on top, and no tolerance is known for it."
    if driver == KIWISDR:
        yield "A KiwiSDR has no such setting. Where its GPS has given the rate, what is left is the station's error."
    elif "settings" in result:
        yield from _advice(result["settings"], result.get("ppm_total", result["ppm_correction"]), driver)
    else:
        yield f"That is too loose to act on: a setting needs ± {LOOSEST_PPM:g} ppm or better."
        yield _sharper(result["stations"][0]["signal"])
