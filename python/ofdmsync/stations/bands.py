# SPDX-License-Identifier: GPL-3.0-or-later
"""Where stations are on the air, and which bands a scan sweeps.

The numbered bands are the downlinks of 3GPP TS 36.101 and TS 38.104.
"""

import os
import re
from collections.abc import Sequence
from typing import NamedTuple

from ..dsp import checks
from ..dsp.errors import InputError, option
from .standards import STANDARDS


class Band(NamedTuple):
    name: str
    family: str  # lte, which may also hold 5G; dab, tv, or any
    low: float  # Hz
    high: float


_DOWNLINKS = """
    1:2110-2170 2:1930-1990 3:1805-1880 4:2110-2155 5:869-894 6:875-885 7:2620-2690 8:925-960 9:1844.9-1879.9
    10:2110-2170 11:1475.9-1495.9 12:729-746 13:746-756 14:758-768 17:734-746 18:860-875 19:875-890 20:791-821
    21:1495.9-1510.9 22:3510-3590 23:2180-2200 24:1525-1559 25:1930-1995 26:859-894 27:852-869 28:758-803 29:717-728
    30:2350-2360 31:462.5-467.5 32:1452-1496 33:1900-1920 34:2010-2025 35:1850-1910 36:1930-1990 37:1910-1930
    38:2570-2620 39:1880-1920 40:2300-2400 41:2496-2690 42:3400-3600 43:3600-3800 44:703-803 45:1447-1467 46:5150-5925
    47:5855-5925 48:3550-3700 49:3550-3700 50:1432-1517 51:1427-1432 52:3300-3400 53:2483.5-2495 54:1670-1675
    65:2110-2200 66:2110-2200 67:738-758 68:753-783 69:2570-2620 70:1995-2020 71:617-652 72:461-466 73:460-465
    74:1475-1518 75:1432-1517 76:1427-1432 77:3300-4200 78:3300-3800 79:4400-5000 85:728-746 87:420-425 88:422-427
    90:2496-2690 91:1427-1432 92:1432-1517 93:1427-1432 94:1432-1517 100:919.4-925 101:1900-1910 103:757-758
    105:612-652 106:935-940
"""
NUMBERED = {
    int(number): Band(f"band {number}", "lte", *(float(edge) * 1e6 for edge in edges.split("-")))
    for number, edges in (part.split(":") for part in _DOWNLINKS.split())
}
DAB = Band("dab", "dab", 174e6, 240e6)
UHF = Band("uhf", "tv", 470e6, 790e6)
VHF = Band("vhf", "tv", 174e6, 230e6)
_GROUPS = {
    **{600: (612, 652), 700: (717, 803), 800: (791, 821), 850: (852, 894), 900: (919.4, 960), 1500: (1427, 1518)},
    **{1800: (1805, 1920), 1900: (1930, 2025), 2100: (2110, 2200), 2300: (2300, 2400), 2600: (2483.5, 2690)},
}
NAMED = [*(Band(f"lte{key}", "lte", low * 1e6, high * 1e6) for key, (low, high) in _GROUPS.items()), DAB, UHF, VHF]

_AMERICAS = "US CA MX PR BR AR CL CO PE EC UY VE BO PY CR PA DO GT"
_ASIA = "JP KR CN TW HK IN ID TH VN MY SG PH AU NZ PK BD"
_LIKELY = {_AMERICAS: (12, 13, 71, 5, 14, 28, 2, 66), _ASIA: (28, 26, 8, 3, 1, 21, 40, 41)}
_ELSEWHERE = 20, 28, 8, 3, 1, 7
_UNLICENSED = 46, 47  # which are wide, and hold a cell only now and then


def likeliest_first(country: str) -> list[Band]:
    """Return all bands in the order for a country's two letters. They overlap. Television comes last."""
    likely = next((numbers for places, numbers in _LIKELY.items() if country in places.split()), _ELSEWHERE)
    common = dict.fromkeys([*likely, *_ELSEWHERE[:3], 12, 13, 71, 26, *_ELSEWHERE])
    rest = sorted(
        (band for number, band in NUMBERED.items() if number not in _UNLICENSED),
        key=lambda band: (band.low // 1e9, band.low - band.high),
    )
    first = [NUMBERED[number] for number in common]
    return [*first, *([DAB] if likely == _ELSEWHERE else []), *rest, DAB, UHF, VHF]


def family_of(signal: str) -> str:
    """Return the family of bands that hold a standard. `auto` and `tv` stand for themselves."""
    return STANDARDS[signal].band_family if signal in STANDARDS else signal


def _country() -> str:
    names = (re.match(r"[a-z]+_([A-Z]{2})", os.environ.get(key, "")) for key in ("LC_ALL", "LC_MEASUREMENT", "LANG"))
    return next((name[1] for name in names if name), "")


def _named(name: str | tuple[float, float]) -> list[Band]:
    if isinstance(name, tuple):
        return [Band("the range", "any", *sorted(name))]
    if number := re.fullmatch(r"(?:b|n|band ?|lte)?(1?\d?\d)", name):
        if int(number[1]) not in NUMBERED:
            raise InputError(
                f"3GPP has no downlink band {number[1]}: check {option('band')}, or write a range such as 790M:822M"
            )
        return [NUMBERED[int(number[1])]]
    found = [
        band for band in likeliest_first(_country()) if name in ("lte", "nr", "tv") and family_of(name) == band.family
    ]
    if not (found := found or [band for band in NAMED if name == band.name]):
        known = ["lte", "tv", *(band.name for band in NAMED)]
        raise InputError(
            f"unknown {option('band')} {name!r}: {checks.suggestion(name, known)}, or write b20 or 790M:822M"
        )
    return found


def choose_bands(
    names: Sequence[str | tuple[float, float]], signal: str, reach: Sequence[tuple[float, float]]
) -> list[Band]:
    """Return the named bands, or all, as far as they can hold the signal and the radio reaches them."""
    bands = [band for name in names for band in _named(name)] or likeliest_first(_country())
    bands = [
        fromkey
        for fromkey in dict.fromkeys(bands)
        if family_of(signal) in ("auto", fromkey.family) or fromkey.family == "any"
    ]
    if not bands or signal == "drm":
        raise InputError(
            f"there is no band to scan for that {option('signal')} and {option('band')}: give {option('center_freq')}"
        )
    inside = [band._replace(low=max(band.low, low), high=min(band.high, high)) for band in bands for low, high in reach]
    if not (inside := [band for band in inside if band.high > band.low]):
        raise InputError(
            f"{bands[0].name} lies at {bands[0].low / 1e6:g} to {bands[0].high / 1e6:g} "
            "MHz, and this tuner reaches only "
            f"{reach[0][0] / 1e6:g} to {reach[-1][1] / 1e6:g} MHz: choose another {option('band')}"
        )
    return inside
