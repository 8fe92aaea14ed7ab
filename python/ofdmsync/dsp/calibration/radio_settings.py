"""A crystal's error as each program wants it. docs/calibrate.md names the source code behind each rule."""

from typing import TypedDict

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
